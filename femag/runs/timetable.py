"""What a run of `evolve` writes as its time goes by, and where `stop` ends it."""

from bisect import bisect_left, bisect_right
from dataclasses import replace

from femag.adaptation.dynamics import Tracker
from femag.core.types import Array, Row
from femag.integrators.dense_output import DenseOutput
from femag.integrators.integrator import Integrator
from femag.model.slow_forces import SlowValues
from femag.model.state import State
from femag.model.system import System
from femag.output.rows import Rows
from femag.output.run import Run
from femag.output.schedule import Schedule
from femag.output.stopping import Stop
from femag.runs.window import Window

#: The time, in s, over which dm/dt is taken.
_INSTANT = 1e-16


class Timetable:
    """The rows and the snapshots that are still due, and what ends them."""

    row_times: Schedule
    snapshot_times: Schedule

    def __init__(
        self,
        system: System,
        run: Run,
        rows: Rows,
        stop: Stop | None,
        window: Window | None,
        tracker: Tracker | None,
    ) -> None:
        self.system = system
        self.run = run
        self.rows = rows
        self._stop = stop
        self.window = window
        self.tracker = tracker
        #: Once `stop` has turned true, the last state for which it was false, if there is one.
        self.before: State | None = None

    def rehearse(self, state: State) -> None:
        """Call the user's functions once, without writing anything."""
        if self.window is not None:
            self.window.begin(state)
        self._row(state, None)
        if self._stop is not None:
            self._stop(state)

    def _row(self, state: State, slow: SlowValues | None) -> Row:
        last = {} if self.window is None else self.window.column()
        last |= {} if self.tracker is None else self.tracker.columns()
        return self.rows(state, {"t": (state.t, "s")}, slow, last)

    def wanted(self, after: float, until: float) -> bool:
        """Tell whether m is needed within a step."""
        schedules = self.row_times, self.snapshot_times
        return self._stop is not None or any(times.falls_in(after, until) for times in schedules)

    def write(self, integrator: Integrator, dense: list[DenseOutput], since: float) -> State | None:
        """Write all that is due after a time, and up to the integrator's.

        If the run is to stop within that step, it returns the state in which.
        """
        reached = integrator.state
        ends = [step.end for step in dense]
        rows = self.row_times
        snapshots = self.snapshot_times
        stop = self._stop

        def state_at(t: float) -> State:
            k = bisect_left(ends, t)
            within = k < len(ends) and t < reached.t
            return integrator.state_within(dense[k], t) if within else replace(reached, t=t)

        def rate_at(state: State) -> Array | None:
            if not dense:
                return None
            within = dense[min(bisect_left(ends, state.t), len(ends) - 1)]
            return (state.m - integrator.state_within(within, state.t - _INSTANT).m) / _INSTANT

        def due() -> float:
            """Return the next time to look at. Noise may take m over a limit for just one step."""
            asks = stop is not None and integrator.fixed_step is not None
            later = ends[bisect_right(ends, since) :][:1] if asks else []
            return min(rows.next, snapshots.next, *later)

        while (t := due()) <= reached.t or stop is not None:
            state = state_at(t) if t < reached.t else reached
            stopped = stop is not None and stop(state)
            if stop is not None and stopped:
                self.before = state_at(since) if since < state.t else None
                state = stop.first(state_at, since, state)
                for schedule in (rows, snapshots):
                    schedule.end_at(state.t)
            if state.t == rows.next:
                slow = (
                    integrator.slow_values(t) if dense and not stopped and t < reached.t else None
                )
                self.run.row(self._row(state, slow), state, state.t, rate_at(state))
                rows.pop()
            if state.t == snapshots.next:
                self.run.snapshot(state)
                snapshots.pop()
            if stopped or state is reached:
                return state if stopped else None
            since = t
        return None
