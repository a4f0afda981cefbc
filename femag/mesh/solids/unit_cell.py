"""Solids in one cell of a lattice: what sticks out of it comes back on the other side."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.lattice import Lattice, Period, given_periods
from femag.mesh.solids.bounds import ROUNDING, tight_bounds
from femag.mesh.solids.primitives import box
from femag.mesh.solids.tree import Boolean, Node, combine, shift

_MOST_IMAGES = 1000


@dataclass(frozen=True)
class UnitCell:
    """A lattice whose cell is centred on some solids, and their whole bounding box."""

    lattice: Lattice
    reach: Array

    @classmethod
    def around(cls, trees: dict[str | None, Node], periodic: str, period: Period) -> "UnitCell":
        """Return the cell that a user's arguments mean."""
        reach = tight_bounds(list(trees.values()))
        sides = reach[1] - reach[0]
        lattice = Lattice(given_periods(periodic, period, sides), reach.mean(axis=0))
        if np.prod(np.ceil(sides[lattice.axes] / lattice.periods[lattice.axes])) > _MOST_IMAGES:
            raise InputError(
                f"the solids measure {checks.show(sides)} m, which is over {_MOST_IMAGES} cells of "
                f"period = {checks.show(period)}; draw one cell only. The period is in metres"
            )
        return cls(lattice, reach)

    @property
    def _cut(self) -> Array:
        """Whether the solids are longer than the period, along each axis."""
        periods = self.lattice.periods
        return (periods > 0) & (periods < self.reach[1] - self.reach[0])

    @property
    def bounds(self) -> Array:
        """The part of the solids' bounding box that lies in the cell."""
        corners = self.lattice.centre + np.outer([-0.5, 0.5], self.lattice.periods)
        return np.where(self._cut, corners, self.reach)

    @property
    def faces(self) -> Array:
        """The places of the cell's lower and upper faces; NaN where the solids leave a gap."""
        return np.where(self.lattice.closes(self.bounds), self.bounds, np.nan)

    @property
    def limits(self) -> Array:
        """The corners of a box that no node may leave, so that half of any gap stays open."""
        gaps = self.lattice.periods - np.ptp(self.bounds, axis=0)
        return self.bounds + np.outer([-1, 1], np.where(self.lattice.periods > 0, gaps / 4, np.inf))

    def filled(self, trees: dict[str | None, Node]) -> dict[str | None, Node]:
        """Return what the cell holds of each solid and its images."""
        return {name: self._wrapped(tree) for name, tree in trees.items()}

    def _wrapped(self, tree: Node) -> Node:
        cut, (low, high), sides = self._cut, self.bounds, np.ptp(self.reach, axis=0)
        slack = ROUNDING * sides.max()
        if not (cut & ((tree.hull[0] < low - slack) | (tree.hull[1] > high + slack))).any():
            return tree
        is_union = isinstance(tree, Boolean) and tree.operation == "union"
        periods, images = np.where(cut, self.lattice.periods, 1), []
        for node in tree.operands if isinstance(tree, Boolean) and is_union else [tree]:
            hull = node.hull.clip(*self.reach)
            first = cut * np.ceil((low + slack - hull[1]) / periods).astype(int)
            last = cut * np.floor((high - slack - hull[0]) / periods).astype(int)
            steps = product(*map(range, first, last + 1))
            images += [node.mapped(shift(periods * step)) for step in steps]
        cell = box(np.where(cut, periods, 2 * sides).tolist()).tree
        cell = cell.mapped(shift(self.lattice.centre))
        return combine("intersection", combine("union", *images or [tree]), cell)
