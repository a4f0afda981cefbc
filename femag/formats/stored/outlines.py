"""Runs on the cells that earlier versions made of the same script.

Version 0.1 cut prisms into other tetrahedra, on the same nodes. Version 0.2 gave round bodies
another outline, and large solids other tetrahedra. A mesh's `former` and `former_outline` build
those.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from femag.core.log import logger
from femag.core.parallel import on_root
from femag.core.types import FilePath, Notes
from femag.formats import record
from femag.model import migration
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet
from femag.model.system import System

#: For a script that computes something on a round body, and then resumes a run of version 0.2.
OTHER_OUTLINE = (
    "That run has the outline of version 0.2. For what the script computes before the call to lie "
    "on the same cells, give grids staircase=True, or take mesh = fm.Field.read(folder, mesh).mesh"
)


def take_stored(system: System, output: FilePath | None, resume: bool) -> None:
    """Move a system to the mesh that its script once made, if the run to resume lies on that."""
    mesh = system.mesh.base or system.mesh
    if not (resume and mesh.former_outline and isinstance(output, str | Path)):
        return
    about = on_root(mesh.comm, lambda: record.load(Path(output).expanduser() / "run.json"))
    stored = (about or {}).get("mesh", {}).get("fingerprint")
    if stored in (None, mesh.summary.fingerprint):
        return
    former = mesh.former_outline()
    # Version 0.1 cut the same outline into other cells.
    recut = former.former() if former.former and stored != former.summary.fingerprint else former
    if stored == recut.summary.fingerprint:
        logger.info("the run in %s keeps its cells. %s", output, OTHER_OUTLINE)
        former.is_former_outline = True
        migration.move(system, former)


@contextmanager
def as_stored(field: EffectiveField, notes: Notes) -> Iterator[EffectiveField]:
    """Yield the terms, or their twins on the cells of version 0.1 if a checkpoint has those."""
    mesh = field.magnet.mesh
    wanted = notes["mesh"]["fingerprint"]
    former = mesh.former() if mesh.former and wanted != mesh.summary.fingerprint else None
    if former is None or wanted != former.summary.fingerprint:
        yield field
        return
    twin = Magnet(former, **field.magnet.given)
    twin.set_time(field.magnet.t)
    restore = migration.saved(field.terms.values())
    try:
        yield EffectiveField(twin, field.terms)
    finally:
        restore()
