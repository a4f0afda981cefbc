"""The implicit midpoint rule."""

import numpy as np

from femag.core.types import Array
from femag.integrators.dense_output import DenseOutput
from femag.integrators.implicit import Formula, Implicit
from femag.integrators.scheme import Point


class Midpoint(Implicit):
    """The midpoint rule, which keeps |m| and, without damping, any energy that is quadratic in m.

    That holds only if the equations are solved to rounding, with every field exact.
    """

    iterations, conservative = 40, True

    def formula(self, times: list[float], end: float) -> Formula:
        """Return the weights."""
        velocity = np.array([1, -1]) / (end - times[0])
        return Formula(np.array([0.5, 0.5]), velocity, (times[0] + end) / 2, 1 / 12)

    def _accuracy(self, change: Array) -> float:
        return 1e-12

    def _dense(self, start: Point, end: float, m: Array) -> DenseOutput:
        """Reach times within the step by shorter steps, which conserve what it does."""
        parabola = super()._dense(start, end, m)

        def state(t: float) -> Array:
            if min(t - start.t, end - t) < 1e-6 * (end - start.t):
                return parabola.m(t)
            shorter = self.step(start, t)
            return parabola.m(t) if shorter.failure else shorter.m

        return DenseOutput(end, state)
