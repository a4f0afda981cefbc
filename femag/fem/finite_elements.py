"""The finite-element domain, with all that `Domain` asks for."""

from femag.core.types import Array
from femag.discretisation.domain import Located
from femag.discretisation.overlap import Overlap
from femag.fem import (
    facing,
    locate,
    solid_angles,
)
from femag.fem.p1 import P1Domain


class FiniteElements(P1Domain):
    """Adds the searches in space, each of which has a module of its own."""

    def locate(self, points: Array, nearest: bool = True) -> Located:
        """Find the points' cells and barycentric coordinates."""
        return locate.locate(self, points, nearest)

    def overlap(self, first: Array, second: Array) -> Overlap:
        """Clip the two sets of triangles against each other."""
        return facing.overlap(self, first, second)

    def edges(self, cells: Array) -> Array:
        """Return the edges of the tetrahedra."""
        return solid_angles.edges(self, cells)

    def tetrahedra(self) -> Array:
        """Return the cells."""
        return self.cells
