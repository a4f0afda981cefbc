"""Values on a grid, as OVF files and VTK's grids hold them."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.filling import Filling

#: For the units that files give: the SI unit, and the factor to it.
_UNITS = {
    "A/m": {"A/m": 1, "kA/m": 1e3, "MA/m": 1e6, "A/cm": 100, "Oe": 1e-4 / MU0, "kOe": 0.1 / MU0}
    | dict.fromkeys(("emu/cm^3", "emu/cm3", "emu/cc"), 1e3),
    "T": {"T": 1, "tesla": 1, "mT": 1e-3, "uT": 1e-6, "µT": 1e-6, "G": 1e-4, "gauss": 1e-4},
    "A/m^2": {"A/m2": 1, "A/m²": 1, "A/cm^2": 1e4, "MA/cm^2": 1e10},
}
_MAGNETISATION = re.compile(r"^m(_|$|\d)|magneti[sz]ation$|spin$", re.IGNORECASE)
_SAYS_NOTHING = re.compile(r"^field$|\.o[vmh]f\d?$", re.IGNORECASE)
_SYMBOL_OF_H = re.compile(r"(^|:)[HB](ext|eff|app\w*|d|demag)?$")
_OTHER = re.compile(r"^[HBj](_|$)|field|current|torque", re.IGNORECASE)


def to_si(unit: str) -> tuple[str, float]:
    """Return the SI unit for a file's, and the factor to it. An unknown one stays."""
    for si, factors in _UNITS.items():
        for known, factor in factors.items():
            if unit == known or (unit.lower() == known.lower() and known[0] not in "mM"):
                return si, factor
    return unit, 1.0


def periods_text(periods: Array) -> str:
    """Return three periods as files note them."""
    return " ".join(map(repr, periods.tolist()))


def noted_periods(text: str | None) -> Array | None:
    """Return the periods that a file notes, if it does."""
    if text is None:
        return None
    with suppress(ValueError):
        periods = np.array(text.split(), float)
        if periods.shape == (3,) and np.isfinite(periods).all() and periods.min() >= 0:
            return periods
    raise InputError(f"its periods, {checks.show(text)}, are not three lengths")


@dataclass
class GridData:
    """Values as (nx, ny, nz, components), in a box from `corner` of the given `size`."""

    values: Array
    corner: Array
    size: Array
    #: The length of the file's unit in metres, if the file says.
    length: float | None
    name: str
    unit: str
    #: Where the values lie on each axis, as fractions of the box; by default at cells' centres.
    fractions: list[Array] | None = None
    #: For values that are scattered, as (n, 1, 1, components): their (n, 3) fractions of the box.
    scattered: Array | None = None
    #: The cells in which the field does not exist, if the file says.
    empty: Array | None = None
    #: Whether femag has written it, and so has marked all those cells.
    marks_empty_cells: bool = False
    #: For femag's own image data: whether the field was constant in each cell.
    own_cellwise: bool | None = None
    #: The periods along x, y and z that femag has noted, which are zero in an open direction.
    periods: Array | None = None
    #: The cells that femag has noted as filled only in part.
    filling: Filling | None = None

    @property
    def step(self) -> Array:
        """The mean distance between values along each axis."""
        if self.scattered is not None:
            return self.size / len(self.values) ** (1 / 3)
        # Values on the points of a grid reach its ends, and so have one gap less.
        on_points = [len(axis) > 1 and axis[0] == 0 for axis in self.axes()]
        return self.size / np.subtract(self.values.shape[:3], on_points)

    def axes(self) -> list[Array]:
        """Return the `fractions`, or their default."""
        return self.fractions or [(np.arange(n) + 0.5) / n for n in self.values.shape[:3]]

    def is_magnetisation(self, ending: str) -> bool:
        """Tell from the field's name, and else from its file's ending, whether it is m or M."""
        if self.values.shape[3] != 3 or re.match("H_", self.name):
            return False
        if _MAGNETISATION.search(self.name):
            return True
        return ending == ".omf" and not _OTHER.search(self.name) and self.unit not in ("T", "A/m^2")

    def vacuum(self, ending: str) -> Array | None:
        """Return the cells that lie outside the body.

        Programs write zero there for m, under any title: Ubermag's is "Field", and Boris's the
        file's name. So zero vectors count, unless the file says that it holds something else.
        """
        zeros = ~self.values.any(axis=3)
        if self.is_magnetisation(ending):
            return zeros
        if self.values.shape[3] != 3 or self.marks_empty_cells:
            return self.empty
        if ending in (".ohf", ".obf") or self.unit in ("T", "A/m^2"):
            return self.empty
        titled = _OTHER.search(self.name) or _SYMBOL_OF_H.search(self.name)
        lengths = np.linalg.norm(self.values[~zeros], axis=1)
        has_directions = self.unit != "A/m" and np.allclose(lengths, 1, atol=1e-3)
        is_other = titled and not _SAYS_NOTHING.search(self.name) and not has_directions
        return self.empty if is_other else zeros
