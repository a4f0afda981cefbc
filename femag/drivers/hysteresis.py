"""Hysteresis: a minimum for each of a sequence of fields."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import ConvergenceError, InputError, warn
from femag.core.parallel import largest, require_alike, total
from femag.core.types import Array, FilePath, Options
from femag.drivers import limits
from femag.drivers.minimize import Minimiser
from femag.drivers.rows import Columns, Row, Rows
from femag.drivers.run import Run
from femag.fem.contribution import Contribution
from femag.io.table import Table
from femag.system import System
from femag.terms.base import Term
from femag.terms.zeeman import TO_H, advise_units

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

    #: The moment along the field over the saturation moment.
    _moment: Array

    @property
    def coercivity(self) -> float:
        """The size of H in A/m at which the moment changes sign: half a whole loop's width."""
        fields = _where_zero("m", self._moment, self["H"])
        return float(abs(fields[0]) if len(fields) == 1 else np.ptp(fields) / 2)

    @property
    def remanence(self) -> float:
        """The moment at zero field over the saturation moment, as the mean over the branches."""
        return float(np.abs(_where_zero("H", self["H"], self._moment)).mean())

    def plot(self, *columns: str, x: str | None = None, path: FilePath | None = None) -> Any:
        """Draw the loop: by default `m` against the field, or `M` if Ms varies."""
        return super().plot(*(columns or [loop_column(self)]), x=x, path=path)


def field_loop(maximum: Sequence[float], steps: int = 100) -> Array:
    """Return the fields from the vector `maximum` to its opposite and back, `steps` each way."""
    limits.check("fields", 2 * checks.count("steps", steps), f"steps = {steps}", "use fewer")
    down = np.linspace(1, -1, steps + 1)
    return np.outer(np.append(down, -down[1:]), checks.array("maximum", maximum, (3,)))


class _Applied(Contribution):
    driven = True
    H: Array = np.zeros(3)

    def field(self, m: Array, t: float) -> Array:
        return np.tile(self.H, (len(m), 1))

    def energy(self, m: Array, t: float) -> float:
        return self.work(m, self.field(m, t))

    def response(self, m: Array, t: float) -> Any:
        return np.zeros_like


class Sweep(Term):
    """The uniform field of a sweep, which changes without making any operator stale."""

    def _bind(self, system: System) -> Contribution:
        self._applied = _Applied(system._domain, system._moments)
        return self._applied


def hysteresis(
    system: System,
    H: Any = None,
    B: Any = None,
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
    """Minimise in each of a sequence of field vectors, `H` in A/m or `B` in tesla.

    The field adds to the system's own terms during the sweep, and is gone after it. There is one
    row for each field, and with `snapshots=n` a snapshot at every n-th. The other arguments are
    those of `minimize` and `evolve`.
    """
    key, given = checks.one_of("hysteresis", H=H, B=B)
    fields = checks.array(key, list(given) if hasattr(given, "__next__") else given, (-1, 3))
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
    arguments: dict[str, Any] = {"fields": f"{len(fields)} vectors, {digest}"}
    arguments |= {"method": method, "tol": tol}
    arguments["snapshots"] = every
    run = Run(system, "hysteresis", arguments, output, checkpoint, resume, walltime)
    if every and run.folder is not None:
        cause = f"snapshots = {every}"
        limits.check_snapshots(system, run.folder, len(fields) / every, cause, "take fewer")

    def first(field: Array) -> Row:
        both = {key: (float(field @ axis) / TO_H[key], _UNITS[key])}  # It comes first, for plots.
        for name, unit in _UNITS.items():
            values = np.append(field @ axis, field) * (MU0 if name == "B" else 1)
            both |= {
                name + part: (v, unit)
                for part, v in zip(("", *"xyz"), values.tolist(), strict=True)
            }
        return both | {"m": (float(system.m.average() @ axis), "1")}

    sweep = Sweep()
    system.add(sweep)
    try:
        minimiser, rows = Minimiser(system, method, tol, petsc_options), Rows(system, columns, axis)
        if not resume:
            rows(first(fields[0]))  # Bad columns, or a missing m, must not disturb the folder.
        with run:
            found = run.begin([system.t], fixed=("fields",))
            for i in range(0 if found is None else found.notes["done"], len(fields)):
                sweep._applied.H = fields[i]
                try:
                    minimiser(system._m)
                except ConvergenceError as error:
                    raise ConvergenceError(f"at field number {i} of the sweep, {error}") from None
                system._state = minimiser.m
                run.row(rows(first(fields[i])))
                if every and (i % every == 0 or i == len(fields) - 1):
                    run.snapshot(i)
                state = f"field {i + 1} of {len(fields)}"
                run.attend((i + 1) / len(fields), state, lambda i=i: ({"done": i + 1}, {}))
            run.save({"done": len(fields)}, {}, final=True)
            run.summary = f"{len(fields)} fields with {minimiser.landscape.evaluations} evaluations"
    finally:
        system.remove(sweep)
    loop = run.table(Loop)
    loop._moment = _reduced_moment(system, loop, rows.name_of("M"))
    return loop


def _reduced_moment(system: System, loop: Loop, column: str) -> Array:
    comm = system.mesh.comm
    moment, volume = total(comm, np.array([system._moments.sum(), system._domain.volumes.sum()]))
    M = loop[column] if column in loop.columns else np.full(len(loop), np.nan)
    if np.isnan(M).any() and largest(comm, system._Ms.max(initial=0)) > 1.000001 * moment / volume:
        warn(
            "the rows from version 0.1 have no M, so the coercivity and the remanence weigh them "
            "by volume, and not by Ms; run the loop anew"
        )
    return np.where(np.isnan(M), loop["m"], M * volume / moment)
