"""Independent runs, dealt out over the ranks, or over the cores of one process."""

import pickle
import resource
import signal
from collections.abc import Callable, Iterable

from mpi4py import MPI

from femag.core import checks, memory_guard, threads
from femag.core.errors import FemagError, InputError, warn
from femag.core.forks import Forks
from femag.core.log import logger
from femag.core.parallel import as_world, portable, require_alike, world
from femag.output.signature import surroundings


def sweep[V, R](function: Callable[[V], R], values: Iterable[V]) -> list[R]:
    """Return `[function(value) for value in values]` on every rank, with the runs dealt out.

    Each run has a rank to itself, or several if there are more ranks than values. So make the mesh
    inside the function. To resume a sweep, give each run its own `output=`, and `resume=True`.

    Outside `mpirun`, the runs after the first share the cores that `threads` allows, each in a copy
    of the process. They take turns if the first has changed anything that the function reads.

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
    runs = _Runs(function, given)
    with as_world(team):
        if MPI.COMM_WORLD.size == 1 and threads.count() > 1 and len(given) > 2:
            runs.on_cores()
        else:
            runs.in_turn(range(everyone.rank % teams, len(given), teams))
    results = runs.results
    failures = runs.failures
    if everyone.size > 1:
        own = results, {i: portable(error) for i, error in failures.items()}
        for theirs, errors in everyone.allgather(own if team.rank == 0 else ({}, {})):
            results = results | theirs
            failures = errors | failures
    if failures:
        first = failures[min(failures, key=lambda i: (isinstance(failures[i], Exception), i))]
        vars(first)["results"] = [results.get(i) for i in range(len(given))]
        raise first
    return [results[i] for i in range(len(given))]


class _Runs[V, R]:
    """The results and the errors of the runs so far, by the places of their values."""

    def __init__(self, function: Callable[[V], R], values: list[V]) -> None:
        self._function = function
        self._values = values
        self.results: dict[int, R] = {}
        self.failures: dict[int, BaseException] = {}

    @property
    def _is_stopped(self) -> bool:
        """Whether a signal or the wall time has ended a run."""
        return not all(isinstance(error, Exception) for error in self.failures.values())

    def _fail(self, i: int, error: BaseException) -> None:
        value = checks.show(self._values[i])
        error.add_note(f"This was the run of the sweep for {value}.")
        self.failures[i] = error
        if isinstance(error, Exception):
            logger.warning("sweep: the run for %s has failed: %s", value, error)

    def in_turn(self, places: Iterable[int]) -> None:
        """Do some runs in this process."""
        for i in places:
            if self._is_stopped:
                break
            try:
                result = self._function(self._values[i])
                _require_portable(result)
                self.results[i] = result
            except BaseException as error:
                self._fail(i, error)

    def on_cores(self) -> None:
        """Do the first run here. It compiles all code, and shows whether the runs are independent.

        Copies of the process would each draw the same random numbers from a shared generator, and
        would lose whatever they add to a shared list.
        """
        reached = self._function, self._values
        before = surroundings(*reached)
        self.in_turn([0])
        others = range(1, len(self._values))
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        count = int(min(threads.count(), len(others), memory_guard.available() // peak))
        if before is None or before != surroundings(*reached):
            logger.info("sweep: the runs take turns, since they share something that can change")
            count = 1
        if count < 2 or self._is_stopped:
            self.in_turn(others)
            return

        def job(i: int) -> tuple[dict[int, R], BaseException | None, bool]:
            threads.threads(threads.count() // count)
            start = surroundings(*reached)  # Python has seeded its `random` anew.
            own = _Runs(self._function, self._values)
            own.in_turn([i])
            return own.results, portable(own.failures.get(i)), surroundings(*reached) != start

        self._gather(Forks(job, count), others)

    def _gather(
        self, forks: Forks[tuple[dict[int, R], BaseException | None, bool]], places: range
    ) -> None:
        changed = []
        for i, outcome in forks.results(places):
            if isinstance(outcome, FemagError):
                if not forks.signal:
                    self._fail(i, outcome)
                continue
            results, error, has_changed = outcome
            self.results |= results
            changed += [self._values[i]] * has_changed
            if error is not None:
                self.failures[i] = error
                forks.stopped |= self._is_stopped
        if forks.signal and not self._is_stopped:
            is_ctrl_c = forks.signal == signal.SIGINT
            self.failures[-1] = KeyboardInterrupt() if is_ctrl_c else SystemExit(128 + forks.signal)
        if changed:
            warn(
                f"the runs of the sweep for {checks.show(changed)} have changed something outside "
                "their function. Each had a process of its own, so that change is lost; return "
                "it, or let the runs take turns within `with fm.threads(1):`"
            )


def _require_portable(result: object) -> None:
    """Refuse on one rank too what could not be sent between several."""
    try:
        pickle.dumps(result)
    except Exception as error:
        raise InputError(
            f"the function of a sweep returned {checks.show(result)}, which cannot be sent to "
            f"other ranks ({error}); return numbers, arrays such as field.gather(), or tables"
        ) from None
