"""The exact bounding box of solids."""

from collections.abc import Sequence

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.solids import process
from femag.mesh.solids.tessellation import wholes
from femag.mesh.solids.tree import Node, combine

#: Lengths that differ by less than this share of the whole are equal.
ROUNDING = 1e-9
#: Bodies may lie this many of their sizes apart.
_WIDEST = 1e7
EMPTY = "the solid is empty: an intersection or a difference has left nothing of it"


def require_one_scale(extent: float, size: float, cause: str) -> None:
    """Refuse bodies that lie so far apart that their own size is lost in rounding."""
    if extent > _WIDEST * size > 0:
        raise InputError(
            f"{cause} spreads bodies of {size:.3g} m over {extent:.3g} m; every length is in "
            "metres, so 20 nm is 20e-9"
        )


def loose_bounds(tree: Node) -> Array:
    """Return a box that holds a solid, which must not be plainly empty."""
    sides = tree.hull[1] - tree.hull[0]
    if sides.min() > 0 and tree.bodies > 1:
        largest = max(np.ptp(leaf.hull, axis=0).max() for leaf in tree.leaves())
        require_one_scale(sides.max(), largest, "a translation")
    if sides.min() <= ROUNDING * np.abs(sides).max():
        raise InputError(EMPTY)
    return tree.hull.copy()


def tight_bounds(trees: Sequence[Node]) -> Array:
    """Return the lower and the upper corner of the least box that holds all the solids."""
    tree = combine("union", *wholes(trees))
    hull = loose_bounds(tree)
    size = np.ptp(hull, axis=0).max()
    points = np.vstack([leaf.extremes() for leaf in tree.leaves()])
    probes = np.random.default_rng(0).normal(0, ROUNDING * size, (100, 3))

    def reached(axis: int, end: float) -> bool:
        """Tell whether a leaf's extreme point on this side of the box has escaped all cuts."""
        there = points[np.abs(points[:, axis] - end) < ROUNDING * size][:200]
        return bool(tree.contains((there[:, None] + probes).reshape(-1, 3)).any())

    exact = np.array([[reached(axis, end) for axis, end in enumerate(side)] for side in hull])
    if exact.all():
        return hull
    unit = size / 15  # Surfaces of very many triangles are coarsened to this size.
    measured = process.run("bounds", tree.recipe(unit, {}), effort=len(points))
    if measured is None:
        raise InputError(EMPTY)
    measured = measured * unit
    nearest = np.take_along_axis(points, np.abs(points - measured[:, None]).argmin(axis=1), 0)
    measured = np.where(np.abs(nearest - measured) < 100 * ROUNDING * size, nearest, measured)
    return np.where(exact, hull, np.clip(measured, *hull))
