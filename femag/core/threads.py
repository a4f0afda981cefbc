"""The threads among which compiled kernels share their work.

Kernels release Python's global lock, so they run side by side. Work is always dealt out in the same
way, and its results are combined in a fixed order. So a run repeats bit for bit.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache
from itertools import pairwise

import numpy as np
from mpi4py import MPI
from numba import config
from threadpoolctl import threadpool_limits

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array

#: The first of some rows, and their end.
type Share = tuple[int, int]
#: Each thread may work on so many items ahead of the one whose result is needed next.
_AHEAD = 3


class _Role(threading.local):
    #: Whether this thread does a share of some work, which is then not shared out again.
    has_a_share = False


_ROLE = _Role()
#: The number that `threads` has set, or `None`.
_chosen: list[int | None] = [None]


@cache
def _by_default() -> int:
    cores: int = config.NUMBA_DEFAULT_NUM_THREADS  # Those that the process may use.
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if not asked:
        return max(cores // MPI.COMM_WORLD.size, 1)
    if not asked.isdecimal() or int(asked) < 1:
        raise InputError(f"OMP_NUM_THREADS must be a whole number from 1 on, not {asked!r}")
    return min(int(asked), cores)


def count() -> int:
    """Return the number of threads that the caller may use."""
    return 1 if _ROLE.has_a_share else _chosen[0] or _by_default()


def threads(n: int | None) -> AbstractContextManager[object]:
    """Use `n` threads from now on, or only within the block of `with fm.threads(n):`.

    By default, femag takes the cores that the process may use, and at most `OMP_NUM_THREADS`. Under
    `mpirun` it divides those cores by the number of ranks, unless that variable is set.

    - `n`: the number of threads, also for NumPy's linear algebra; `None` goes back to the default.
    """
    chosen = None if n is None else checks.count("n", n)
    undo = ExitStack()
    undo.callback(_chosen.__setitem__, 0, _chosen[0])
    _chosen[0] = chosen
    undo.enter_context(threadpool_limits(chosen or _by_default()))
    return undo


def without_those_of_blas() -> AbstractContextManager[object]:
    """Keep BLAS to one thread within a block in which each of femag's threads calls it."""
    if count() == 1:
        return nullcontext()
    import scipy.linalg  # noqa: F401  (Kernels call SciPy's BLAS, which must be loaded by now.)

    return threadpool_limits(1)


def _take_a_share() -> None:
    _ROLE.has_a_share = True


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "femag", _take_a_share)


os.register_at_fork(after_in_child=_pool.cache_clear)  # A child has none of these threads.


def shares(size: int, least: int) -> list[Share]:
    """Cut a range into one part for each thread, but into none that is shorter than `least`."""
    parts = max(min(count(), size // least), 1)
    return list(pairwise(size * k // parts for k in range(parts + 1)))


def each[V, R](function: Callable[[V], R], items: Sequence[V]) -> list[R]:
    """Return the function's results for a few items. The caller works on the first one."""
    if len(items) < 2 or count() == 1:
        return [function(item) for item in items]
    pool = _pool(count() - 1)
    others = [pool.submit(function, item) for item in items[1:]]
    _ROLE.has_a_share = True
    try:
        return [function(items[0]), *(other.result() for other in others)]
    except BaseException:
        wait(others)  # They may still be writing to the caller's arrays.
        raise
    finally:
        _ROLE.has_a_share = False


def in_order[V, R](function: Callable[[V], R], items: Iterable[V]) -> Iterator[R]:
    """Yield the function's results for many items, which the threads work out a little ahead."""
    size = count()
    if size == 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    for item in items:
        pending.append(_pool(size).submit(function, item))
        if len(pending) > _AHEAD * size:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def summed[V](add: Callable[[V, Array], None], items: Sequence[V], out: Array) -> None:
    """Let each of a few items `add` its part to an array. Each thread has one of its own."""

    def part(k: int) -> Array:
        own = np.zeros_like(out) if k else out
        add(items[k], own)
        return own

    for own in each(part, range(len(items)))[1:]:
        out += own


def balanced(ends: Array, least: int) -> list[Share]:
    """Cut a list into `shares` of equal work. Item k has the work from `ends[k]` to the next."""
    starts = [first for first, _ in shares(int(ends[-1]), least)]
    return list(
        pairwise([*np.searchsorted(ends, np.array(starts, ends.dtype)).tolist(), len(ends) - 1])
    )


def by_rows(function: Callable[[Share], object], size: int, least: int) -> None:
    """Let a function work on each of the `shares` of some rows, cut at multiples of eight."""
    if size < 2 * least:
        function((0, size))
        return
    eights = shares(-(-size // 8), least // 8)
    each(function, [(8 * first, min(8 * last, size)) for first, last in eights])
