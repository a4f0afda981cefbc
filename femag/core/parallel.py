"""MPI helpers: reductions, errors that reach every rank, and look-ups by global id."""

import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from femag.core.errors import FemagError, FemagWarning, InputError
from femag.core.types import Array

type Comm = MPI.Intracomm

SAME_ON_ALL = "every rank runs the whole script, so give random numbers a seed, or broadcast them"
#: The seconds for which a rank that has failed in a user's function waits for the others.
_PATIENCE = 20.0
#: The entry in Python's filters by which only the first rank shows warnings.
_SILENCE = ("ignore", None, FemagWarning, None, 0)
_SIDE_CHANNEL = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, side: side.Free())


class WideComm(pkl5.Intracomm):
    """A communicator whose messages may be of any size. mpi4py's plain ones end at 2 GiB."""

    __module__ = MPI.__name__  # PETSc knows a communicator by this.


def wide(comm: Comm | None) -> Comm:
    """Return a user's communicator, by default `world()`, as one that can carry whole fields."""
    if comm is None:
        return world()
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(
            f"comm must be a communicator of mpi4py, such as MPI.COMM_SELF, not {comm!r}"
        )
    return comm if isinstance(comm, WideComm) or comm.size == 1 else WideComm(comm)


_TEAMS: list[Comm] = [wide(MPI.COMM_WORLD)]


def world() -> Comm:
    """Return the ranks that run the present code together: all, or those of one run of a sweep."""
    return _TEAMS[-1]


@contextmanager
def as_world(team: Comm) -> Iterator[None]:
    """Let some ranks work on their own, as if there were no others. The first of them warns."""
    _TEAMS.append(wide(team))
    try:
        with warnings.catch_warnings():
            if team.rank == 0 and _SILENCE in warnings.filters:
                warnings.filters.remove(_SILENCE)  # type: ignore[attr-defined]
            yield
    finally:
        _TEAMS.pop()


def require_present(comm: Comm) -> None:
    """Refuse to wait for ranks that are busy with other runs of a sweep."""
    if len(_TEAMS) > 1 and comm.size > _TEAMS[-1].size:
        raise InputError(
            "this mesh is spread over ranks that are busy with other runs of the sweep; make the "
            "mesh, and the system on it, inside the function that fm.sweep calls"
        )


def total(comm: Comm, value: Any) -> Any:
    """Sum a number or an array over the ranks."""
    return _reduce(comm, value, MPI.SUM)


def largest(comm: Comm, value: Any) -> Any:
    """Return the entry-wise maximum of a number or an array over the ranks."""
    return _reduce(comm, value, MPI.MAX)


def extremes(comm: Comm, rows: Array) -> Array:
    """Return the least and the largest of all ranks' rows, entry by entry, as two rows."""
    ends = np.array([-rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)])
    low, high = largest(comm, ends)
    return np.array([-low, high])


def anywhere(comm: Comm, flag: Any) -> bool:
    """Tell whether a flag is set on any rank."""
    return bool(largest(comm, float(bool(flag))))


def _reduce(comm: Comm, value: Any, operation: MPI.Op) -> Any:
    if comm.size == 1:
        return value
    require_present(comm)
    buffer = np.array(value, ndmin=1, order="C")
    buffer = buffer.astype(complex if buffer.dtype.kind == "c" else float, copy=False)
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return buffer if np.ndim(value) else buffer[0].item()


def concatenate(comm: Comm, part: Array) -> Array:
    """Join the ranks' arrays in rank order, on every rank."""
    require_present(comm)
    return part if comm.size == 1 else np.concatenate(comm.allgather(part))


@contextmanager
def collective(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if anywhere(comm, failure is not None):
        first = next(error for error in comm.allgather(portable(failure)) if error is not None)
        raise first if failure is None or isinstance(failure, FemagError) else failure


@contextmanager
def shared_failure(comm: Comm, what: str) -> Iterator[None]:
    """Raise on every rank what a user's function, which may communicate, raises on any.

    The ranks compare notes on a communicator of their own, which the function cannot be using.
    """
    if comm.size == 1:
        yield
        return
    side: Any = comm.Get_attr(_SIDE_CHANNEL)
    if side is None:
        comm.Set_attr(_SIDE_CHANNEL, side := comm.Dup())
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    failed = np.array([failure is not None], np.int32)
    request, deadline = side.Iallreduce(MPI.IN_PLACE, failed), time.monotonic() + _PATIENCE
    while failure is not None and not request.Test():
        if time.monotonic() > deadline:
            failure.add_note(f"{what} failed on rank {comm.rank}, and the others wait inside it")
            raise failure
        time.sleep(1e-3)
    request.Wait()
    if failed[0]:
        first = next(error for error in side.allgather(portable(failure)) if error is not None)
        raise first if failure is None else failure


def differs(comm: Comm, values: Array) -> bool:
    """Tell whether any rank's numbers differ from rank 0's by more than rounding."""
    if comm.size == 1:
        return False
    first = comm.bcast(values)
    slack = 1e-9 * np.abs(first[np.isfinite(first)]).max(initial=0)
    same = first.shape == values.shape and np.allclose(values, first, 0, slack, equal_nan=True)
    return anywhere(comm, not same)


def require_alike(comm: Comm, **arguments: Any) -> None:
    """Refuse arguments, which are numbers, arrays, words or `None`, that differ between ranks."""
    require_present(comm)
    for name, value in arguments.items() if comm.size > 1 else ():
        if len(set(comm.allgather(value if isinstance(value, str | None) else 0))) > 1 or (
            not isinstance(value, str | None) and differs(comm, np.array(value, float, ndmin=1))
        ):
            raise InputError(f"{name} differs between the MPI ranks; {SAME_ON_ALL}")


def portable(error: BaseException | None) -> BaseException | None:
    """Return an error in a form that can be sent to other ranks."""
    try:
        copy: BaseException | None = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give its result or its error to every rank."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def look_up(comm: Comm, ids: Array, values: Array, wanted: Array) -> tuple[Array, Array]:
    """Fetch values by global id from whichever rank holds them.

    Returns the values, zero where no rank holds the id, and the mask of the ids found.
    """
    if comm.size == 1:
        return _search(ids, values, wanted)
    homes = range(comm.size)
    held = comm.alltoall([(ids[k], values[k]) for k in (ids % comm.size == r for r in homes)])
    ids, values = (np.concatenate(parts) for parts in zip(*held, strict=True))
    asks = [np.flatnonzero(wanted % comm.size == rank) for rank in homes]
    questions = comm.alltoall([wanted[ask] for ask in asks])
    answers, hits = _search(ids, values, np.concatenate(questions))
    cuts = np.cumsum([len(question) for question in questions])[:-1]
    replies = comm.alltoall(list(zip(np.split(answers, cuts), np.split(hits, cuts), strict=True)))
    result = np.zeros((len(wanted), *values.shape[1:]), values.dtype)
    found = np.zeros(len(wanted), bool)
    for ask, (answer, hit) in zip(asks, replies, strict=True):
        result[ask], found[ask] = answer, hit
    return result, found


def ask_homes(comm: Comm, claims: Array, answer: Callable[[Array], Array]) -> Array:
    """Let all claims on one node, which their first column names, be answered by one rank."""
    asks = [np.flatnonzero(claims[:, 0] % comm.size == rank) for rank in range(comm.size)]
    arrived = comm.alltoall([claims[ask] for ask in asks])
    cuts = np.cumsum([len(part) for part in arrived])[:-1]
    replies = np.concatenate(comm.alltoall(np.split(answer(np.concatenate(arrived)), cuts)))
    return replies[np.argsort(np.concatenate(asks))]


def _search(ids: Array, values: Array, wanted: Array) -> tuple[Array, Array]:
    result = np.zeros((len(wanted), *values.shape[1:]), values.dtype)
    if not len(ids):
        return result, np.zeros(len(wanted), bool)
    order = np.argsort(ids)
    place = order[np.minimum(np.searchsorted(ids[order], wanted), len(ids) - 1)]
    found = ids[place] == wanted
    result[found] = values[place[found]]
    return result, found


def prepare_ranks() -> None:
    """On several ranks: use one BLAS thread each, warn once, and let an exception end the job."""
    everyone = MPI.COMM_WORLD
    if everyone.size == 1:
        return
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
    if everyone.rank:
        warnings.filterwarnings("ignore", category=FemagWarning)
    previous = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if everyone.rank and isinstance(error, FemagError | KeyboardInterrupt):
            time.sleep(3)  # Rank 0 has the same error: let it be the one to print.
        previous(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
        everyone.Abort(1)

    sys.excepthook = abort


def even_cuts(count: int, ranks: int) -> Array:
    """Return where the ranks' shares of `count` things begin, and where the last ends."""
    return -(-count * np.arange(ranks + 1) // ranks)
