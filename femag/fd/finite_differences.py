"""The finite-difference domain, with all that `Domain` asks for."""

from femag.core.types import Array
from femag.discretisation.domain import Located
from femag.discretisation.overlap import Overlap
from femag.fd import facing, locate, solid_angles
from femag.fd.cells import CellDomain


class FiniteDifferences(CellDomain):
    """Adds the searches in space, each of which has a module of its own."""

    def locate(self, points: Array, nearest: bool = True) -> Located:
        """Find the points' cells and trilinear weights."""
        return locate.locate(self, points, nearest)

    def overlap(self, first: Array, second: Array) -> Overlap:
        """Pair the faces along the lines of cells."""
        return facing.overlap(self, first, second)

    def edges(self, cells: Array) -> Array:
        """Return the pairs of cells that share a face."""
        return solid_angles.edges(self, cells)

    def tetrahedra(self) -> Array:
        """Cut the cubes between the cells' centres."""
        return solid_angles.tetrahedra(self)
