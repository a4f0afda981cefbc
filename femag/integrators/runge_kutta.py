"""Explicit Runge-Kutta pairs."""

from functools import cached_property
from typing import Any

import numpy as np

from femag.core.parallel import largest
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem import vectors
from femag.integrators.control import Bound, Sizes
from femag.integrators.equation import Equation
from femag.integrators.stepper import LOST, Segment, Stepper


class Tableau:
    """A pair whose last stage is the rate at the new state, so that it starts the next step."""

    def __init__(self, power: int, rows: list[list[float]], embedded: list[float]) -> None:
        self.power, self.stages = power, len(rows) + 1
        self.a = np.array([row + [0] * (self.stages - len(row)) for row in [[], *rows]])
        self.c, self.error = self.a.sum(axis=1), self.a[-1] - embedded

    @cached_property
    def dense(self) -> Array:
        """Row k holds the stages' weights of θ^(k+1) in the state at θ within a step."""
        a, c, unit = self.a, self.c, np.eye(self.stages)
        powers = np.arange(1, max(self.power, 4))
        rows = [np.ones(len(powers)), powers == 1, powers]
        values = [a[-1], unit[0], unit[-1]]
        if self.power > 4:  # Add the midpoint, from the order conditions up to order 4.
            trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
            exact = 0.5 ** np.array([1, 2, 3, 3, 4, 4, 4, 4]) / [1, 2, 3, 6, 4, 8, 12, 24]
            rows.append(0.5**powers)
            values.append(np.linalg.lstsq(np.array(trees), exact)[0])
        return np.linalg.solve(np.array(rows, float), np.array(values))

    def radius(self, alpha: Array) -> float:
        """Return how far step × frequency may go, for every damping in a range."""
        size = np.linspace(0, 4, 801)
        z = size[:, None] * np.exp(1j * (np.pi / 2 + np.arctan(np.linspace(alpha[0], alpha[1], 9))))
        gain, stage = np.ones(z.shape, complex), np.ones(self.stages)
        for k in range(1, self.stages):
            gain, stage = gain + self.a[-1] @ stage * z**k, self.a @ stage
        return float(size[(np.abs(gain) > 1 + 1e-3).any(axis=1).argmax() - 1])


TABLEAUX = {
    "rk4": Tableau(
        4,
        [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
        [1 / 6, 1 / 3, 1 / 3, 0, 1 / 6],
    ),
    "rkf45": Tableau(
        5,
        [
            [1 / 4],
            [3 / 32, 9 / 32],
            [1932 / 2197, -7200 / 2197, 7296 / 2197],
            [439 / 216, -8, 3680 / 513, -845 / 4104],
            [-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40],
            [16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55],
        ],
        [25 / 216, 0, 1408 / 2565, 2197 / 4104, -1 / 5, 0, 0],
    ),
    "dopri5": Tableau(
        5,
        [
            [1 / 5],
            [3 / 40, 9 / 40],
            [44 / 45, -56 / 15, 32 / 9],
            [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
            [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
            [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
        ],
        [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
    ),
}


class RungeKutta(Stepper):
    """An explicit pair. Its step also stays within the stability limit that exchange sets."""

    growth = 4.0
    bound = Bound(share=0.018, least=2e-4, most=1e-4, floor=5e-13)

    def __init__(self, equation: Equation, tol: float, dt: float | None, tableau: Tableau) -> None:
        self._tableau, self.power = tableau, tableau.power
        self.dissipative = tableau.power == 4
        super().__init__(equation, tol, dt)
        #: The state at the start of the step, then the stages' rates.
        self._stack = np.zeros((tableau.stages + 1, len(equation.moments), 3))
        ends = largest(
            equation.comm, np.stack([-equation.alpha, equation.alpha]).max(axis=1, initial=-np.inf)
        )
        self._radius = 0.95 * tableau.radius(np.abs(ends))

    def restart(self, m: Array, t: float) -> None:
        """Start from a state."""
        super().restart(m, t)
        self._measure()
        self.refresh()

    def _measure(self) -> None:
        self._limit = self._radius / max(self.equation.frequency(self.m, self.t), 1.0)

    def refresh(self) -> None:
        """Forget the rate at the present state."""
        self._start: Any = None

    def restore(self, saved: Any) -> None:
        """Go back."""
        super().restore(saved)
        self.refresh()

    def longest(self) -> float:
        """Return the longest stable step."""
        return self._limit

    def lost(self, error: float, step: float) -> bool:
        """Tell whether a fixed step has failed, which normalising m would otherwise hide."""
        unstable = bool(step > 1.1 * self._limit)
        self._trouble = f": the scheme is stable only up to {self._limit:.2g} s" * unstable
        return not error < (1e-3 if unstable else LOST)

    @timed("explicit step")
    def attempt(self, end: float) -> tuple[Array, float]:
        """Run through the stages."""
        tableau, stack, step = self._tableau, self._stack, end - self.t
        if self._start is None:
            stack[0] = self.m
            self.equation.rate(self.m, self.t, stack[1])
        elif self._start != self.t:
            stack[0], stack[1] = self.m, stack[-1]
        self._start = self.t
        weights = np.ones((tableau.stages, tableau.stages + 1))
        weights[:, 1:] = step * tableau.a
        for i in range(1, tableau.stages):
            m = vectors.combine(weights[i], stack)
            if i == tableau.stages - 1:
                vectors.normalise(m)
            t = end if tableau.c[i] > 1 - 1e-9 else self.t + tableau.c[i] * step
            self.equation.rate(m, t, stack[i + 1])
        weights[0, 0], weights[0, 1:] = 0, step * tableau.error
        return m, self.measure(vectors.combine(weights[0], stack), m, step)

    def excess(self, sizes: Sizes, step: float) -> float:
        """Return the error over what the motion allows.

        The estimate belongs to the pair's lower order. The step's own error is smaller by about
        the angle through which the velocity turns, which is worked out only if it matters.
        """
        excess = super().excess(sizes, step)
        if excess < 0.2:
            return excess
        turn = step * self.equation.norm(self._stack[-1] - self._stack[1]) / (sizes.distance or 1.0)
        return excess * min(max(turn, 0.05), 1.0)

    def accept(self, m: Array, end: float) -> None:
        """Move on, and now and then follow the applied field's effect on stability."""
        super().accept(m, end)
        if self.accepted % 64 == 0:
            self._measure()

    def segment(self) -> Segment:
        """Return the pair's own interpolant."""
        start, step, dense = self._start, self.t - self._start, self._tableau.dense
        powers = np.arange(1, len(dense) + 1)

        def weights(t: float) -> Array:
            result = np.ones(dense.shape[1] + 1)
            result[1:] = step * ((t - start) / step) ** powers @ dense
            return result

        return Segment.of_sum(self.t, self._stack.copy(), weights)
