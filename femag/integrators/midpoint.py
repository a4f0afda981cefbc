"""The implicit midpoint rule."""

import numpy as np

from femag.core.types import Array, Options
from femag.integrators.equation import Equation
from femag.integrators.implicit import Formula, Implicit
from femag.integrators.stepper import Segment


class Midpoint(Implicit):
    """The midpoint rule, which keeps |m| and, without damping, any energy that is quadratic in m.

    That holds only if the equations are solved to rounding, with every field exact.
    """

    iterations = 40
    chord = True

    def __init__(self, equation: Equation, tol: float, dt: float | None, options: Options) -> None:
        super().__init__(equation, tol, dt, options)
        self.accuracy = 1e-12

    def accept(self, m: Array, end: float) -> None:
        """Move on, and remember from where."""
        self._before = self.save()
        super().accept(m, end)

    def segment(self) -> Segment:
        """Reach times within the last step by shorter steps, which conserve what it does."""
        before, parabola, (end, start) = self._before, super().segment(), self.times[:2]

        def state(t: float) -> Array:
            if min(t - start, end - t) < 1e-6 * (end - start):
                return parabola.state(t)
            now = self.save()
            self.restore(before)
            m, error = self.attempt(t)
            self.restore(now)
            return m if error < np.inf else parabola.state(t)

        return Segment(end, state)

    def formula(self, end: float) -> Formula:
        """Return the weights."""
        velocity = np.array([1, -1]) / (end - self.t)
        return Formula(np.array([0.5, 0.5]), velocity, (self.t + end) / 2, 1 / 12)
