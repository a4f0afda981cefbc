"""The leaves of a solid's tree: round bodies, prisms, polyhedra, and bodies from CAD files."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from femag.core.types import Array
from femag.mesh.solids.rays import ClosedSurface
from femag.mesh.solids.tree import Leaf, Recipe, apply

#: A closed curve, as pieces that each start where the last one ends. A piece of two points is a
#: line, and a longer one is the spline through its points.
type Loop = list[Array]


def _towards(matrix: Array, dimensions: int = 3) -> Array:
    """Return where a unit ball, or a unit disc in z = 0, reaches furthest along ±x, ±y and ±z."""
    rows = matrix[:3, :3] * (np.arange(3) < dimensions)
    rows[~rows.any(axis=1)] = 1, 0, 0
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.vstack([rows, -rows])


@dataclass(frozen=True, eq=False)
class Ball(Leaf):
    """The ball of radius 1."""

    def holds(self, x: Array) -> Array:
        """Compare with the radius."""
        return np.einsum("ij,ij->i", x, x) < 1

    def extremes(self) -> Array:
        """Return six points."""
        return apply(self.matrix, _towards(self.matrix))

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Give its placement."""
        return "ball", self.placement(unit)


@dataclass(frozen=True, eq=False)
class Cone(Leaf):
    """A truncated cone, or with equal radii a cylinder, about the z axis."""

    bottom: float
    top: float
    height: float

    def holds(self, x: Array) -> Array:
        """Compare with the radius at each height."""
        share = x[:, 2] / self.height + 0.5
        radius = self.bottom + (self.top - self.bottom) * share
        return (share > 0) & (share < 1) & (np.hypot(x[:, 0], x[:, 1]) < radius)

    def extremes(self) -> Array:
        """Return six points of each rim."""
        rim, up = _towards(self.matrix, 2), np.array([0, 0, self.height / 2])
        return apply(self.matrix, np.vstack([self.bottom * rim - up, self.top * rim + up]))

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Give its placement and its measures."""
        return "cone", self.placement(unit), self.bottom, self.top, self.height


@dataclass(frozen=True, eq=False)
class Torus(Leaf):
    """A tube around the unit circle."""

    tube: float

    def holds(self, x: Array) -> Array:
        """Compare with the distance from the circle."""
        return np.hypot(np.hypot(x[:, 0], x[:, 1]) - 1, x[:, 2]) < self.tube

    def extremes(self) -> Array:
        """Add those of the circle and of a ball."""
        return apply(self.matrix, _towards(self.matrix, 2) + self.tube * _towards(self.matrix))

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Give its placement and its tube."""
        return "torus", self.placement(unit), self.tube


@dataclass(frozen=True, eq=False)
class Prism(Leaf):
    """An outline, followed by its holes, from z = -1/2 to 1/2."""

    loops: list[Loop]

    def polygons(self) -> list[Array]:
        """Return the points of each loop."""
        return [np.vstack([piece[:-1] for piece in loop]) for loop in self.loops]

    def holds(self, x: Array) -> Array:
        """Count how often a ray along x crosses the loops."""
        inside = np.abs(x[:, 2]) < 0.5
        order = np.argsort(x[:, 1], kind="stable")
        u, v, odd = x[order, 0], x[order, 1], np.zeros(len(x), bool)
        for a in self.polygons():
            b = np.roll(a, -1, axis=0)
            rows = np.sort(np.searchsorted(v, [a[:, 1], b[:, 1]]), axis=0)
            for k in np.flatnonzero(rows[0] < rows[1]):
                row, slope = slice(*rows[:, k]), (b[k, 0] - a[k, 0]) / (b[k, 1] - a[k, 1])
                odd[row] ^= u[row] < a[k, 0] + slope * (v[row] - a[k, 1])
        inside[order] &= odd
        return inside

    def extremes(self) -> Array:
        """Return the corners of its top and its bottom."""
        xy = np.vstack(self.polygons())
        return apply(self.matrix, np.vstack([np.insert(xy, 2, z, axis=1) for z in (-0.5, 0.5)]))

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Give the loops of its bottom, and the vector to its top."""
        matrix = self.placement(unit)
        loops = [[apply(matrix, np.insert(p, 2, -0.5, axis=1)) for p in q] for q in self.loops]
        return "prism", loops, matrix[:3, 2]


@dataclass(frozen=True, eq=False)
class Polyhedron(Leaf):
    """What one closed surface of triangles encloses."""

    surface: ClosedSurface

    def holds(self, x: Array) -> Array:
        """Count how often a ray crosses the surface."""
        return self.surface.encloses(x)

    def extremes(self) -> Array:
        """Return its vertices."""
        return apply(self.matrix, self.surface.points)

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Give its vertices and its triangles."""
        return "polyhedron", self.extremes() / unit, self.surface.triangles


@dataclass(frozen=True, eq=False)
class Drawing(Polyhedron):
    """A solid of a CAD file. Its fine triangles serve only to tell what lies within."""

    #: The solid in OpenCASCADE's BREP format.
    brep: bytes

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Give its placement and its exact form."""
        return "drawing", self.placement(unit), self.brep
