"""A domain's boundary, for the boundary elements."""

import numpy as np
import scipy.sparse as sp

from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.coulomb.hmatrix.dense import Dense
from femag.coulomb.hmatrix.galerkin import Galerkin
from femag.coulomb.hmatrix.hmatrix import HMatrix
from femag.coulomb.hmatrix.surface import OnWhole, Operator, Surface
from femag.fem.p1 import P1Domain
from femag.fem.poisson import Poisson
from femag.linalg.layout import Layout
from femag.linalg.products import SparseOperator


class Boundary:
    """The surface of a domain. Each rank has the nodes that it owns, in the order of their ids."""

    def __init__(self, domain: P1Domain) -> None:
        self.domain, comm = domain, domain.comm
        triangles = domain.faces.nodes(domain.faces.outer)
        #: The mask of the owned nodes on the boundary, and those nodes.
        self.mask = domain.gather_sum(triangles, np.ones(triangles.shape)) > 0
        self.nodes = np.flatnonzero(self.mask)[np.argsort(domain.ids[self.mask])]
        layout, numbers = Layout(comm, domain.ids[self.nodes]), np.zeros(domain.size, np.int64)
        numbers[self.nodes] = layout.own_numbers
        points = (domain.points - domain.bounds.mean(axis=0)) / domain.mesh.summary.scale
        # A triangle goes to the owner of each of its corners.
        named, places = domain.halo.extend(numbers)[triangles], points[triangles]
        owners = layout.owners(named)
        leaving = ((owners == rank).any(axis=1) for rank in range(comm.size))
        arrived = comm.alltoall([(named[some], places[some]) for some in leaving])
        named, places = map(np.concatenate, zip(*arrived, strict=True))
        numbers = np.append(layout.own_numbers, np.setdiff1d(named, layout.own_numbers))
        order = np.argsort(numbers)
        corners, points = order[np.searchsorted(numbers[order], named)], np.empty((len(order), 3))
        points[corners] = places
        self.surface = Surface(comm, points, corners[np.lexsort(corners.T)], layout.size, numbers)

    def restrict(self, values: Array) -> Array:
        """Return the values of the owned nodes on the surface."""
        return values.take(self.nodes, axis=0)

    def scatter(self, values: Array) -> Array:
        """Return surface values at the owned nodes, with zero inside."""
        result = np.zeros(self.domain.size)
        result[self.nodes] = values
        return result

    @timed("set-up: boundary operator")
    def operator(self, bem: str, tol: float, single: bool = False) -> Operator:
        """Build the double or the single layer."""
        if bem == "hmatrix":
            return HMatrix(self.surface, tol, single)
        kind = Dense if bem == "dense" else Galerkin
        return OnWhole(self.surface, lambda whole: kind(whole, single))


class Interior:
    """The Dirichlet problem within a boundary."""

    def __init__(self, boundary: Boundary, stiffness: sp.csr_array, options: Options) -> None:
        self._boundary, self._stiffness = boundary, SparseOperator(boundary.domain, stiffness)
        self.poisson = Poisson(boundary.domain, stiffness, boundary.mask, options)

    def split(self, load: Array) -> tuple[Array, Array]:
        """Return the solution that is zero on the boundary, and the charges it leaves there."""
        inside = self.poisson(load)
        return inside, self._boundary.restrict(load - self._stiffness(inside))

    def extend(self, surface_values: Array, load: Array | float) -> Array:
        """Return the solution with the given values on the boundary."""
        values = self._boundary.scatter(surface_values)
        return values + self.poisson(load - self._stiffness(values))
