"""First-order reversal curves, and their diagram."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femag.analysis.forc import mixed_derivative
from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.types import Array, FilePath, Options
from femag.model.system import System
from femag.output import limits
from femag.output.columns import Columns
from femag.pictures import figures
from femag.results.table import Table
from femag.runs.field_sweep import Keeping, Minimising, Protocol, minimise_in_fields
from femag.terms.zeeman import TO_H, UNITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Forc(Table):
    """The table of `forc`: that of `hysteresis`, with each row's reversal field `Hr` or `Br`."""

    def __init__(
        self, columns: Mapping[str, ArrayLike], units: Mapping[str, str], moment: Array
    ) -> None:
        super().__init__(columns, units)
        #: The moment along the field over the saturation moment, and whether H or B was given.
        self._moment, self._key = moment, self.columns[0]

    def _on_lattice(self, smoothing: int) -> tuple[Array, Array, Array]:
        """Return Hc, Hu and ρ for each reversal field and each field, in the unit given."""
        H, Hr = self[self._key], self[f"{self._key}r"]
        levels = np.unique(Hr)
        step, moment = levels[1] - levels[0], np.full((len(levels),) * 2, np.nan)
        moment[tuple(np.rint((np.array([Hr, H]) - levels[0]) / step).astype(int))] = self._moment
        rho = -mixed_derivative(moment, checks.count("smoothing", smoothing)) / (2 * step**2)
        return (levels - levels[:, None]) / 2, (levels + levels[:, None]) / 2, rho

    def distribution(self, smoothing: int = 2) -> Table:
        """Return `rho`, which is `-∂²m / ∂H ∂Hr / 2` for the moment over its saturation.

        The columns `Hc` = (H - Hr) / 2 and `Hu` = (H + Hr) / 2 are a square loop's half width and
        its centre, and `Bc` and `Bu` the same in tesla. `rho` is per square of the unit in which
        the field was given. Its integral over H and Hr is the share that switches irreversibly.

        - `smoothing`: a parabola is fitted to this many steps on each side of a point.
        """
        Hc, Hu, rho = self._on_lattice(smoothing)
        known, columns, units = np.isfinite(rho), {}, {}
        for key in sorted(UNITS, key=lambda key: key != self._key):
            for name, values in ((f"{key}c", Hc), (f"{key}u", Hu)):
                columns[name], units[name] = values[known] * TO_H[self._key] / TO_H[key], UNITS[key]
        return Table(columns | {"rho": rho[known]}, units | {"rho": self._density_unit})

    @property
    def _density_unit(self) -> str:
        return "1/T^2" if self._key == "B" else "m^2/A^2"

    def plot(
        self,
        *columns: str,
        x: str | None = None,
        path: FilePath | None = None,
        ax: Axes | None = None,
        title: str | None = None,
        cmap: str | None = None,
        smoothing: int = 2,
    ) -> Figure:
        """Draw the FORC diagram, or the curves of some columns, and return the figure.

        - `columns`: their names, such as "m"; without any, it draws the diagram.
        - `x`, `path`, `ax`, `title`, `cmap`: as for any table.
        - `smoothing`: as for `distribution`.
        """
        if columns:  # A gap before each curve keeps it from being joined to the last.
            starts = np.flatnonzero(np.diff(self["Hr"])) + 1
            apart = Table({key: np.insert(self[key], starts, np.nan) for key in self}, self.units)
            return apart.plot(*columns, x=x, path=path, ax=ax, title=title, cmap=cmap)
        (Hc, Hu, rho), key = self._on_lattice(smoothing), self._key
        axes = (f"{key}c", UNITS[key], Hc), (f"{key}u", UNITS[key], Hu)
        figure = figures.colour_map(*axes, ("ρ", self._density_unit, rho), ax, title, cmap)
        if path is not None:
            figures.save(figure, path)
        return figure


def forc(
    system: System,
    H: Sequence[float] | None = None,
    B: Sequence[float] | None = None,
    steps: int = 50,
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
) -> Forc:
    """Measure first-order reversal curves: from saturation down to each field, and up again.

    That takes (steps + 1)(steps + 2) / 2 minima, and gives a row for each.

    - `system`: the system, whose terms must all have an energy.
    - `H` (A/m): one vector, the field that saturates it.
    - `B` (T): the same as µ0 H, in place of `H`.
    - `steps`: the number of steps from that field to its opposite.
    - `method`, `tol` (A/m), `petsc_options`: as for `minimize`.
    - `output`, `columns`, `snapshots`: as for `hysteresis`.
    - `checkpoint` (s), `resume`, `walltime` (s): likewise.
    """
    key, given = checks.one_of("forc", H=H, B=B)
    if not (maximum := checks.array(key, given, (3,))).any():
        raise InputError(f"{key} is zero; give the field that saturates the magnet")
    count = checks.count("steps", steps, 2) + 1
    limits.check("fields", count * (count + 1) / 2, f"steps = {steps}", "use fewer")
    curve, within = np.tril_indices(count)
    fields = np.outer(np.linspace(1, -1, count)[curve - within], maximum)
    result = minimise_in_fields(
        Forc,
        system,
        Protocol("forc", key, fields, np.arange(len(curve)) - within),
        Minimising(method, tol, petsc_options),
        Keeping(output, columns, None, snapshots, checkpoint, resume, walltime),
    )
    if (gap := np.ptp(result["m"][curve == within])) > 1e-3:
        warn(
            f"the curves end up to {gap:.2g} apart in m, so {key} does not saturate the magnet, "
            "and they are minor loops; give a stronger field"
        )
    return result
