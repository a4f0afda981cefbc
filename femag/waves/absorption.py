"""The response to a uniform drive, from the wave equation on the few vectors that span modes."""

from dataclasses import dataclass

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.optimize.landscape import Landscape
from femag.waves.response import solve_dense


@dataclass(frozen=True)
class ReducedResponse:
    """The matrices of (A - ω G + iω L) v = h in some basis, and the `loads` along x, y and z.

    The damping L couples the modes, and each one to its own reverse. So the lines have their true
    shape even where they overlap, or are as wide as their frequency.
    """

    A: Array
    G: Array
    L: Array
    loads: Array

    @classmethod
    def of(
        cls, landscape: Landscape, basis: Array, A: Array, G: Array, damping: Array, Ms: float
    ) -> "ReducedResponse":
        """Make it for a `basis` of nodal vectors, α / γ at each node, and the mean Ms."""
        weighted = basis.conj() * landscape.shares[:, None]
        L = np.tensordot(weighted * damping[:, None], basis, ((1, 2), (1, 2)))
        loads = np.sqrt(Ms) * weighted.sum(axis=1)
        return cls(A, G, total(landscape.comm, L), total(landscape.comm, loads))

    def susceptibility(self, direction: Array, omega: Array) -> Array:
        """Return the complex χ along a unit vector, at each angular frequency."""
        load = self.loads @ direction
        return np.asarray(load.conj() @ solve_dense(self.A, 1j * self.L - self.G, load, omega))
