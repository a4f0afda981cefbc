"""The modes of a state under a steady current or with spin pumping, and what they absorb."""

from contextlib import suppress

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import total
from femag.core.types import Array
from femag.waves import davidson, driven_waves, response
from femag.waves.davidson import Unstable
from femag.waves.equilibrium import Equilibrium
from femag.waves.wave_equation import MAX_DENSE, Hessian

#: So many of the lowest modes must decay for a response to count as steady.
_WATCHED = 4


class DrivenMotions:
    """The waves of one wave vector about one state."""

    def __init__(self, state: Equilibrium, hessian: Hessian) -> None:
        self._state = state
        self._hessian = hessian
        self.problem = state.driven(hessian)

    def modes(self, count: int, target: float) -> tuple[Array, Array]:
        """Return the complex ω nearest to a target, and their nodal shapes."""
        hessian = self._hessian
        equation = self._hessian.equation
        start = np.empty((0, equation.layout.size), complex)
        # A current can hold m in a state that is no minimum of the energy.
        is_large = equation.layout.global_size > max(MAX_DENSE, 20 * count)
        if is_large and self._state.is_stable(hessian):
            with suppress(Unstable):  # The modes without the current are a good start.
                start = (
                    davidson.nearest(hessian, count, target)
                    if target
                    else davidson.lowest(hessian, count, start)
                )
        omega, found = driven_waves.modes(self.problem, count, target, start)
        return omega, np.array([hessian.periodic_part(x) for x in found])

    def require_decay(self) -> None:
        """Refuse a state from which the current drives m away."""
        if not self._state.torques.acting:
            return
        equation = self._hessian.equation
        omega = self.modes(min(_WATCHED, equation.layout.global_size // 2), 0.0)[0]
        if omega.imag.min() < -self._state.flat * equation.gamma:
            f = abs(omega[omega.imag.argmin()].real) / (2 * np.pi)
            raise InputError(
                f"under this current, the mode at {f:.4g} Hz grows, so there is no steady "
                "response; lower the current, or use fm.evolve"
            )

    def susceptibility(self, direction: Array, omega: Array) -> Array:
        """Return the complex χ along a unit vector, at each angular frequency."""
        self.require_decay()
        equation = self._hessian.equation
        chi = np.zeros(len(omega), complex)
        load = equation.from_nodes(np.tile(direction, (equation.domain.size, 1)))
        if equation.norms(load[None])[0]:
            for i, x in response.solve(self.problem, load, omega, 1e-5):
                chi[i] = self._state.mean_Ms * np.vdot(load, x)
        return np.asarray(total(equation.comm, chi))
