"""Checkpoints on adapted meshes. Each holds its mesh, and a resume moves the system onto that."""

from collections.abc import Iterator
from contextlib import contextmanager

from femag.core.errors import warn
from femag.formats.checkpoint import FORMAT, Checkpoint
from femag.mesh.base import BaseMesh
from femag.mesh.refinement import stored
from femag.model import migration
from femag.model.system import System


def add_mesh(checkpoint: Checkpoint, mesh: BaseMesh) -> None:
    """Put a mesh into a checkpoint, if it is an adapted one."""
    if mesh.base is not None:
        checkpoint.arrays |= stored.as_arrays(mesh)
        checkpoint.notes |= {"format": FORMAT, "base mesh": mesh.base.summary.fingerprint}


@contextmanager
def on_mesh_of(
    found: Checkpoint, system: System | None, adapts: bool, where: str
) -> Iterator[None]:
    """Move a system to a checkpoint's mesh, if that has the same base. An error takes it back."""
    wanted = found.notes["mesh"]["fingerprint"]
    if system is None or system.mesh.summary.fingerprint == wanted:
        yield
        return
    base = system.mesh.base or system.mesh
    # A call that neither adapts, nor has an adapted mesh, has asked for this mesh and no other.
    related = found.notes.get("base mesh", wanted) == base.summary.fingerprint
    with migration.undone_on_failure(system):
        if related and (adapts or system.mesh.base is not None):
            if not adapts:
                warn(
                    f"the run in {where} is on another adapted mesh, with "
                    f"{found.notes['mesh']['nodes']} nodes, and goes on on that one"
                )
            migration.move(system, stored.from_arrays(found.arrays, base))
        yield
