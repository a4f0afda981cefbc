"""Hysteresis: a minimum for each of a sequence of fields."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femag.adaptation.accuracy import Accuracy, Adapt
from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.foreign_names import explains_keywords
from femag.core.types import Array, FilePath, Options
from femag.drivers.thermal_sweep import ThermalSweep
from femag.model.system import System
from femag.output import limits
from femag.output.columns import Columns
from femag.output.samples import Record
from femag.output.stopping import Condition
from femag.results.table import Table
from femag.runs.field_sweep import Keeping, Minimising, Protocol, minimise_in_fields
from femag.runs.turning_field import is_straight

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Fields = ArrayLike | Iterator[ArrayLike]


def loop_column(table: Table) -> str:
    """Return the column that shows a loop: `m`, or `M` where that is no multiple of it."""
    if table.units.get("M") != "A/m":
        return "m"
    m, M = table["m"], table["M"]
    return "M" if np.abs(M * (m @ m) - m * (m @ M)).max() > 1e-6 * abs(m @ M) else "m"


#: The moment jumps if it changes by this share of its range in one step.
_JUMP = 0.25
#: It warns if the steps leave the coercivity uncertain by more than this share.
_DOUBT = 0.05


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
    A sweep whose fields do not lie on one line also has their `angle` in radians, and the `torque`
    on the magnet in N m. It has no coercivity.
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

    def _fields(self) -> Array:
        return np.column_stack([self[name] for name in ("Hx", "Hy", "Hz")])

    @property
    def _turns(self) -> bool:
        return "Hx" in self.columns and not is_straight(self._fields())

    @property
    def coercivity(self) -> float:
        """The size of H in A/m at which the moment changes sign: half a whole loop's width."""
        if self._turns:
            raise InputError(
                "the field of this sweep turns, so it has no coercivity; see its columns angle and "
                "torque, or sweep along one line, as fm.field_loop does"
            )
        fields = _where_zero("m", self._moment, self["H"])
        coercivity = float(abs(fields[0]) if len(fields) == 1 else np.ptp(fields) / 2)
        before, after = self._moment[:-1], self._moment[1:]
        jumps = (before * after < 0) & (np.abs(after - before) > _JUMP * np.ptp(self._moment))
        doubt = np.abs(np.diff(self["H"]))[jumps].max(initial=0) / 2
        if doubt > _DOUBT * coercivity:
            warn(
                f"the moment jumps somewhere within one step of the field, so the coercivity of "
                f"{coercivity:.4g} A/m is uncertain by {doubt:.2g} A/m; take finer steps near it"
            )
        return coercivity

    @property
    def remanence(self) -> float:
        """The moment at zero field over the saturation moment, as the mean over the branches.

        With sublattices, it is over the largest moment of the loop.
        """
        if self._turns:
            sizes = np.linalg.norm(self._fields(), axis=1)
            if not (at_zero := sizes < 1e-9 * sizes.max()).any():
                raise InputError("the field of this sweep is never zero, so it has no remanence")
            return float(np.abs(self._moment[at_zero]).mean())
        return float(np.abs(_where_zero("H", self["H"], self._moment)).mean())

    def plot(
        self,
        *columns: str,
        x: str | None = None,
        path: FilePath | None = None,
        ax: Axes | None = None,
        title: str | None = None,
        cmap: str | None = None,
    ) -> Figure:
        """Draw the loop, and return the figure.

        - `columns`: their names; by default `m`, or `M` if Ms varies. For a field that turns, the
          default is `torque` over `angle`.
        - `x`, `path`, `ax`, `title`, `cmap`: as for any table.
        """
        if "angle" in self.columns and self._turns and x is None:
            columns, x = columns or ("torque",), "angle"
        return super().plot(
            *(columns or [loop_column(self)]), x=x, path=path, ax=ax, title=title, cmap=cmap
        )


def field_loop(maximum: Sequence[float], steps: int = 100) -> Array:
    """Return the fields from one vector to its opposite and back.

    - `maximum` (A/m or T): that vector, in the unit in which `hysteresis` is to take the fields.
    - `steps`: the number of steps each way.
    """
    limits.check("fields", 2 * checks.count("steps", steps), f"steps = {steps}", "use fewer")
    down = np.linspace(1, -1, steps + 1)
    return np.outer(np.append(down, -down[1:]), checks.array("maximum", maximum, (3,)))


@explains_keywords
def hysteresis(
    system: System,
    H: Fields | None = None,
    B: Fields | None = None,
    output: FilePath | None = None,
    *,
    T: float | None = None,
    rate: float | None = None,
    method: str | None = None,
    tol: float | None = None,
    columns: Columns | None = None,
    stop: Condition | None = None,
    record: Record = None,
    adapt: Adapt = None,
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
    - `T` (K), `rate` (T/s): a temperature, and the speed of the sweep. Each jump then comes in the
      field by which half of many such magnets have crossed its barrier. The system needs `alpha`.
    - `method`, `tol` (A/m), `petsc_options`: as for `minimize`.
    - `columns`, `record`, `adapt`: as for `evolve`.
    - `stop`: a function of the system. The sweep ends after the first field at which it is true.
    - `snapshots`: with n, a snapshot at every n-th field.
    - `checkpoint` (s): the wall time between checkpoints; by default 600.
    - `resume`: whether to go on from the folder's checkpoint, if it has one.
    - `walltime` (s): once the script has run this long, it writes a checkpoint and exits with 75.
    """
    key, given = checks.one_of("hysteresis", H=H, B=B)
    if isinstance(given, Sequence | np.ndarray) and len(given) and isinstance(given[0], Real):
        raise InputError(
            f"{key} must be real numbers of shape (n, 3), not {checks.show(given)}; write "
            f"{key}=fm.field_loop(vector) for a loop, or {key}=np.outer(sizes, direction)"
        )
    fields = checks.array(key, list(given) if isinstance(given, Iterator) else given, (-1, 3))
    if not len(fields):
        raise InputError(f"{key} is empty; give a sequence of field vectors, as fm.field_loop does")
    how = Minimising(method, tol, petsc_options, Accuracy.asked(system, adapt))
    if (T is None) != (rate is None):
        raise InputError("thermal switching needs both T, in kelvin, and the sweep's rate, in T/s")
    if T is not None and rate is not None and checks.number("T", T) != 0:
        how.arguments = {"T": checks.positive("T", T), "rate": checks.positive("rate", rate)}
        system.magnet.rates(system.t)  # It asks for α.
        if how.accuracy is not None or not is_straight(fields):
            raise InputError("T and rate are for fields along one line, and not with adapt=")
        how.thermal = partial(ThermalSweep, T=T, rate=rate)
    return minimise_in_fields(
        Loop,
        system,
        Protocol("hysteresis", key, fields),
        how,
        Keeping(output, columns, record, snapshots, checkpoint, resume, walltime),
        stop,
    )
