"""A minimum in each of a sequence of fields: what `hysteresis` and `forc` share."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femag.adaptation.accuracy import Accuracy
from femag.adaptation.resolution import Resolution
from femag.adaptation.sweeps import AdaptiveSweep
from femag.analysis.weak_torques import WeakTorques
from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import ConvergenceError, warn
from femag.core.parallel import require_alike
from femag.core.types import Array, FilePath, Notes, Options, Row
from femag.formats.stored import outlines
from femag.formats.stored.checkpoints import values_of
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet
from femag.model.state import State
from femag.model.system import System
from femag.optimize.minimiser import Minimiser
from femag.output import limits
from femag.output.columns import Columns
from femag.output.ending import Ending
from femag.output.rows import Rows
from femag.output.run import Position, Run
from femag.output.samples import Record
from femag.output.stopping import Condition, Stop
from femag.results.table import Table, by_columns
from femag.runs.turning_field import Turning, is_straight
from femag.terms.zeeman import TO_H, UNITS, Sweep, advise_units


@dataclass
class Protocol:
    """The fields of a driver, given as its `key`, which is "H" or "B"."""

    driver: str
    key: str
    fields: Array
    #: For reversal curves: the number of the field at which each one's curve begins. Such a field
    #: is applied to the state that the reversal field before it has left.
    reversals: Array | None = None


@dataclass
class Minimising:
    """The arguments for the minimiser."""

    method: str | None
    tol: float | None
    petsc_options: Options | None
    accuracy: Accuracy | None = None
    #: What takes a system through the fields if heat helps it, and the arguments that say how.
    thermal: "Callable[[System, Minimising, Sweep], OnOneMesh] | None" = None
    arguments: Notes | None = None

    def minimiser(self, field: EffectiveField) -> Minimiser:
        """Return the minimiser for some terms."""
        return Minimiser(field, self.method, self.tol, self.petsc_options)


class OnOneMesh:
    """Takes a system to its next minimum. A resume may still give it another mesh."""

    def __init__(self, system: System, how: Minimising) -> None:
        self._system = system
        self._how = how
        self._bind()

    def _bind(self) -> None:
        self._magnet, self._torques = self._system.magnet, WeakTorques(self._system.bound_terms())
        self.minimiser = self._how.minimiser(self._torques.others)

    def __call__(self, when: str) -> None:
        """Go there. `when` says which field it is, for messages."""
        magnet = self._system.magnet
        if magnet is not self._magnet:
            self._bind()
        self.minimiser(magnet.m)
        self._torques.require_weak(self.minimiser.landscape, self.minimiser.m, when)
        magnet.move_to(magnet.state_with(self.minimiser.m))

    @property
    def evaluations(self) -> int:
        """The number of fields so far."""
        return self.minimiser.landscape.evaluations

    def columns(self) -> Row:
        """Return none of its own."""
        return {}

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        return {}

    def restore(self, notes: Notes) -> None:
        """Take that back."""


@dataclass
class Keeping:
    """The arguments that say what is kept, and where."""

    output: FilePath | None
    columns: Columns | None
    record: Record
    snapshots: int | None
    checkpoint: float | None
    resume: bool
    walltime: float | None


def minimise_in_fields[T: Table](
    result: Callable[[dict[str, Array], dict[str, str], Array], T],
    system: System,
    protocol: Protocol,
    how: Minimising,
    keep: Keeping,
    stop: Condition | None = None,
) -> T:
    """Run the sweep. `result` makes its table of the columns, their units, and the moment."""
    outlines.take_stored(system, keep.output, keep.resume)
    key = protocol.key
    magnet = system.magnet
    sweep = Sweep()
    require_alike(magnet.comm, **{key: protocol.fields})
    fields = magnet.comm.bcast(protocol.fields)
    sizes = np.linalg.norm(fields, axis=1)
    advise_units(key, sizes.max(), magnet)
    fields = fields * TO_H[key]
    reversals = protocol.reversals
    strongest = fields[np.argmax(sizes >= (1 - 1e-12) * sizes.max())]
    axis = checks.direction(key, strongest) if sizes.any() else np.array([1.0, 0, 0])
    turning = None if is_straight(fields) else Turning.of(fields)
    if reversals is None:
        axis *= np.sign(axis[np.argmax(np.abs(axis) > np.abs(axis).max() - 1e-9)])
    else:
        axis = checks.direction(key, fields[0])
    every = None if keep.snapshots is None else checks.count("snapshots", keep.snapshots)
    digest = hashlib.sha256(fields.astype(np.float32).tobytes()).hexdigest()[:12]
    arguments: Notes = {"fields": f"{len(fields)} vectors, {digest}"}
    arguments |= {"method": how.method, "tol": how.tol, "snapshots": every}
    arguments |= {} if how.accuracy is None else how.accuracy.as_arguments()
    arguments |= how.arguments or {}
    ends = None if stop is None else Stop(system, stop)

    def row(i: int) -> Row:
        first = {key: (float(fields[i] @ axis) / TO_H[key], UNITS[key])}  # It is first, for plots.
        for name, unit in UNITS.items():
            values = np.append(fields[i] @ axis, fields[i]) * (MU0 if name == "B" else 1)
            first |= {
                name + k: (v, unit) for k, v in zip(("", *"xyz"), values.tolist(), strict=True)
            }
            if reversals is not None:
                first[f"{name}r"] = float(fields[reversals[i]] @ axis) / TO_H[name], unit
        first["m"] = float(system.m.average() @ axis), "1"
        if turning is not None:
            first |= turning.columns(i, system.moment())
        return rows(system.magnet.state, first, last=relax.columns())

    def apply(i: int) -> None:
        sweep.H = fields[i]

    def position() -> Position:
        notes = {"done": done} | rows.notes()
        own = relax.notes()
        if own:
            notes["adapt"] = own
        return Position(magnet.state, notes, kept, stopped, before if stopped else None)

    ending = Ending(None if keep.output is None else ends, apply)

    system.add(sweep)
    try:
        effective = system.bound_terms()
        folder = keep.output, keep.checkpoint, keep.resume, keep.walltime
        run = Run(effective, protocol.driver, arguments, *folder, keep.record, system)
        cause = f"a sweep of {len(fields)} fields"
        limits.check_rows(magnet, len(fields), run.samples.size, cause, "take fewer")
        if every and run.folder is not None:
            cause = f"snapshots = {every}"
            limits.check_snapshots(magnet, run.folder, len(fields) / every, cause, "take fewer")
        relax: OnOneMesh | AdaptiveSweep = (
            (OnOneMesh(system, how) if how.thermal is None else how.thermal(system, how, sweep))
            if how.accuracy is None
            else AdaptiveSweep(system, how.accuracy, how.minimiser, fields, sweep)
        )
        rows = Rows(system, keep.columns, run.folder is not None, axis)
        resolution = Resolution(system)
        if not keep.resume:  # Bad arguments, or a missing m, must not disturb the folder.
            apply(0)
            row(0)
            if ends is not None:
                ends(magnet.state)
        with run:
            kept = dict[str, Array]()
            done = 0
            stopped = False
            before: State | None = None
            found = run.begin([magnet.t], fixed=("fields", "T", "rate"), ending=ending)
            if found is not None:
                magnet = system.magnet
                magnet.move_to(run.state_of(found))
                magnet.bring_to_rest()
                effective = system.bound_terms()
                rows.use(effective)
                done = found.notes["done"]
                if reversals is not None:
                    kept = {"branch": values_of(found, "branch", magnet.domain)}
                apply(done - 1)
                rows.warn_of_other_columns(found.notes, run.table, run.finished)
                if "adapt" in found.notes:
                    relax.restore(found.notes["adapt"])
                # A checkpoint without a signature does not always say that `stop` has ended it.
                if not run.finished and "stop" not in found.notes:
                    stopped = ends is not None and ends(magnet.state)
            while (i := done) < len(fields) and not (stopped or run.finished):
                apply(i)
                before = magnet.state if i else None
                reverses = reversals is not None and reversals[i] == i
                if reverses and i:
                    magnet.move_to(magnet.state_with(kept["branch"]))
                try:
                    relax(f" at field number {i}")
                except ConvergenceError as error:
                    raise ConvergenceError(f"at field number {i} of the sweep, {error}") from None
                if system.magnet is not magnet:
                    effective = system.bound_terms()
                    magnet = system.magnet
                    before = None
                    run.use(effective)
                    rows.use(effective)
                state = magnet.state
                resolution.look_at(effective, state.m, f", at field number {i}")
                done = i + 1
                kept = {"branch": state.m} if reverses else kept
                run.row(row(i), state)
                stopped = done < len(fields) and ends is not None and ends(state)
                last = stopped or done == len(fields)
                if every and (i % every == 0 or last):
                    run.snapshot(state, i)
                if not last:
                    run.attend(done / len(fields), f"field {done} of {len(fields)}", position)
            if not run.finished:
                run.save(position(), final=True)
                run.summary = f"{done} fields with {relax.evaluations} evaluations"
    finally:
        system.remove(sweep)
    resolution.warn(protocol.driver)
    table = by_columns(run.table.units, run.table.rows)
    moment = _reduced_moment(magnet, table, rows.name_of("M"))
    return run.with_records(result(table, run.table.units, moment))


def _reduced_moment(magnet: Magnet, table: dict[str, Array], column: str) -> Array:
    moment, volume = magnet.totals()
    M = table.get(column, np.nan * table["m"])
    if len(magnet.names) > 1:  # No field of a laboratory aligns the sublattices.
        return np.asarray(M / (np.abs(M).max() or 1.0))
    if np.isnan(M).any() and magnet.largest_Ms > 1.000001 * moment / volume:
        warn(
            "the rows from version 0.1 have no M, so the coercivity and the remanence weigh them "
            "by volume, and not by Ms; run the loop anew"
        )
    return np.where(np.isnan(M), table["m"], M * volume / moment)
