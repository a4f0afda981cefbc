"""The implicit midpoint rule."""

import numpy as np

from femag.core.types import Options
from femag.integrators.equation import Equation
from femag.integrators.implicit import Formula, Implicit


class Midpoint(Implicit):
    """The midpoint rule, which keeps |m| and, without damping, any energy that is quadratic in m.

    That holds only if the equations are solved to rounding, with every field exact.
    """

    iterations = 40
    chord = True

    def __init__(self, equation: Equation, tol: float, dt: float | None, options: Options) -> None:
        super().__init__(equation, tol, dt, options)
        self.accuracy = 1e-12

    def formula(self, end: float) -> Formula:
        """Return the weights."""
        velocity = np.array([1, -1]) / (end - self.t)
        return Formula(np.array([0.5, 0.5]), velocity, (self.t + end) / 2, 1 / 12)
