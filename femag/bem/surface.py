"""A closed surface that every rank knows, and the operators on it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from femag.core.parallel import Comm
from femag.core.types import Array


@dataclass
class Surface:
    """Points, in units of about a cell's size, and triangles with outward normals."""

    comm: Comm
    points: Array
    triangles: Array

    def mass_factor(self) -> Any:
        """Return the factored mass matrix of the hat functions."""
        triangles, n = self.triangles, len(self.points)
        sides = self.points[triangles[:, 1:]] - self.points[triangles[:, :1]]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        values = np.multiply.outer(areas / 12, 1 + np.eye(3)).ravel()
        places = (np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel())
        return splu(sp.csc_array((values, places), shape=(n, n)), "MMD_AT_PLUS_A")


class Operator(Protocol):
    """A matrix on the nodes of a surface, of which each rank stores a share."""

    #: The bytes that this rank stores.
    nbytes: int

    def product(self, x: Array) -> Array:
        """Return A x."""
        return self.products(x, x)[0]

    def products(self, x: Array, y: Array) -> Array:
        """Return the (2, n) array of A x and Aᵀ y. Vectors are whole, and alike on all ranks."""
