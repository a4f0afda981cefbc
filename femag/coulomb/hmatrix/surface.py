"""A closed surface, of which each rank knows a part, and the operators on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from femag.core.parallel import Comm, concatenate, total
from femag.core.types import Array
from femag.linalg import backends, sparse
from femag.linalg.krylov import Krylov


@dataclass
class Surface:
    """Points, in units of about a cell's size, and triangles with outward normals.

    A rank owns its first `size` points, and has all the triangles around them. The `numbers` of
    the points run through the ranks' own ones in turn.
    """

    comm: Comm
    points: Array
    triangles: Array
    size: int
    numbers: Array

    def whole(self) -> "Surface":
        """Return all of it on every rank, for the dense operators."""
        mine = self.numbers[self.triangles[self.triangles[:, 0] < self.size]]
        points, triangles = (concatenate(self.comm, v) for v in (self.points[: self.size], mine))
        return Surface(self.comm, points, triangles, len(points), np.arange(len(points)))

    def inverse_mass(self, comm: Comm) -> Callable[[Array], Array]:
        """Return the solve with the mass matrix of the hat functions, whose rows `comm` shares."""
        triangles = self.triangles
        sides = self.points[triangles[:, 1:]] - self.points[triangles[:, :1]]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        values = np.multiply.outer(areas / 12, 1 + np.eye(3)).ravel()
        places = (
            np.repeat(triangles, 3, axis=1).ravel(),
            self.numbers[np.tile(triangles, 3).ravel()],
        )
        shape = len(self.points), int(total(comm, self.size))
        mass = sp.csr_array((values, places), shape=shape)[: self.size]
        if comm.size > 1 or not backends.current().has_factors:
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 1e-300}
            return Krylov(
                "the surface's mass matrix", sparse.to_petsc(comm, mass), options, {}
            ).solve
        solve: Callable[[Array], Array] = splu(mass.tocsc(), "MMD_AT_PLUS_A").solve
        return solve


class Operator(Protocol):
    """A matrix on the nodes of a surface, of which each rank stores a share."""

    #: The bytes that this rank stores.
    nbytes: int

    def product(self, x: Array) -> Array:
        """Return A x."""
        return self.products(x, x)[0]

    def products(self, x: Array, y: Array) -> Array:
        """Return the (2, n) array of A x and Aᵀ y, at the nodes that this rank owns."""


class OnWhole(Operator):
    """An operator that needs the whole surface, and whole vectors, on every rank."""

    def __init__(self, surface: Surface, make: Callable[[Surface], Operator]) -> None:
        self._comm = surface.comm
        self._own = surface.numbers[: surface.size]
        self._operator = make(surface.whole())
        self.nbytes = self._operator.nbytes

    def products(self, x: Array, y: Array) -> Array:
        """Return A x and Aᵀ y."""
        x, y = concatenate(self._comm, np.column_stack([x, y])).T.copy()
        return self._operator.products(x, y)[:, self._own]
