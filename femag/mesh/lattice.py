"""The lattice by which a periodic cell is repeated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array

type Period = float | Sequence[float] | None

#: Lengths that differ by less than this share are the same.
SAME = 1e-6


@dataclass(frozen=True)
class Lattice:
    """Periods along x, y and z, which are zero in an open direction. It is false if all are."""

    periods: Array = field(default_factory=lambda: np.zeros(3))
    #: The middle of the cell.
    centre: Array = field(default_factory=lambda: np.zeros(3))

    def __bool__(self) -> bool:
        return bool(self.periods.any())

    @property
    def axes(self) -> list[int]:
        """The periodic directions."""
        return [int(axis) for axis in np.flatnonzero(self.periods)]

    @property
    def letters(self) -> str:
        """Their names, such as "xy"."""
        return "".join("xyz"[axis] for axis in self.axes)

    def closes(self, bounds: Array) -> Array:
        """Tell for each axis whether a box with these two corners touches its next image."""
        return (self.periods > 0) & (bounds[1] - bounds[0] > (1 - SAME) * self.periods)

    def steps(self, vectors: Array) -> Array:
        """Return the nearest lattice vectors, as whole numbers of periods."""
        return np.rint(vectors / np.where(self.periods > 0, self.periods, np.inf)).astype(int)

    def nearest(self, vectors: Array) -> Array:
        """Return the shortest of the images of some displacements."""
        return vectors - self.steps(vectors) * self.periods if self else vectors

    def wrap(self, points: Array) -> Array:
        """Return the images of some points that lie in the cell. Those on its faces stay."""
        if not self:
            return points
        away = points - self.centre
        outside = np.abs(away) > self.periods * (0.5 + 1e-12)
        with np.errstate(invalid="ignore"):  # A NaN stays one.
            return points - outside * self.steps(away) * self.periods

    def translations(self, reach: Array | float) -> Array:
        """Return the lattice vectors, as whole numbers, whose components are within `reach` metres.

        They are in lexical order: zero is in the middle, and the halves are each other's opposites.
        """
        periods = np.where(self.periods > 0, self.periods, np.inf)
        counts = np.floor(reach / periods + SAME).astype(int)
        return np.array(list(product(*(range(-n, n + 1) for n in counts))))


def as_arguments(periods: Array | None) -> tuple[str, Period]:
    """Return the `periodic` and the `period` that give three periods, which may be zero."""
    if periods is None or not periods.any():
        return "", None
    return Lattice(periods).letters, periods[periods != 0].tolist()


def periodic_axes(periodic: str, period: Period = None) -> list[int]:
    """Check a user's `periodic`, and return its directions in the order given."""
    if not isinstance(periodic, str) or sorted(periodic) != sorted(set(periodic) & set("xyz")):
        raise InputError(
            f"periodic must name the directions, such as 'x', 'xy' or 'xyz', not "
            f"{checks.show(periodic)}. The sum over the images is endless, and takes no count"
        )
    if period is not None and not periodic:
        raise InputError("period needs periodic, which names its directions, as in periodic='xy'")
    return ["xyz".index(letter) for letter in periodic]


def given_periods(periodic: str, period: Period, sides: Array) -> Array:
    """Return the three periods that a user's arguments mean for a box of these sides."""
    axes, periods = periodic_axes(periodic, period), np.zeros(3)
    if period is None:
        periods[axes] = sides[axes]
    elif not isinstance(period, Sequence | np.ndarray):
        periods[axes] = checks.positive("period", period)
    elif len(period) == len(axes):
        periods[axes] = checks.lengths("period", period, len(axes))
    elif len(period) == 3:
        periods[axes] = checks.lengths("period", [period[axis] for axis in axes], len(axes))
    else:
        raise InputError(
            f"period must be one length, or one for each direction of {periodic!r}, not "
            f"{checks.show(period)}"
        )
    if (periods > 1e6 * sides.max()).any():
        raise InputError(f"period = {checks.show(period)} dwarfs the body; it is in metres")
    return np.where(np.abs(periods - sides) < SAME * sides, sides, periods)


def require_gaps(periodic: str, period: Period, sides: Array, curved: str) -> None:
    """Refuse a round shape that would touch its image along one of its `curved` axes."""
    periods = given_periods(periodic, period, sides)
    for axis in ("xyz".index(letter) for letter in curved if letter in periodic):
        if periods[axis] <= sides[axis]:
            raise InputError(
                f"along {'xyz'[axis]}, this round shape would touch its next image; give a period= "
                f"above its width of {sides[axis]:.6g} m. For bodies that merge, use from_solids"
            )


def lattice_of(periodic: str, period: Period, bounds: Array) -> Lattice:
    """Return the lattice whose cell is centred on a bounding box, which must fit into it."""
    sides = bounds[1] - bounds[0]
    periods = given_periods(periodic, period, sides)
    if len(short := np.flatnonzero((periods > 0) & (periods < sides))):
        axis = short[0]
        raise InputError(
            f"the period along {'xyz'[axis]} is {periods[axis]:.6g} m, but the mesh is "
            f"{sides[axis]:.6g} m long there; cut it to one cell. The period is in metres"
        )
    return Lattice(periods, bounds.mean(axis=0))
