"""Runs of version 0.2 on round bodies, whose cells had another outline. They go on on those."""

from pathlib import Path

from femag.core.log import logger
from femag.core.parallel import on_root
from femag.core.types import FilePath
from femag.model import migration
from femag.model.system import System
from femag.output import provenance, record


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
        logger.info("the run in %s keeps its cells. %s", output, provenance.OTHER_OUTLINE)
        former.is_former_outline = True
        migration.move(system, former)
