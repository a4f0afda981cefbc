"""What all implicit schemes share: a prediction, and its correction by Newton's method.

They are one-leg methods. From the new y and earlier ones they form a mean and a velocity, and ask
that the velocity equal the rate at the mean.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from femag.core.types import Array, Options
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import DenseOutput, lagrange
from femag.integrators.scheme import Point, Scheme, Step
from femag.integrators.tolerance import STARTING_ALLOWANCE, TERAHERTZ_STEP, Bound
from femag.model.equation import NewtonStep


@dataclass
class Formula:
    """Weights on (the new y, the present one, the one before) for the mean and for the velocity."""

    mean: Array
    velocity: Array
    t: float
    #: The error of a step is this times step³ times the third derivative.
    constant: float


class Implicit(Scheme):
    """A one-leg method. Subclasses give its `formula`, and say how far Newton's method goes.

    `tol` is that of the step control, or `None` if the step is fixed.
    """

    power = 3
    # The error is one of phase. It adds up, most visibly in the mean, until the motion dies out.
    bound = Bound(share=0.01, least=6e-4, most=1.5e-4, floor=5e-13, shortest=TERAHERTZ_STEP)
    mean_weight = 30.0
    error_constant = 0.2
    false_damping = (0.25, 3)
    #: The most Newton steps; with one, the scheme is linearly implicit.
    iterations = 1
    #: Whether forces are taken at the mean, which keeps quadratic energies, or at its projection.
    conservative = False

    def __init__(self, equations: Coupled, tol: float | None, options: Options) -> None:
        super().__init__(equations)
        self._tol = tol
        self._corrector = equations.corrector(options)
        #: Work space: the new state, the present one, and two before.
        self._stack = np.zeros((4, len(equations.shares), 3))

    def formula(self, times: list[float], end: float) -> Formula:
        """Return the weights for a step to `end` from the latest `times`, newest first."""
        raise NotImplementedError

    def _accuracy(self, change: Array) -> float:
        """Return how close Newton's method must come in a step with about this change of y."""
        if self._tol is None:
            return 1e-11
        return 0.03 * min(
            self._tol, self.bound.most * self.equations.norm(change) + self.bound.floor
        )

    def step(self, start: Point, end: float) -> Step:
        """Predict by extrapolation, and correct by Newton's method."""
        stack = self._stack
        size = end - start.t
        times = [start.t, *(t for t, _ in start.past)]
        for k, (_, y) in enumerate([(start.t, start.y), *start.past], start=1):
            stack[k] = y
        formula = self.formula(times, end)
        stack[0] = guess = self.equations.project(self.combine(lagrange(times, end), stack[1:]))
        failure = self._correct(formula, self._accuracy(guess - start.y), first=not start.past)
        if failure:
            return self._result(start, end, guess, math.inf, failure=failure)
        y = stack[0].copy()
        adaptive = self._tol is not None
        if adaptive and not start.past:
            guess = guess + size * self.equations.rate(start.y, start.t)
        # Milne's device: the error is a known share of the correction.
        if len(times) < 3:
            error = (1 / 2 if adaptive else 1 / 10) * (y - guess)
            return self._result(start, end, y, error, STARTING_ALLOWANCE)
        # Long past steps would excuse a large correction, but that may be a pulse's onset.
        spans = [min(end - times[k], (2 * k + 1) * size) for k in (1, 2)]
        share = 6 * formula.constant * size**2 / (spans[0] * spans[1])
        return self._result(start, end, y, share * (y - guess))

    def _result(
        self,
        start: Point,
        end: float,
        y: Array,
        error: Array | float,
        allowance: float = 1.0,
        failure: str = "",
    ) -> Step:
        past = ((start.t, start.y), *start.past[:1])
        dense = partial(self._dense, start, end, y)
        return Step(y, error, dense, past=past, allowance=allowance, failure=failure)

    def _dense(self, start: Point, end: float, y: Array) -> DenseOutput:
        """Return the parabola through the last states."""
        times, states = zip((end, y), (start.t, start.y), *start.past[:1], strict=True)
        return DenseOutput(end, lambda t: self.combine(lagrange(times, t), states))

    def _correct(self, formula: Formula, accuracy: float, first: bool) -> str:
        """Run Newton's method on the new state. Returns why it has failed, if it has."""
        for _ in range(max(self.iterations, 2) if first else self.iterations):
            change = self._corrector(self._newton_step(formula, accuracy))
            if change is None:
                return self._corrector.failure
            self._stack[0] += change
            self.equations.project(self._stack[0])
            if self.iterations > 1 and self.equations.norm(change) <= accuracy:
                return ""
        return "Newton's method does not converge" if self.iterations > 1 else ""

    def _newton_step(self, formula: Formula, accuracy: float) -> NewtonStep:
        return NewtonStep(
            mean=self.combine(formula.mean, self._stack),
            velocity=self.combine(formula.velocity, self._stack),
            t=formula.t,
            a=formula.velocity[0],
            b=formula.mean[0],
            rtol=1e-4 if self._tol is None else 1e-2,
            atol=1e-3 * accuracy,
            conservative=self.conservative,
        )


def two_step(times: list[float], end: float, rho: float) -> Formula:
    """Return the second-order formula that damps the stiffest modes by `rho` in each step.

    It is BDF2 for rho = 0. Without a past, it is the backward Euler step.
    """
    step = end - times[0]
    if len(times) == 1:
        return Formula(np.array([1.0, 0]), np.array([1, -1]) / step, end, 0.5)
    before = times[0] - times[1]
    mean = np.array([1, 2 * rho, rho**2]) / (1 + rho) ** 2
    # After a much longer step, lean on it less, so that the mean's time stays within this one.
    mean[1:] += np.array([1, -1]) * mean[2] * max(1 - step / before, 0)
    s = mean[0] * step - mean[2] * before
    first = (2 * s + before) / (step * (step + before))
    last = (2 * s - step) / (before * (step + before))
    constant = (1 - rho + rho**2) / (3 * (1 + rho) ** 2)
    t = min(times[0] + s, end)
    return Formula(mean, np.array([first, -first - last, last]), t, constant)
