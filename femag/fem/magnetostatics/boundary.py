"""A domain's boundary, gathered on every rank for the boundary elements."""

import numpy as np
import scipy.sparse as sp

from femag.bem.dense import Dense
from femag.bem.galerkin import Galerkin
from femag.bem.hmatrix import HMatrix
from femag.bem.surface import Operator, Surface
from femag.core.parallel import concatenate
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.fem.p1 import P1Domain
from femag.fem.poisson import Poisson
from femag.linalg.products import SparseOperator


class Boundary:
    """The surface of a domain. Its nodes are in the order of their ids, on any number of ranks."""

    def __init__(self, domain: P1Domain) -> None:
        self.domain, comm = domain, domain.comm
        triangles = domain.face_nodes(domain.outer)
        #: The mask of the owned nodes on the boundary, and their places in the surface.
        self.mask = domain.gather_sum(triangles, np.ones(triangles.shape)) > 0
        self.nodes = np.flatnonzero(self.mask)
        ids = concatenate(comm, domain.node_ids[self.nodes])
        self._order, ids = np.argsort(ids), np.sort(ids)
        self.places = np.searchsorted(ids, domain.node_ids[self.nodes])
        self._counts = np.array(comm.allgather(len(self.nodes)))
        points = self.gather(domain.points) - domain.bounds.mean(axis=0)
        corners = np.searchsorted(ids, concatenate(comm, domain.node_ids[triangles]))
        corners = corners[np.lexsort(corners.T)]
        self.surface = Surface(comm, points / domain.mesh.summary.scale, corners)

    def gather(self, values: Array) -> Array:
        """Return float values of the owned nodes on the whole surface."""
        mine = values.take(self.nodes, axis=0)
        if self.domain.comm.size > 1:
            every = np.empty((len(self._order), *mine.shape[1:]))
            self.domain.comm.Allgatherv(mine, (every, self._counts * every[0].size))
            mine = every
        return mine.take(self._order, axis=0)

    def scatter(self, values: Array) -> Array:
        """Return surface values at the owned nodes, with zero inside."""
        result = np.zeros(self.domain.size)
        result[self.nodes] = values[self.places]
        return result

    @timed("set-up: boundary operator")
    def operator(self, bem: str, tol: float, single: bool = False) -> Operator:
        """Build the double or the single layer."""
        if bem == "hmatrix":
            return HMatrix(self.surface, tol, single)
        return (Dense if bem == "dense" else Galerkin)(self.surface, single)


class Interior:
    """The Dirichlet problem within a boundary."""

    def __init__(self, boundary: Boundary, stiffness: sp.csr_array, options: Options) -> None:
        self._boundary, self._stiffness = boundary, SparseOperator(boundary.domain, stiffness)
        self.poisson = Poisson(boundary.domain, stiffness, boundary.mask, options)

    def split(self, load: Array) -> tuple[Array, Array]:
        """Return the solution that is zero on the boundary, and the charges it leaves there."""
        inside = self.poisson(load)
        return inside, self._boundary.gather(load - self._stiffness(inside))

    def extend(self, surface_values: Array, load: Array | float) -> Array:
        """Return the solution with the given values on the boundary."""
        values = self._boundary.scatter(surface_values)
        return values + self.poisson(load - self._stiffness(values))
