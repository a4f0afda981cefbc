"""Requests so large that they are surely, or probably, a slip of units."""

import shutil
from pathlib import Path

from femag.core import memory_guard
from femag.core.errors import InputError, warn
from femag.core.parallel import on_root
from femag.model.magnet import Magnet

#: For each thing that a call makes: the counts above which it warns, and refuses.
LIMITS = {
    "steps": (1e8, 1e11),
    "rows": (1e7, 1e8),
    "snapshots": (1e5, 1e6),
    "images": (300, 1e4),
    "fields": (1e6, 1e7),
}
_BYTES_PER_ROW, _BYTES_PER_SNAPSHOT_NODE = 600, 100


def check(what: str, count: float, cause: str, mend: str) -> None:
    """Refuse, or warn of, the `count` of things that the argument `cause` asks for."""
    doubtful, most = LIMITS[what]
    if count > most:
        raise InputError(
            f"{cause} asks for {count:.3g} {what}, over the limit of {most:.0e}; {mend}"
        )
    if count > doubtful:
        warn(f"{cause} asks for {count:.3g} {what}, which will take very long; {mend}")


def check_rows(magnet: Magnet, count: float, recorded: int, cause: str, mend: str) -> None:
    """Check a number of rows, which every rank keeps in memory, each with `recorded` bytes more."""
    check("rows", count, cause, mend)
    if (size := count * (_BYTES_PER_ROW + 2 * recorded)) > 6e7:
        mend += ", or record fewer points" * bool(recorded)
        memory_guard.require(magnet.comm, size, f"a table for {cause}", mend)


def check_snapshots(magnet: Magnet, folder: Path, count: float, cause: str, mend: str) -> None:
    """Check a number of snapshots, and the room for them."""
    check("snapshots", count, cause, mend)
    size = count * _BYTES_PER_SNAPSHOT_NODE * magnet.domain.global_size
    if size > 1e9:
        place = next(path for path in (folder, *folder.parents) if path.exists())
        if size > (free := on_root(magnet.comm, lambda: shutil.disk_usage(place).free)):
            warn(
                f"{cause} asks for about {size / 1e9:.3g} GB of snapshots, and {free / 1e9:.3g} GB "
                f"are free in {place}"
            )
