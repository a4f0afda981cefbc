"""Independent runs, dealt out over the ranks."""

import pickle
from collections.abc import Callable, Iterable

from mpi4py import MPI

from femag.core import checks
from femag.core.errors import InputError
from femag.core.log import logger
from femag.core.parallel import as_world, portable, require_alike, world


def sweep[V, R](function: Callable[[V], R], values: Iterable[V]) -> list[R]:
    """Return `[function(value) for value in values]` on every rank, with the runs dealt out.

    Each run has a rank to itself, or several if there are more ranks than values. So make the mesh
    inside the function. To resume a sweep, give each run its own `output=`, and `resume=True`.

    If a run fails, the others still finish. Its error is then raised, with their results as the
    error's `results`.

    - `function`: does one run, and returns numbers, arrays or tables, but no field or system.
    - `values`: one argument for each run.
    """
    if not callable(function) or not isinstance(values, Iterable) or isinstance(values, str):
        raise InputError(
            f"sweep takes a function and a list of values, not {checks.show(function)} and "
            f"{checks.show(values)}"
        )
    given, everyone = list(values), world()
    require_alike(everyone, **{"the number of values": len(given)})
    teams = max(min(everyone.size, len(given)), 1)
    team = everyone if teams == 1 else MPI.COMM_SELF
    if 1 < teams < everyone.size:
        team = MPI.Intracomm(everyone.Split(everyone.rank % teams))
    results: dict[int, R] = {}
    failures: dict[int, BaseException] = {}
    with as_world(team):
        for i in range(everyone.rank % teams, len(given), teams):
            try:
                result = function(given[i])
                _require_portable(result)
                results[i] = result
            except BaseException as error:
                error.add_note(f"This was the run of the sweep for {checks.show(given[i])}.")
                failures[i] = error
                if not isinstance(error, Exception):  # A signal, or the wall time.
                    break
                logger.warning("sweep: the run for %s has failed: %s", checks.show(given[i]), error)
    if everyone.size > 1:
        own = results, {i: portable(error) for i, error in failures.items()}
        for theirs, errors in everyone.allgather(own if team.rank == 0 else ({}, {})):
            results, failures = results | theirs, errors | failures
    if failures:
        first = failures[min(failures, key=lambda i: (isinstance(failures[i], Exception), i))]
        vars(first)["results"] = [results.get(i) for i in range(len(given))]
        raise first
    return [results[i] for i in range(len(given))]


def _require_portable(result: object) -> None:
    """Refuse on one rank too what could not be sent between several."""
    try:
        pickle.dumps(result)
    except Exception as error:
        raise InputError(
            f"the function of a sweep returned {checks.show(result)}, which cannot be sent to "
            f"other ranks ({error}); return numbers, arrays such as field.gather(), or tables"
        ) from None
