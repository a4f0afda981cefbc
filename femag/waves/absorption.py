"""The response to a uniform drive, from the wave equation on the few vectors that span modes."""

import numpy as np

from femag.core.types import Array
from femag.waves import response
from femag.waves.equilibrium import Equilibrium
from femag.waves.subspace import Subspace
from femag.waves.wave_equation import Hessian

#: The lines of higher modes reach down to those of the lowest. To have those tails, the basis also
#: gets the whole response at so many frequencies, which are solved to this residual.
_ANCHORS = 6
_TOL = 1e-4


class ReducedResponse:
    """The equation (A - ω G + iω L) v = h in a `basis`, with the tails up to a `highest` ω.

    The damping L couples the modes, and each one to its own reverse. So the lines have their true
    shape even where they overlap, or are as wide as their frequency.
    """

    def __init__(
        self, state: Equilibrium, hessian: Hessian, basis: Array, highest: float | None
    ) -> None:
        self.is_damped = state.is_damped
        self._mean_Ms = state.mean_Ms
        self._hessian = hessian
        self._basis = basis
        self._highest = highest

    def susceptibility(self, direction: Array, omega: Array) -> Array:
        """Return the complex χ along a unit vector, at each angular frequency."""
        equation = self._hessian.equation
        load = equation.from_nodes(np.tile(direction, (equation.domain.size, 1)))
        space = Subspace(self._hessian, len(self._basis) + _ANCHORS)
        space.extend(self._basis)
        lacks_modes = space.size < equation.layout.global_size
        if self._highest and lacks_modes and equation.norms(load[None])[0]:
            anchors = np.linspace(0, self._highest, _ANCHORS + 1)[1:]
            solutions = dict(response.solve(self._hessian, load, anchors, _TOL))
            space.extend(np.array([*solutions.values()]))
        reduced = equation.products(space.vectors, load[None])[:, 0]
        amplitudes = response.solve_dense(*space.pencil(), reduced, omega)
        return np.asarray(self._mean_Ms * reduced.conj() @ amplitudes)
