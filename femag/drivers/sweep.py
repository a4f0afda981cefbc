"""Independent runs, dealt out over the ranks, or over the cores of one process."""

import pickle
import resource
import signal
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from mpi4py import MPI

from femag.core import checks, memory_guard, threads
from femag.core.errors import FemagError, InputError
from femag.core.forks import Forks
from femag.core.log import logger
from femag.core.parallel import as_world, portable, require_alike, world
from femag.linalg.backends import devices
from femag.runs import independence

#: A run of fewer seconds is not worth a process. The first may take so many more to load its code.
_SHORT = 0.5
_LOADING = 3.0


def sweep[V, R](function: Callable[[V], R], values: Iterable[V]) -> list[R]:
    """Return `[function(value) for value in values]` on every rank, with the runs dealt out.

    Each run has a rank to itself, or several if there are more ranks than values. So make the mesh
    inside the function. To resume a sweep, give each run its own `output=`, and `resume=True`.

    Outside `mpirun`, long runs after the first share the cores that `threads` allows, each in a
    copy of the process. Runs that share a random generator, a file or an object take turns. So do
    runs on a device, of which each rank under `mpirun` takes one.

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
    teams = everyone.size if devices.is_chosen() else max(min(everyone.size, len(given)), 1)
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


@dataclass
class _Outcome[R]:
    """What a run in a copy of the process sends back. Each warning has its file and its line."""

    results: dict[int, R]
    error: BaseException | None
    warnings: list[tuple[BaseException | None, str, int]]


class _Runs[V, R]:
    """The results and the errors of the runs so far, by the places of their values."""

    def __init__(self, function: Callable[[V], R], values: list[V]) -> None:
        self._function = function
        self._values = values
        self.results: dict[int, R] = {}
        self.failures: dict[int, BaseException] = {}
        #: Python notes here which warnings it has shown.
        self._warned: dict[Any, Any] = {}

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
        """Do the first run here, which compiles all code, and the others in copies of the process.

        Short runs stay here too, and so does the second if the first has written a file. So do all
        from the first that proves not to be independent.
        """
        before = self._shared_state()
        count = len(self._values)
        first = 0
        written: set[str] = set()
        shares_files = False
        while first < count - 1 and not shares_files:
            start = time.monotonic()
            with independence.files_of_block() as files:
                self.in_turn([first])
            first += 1
            shares_files = bool(files.used & written)
            written |= files.written
            is_long = time.monotonic() - start > (_SHORT if first > 1 else _SHORT + _LOADING)
            if is_long and (first > 1 or not written):
                break
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        at_once = int(min(threads.count(), count - first, memory_guard.available() // peak))
        if at_once > 1 and devices.has_started():
            logger.info("sweep: the runs take turns, since this process has used a device")
        elif at_once > 1 and not self._is_stopped:
            if not shares_files and before is not None and before == self._shared_state():
                forks = Forks(partial(self._in_copy, written, at_once), at_once)
                first = self._in_copies(forks, range(first, count))
            if first < count and not self._is_stopped:
                logger.info("sweep: the runs take turns, since they share something that changes")
        self.in_turn(range(first, count))

    def _shared_state(self) -> list[bytes] | None:
        return independence.shared_state(self._function, self._values)

    def _in_copy(self, written: set[str], count: int, i: int) -> _Outcome[R] | None:
        """Do one of `count` runs side by side. Returns `None` if it is not independent."""
        threads.threads(threads.count() // count)
        before = self._shared_state()  # Python has seeded its `random` anew.
        own = _Runs(self._function, self._values)
        with warnings.catch_warnings(record=True) as caught, independence.files_refused(written):
            own.in_turn([i])
        error = own.failures.get(i)
        if isinstance(error, independence.SharedFileError) or self._shared_state() != before:
            return None
        said = [(portable(cast(Warning, k.message)), k.filename, k.lineno) for k in caught]
        return _Outcome(own.results, portable(error), said)

    def _in_copies(self, forks: Forks[_Outcome[R] | None], places: range) -> int:
        """Keep the outcomes before the first run that is not independent, and return its place."""
        first = places.stop
        for i, outcome in forks.results(places):
            if outcome is None:
                first = min(first, i)
            elif isinstance(outcome, FemagError):
                if not forks.signal:
                    self._fail(i, outcome)
            else:
                self._take(i, outcome)
            forks.stopped |= self._is_stopped or first < places.stop
        if forks.signal and not self._is_stopped:
            is_ctrl_c = forks.signal == signal.SIGINT
            self.failures[-1] = KeyboardInterrupt() if is_ctrl_c else SystemExit(128 + forks.signal)
        for i in range(first, places.stop):
            self.results.pop(i, None)
            if isinstance(self.failures.get(i), Exception):
                del self.failures[i]
        return first

    def _take(self, i: int, outcome: _Outcome[R]) -> None:
        self.results |= outcome.results
        if outcome.error is not None:
            self.failures[i] = outcome.error
        for warning, file, line in outcome.warnings:
            kind = type(warning) if isinstance(warning, Warning) else UserWarning
            warnings.warn_explicit(str(warning), kind, file, line, registry=self._warned)


def _require_portable(result: object) -> None:
    """Refuse on one rank too what could not be sent between several."""
    try:
        pickle.dumps(result)
    except Exception as error:
        raise InputError(
            f"the function of a sweep returned {checks.show(result)}, which cannot be sent to "
            f"other ranks ({error}); return numbers, arrays such as field.gather(), or tables"
        ) from None
