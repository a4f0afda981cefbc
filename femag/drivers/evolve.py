"""Dynamics."""

import math

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.timing import timed
from femag.core.types import FilePath, Options
from femag.drivers import limits, model
from femag.drivers.integrator import Integrator, Scheme
from femag.drivers.rows import Columns, Rows
from femag.drivers.run import Run
from femag.fem.krylov import check_options
from femag.integrators.events import Events
from femag.integrators.march import March
from femag.integrators.stepper import Segment
from femag.io.table import Table
from femag.system import System

_SECONDS = "all times are in seconds"


class _Schedule:
    """The output times `start + k * interval`, and the end."""

    def __init__(self, start: float, interval: float | None, end: float, done: float) -> None:
        self._start, self._end = start, end
        self._interval = interval or max(end - start, 1e-300)
        steps = (min(done, end) - start) / self._interval
        self._index = 0 if done < start else math.floor(steps + 1e-6) + 1
        self.next = math.inf if done >= end - 1e-9 * self._interval else self._time(self._index)

    def _time(self, index: int) -> float:
        t = self._start + index * self._interval
        return self._end if index and t > self._end - 1e-6 * self._interval else t

    def pop(self) -> None:
        self._index += 1
        self.next = math.inf if self.next >= self._end else self._time(self._index)

    def falls_in(self, after: float, until: float) -> bool:
        if self.next > until:
            return False
        index = max(self._index, math.floor((after - self._start) / self._interval) - 1)
        return any(after < self._time(index + k) <= until for k in range(4))


@timed("evolve")
def evolve(
    system: System,
    until: float,
    every: float | None = None,
    method: str | None = None,
    tol: float | None = None,
    dt: float | None = None,
    columns: Columns | None = None,
    snapshots: float | None = None,
    checkpoint: float | None = None,
    output: FilePath | None = None,
    resume: bool = False,
    *,
    theta: float | None = None,
    walltime: float | None = None,
    petsc_options: Options | None = None,
) -> Table:
    """Integrate the Landau-Lifshitz-Gilbert equation from `system.t` to the time `until`.

    The table has a row at the start, one `every` so many simulated seconds, and one at the end.
    `columns` adds `{name: function(system)}` to it. Rows are interpolated, so they do not change
    the steps.

    `method` is "tangent-plane", "bdf", "midpoint", "dopri5", "rkf45" or "rk4"; with none, femag
    picks by cost. `theta` selects the first-order tangent-plane scheme. `tol`, by default 5e-5,
    bounds each step's error in m, that of extrapolating the slow terms included. It also scales a
    bound relative to the motion and the damping. `dt` fixes the step; the slow terms then are
    evaluated in every step, unless `tol` is given too. `petsc_options` go to the implicit schemes'
    linear solver. With `Thermal`, the methods are "stochastic-rk4" and "midpoint", and the step is
    always fixed.

    `output` is a result folder. It gets the rows, `snapshots` every so many simulated seconds,
    and a checkpoint every `checkpoint` wall seconds, from which `resume=True` goes on. Once the
    script has run for `walltime` seconds, a checkpoint is written and it exits with status 75.
    """
    until, start = checks.number("until", until), system.t
    scheme = Scheme(method, tol, dt, theta, check_options(petsc_options))
    if until < start * (1 - 1e-12 * np.sign(start)):
        raise InputError(
            f"until = {until:.6g} s lies before system.t = {start:.6g} s; it is a time, not a "
            "duration"
        )
    for name, interval in (("every", every), ("snapshots", snapshots)):
        if interval is not None:
            checks.positive(name, interval)
    if until - start <= 1e-12 * abs(start):
        warn(
            f"system.t is {until:.6g} s already, so evolve does nothing. `until` is a time, not a "
            "duration: pass system.t + duration, or set system.t = 0"
        )
    if until - start > 1e-3:
        warn(f"until = {until:.3g} s is far beyond the reach of dynamics; times are in seconds")
    arguments = {"until": until, "every": every, "snapshots": snapshots, "method": method}
    arguments |= {"tol": tol, "dt": dt, "theta": theta}
    run = Run(system, "evolve", arguments, output, checkpoint, resume, walltime)
    if every is not None:
        limits.check_rows(system, (until - start) / every, f"every = {every:.3g} s", _SECONDS)
    if snapshots is not None and run.folder is not None:
        cause = f"snapshots = {snapshots:.3g} s"
        limits.check_snapshots(system, run.folder, (until - start) / snapshots, cause, _SECONDS)
    integrator, rows = Integrator.of(system, scheme), Rows(system, columns)
    if (step := integrator.march.stepper.dt) is not None:
        limits.check("steps", (until - start) / step, f"dt = {step:.3g} s", _SECONDS)
    times = (start + (until - start) * (np.arange(1, 34) * 0.6180339887 % 1)).tolist()
    model.review(system, times)
    if not resume:
        rows({"t": (start, "s")})  # Bad columns, or a missing m, must not disturb the folder.
    with run:
        found = run.begin([*times, start, until])
        done = -math.inf if found is None else system.t
        start = start if found is None else found.notes["start"]
        _Evolution(system, run, rows, start, until, every, snapshots, done).go(integrator)
    system._kept["integrator"] = integrator
    return run.table(Table)


class _Evolution:
    def __init__(
        self,
        system: System,
        run: Run,
        rows: Rows,
        start: float,
        until: float,
        every: float | None,
        snapshots: float | None,
        done: float,
    ) -> None:
        self.system, self.run, self.rows, self.start, self.until = system, run, rows, start, until
        self.row_times = _Schedule(start, every, until, done)
        self.snapshot_times = _Schedule(start, snapshots, until, done if snapshots else math.inf)

    def _wanted(self, after: float, until: float) -> bool:
        return self.row_times.falls_in(after, until) or self.snapshot_times.falls_in(after, until)

    def _emit(self, march: March, segments: list[Segment]) -> None:
        """Write the output up to the march's time, and leave the system at its state."""
        system, pending = self.system, iter(segments)
        segment = next(pending, None)
        try:
            while (t := min(self.row_times.next, self.snapshot_times.next)) <= march.t:
                while segment is not None and segment.end < t:
                    segment = next(pending, None)
                between = segment is not None and t < march.t
                system._state, system._t = segment.state(t) if segment and between else march.m, t
                if t == self.row_times.next:
                    self.run.row(
                        self.rows({"t": (t, "s")}, march.interpolate(t) if between else None), t
                    )
                    self.row_times.pop()
                if t == self.snapshot_times.next:
                    self.run.snapshot(t, t)
                    self.snapshot_times.pop()
        finally:
            system._state, system._t = march.m, march.t

    def go(self, integrator: Integrator) -> None:
        system, march, until = self.system, integrator.march, self.until
        signals, notes = model.signals(system), {"start": self.start}
        events = Events(system.mesh.comm, signals, system.t, until)
        integrator.start(system, bool(signals))
        self._emit(march, [])
        steps = 0
        while march.t < until:
            stop, after = events.next(march.t)
            if stop - march.t > 1e-24 + 1e-13 * abs(stop):
                self._emit(march, march.advance(stop, self._wanted))
                steps += 1
            else:  # Across a jump, or a gap that only rounding has left.
                march.restart(march.m, after)
                self._emit(march, [])
            if integrator.chooser is not None:
                integrator.chooser.review(march)
            fraction = (march.t - self.start) / (until - self.start)
            self.run.attend(fraction, f"t = {march.t:.4g} s", lambda: (notes, {}))
        self.run.save(notes, {}, final=True)
        self.run.summary = f"reached t = {march.t:.6g} s with {steps} steps"
