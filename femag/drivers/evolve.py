"""Dynamics."""

import math

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.timing import timed
from femag.core.types import FilePath, Options
from femag.integrators.dense_output import DenseOutput
from femag.integrators.events import Events
from femag.integrators.integrator import Integrator
from femag.integrators.methods import Request
from femag.io.table import Table, by_columns
from femag.linalg.krylov import check_options
from femag.model.effective_field import EffectiveField
from femag.model.magnet import State
from femag.model.system import System
from femag.output import limits
from femag.output.rows import Columns, Rows
from femag.output.run import Position, Run
from femag.output.schedule import Schedule

_SECONDS = "all times are in seconds"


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

    The table has a row at the start and one at the end. Rows and snapshots between are
    interpolated, so they do not change the steps.

    - `system`: the system, which needs `alpha`.
    - `until` (s): a time on the system's clock, not a duration.
    - `every` (s): the simulated time between rows.
    - `method`: "tangent-plane", "bdf", "midpoint", "dopri5", "rkf45" or "rk4"; with none, femag
      picks by cost. With `Thermal` it is "stochastic-rk4" or "midpoint", and the step is fixed.
    - `tol` (1): the bound on each step's error in m, that of extrapolating the slow terms
      included; by default 5e-5. It also scales a bound relative to the motion and the damping.
    - `dt` (s): a fixed step. The slow terms then are evaluated in each, unless `tol` is given too.
    - `columns`: further columns, as `{name: function(system)}`.
    - `snapshots` (s): the simulated time between snapshots.
    - `output`: the result folder, which gets the rows, the snapshots and the checkpoints.
    - `checkpoint` (s): the wall time between checkpoints; by default 600.
    - `resume`: whether to go on from the folder's checkpoint, if it has one.
    - `walltime` (s): once the script has run this long, it writes a checkpoint and exits with 75.
    - `theta` (1): from 0 to 1; it selects the first-order tangent-plane scheme.
    - `petsc_options`: a dict for the implicit schemes' linear solver.
    """
    until, start = checks.number("until", until), system.t
    request = Request(method, tol, dt, theta, check_options(petsc_options))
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
    field, magnet = system.bound_terms(), system.magnet
    run = Run(field, "evolve", arguments, output, checkpoint, resume, walltime)
    if every is not None:
        limits.check_rows(magnet, (until - start) / every, f"every = {every:.3g} s", _SECONDS)
    if snapshots is not None and run.folder is not None:
        cause = f"snapshots = {snapshots:.3g} s"
        limits.check_snapshots(magnet, run.folder, (until - start) / snapshots, cause, _SECONDS)
    integrator, rows = Integrator.of(field, request), Rows(system, columns)
    if (step := integrator.fixed_step) is not None:
        limits.check("steps", (until - start) / step, f"dt = {step:.3g} s", _SECONDS)
    # Multiples of the golden ratio fall evenly, and in step with no periodic drive.
    times = (start + (until - start) * (np.arange(1, 34) * 0.6180339887 % 1)).tolist()
    field.review(times)
    if not resume:  # Bad columns, or a missing m, must not disturb the folder.
        rows(magnet.state, {"t": (start, "s")})
    with run:
        done = -math.inf
        if (found := run.begin([*times, start, until])) is not None:
            magnet.move_to(run.state_of(found))
            start, done = found.notes["start"], magnet.t
        row_times = Schedule(start, every, until, done)
        snapshot_times = Schedule(start, snapshots, until, done if snapshots else math.inf)
        _integrate(field, integrator, _Output(run, rows, row_times, snapshot_times), start, until)
    integrator.keep()
    return Table(by_columns(run.table.units, run.table.rows), run.table.units)


class _Output:
    """The rows and the snapshots that are still due."""

    def __init__(self, run: Run, rows: Rows, row_times: Schedule, snapshot_times: Schedule) -> None:
        self.run, self._rows = run, rows
        self._row_times, self._snapshot_times = row_times, snapshot_times

    def wanted(self, after: float, until: float) -> bool:
        return self._row_times.falls_in(after, until) or self._snapshot_times.falls_in(after, until)

    def write(self, integrator: Integrator, dense: list[DenseOutput]) -> None:
        """Write all that is due up to the integrator's time."""
        reached, pending = integrator.state, iter(dense)
        step = next(pending, None)
        while (t := min(self._row_times.next, self._snapshot_times.next)) <= reached.t:
            while step is not None and step.end < t:
                step = next(pending, None)
            within = step is not None and t < reached.t
            state = State(step.m(t) if step and within else reached.m, t)
            if t == self._row_times.next:
                slow = integrator.slow_values(t) if within else None
                self.run.row(self._rows(state, {"t": (t, "s")}, slow), t)
                self._row_times.pop()
            if t == self._snapshot_times.next:
                self.run.snapshot(state)
                self._snapshot_times.pop()


def _integrate(
    field: EffectiveField, integrator: Integrator, output: _Output, start: float, until: float
) -> None:
    """Step to the end. After each step the magnet has the new state, whatever fails later."""
    magnet, signals, run = field.magnet, field.signals(), output.run
    events, steps = Events(magnet.comm, signals, magnet.t, until), 0

    def position() -> Position:
        return Position(integrator.state, {"start": start})

    integrator.start(magnet.state, driven=bool(signals))
    output.write(integrator, [])
    while (t := integrator.state.t) < until:
        (stop, after), dense = events.next(t), []
        if stop - t > 1e-24 + 1e-13 * abs(stop):
            dense, steps = integrator.advance(stop, output.wanted), steps + 1
        else:  # Across a jump, or a gap that only rounding has left.
            integrator.jump_to(after)
        magnet.move_to(state := integrator.state)
        output.write(integrator, dense)
        run.attend((state.t - start) / (until - start), f"t = {state.t:.4g} s", position)
    run.save(position(), final=True)
    run.summary = f"reached t = {integrator.state.t:.6g} s with {steps} steps"
