"""A closed surface that every rank knows, and the operators on it."""

from dataclasses import dataclass
from typing import Protocol

from femag.core.parallel import Comm
from femag.core.types import Array


@dataclass
class Surface:
    """Points, in units of about a cell's size, and triangles with outward normals."""

    comm: Comm
    points: Array
    triangles: Array


class Operator(Protocol):
    """A matrix on the nodes of a surface, of which each rank stores a share."""

    #: The bytes that this rank stores.
    nbytes: int

    def product(self, x: Array) -> Array:
        """Return A x."""
        return self.products(x, x)[0]

    def products(self, x: Array, y: Array) -> Array:
        """Return the (2, n) array of A x and Aᵀ y. Vectors are whole, and alike on all ranks."""
