"""A closed surface that every rank knows, and the operators on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import splu

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.linalg import sparse
from femag.linalg.backend import is_petsc_only
from femag.linalg.krylov import Krylov, direct_options


@dataclass
class Surface:
    """Points, in units of about a cell's size, and triangles with outward normals."""

    comm: Comm
    points: Array
    triangles: Array

    def inverse_mass(self) -> Callable[[Array], Array]:
        """Return the solve with the mass matrix of the hat functions."""
        triangles, n = self.triangles, len(self.points)
        sides = self.points[triangles[:, 1:]] - self.points[triangles[:, :1]]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        values = np.multiply.outer(areas / 12, 1 + np.eye(3)).ravel()
        places = (np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel())
        mass = sp.csc_array((values, places), shape=(n, n))
        if is_petsc_only():
            matrix, options = (
                sparse.to_petsc(MPI.COMM_SELF, mass),
                direct_options(MPI.COMM_SELF, "lu"),
            )
            return Krylov("the surface's mass matrix", matrix, options, {}).solve
        solve: Callable[[Array], Array] = splu(mass, "MMD_AT_PLUS_A").solve
        return solve


class Operator(Protocol):
    """A matrix on the nodes of a surface, of which each rank stores a share."""

    #: The bytes that this rank stores.
    nbytes: int

    def product(self, x: Array) -> Array:
        """Return A x."""
        return self.products(x, x)[0]

    def products(self, x: Array, y: Array) -> Array:
        """Return the (2, n) array of A x and Aᵀ y. Vectors are whole, and alike on all ranks."""
