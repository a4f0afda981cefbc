"""Hysteresis: a minimum for each of a sequence of fields."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import ConvergenceError, InputError, warn
from femag.core.parallel import require_alike
from femag.core.types import Array, FilePath, Notes, Options
from femag.io.table import Table, by_columns
from femag.model.contribution import Row
from femag.model.magnet import Magnet, State
from femag.model.system import System
from femag.optimize.minimiser import Minimiser
from femag.output import limits
from femag.output.rows import Columns, Rows
from femag.output.run import Position, Run
from femag.terms.zeeman import TO_H, Sweep, advise_units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Fields = ArrayLike | Iterator[ArrayLike]

_UNITS = {"H": "A/m", "B": "T"}


def loop_column(table: Table) -> str:
    """Return the column that shows a loop: `m`, or `M` where that is no multiple of it."""
    if table.units.get("M") != "A/m":
        return "m"
    m, M = table["m"], table["M"]
    return "M" if np.abs(M * (m @ m) - m * (m @ M)).max() > 1e-6 * abs(m @ M) else "m"


def _where_zero(name: str, x: Array, y: Array) -> Array:
    """Interpolate y at each change of sign of x."""
    x = np.where(np.abs(x) < 1e-9 * np.abs(x).max(), 0, x)
    i = np.flatnonzero((x[:-1] != 0) & (x[:-1] * x[1:] <= 0))
    if not len(i):
        raise InputError(f"{name} never passes through zero in this sweep; sweep further")
    return y[i] + (y[i + 1] - y[i]) * x[i] / (x[i] - x[i + 1])


class Loop(Table):
    """The table of `hysteresis`. Its columns `H`, `m` and `M` are along the largest field.

    `m` is the mean direction by volume, and `M` the moment per magnetic volume, as measured.
    """

    def __init__(
        self,
        columns: Mapping[str, ArrayLike],
        units: Mapping[str, str] | None = None,
        moment: Array | None = None,
    ) -> None:
        super().__init__(columns, units)
        #: The moment along the field over the saturation moment.
        self._moment = self["m"] if moment is None else moment

    @property
    def coercivity(self) -> float:
        """The size of H in A/m at which the moment changes sign: half a whole loop's width."""
        fields = _where_zero("m", self._moment, self["H"])
        return float(abs(fields[0]) if len(fields) == 1 else np.ptp(fields) / 2)

    @property
    def remanence(self) -> float:
        """The moment at zero field over the saturation moment, as the mean over the branches."""
        return float(np.abs(_where_zero("H", self["H"], self._moment)).mean())

    def plot(self, *columns: str, x: str | None = None, path: FilePath | None = None) -> Figure:
        """Draw the loop, and return the figure.

        - `columns`: their names; by default `m`, or `M` if Ms varies.
        - `x`: the column on the horizontal axis; by default the first.
        - `path`: where to save the picture, if anywhere.
        """
        return super().plot(*(columns or [loop_column(self)]), x=x, path=path)


def field_loop(maximum: Sequence[float], steps: int = 100) -> Array:
    """Return the fields from one vector to its opposite and back.

    - `maximum` (A/m or T): that vector, in the unit in which `hysteresis` is to take the fields.
    - `steps`: the number of steps each way.
    """
    limits.check("fields", 2 * checks.count("steps", steps), f"steps = {steps}", "use fewer")
    down = np.linspace(1, -1, steps + 1)
    return np.outer(np.append(down, -down[1:]), checks.array("maximum", maximum, (3,)))


def hysteresis(
    system: System,
    H: Fields | None = None,
    B: Fields | None = None,
    output: FilePath | None = None,
    *,
    method: str | None = None,
    tol: float | None = None,
    columns: Columns | None = None,
    snapshots: int | None = None,
    checkpoint: float | None = None,
    resume: bool = False,
    walltime: float | None = None,
    petsc_options: Options | None = None,
) -> Loop:
    """Minimise in each of a sequence of field vectors, and give a row for each.

    The field adds to the system's own terms during the sweep, and is gone after it.

    - `system`: the system, whose terms must all have an energy.
    - `H` (A/m): the field vectors, such as `field_loop` gives.
    - `B` (T): the same as µ0 H, in place of `H`.
    - `output`: the result folder.
    - `method`, `tol` (A/m), `petsc_options`: as for `minimize`.
    - `columns`: further columns, as `{name: function(system)}`.
    - `snapshots`: with n, a snapshot at every n-th field.
    - `checkpoint` (s): the wall time between checkpoints; by default 600.
    - `resume`: whether to go on from the folder's checkpoint, if it has one.
    - `walltime` (s): once the script has run this long, it writes a checkpoint and exits with 75.
    """
    key, given = checks.one_of("hysteresis", H=H, B=B)
    fields = checks.array(key, list(given) if isinstance(given, Iterator) else given, (-1, 3))
    if not len(fields):
        raise InputError(f"{key} is empty; give a sequence of field vectors, as fm.field_loop does")
    require_alike(system.mesh.comm, **{key: fields})
    fields = system.mesh.comm.bcast(fields)
    sizes = np.linalg.norm(fields, axis=1)
    advise_units(key, sizes.max())
    fields *= TO_H[key]
    axis = checks.direction(key, fields[sizes.argmax()]) if sizes.any() else np.array([1.0, 0, 0])
    axis *= np.sign(axis[np.argmax(np.abs(axis) > np.abs(axis).max() - 1e-9)])
    every = None if snapshots is None else checks.count("snapshots", snapshots)
    digest = hashlib.sha256(fields.astype(np.float32).tobytes()).hexdigest()[:12]
    arguments: Notes = {"fields": f"{len(fields)} vectors, {digest}"}
    arguments |= {"method": method, "tol": tol}
    arguments["snapshots"] = every
    magnet, applied = system.magnet, np.zeros(3)

    def row(field: Array) -> Row:
        first = {key: (float(field @ axis) / TO_H[key], _UNITS[key])}  # It comes first, for plots.
        for name, unit in _UNITS.items():
            values = np.append(field @ axis, field) * (MU0 if name == "B" else 1)
            first |= {
                name + k: (v, unit) for k, v in zip(("", *"xyz"), values.tolist(), strict=True)
            }
        return rows(magnet.state, first | {"m": (float(system.m.average() @ axis), "1")})

    system.add(sweep := Sweep(applied))
    try:
        effective = system.bound_terms()
        run = Run(effective, "hysteresis", arguments, output, checkpoint, resume, walltime)
        if every and run.folder is not None:
            cause = f"snapshots = {every}"
            limits.check_snapshots(magnet, run.folder, len(fields) / every, cause, "take fewer")
        minimiser, rows = (
            Minimiser(effective, method, tol, petsc_options),
            Rows(system, columns, axis),
        )
        if not resume:
            row(fields[0])  # Bad columns, or a missing m, must not disturb the folder.
        with run:
            if (found := run.begin([magnet.t], fixed=("fields",))) is not None:
                magnet.move_to(run.state_of(found))
            for i in range(0 if found is None else found.notes["done"], len(fields)):
                applied[:] = fields[i]
                try:
                    minimiser(magnet.m)
                except ConvergenceError as error:
                    raise ConvergenceError(f"at field number {i} of the sweep, {error}") from None
                magnet.move_to(state := State(minimiser.m, magnet.t))
                run.row(row(fields[i]))
                if every and (i % every == 0 or i == len(fields) - 1):
                    run.snapshot(state, i)
                position = partial(Position, state, {"done": i + 1})
                run.attend((i + 1) / len(fields), f"field {i + 1} of {len(fields)}", position)
            run.save(Position(magnet.state, {"done": len(fields)}), final=True)
            run.summary = f"{len(fields)} fields with {minimiser.landscape.evaluations} evaluations"
    finally:
        system.remove(sweep)
    table = by_columns(run.table.units, run.table.rows)
    return Loop(table, run.table.units, _reduced_moment(magnet, table, rows.name_of("M")))


def _reduced_moment(magnet: Magnet, table: dict[str, Array], column: str) -> Array:
    moment, volume = magnet.totals()
    M = table.get(column, np.nan * table["m"])
    if np.isnan(M).any() and magnet.largest_Ms > 1.000001 * moment / volume:
        warn(
            "the rows from version 0.1 have no M, so the coercivity and the remanence weigh them "
            "by volume, and not by Ms; run the loop anew"
        )
    return np.where(np.isnan(M), table["m"], M * volume / moment)
