"""Tangent-plane schemes: one linear solve per step, with the linear fields implicit."""

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import largest
from femag.core.types import Options
from femag.integrators.coupled import Coupled
from femag.integrators.implicit import Formula, Implicit, two_step
from femag.integrators.scheme import Point, Step
from femag.integrators.tolerance import DEFAULT_TOL, TERAHERTZ_STEP, Bound
from femag.model.equation import NewtonStep


class TangentPlane(Implicit):
    """The second-order scheme, after Akrivis, Feischl, Kovács and Lubich (Math. Comp. 90, 2021).

    In place of their BDF2 it takes the two-step formula that halves the stiffest modes in each
    step: that is as robust on slivers, with a third of the error.
    """

    def formula(self, times: list[float], end: float) -> Formula:
        """Return the weights."""
        return two_step(times, end, 0.5)


class Theta(Implicit):
    """Alouges's first-order scheme, which takes the linear fields at y + θ step v."""

    power = 2
    # The error is a false damping, but no affordable step would hold it below a small α.
    bound = Bound(share=0.02, least=0.02, most=5e-3, floor=1e-10, shortest=TERAHERTZ_STEP / 10)
    mean_weight = 0.0

    def __init__(
        self, equations: Coupled, tol: float | None, options: Options, theta: float
    ) -> None:
        super().__init__(equations, tol, options)
        self._theta = theta
        self.dissipative = theta >= 0.5
        least = -largest(equations.comm, -equations.alpha.min(initial=np.inf))
        false = abs(2 * theta - 1) * self.bound.share * (least + self.bound.least)
        if tol is not None and false * np.sqrt(tol / DEFAULT_TOL) > least / 2:
            warn(
                f"the first-order scheme adds a false damping that can rival α = {least:.2g}; "
                "leave theta out, or lower tol"
            )

    def step(self, start: Point, end: float) -> Step:
        """Solve for the velocity in the plane of the present y."""
        equations = self.equations
        y = start.y
        size = end - start.t
        newton = NewtonStep(
            y, np.zeros(y.shape), start.t, 1 / size, self._theta, 1e-6, curved=False
        )
        change = self._corrector(newton)
        if change is None:
            return self._result(start, end, y, np.inf, failure=self._corrector.failure)
        new = self.equations.project(y + change)
        if not start.past:
            return self._result(start, end, new, equations.norm(change) ** 2 / 2)
        before = start.t - start.past[0][0]
        bend = new - y - (y - start.past[0][1]) * (size / before)
        return self._result(start, end, new, bend * (size / (size + before)))
