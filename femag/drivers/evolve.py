"""Dynamics."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from femag.adaptation.accuracy import Accuracy, Adapt
from femag.adaptation.dynamics import Tracker
from femag.adaptation.resolution import warn_if_unresolved
from femag.core import checks, log
from femag.core.errors import InputError, warn
from femag.core.foreign_names import explains_keywords
from femag.core.timing import timed
from femag.core.types import FilePath, Notes, Options
from femag.formats.stored import outlines
from femag.formats.stored.checkpoints import values_of
from femag.integrators.events import Events
from femag.integrators.methods import Request
from femag.linalg.krylov import check_options
from femag.model.system import System
from femag.model.varying_ms import VaryingMs
from femag.output import limits, noise
from femag.output.columns import Columns
from femag.output.ending import Ending
from femag.output.rows import Rows
from femag.output.run import Position, Run
from femag.output.samples import Record
from femag.output.schedule import Schedule
from femag.output.stopping import Condition, Stop
from femag.results.table import Table, by_columns
from femag.runs.motion import Motion
from femag.runs.timetable import Timetable
from femag.runs.window import Follow, Window

_SEEN = "m that the window has seen"
_SECONDS = "all times are in seconds"


@explains_keywords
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
    stop: Condition | None = None,
    record: Record = None,
    window: Follow = None,
    adapt: Adapt = None,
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
      picks by cost. With `Thermal` it is "stochastic-rk4" or "midpoint", and `tol` has no part.
    - `tol` (1): the bound on each step's error in m, that of extrapolating the slow terms
      included; by default 5e-5. It also scales a bound relative to the motion and the damping.
    - `dt` (s): a fixed step. The slow terms then are evaluated in each, unless `tol` is given too.
    - `columns`: further columns, as `{name: function(system)}`. A function may give a vector. In
      its place may stand a region for its ⟨m⟩, "H" or "B" for the mean applied field, or a term for
      its mean field. A list of such words names the columns after them.
    - `stop`: a function of the system. The run ends, with a row, as soon as that is true. It is
      asked after each step and at each row, and the time is then located within the step.
    - `record`: `{name: points}`, with (n, 3) points in metres, for `table.records[name]`.
    - `window`: `True` to follow a wall or a skyrmion along the magnet's longest side, as if that
      were an endless wire; or the axis "x", "y" or "z"; or a function that returns the position to
      follow. The column `shift` and `system.shift` say how far the window has gone.
    - `adapt`: `True` to let the mesh follow m, or a tolerance as for `fm.adapt`, by default 0.01,
      or a dict of `tol` and `max_nodes`. `system.mesh` then changes. The column `nodes` has its
      nodes, and `dE_remesh` is what new meshes have added to the energy since the row before.
    - `snapshots` (s): the simulated time between snapshots.
    - `output`: the result folder, which gets the rows, the snapshots and the checkpoints.
    - `checkpoint` (s): the wall time between checkpoints; by default 600.
    - `resume`: whether to go on from the folder's checkpoint, if it has one.
    - `walltime` (s): once the script has run this long, it writes a checkpoint and exits with 75.
    - `theta` (1): from 0 to 1; it selects the first-order tangent-plane scheme.
    - `petsc_options`: a dict for the implicit schemes' linear solver.
    """
    outlines.take_stored(system, output, resume)
    until = checks.number("until", until)
    start = system.t
    request = Request(method, tol, dt, theta, check_options(petsc_options))
    if until < start * (1 - 1e-12 * np.sign(start)):
        raise InputError(
            f"until = {until:.6g} s lies before system.t = {start:.6g} s; it is a time, not a "
            "duration"
        )
    for name, interval in (("every", every), ("snapshots", snapshots)):
        if interval is not None and checks.positive(name, interval) >= 1 > until - start:
            warn(f"{name} = {interval} s is a time; for n of them, write {name}=duration / n")
    if until - start <= 1e-12 * abs(start):
        warn(
            f"system.t is {until:.6g} s already, so evolve does nothing. `until` is a time, not a "
            "duration: pass system.t + duration, or set system.t = 0"
        )
    if until - start > 1e-3:
        warn(f"until = {until:.3g} s is far beyond the reach of dynamics; times are in seconds")
    arguments: Notes = {"until": until, "every": every, "snapshots": snapshots, "method": method}
    arguments |= {"tol": tol, "dt": dt, "theta": theta}
    is_moving = window not in (None, False) or adapt not in (None, False)
    if is_moving and any(own.follows_m for own in system.bound_terms().variables.values()):
        raise InputError(
            "elastic waves need cells that stay as they are; leave out window= and adapt=, or rho"
        )
    follower = None if window is None or window is False else Window(system, window)
    arguments |= {key: True for key, on in (("stop", stop), ("window", follower)) if on is not None}
    tracker = None
    accuracy = Accuracy.asked(system, adapt)
    if accuracy is not None:
        if follower is not None:
            raise InputError("a window needs equal cells along the wire; give window= or adapt=")
        tracker = Tracker(system, accuracy)
        arguments = arguments | accuracy.as_arguments()
    with follower.endless() if follower else nullcontext(), _with_varying_Ms(system):
        field = system.bound_terms()
        run = Run(field, "evolve", arguments, output, checkpoint, resume, walltime, record, system)
        _check_sizes(run, system, until - start, every, snapshots)
        request = replace(request, watched=stop is not None and bool(field.noises))
        motion = Motion.of(system, request)
        step = motion.integrator.fixed_step
        if step is not None:
            limits.check("steps", (until - start) / step, f"dt = {step:.3g} s", _SECONDS)
        # Multiples of the golden ratio fall evenly, and in step with no periodic drive.
        times = (start + (until - start) * (np.arange(1, 34) * 0.6180339887 % 1)).tolist()
        field.review(times)
        ends = None if stop is None else Stop(system, stop)
        ending = Ending(ends if run.folder else None)
        rows = Rows(system, columns, signed=run.folder is not None)
        books = Timetable(system, run, rows, ends, follower, tracker)
        if follower is not None:
            follower.review(times)
        if not resume:  # Bad arguments, or a missing m, must not disturb the folder.
            books.rehearse(system.magnet.state)
        with run, noise.drawn(system):
            done = -math.inf
            found = run.begin([*times, start, until], fixed=("window",), ending=ending)
            if found is not None:
                system.magnet.move_to(run.state_of(found))
                start = found.notes["start"]
                done = system.t
                books.rows.use(system.bound_terms())
                books.rows.warn_of_other_columns(found.notes, run.table, run.finished)
                if follower is not None and _SEEN in found.arrays and not run.finished:
                    follower.seen = values_of(found, _SEEN, system.magnet.domain)
                if tracker is not None and "adapt" in found.notes:
                    tracker.restore(found.notes["adapt"])
            elif tracker is not None:
                tracker.begin()
            _renew(motion, books)
            if not run.finished:
                if follower is not None and (resume or found is not None):
                    follower.begin(run.start)
                notes = {} if found is None else found.notes
                books.row_times = Schedule(start, every, until, done, notes.get("last_row"))
                books.snapshot_times = Schedule(
                    start,
                    snapshots,
                    until,
                    done if snapshots else math.inf,
                    notes.get("last_snapshot"),
                )
                _integrate(motion, books, start, until)
                system.last_motion = motion
    if not motion.field.noises:
        warn_if_unresolved(system, motion.field, "evolve")
    table = Table(by_columns(run.table.units, run.table.rows), run.table.units)
    return run.with_records(table)


@contextmanager
def _with_varying_Ms(system: System) -> Iterator[None]:
    """Make up for the change of an Ms that is a function of t, for as long as the block lasts."""
    if not system.magnet.has_timed_Ms:
        yield
        return
    system.bound_terms()  # The terms start with the present Ms.
    term = VaryingMs()
    system.add(term)
    try:
        yield
    finally:
        system.remove(term)


def _check_sizes(
    run: Run, system: System, duration: float, every: float | None, snapshots: float | None
) -> None:
    if every is not None:
        cause = f"every = {every:.3g} s"
        limits.check_rows(system.magnet, duration / every, run.samples.size, cause, _SECONDS)
    if snapshots is not None and run.folder is not None:
        cause = f"snapshots = {snapshots:.3g} s"
        limits.check_snapshots(system.magnet, run.folder, duration / snapshots, cause, _SECONDS)


def _renew(motion: Motion, output: Timetable) -> bool:
    """Follow the system to a new mesh, or to a live Ms or A. Tells whether that was due."""
    if not motion.renew(output.system):
        return False
    output.run.use(motion.field)
    output.rows.use(motion.field)
    return True


def _integrate(motion: Motion, output: Timetable, start: float, until: float) -> None:
    """Step to the end. After each step the magnet has the new state, whatever fails later."""
    run = output.run
    signals = motion.field.signals()
    magnet = motion.field.magnet
    integrator = motion.integrator
    tracker = output.tracker
    events = Events(magnet.comm, signals, magnet.t, until)
    steps = 0

    def position() -> Position:
        notes = {"start": start} | output.rows.notes()
        if tracker is not None:
            notes["adapt"] = tracker.notes()
        seen = None if output.window is None else output.window.seen
        arrays = {} if seen is None else {_SEEN: seen}
        return Position(magnet.state, notes, arrays, stopped is not None, output.before)

    driven = bool(signals) or motion.field.is_live
    at_rest = not driven and magnet.state.minimum_of == motion.field.contributions
    integrator.start(magnet.state, driven, at_rest)
    stopped = output.write(integrator, [], magnet.t)
    while (t := integrator.state.t) < until and stopped is None:
        limit, after = events.next(t)
        dense = []
        if limit - t > 1e-24 + 1e-13 * abs(limit):
            dense = integrator.advance(limit, output.wanted)
            steps = steps + 1
        else:  # Across a jump, or a gap that only rounding has left.
            integrator.jump_to(after)
        magnet.move_to(integrator.state)
        stopped = output.write(integrator, dense, t)
        if stopped is not None:
            magnet.move_to(stopped)
            break
        shifted = output.window is not None and output.window.follow()
        if tracker is not None and magnet.t < until:
            tracker.follow(1.0 if motion.field.slow else integrator.step_cost)
        if _renew(motion, output) or shifted:
            integrator = motion.integrator
            magnet = motion.field.magnet
            with log.quiet():
                integrator.start(magnet.state, driven=True)
        run.attend((magnet.t - start) / (until - start), f"t = {magnet.t:.4g} s", position)
    run.save(position(), final=True)
    if tracker is not None:
        tracker.end()
    how = "reached" if stopped is None else "stopped at"
    run.summary = f"{how} t = {magnet.t:.6g} s with {steps} steps"
