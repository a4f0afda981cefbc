"""Hysteresis: a minimum for each of a sequence of fields."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import ConvergenceError, InputError
from femag.core.types import Array, FilePath, Options
from femag.drivers.minimize import Minimiser
from femag.drivers.rows import Columns, Row, Rows
from femag.drivers.run import Run
from femag.fem.contribution import Contribution
from femag.io.table import Table
from femag.system import System
from femag.terms.base import Term
from femag.terms.zeeman import TO_H, advise_units

_UNITS = {"H": "A/m", "B": "T"}


class Loop(Table):
    """The table of `hysteresis`. Its columns `H` and `m` are along the largest field."""

    def _where_zero(self, name: str, other: str) -> Array:
        """Interpolate one column at each change of sign of another."""
        x, y = self[name], self[other]
        x = np.where(np.abs(x) < 1e-9 * np.abs(x).max(), 0, x)
        i = np.flatnonzero((x[:-1] != 0) & (x[:-1] * x[1:] <= 0))
        if not len(i):
            raise InputError(f"{name} never passes through zero in this sweep; sweep further")
        return y[i] + (y[i + 1] - y[i]) * x[i] / (x[i] - x[i + 1])

    @property
    def coercivity(self) -> float:
        """The size of H in A/m at which `m` changes sign: half the loop's width, if it is whole."""
        fields = self._where_zero("m", "H")
        return float(abs(fields[0]) if len(fields) == 1 else np.ptp(fields) / 2)

    @property
    def remanence(self) -> float:
        """The size of `m` when the field comes back to zero, as the mean over the branches."""
        return float(np.abs(self._where_zero("H", "m")).mean())

    def plot(self, *columns: str, x: str | None = None, path: FilePath | None = None) -> Any:
        """Draw the loop: by default `m` against the field."""
        return super().plot(*(columns or ["m"]), x=x, path=path)


def field_loop(maximum: Sequence[float], steps: int = 100) -> Array:
    """Return the fields from the vector `maximum` to its opposite and back, `steps` each way."""
    down = np.linspace(1, -1, checks.count("steps", steps) + 1)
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
    sizes = np.linalg.norm(fields, axis=1)
    advise_units(key, sizes.max())
    fields *= TO_H[key]
    axis = checks.direction(key, fields[sizes.argmax()]) if sizes.any() else np.array([1.0, 0, 0])
    axis *= np.sign(axis[np.argmax(np.abs(axis) > np.abs(axis).max() - 1e-9)])
    every = None if snapshots is None else checks.count("snapshots", snapshots)
    digest = hashlib.sha256(fields.astype(np.float32).tobytes()).hexdigest()[:12]
    arguments = {"fields": f"{len(fields)} vectors, {digest}", "method": method, "tol": tol}
    run = Run(system, "hysteresis", arguments | {"snapshots": every}, output, checkpoint, resume)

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
        minimiser, rows = Minimiser(system, method, tol, petsc_options), Rows(system, columns)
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
    return run.table(Loop)
