"""The open-boundary Poisson problem by Fredkin and Koehler's method."""

import numpy as np

from femag.core.parallel import largest, total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.fem import poisson
from femag.fem.magnetostatics.boundary import Boundary, Interior
from femag.fem.p1 import P1Domain


class FredkinKoehler:
    """Takes the load ∫ F·∇v to the potential with Δu = ∇·F in all space, where F = 0 outside.

    The part u1 solves the Neumann problem in each body. The double layer of u1 gives u on the
    boundary, and a Dirichlet problem gives it inside.
    """

    def __init__(self, domain: P1Domain, bem: str, tol: float, options: Options) -> None:
        self._boundary = boundary = Boundary(domain)
        self.operator = boundary.operator(bem, tol)
        self._comm, (count, body), ids = domain.comm, domain.bodies, boundary.restrict(domain.ids)
        # The solid angles Ω/4π, taken from the operator itself so that it annihilates constants.
        self._angles = -self.operator.product(np.ones(len(ids)))
        self._body, lowest = boundary.restrict(body), np.full(count, np.inf)
        self._body_sizes = total(self._comm, np.bincount(self._body, minlength=count))
        np.minimum.at(lowest, self._body, ids)
        first = ids == -largest(self._comm, -lowest)[self._body]
        stiffness = poisson.stiffness(domain)
        self.neumann = poisson.Poisson(domain, stiffness, boundary.scatter(first) > 0, options)
        self._interior = Interior(boundary, stiffness, options)
        self.poissons = [self.neumann, self._interior.poisson]

    def _centred(self, values: Array) -> Array:
        sums = total(self._comm, np.bincount(self._body, values, len(self._body_sizes)))
        return values - (sums / self._body_sizes)[self._body]

    @timed("boundary product")
    def _layer(self, x: Array, y: Array) -> tuple[Array, Array]:
        forward, backward = self.operator.products(x, y)
        return forward + self._angles * x, backward + self._angles * y

    def potential(self, load: Array) -> Array:
        """Return the potential that vanishes at infinity."""
        u1 = self._centred(self._boundary.restrict(self.neumann(load)))
        return self._interior.extend(self.operator.product(u1) + self._angles * u1, load)

    def __call__(self, load: Array) -> Array:
        """Return the mean of the method and its transpose: u, up to a constant in each body.

        Collocation is not symmetric. The mean is, so its field is the gradient of its energy.
        """
        boundary = self._boundary
        inside, charges = self._interior.split(load)
        u1 = self._centred(boundary.restrict(self.neumann(load)))
        values, flux = self._layer(u1, charges)
        transposed = self.neumann(boundary.scatter(self._centred(flux)))
        return inside + (self._interior.extend(values, 0.0) + transposed) / 2
