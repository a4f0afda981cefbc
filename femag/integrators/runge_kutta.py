"""Explicit Runge-Kutta pairs."""

from functools import cached_property, partial

import numpy as np

from femag.core.parallel import largest
from femag.core.timing import timed
from femag.core.types import Array
from femag.device.forms import Pair
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point, Scheme, Step
from femag.integrators.tolerance import Bound
from femag.model.equation import TiedColumns, WholeStep
from femag.model.error_norm import Sizes


class ButcherTableau:
    """An embedded pair whose last stage is the rate at the new state: first same as last."""

    def __init__(self, power: int, rows: list[list[float]], embedded: list[float]) -> None:
        self.power = power
        self.stages = len(rows) + 1
        self.a = np.array([row + [0] * (self.stages - len(row)) for row in [[], *rows]])
        self.c = self.a.sum(axis=1)
        self.error = self.a[-1] - embedded

    @cached_property
    def pair(self) -> Pair:
        """Its weights as plain numbers. The dense output of fourth order is Hermite's cubic."""
        rows = tuple(tuple(row[:k].tolist()) for k, row in enumerate(self.a) if k)
        return Pair(rows, tuple(self.error.tolist()), keeps_rates=self.power > 4)

    @cached_property
    def error_constant(self) -> float:
        """The error estimate of a small oscillation, over its phase to the `power`."""
        stage = np.linalg.matrix_power(self.a, self.power - 1).sum(axis=1)
        return float(abs(self.error @ stage))

    @cached_property
    def dense(self) -> Array:
        """Row k holds the stages' weights of θ^(k+1) in the state at θ, for a fifth-order pair."""
        a = self.a
        c = self.c
        unit = np.eye(self.stages)
        powers = np.arange(1, self.power)
        rows = [np.ones(len(powers)), powers == 1, powers]
        values = [a[-1], unit[0], unit[-1]]
        # Add the midpoint, from the order conditions up to order 4.
        trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
        exact = 0.5 ** np.array([1, 2, 3, 3, 4, 4, 4, 4]) / [1, 2, 3, 6, 4, 8, 12, 24]
        rows.append(0.5**powers)
        values.append(np.linalg.lstsq(np.array(trees), exact)[0])
        return np.linalg.solve(np.array(rows, float), np.array(values))

    def radius(self, alpha: Array) -> float:
        """Return the stability region's radius in step × frequency, for a range of dampings."""
        size = np.linspace(0, 4, 801)
        z = size[:, None] * np.exp(1j * (np.pi / 2 + np.arctan(np.linspace(alpha[0], alpha[1], 9))))
        gain = np.ones(z.shape, complex)
        stage = np.ones(self.stages)
        for k in range(1, self.stages):
            gain = gain + self.a[-1] @ stage * z**k
            stage = self.a @ stage
        return float(size[(np.abs(gain) > 1 + 1e-3).any(axis=1).argmax() - 1])


TABLEAUX = {
    "rk4": ButcherTableau(
        4,
        [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
        [1 / 6, 1 / 3, 1 / 3, 0, 1 / 6],
    ),
    "rkf45": ButcherTableau(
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
    "dopri5": ButcherTableau(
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


class RungeKutta(Scheme):
    """An explicit pair. y is projected at the end of each step."""

    growth = 4.0
    explicit = True
    false_damping = 1 / 144, 5  # That of rk4; the other pairs have less.
    bound = Bound(share=0.018, least=2e-4, most=1e-4, floor=5e-13)

    def __init__(self, equations: Coupled, tableau: ButcherTableau) -> None:
        super().__init__(equations)
        self._tableau = tableau
        self.power = tableau.power
        self.dissipative = tableau.power == 4
        self.error_constant = tableau.error_constant
        ends = largest(
            equations.comm,
            np.stack([-equations.alpha, equations.alpha]).max(axis=1, initial=-np.inf),
        )
        #: Steps are stable up to this, over the highest angular frequency.
        self.radius = 0.95 * tableau.radius(np.abs(ends))

    def rate(self, y: Array, t: float) -> Array:
        """Return the right side of the equation."""
        return self.equations.rate(y, t)

    def stable_step(self, y: Array, t: float) -> float:
        """Return the limit that the fastest mode sets."""
        return self.radius / max(self.equations.frequency(y, t), 1.0)

    @property
    def slowing(self) -> tuple[TiedColumns, float] | None:
        """The columns within which `rate` slows the motion, and by which factor."""
        return None

    @timed("explicit step")
    def _stages(self, start: Point, end: float, checked: bool) -> tuple[Array, WholeStep]:
        """Return the first rate, and the step. Only one that is `checked` needs the last stage."""
        pair = self._tableau.pair
        size = end - start.t
        first = self.rate(start.y, start.t) if start.rate is None else start.rate
        later = self._tableau.c[1 : None if checked else -1].tolist()
        times = [end if c > 1 - 1e-9 else start.t + c * size for c in later]
        found = self.equations.first.whole_step(pair, (start.y, first), size, times, self.slowing)
        if found is not None:
            return first, found
        rates = [first]

        def ahead(row: tuple[float, ...]) -> Array:
            return self.combine([1.0, *(size * weight for weight in row)], [start.y, *rates])

        for row, t in zip(pair.rows[:-1], times, strict=False):
            rates.append(self.rate(ahead(row), t))
        y = self.equations.project(ahead(pair.rows[-1]))
        if not checked:
            return first, WholeStep(y)
        if not pair.keeps_rates:  # The error of rk4 needs no stages before.
            del rates[:-1]
        rates.append(self.rate(y, end))
        error = self.combine(size * self._tableau.error[-len(rates) :], rates)
        return first, WholeStep(y, error, rates[1:])

    def step_alone(self, start: Point, end: float) -> Array:
        """Leave out the last stage, which only the error and the next step need."""
        y: Array = self._stages(start, end, checked=False)[1].y
        return y

    def step(self, start: Point, end: float) -> Step:
        """Run through the stages."""
        first, found = self._stages(start, end, checked=True)
        last = found.rates[-1]
        dense = partial(self._cubic, start.t, end, [start.y, first, found.y, last])
        if self._tableau.pair.keeps_rates:
            dense = partial(self._dense, start, end, [first, *found.rates])

        def own_share(rows: slice, sizes: Sizes) -> float:
            """Return the angle through which the velocity turns in the step.

            The estimate belongs to the pair's lower order, and the step's own error is smaller by
            about that angle.
            """
            turn = self.equations.norm(last - first, rows) if found.turn is None else found.turn
            angle = (end - start.t) * turn / (sizes.distance or 1.0)
            return min(max(angle, 0.05), 1.0)

        return Step(found.y, found.error, dense, last, own_share=own_share, sizes=found.sizes)

    def _cubic(self, start: float, end: float, ends: list[Array]) -> DenseOutput:
        """Return Hermite's cubic through y and its rate at both `ends`."""
        size = end - start

        def y(t: float) -> Array:
            s = (t - start) / size
            later = s * s * (3 - 2 * s)
            slopes = size * s * (1 - s) ** 2, size * s * s * (s - 1)
            return self.combine([1 - later, slopes[0], later, slopes[1]], ends)

        return DenseOutput(end, y)

    def _dense(self, start: Point, end: float, rates: list[Array]) -> DenseOutput:
        size = end - start.t
        dense = self._tableau.dense
        powers = 1 + np.arange(len(dense))

        def y(t: float) -> Array:
            weights = size * ((t - start.t) / size) ** powers @ dense
            return self.combine([1.0, *weights], [start.y, *rates])

        return DenseOutput(end, y)
