"""Refusal of requests that cannot fit in memory, before they allocate."""

from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from femag.core.errors import InputError
from femag.core.parallel import Comm, collective

_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """Return the bytes that this machine, or this job's share of it, can still give."""
    free = float(psutil.virtual_memory().available)
    for name in _LIMIT_FILES:
        with suppress(OSError, ValueError):
            free = min(free, float(Path(name).read_text()))
    return free


def require(comm: Comm, size: float, what: str, alternative: str) -> None:
    """Raise unless every machine can give each of its ranks the `size` bytes that it asks for."""
    here = MPI.Get_processor_name()
    need = sum(part for name, part in comm.allgather((here, size)) if name == here)
    with collective(comm):
        if need > (free := available()):
            raise InputError(
                f"{what} needs about {need / 1e9:.3g} GB of memory, "
                f"and {free / 1e9:.3g} GB are free; {alternative}"
            )
