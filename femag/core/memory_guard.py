"""Refusal of requests that cannot fit in memory, before they allocate."""

import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from femag.core.errors import InputError, OutOfMemoryError
from femag.core.parallel import Comm, collective

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: By the controllers of a hierarchy (none in version 2): the files of a group's limit and usage,
#: and the prefix of its statistics.
_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def exhausted(task: str, error: MemoryError) -> OutOfMemoryError:
    """Return the error for a failed allocation."""
    cause = "this process's ulimit" if _available_to_process() < available() else "this machine"
    detail = f" ({error})" if str(error) else ""
    return OutOfMemoryError(
        f"the job needs more memory than {cause} allows, for its {task!r}{detail}; use larger "
        "cells or a smaller system, or spread it over more ranks"
    )


def exhausted_on_card(task: str, error: Exception) -> OutOfMemoryError | None:
    """Return the same, if an error is the one by which JAX reports a full card."""
    if "RESOURCE_EXHAUSTED" not in str(error):
        return None
    return OutOfMemoryError(
        f"the job needs more memory than the card has, for its {task!r} "
        f"({str(error).splitlines()[0]}); use larger cells or a larger card, or run on the host "
        "with use_device(None)"
    )


def _cgroup_headroom() -> Iterator[float]:
    """Yield what this process's control group, and each one above it, can still give."""
    groups = dict.fromkeys(_FILES, "/")
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(set(controllers.split(",")) & set(_FILES), group)
    for controller, (limit, usage, prefix) in _FILES.items():
        own = Path(groups[controller].lstrip("/"))
        for folder in (_CGROUPS / controller / group for group in (own, *own.parents)):
            used = 0.0
            with suppress(OSError, ValueError):
                used = float((folder / usage).read_text())
                listed = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                # The kernel gives cached files up before it refuses memory.
                used -= sum(float(listed.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
            with suppress(OSError, ValueError):  # No limit reads "max".
                yield float((folder / limit).read_text()) - used


def available() -> float:
    """Return the bytes that this machine, or this job's share of it, can still give."""
    return max(min([float(psutil.virtual_memory().available), *_cgroup_headroom()]), 0.0)


def _available_to_process() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave to this process."""
    used, free = psutil.Process().memory_info(), float("inf")
    for kind, taken in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, max(limit - getattr(used, taken, 0), 0))
    return free


def require(comm: Comm, size: float, what: str, alternative: str) -> None:
    """Raise unless every machine can give each of its ranks the `size` bytes that it asks for."""
    here = MPI.Get_processor_name()
    on_machine = sum(part for name, part in comm.allgather((here, size)) if name == here)
    with collective(comm):
        for need, free, cause in (
            (size, _available_to_process(), " under this process's ulimit"),
            (on_machine, available(), ""),
        ):
            if need > free:
                raise InputError(
                    f"{what} needs about {need / 1e9:.3g} GB of memory, "
                    f"and {free / 1e9:.3g} GB are free{cause}; {alternative}"
                )
