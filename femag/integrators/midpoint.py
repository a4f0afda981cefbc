"""The implicit midpoint rule."""

import numpy as np

from femag.core.types import Array
from femag.integrators.dense_output import DenseOutput
from femag.integrators.implicit import Formula, Implicit
from femag.integrators.scheme import Point


class Midpoint(Implicit):
    """The midpoint rule, which keeps lengths and, without damping, any quadratic energy.

    That holds only if the equations are solved to rounding, with every field exact.
    """

    iterations = 40
    conservative = True

    def formula(self, times: list[float], end: float) -> Formula:
        """Return the weights."""
        velocity = np.array([1, -1]) / (end - times[0])
        return Formula(np.array([0.5, 0.5]), velocity, (times[0] + end) / 2, 1 / 12)

    def _accuracy(self, change: Array) -> float:
        return 1e-12

    def _dense(self, start: Point, end: float, y: Array) -> DenseOutput:
        """Reach times within the step by shorter steps, which conserve what it does."""
        parabola = super()._dense(start, end, y)

        def state(t: float) -> Array:
            if min(t - start.t, end - t) < 1e-6 * (end - start.t):
                return parabola.y(t)
            shorter = self.step(start, t)
            return parabola.y(t) if shorter.failure else shorter.y

        return DenseOutput(end, state)
