"""Tangent-plane schemes: one linear solve per step, with the linear fields implicit."""

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import largest
from femag.core.types import Array, Options
from femag.fem import vectors
from femag.integrators.control import DEFAULT_TOL, TERAHERTZ_STEP, Bound
from femag.integrators.equation import Equation
from femag.integrators.implicit import Formula, Implicit, linearise, two_step


class TangentPlane(Implicit):
    """The second-order scheme, after Akrivis, Feischl, Kovács and Lubich (Math. Comp. 90, 2021).

    In place of their BDF2 it takes the two-step formula that halves the stiffest modes in each
    step: that is as robust on slivers, with a third of the error.
    """

    def formula(self, end: float) -> Formula:
        """Return the weights."""
        return two_step(self.times, end, 0.5)


class Theta(Implicit):
    """Alouges's first-order scheme, which takes the linear fields at m + θ step v."""

    power = 2
    # The error is a false damping, but no affordable step would hold it below a small α.
    bound = Bound(share=0.02, least=0.02, most=5e-3, floor=1e-10, shortest=TERAHERTZ_STEP / 10)

    def __init__(
        self, equation: Equation, tol: float, dt: float | None, options: Options, theta: float
    ) -> None:
        super().__init__(equation, tol, dt, options)
        self._theta, self.dissipative = theta, theta >= 0.5
        least = -largest(equation.comm, -equation.alpha.min(initial=np.inf))
        false = abs(2 * theta - 1) * self.bound.share * (least + self.bound.least)
        if dt is None and false * np.sqrt(tol / DEFAULT_TOL) > least / 2:
            warn(
                f"the first-order scheme adds a false damping that can rival α = {least:.2g}; "
                "leave theta out, or lower tol"
            )

    def attempt(self, end: float) -> tuple[Array, float]:
        """Solve for the velocity in the plane of the present m."""
        equation, m, step = self.equation, self.m, end - self.t
        field, zero = equation.field(m, self.t), np.zeros(m.shape)
        ones = np.ones(len(m))
        load, diagonal = linearise(
            m, field, zero, ones, equation.alpha, equation.gamma, 1 / step, 0.0
        )
        self.system.turn_to(m)
        self.system.fill(diagonal, self._theta * equation.gamma)
        change = self.system.solve(load, 1e-6)
        if change is None:
            self._trouble = f": {self.system.solver.failure}"
            return m, np.inf
        self.stack[0] = new = vectors.normalise(m + change)
        if len(self.times) == 1:
            return new, equation.norm(change) ** 2 / 2
        before = self.t - self.times[1]
        bend = new - m - (m - self.stack[2]) * (step / before)
        return new, self.measure(bend * (step / (step + before)), new, step)
