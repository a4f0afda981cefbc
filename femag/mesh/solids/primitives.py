"""The simple solids."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.solids.bodies import Ball, Cone, Prism, Torus
from femag.mesh.solids.solid import Solid
from femag.mesh.solids.tree import stretch


def sides_of(corners: Array) -> list[Array]:
    """Return the straight sides of a polygon, each as its two ends."""
    return list(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))


def box(size: Sequence[float]) -> Solid:
    """Return a box.

    - `size` (m): its three sides.
    """
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    return Solid(Prism([sides_of(square)], matrix=stretch(checks.lengths("size", size, 3))))


def cylinder(radius: float, height: float) -> Solid:
    """Return a cylinder along z.

    - `radius`, `height` (m): its size.
    """
    return cone(checks.positive("radius", radius), radius, height)


def cone(bottom: float, top: float, height: float) -> Solid:
    """Return a cone along z, from -height/2 to height/2.

    - `bottom`, `top` (m): the radii of its ends. One of them may be 0.
    - `height` (m): its height.
    """
    low, high = checks.number("bottom", bottom), checks.number("top", top)
    if min(low, high) < 0 or not (unit := max(low, high)):
        raise InputError(f"the radii {bottom} and {top} must be positive, or one of them 0")
    length = checks.positive("height", height)
    return Solid(Cone(low / unit, high / unit, length / unit, matrix=stretch(unit)))


def sphere(radius: float) -> Solid:
    """Return a sphere.

    - `radius` (m): its radius.
    """
    return Solid(Ball(matrix=stretch(checks.positive("radius", radius))))


def ellipsoid(semi_axes: Sequence[float]) -> Solid:
    """Return an ellipsoid.

    - `semi_axes` (m): those along x, y and z.
    """
    return Solid(Ball(matrix=stretch(checks.lengths("semi_axes", semi_axes, 3))))


def torus(radius: float, tube: float) -> Solid:
    """Return a ring around z.

    - `radius` (m): from the axis to the middle of the tube.
    - `tube` (m): the radius of the tube.
    """
    if checks.positive("tube", tube) >= checks.positive("radius", radius):
        raise InputError(f"tube = {tube} must be less than radius = {radius}, or there is no hole")
    return Solid(Torus(tube / radius, matrix=stretch(float(radius))))


def prism(points: ArrayLike, height: float) -> Solid:
    """Return a polygon, extruded from z = -height/2 to height/2. It keeps its x and y.

    - `points` (m): the corners (x, y), in order round it either way.
    - `height` (m): its height.
    """
    corners, length = checks.array("points", points, (-1, 2)), checks.positive("height", height)
    unit = np.ptp(corners, axis=0).max() if len(corners) else 0.0
    steps = np.linalg.norm(corners - np.roll(corners, -1, axis=0), axis=1)
    corners = corners[steps > 1e-9 * unit]
    if len(corners) < 3 or np.linalg.matrix_rank(corners - corners[0], 1e-9 * unit) < 2:
        raise InputError(f"points must be three or more, not on one line: {checks.show(points)}")
    if crosses_itself(corners / unit):
        raise InputError("the polygon crosses itself; list its points in order round it")
    return Solid(Prism([sides_of(corners / unit)], matrix=stretch((unit, unit, length))))


def crosses_itself(corners: Array) -> bool:
    """Tell whether two sides of a polygon, of a size near 1, meet without being neighbours."""
    start = corners @ [1, 1j]
    end = np.roll(start, -1)
    for k in range(len(start) - 2):
        others = slice(k + 2, len(start) - (k == 0))
        # Seen from this side, which then runs from 0 to 1 along the real axis.
        a, b = ((ends[others] - start[k]) / (end[k] - start[k]) for ends in (start, end))
        across = (a.imag * b.imag <= 0) & (np.abs(a.imag - b.imag) > 1e-9)
        a, b = a[across], b[across]
        at = (a.real * b.imag - b.real * a.imag) / (b.imag - a.imag)
        if ((at >= 0) & (at <= 1)).any():
            return True
    return False
