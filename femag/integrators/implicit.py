"""The Newton step in the tangent plane, on which all implicit schemes are built.

They are one-leg methods: with the new state m⁺ and earlier ones, they form a mean state
m̄ = b m⁺ + … and a velocity v = a m⁺ + …, and ask that α v + m × v = γ H(m̄) across m = m̄/|m̄|.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array, Options
from femag.equations.llg import LLG
from femag.integrators.dense_output import DenseOutput, lagrange
from femag.integrators.error_norms import STARTING_ALLOWANCE, TERAHERTZ_STEP, Bound
from femag.integrators.scheme import Point, Scheme, Step
from femag.linalg import vectors
from femag.linalg.tangent import TangentSystem


@dataclass
class Formula:
    """Weights on (m⁺, the present state, the one before) for the mean and for the velocity."""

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
    # The error is one of phase. It adds up, most visibly in ⟨m⟩, until damping ends the motion.
    bound = Bound(share=0.01, least=6e-4, most=1.5e-4, floor=5e-13, shortest=TERAHERTZ_STEP)
    mean_weight = 30.0
    error_constant, false_damping = 0.2, (0.25, 3)
    #: The most Newton steps; with one, the scheme is linearly implicit.
    iterations = 1
    #: Whether H is evaluated at m̄ itself, which conserves quadratic energies, or at m̄/|m̄|.
    conservative = False

    def __init__(self, llg: LLG, tol: float | None, options: Options) -> None:
        super().__init__(llg)
        self._tol, self._system = tol, TangentSystem("the time step", llg.linear, False, options)
        self._root_size = np.sqrt(llg.linear.layout.global_size)
        #: Work space: the new state, the present one, and two before.
        self._stack = np.zeros((4, len(llg.shares), 3))

    def formula(self, times: list[float], end: float) -> Formula:
        """Return the weights for a step to `end` from the latest `times`, newest first."""
        raise NotImplementedError

    def _accuracy(self, change: Array) -> float:
        """Return how close Newton's method must come in a step with about this change of m."""
        if self._tol is None:
            return 1e-11
        return 0.03 * min(self._tol, self.bound.most * self.llg.norm(change) + self.bound.floor)

    def step(self, start: Point, end: float) -> Step:
        """Predict by extrapolation, and correct by Newton's method."""
        stack, size, times = self._stack, end - start.t, [start.t, *(t for t, _ in start.past)]
        for k, (_, m) in enumerate([(start.t, start.m), *start.past], start=1):
            stack[k] = m
        formula = self.formula(times, end)
        stack[0] = guess = vectors.normalise(vectors.combine(lagrange(times, end), stack[1:]))
        if failure := self._correct(formula, self._accuracy(guess - start.m), first=not start.past):
            return self._result(start, end, guess, math.inf, failure=failure)
        m, adaptive = stack[0].copy(), self._tol is not None
        if adaptive and not start.past:
            guess = guess + size * self.llg.rate(start.m, start.t, np.empty(m.shape))
        # Milne's device: the error is a known share of the correction.
        if len(times) < 3:
            error = (1 / 2 if adaptive else 1 / 10) * (m - guess)
            return self._result(start, end, m, error, STARTING_ALLOWANCE)
        # Long past steps would excuse a large correction, but that may be a pulse's onset.
        spans = [min(end - times[k], (2 * k + 1) * size) for k in (1, 2)]
        share = 6 * formula.constant * size**2 / (spans[0] * spans[1])
        return self._result(start, end, m, share * (m - guess))

    def _result(
        self,
        start: Point,
        end: float,
        m: Array,
        error: Array | float,
        allowance: float = 1.0,
        failure: str = "",
    ) -> Step:
        past, dense = ((start.t, start.m), *start.past[:1]), partial(self._dense, start, end, m)
        return Step(m, error, dense, past=past, allowance=allowance, failure=failure)

    def _dense(self, start: Point, end: float, m: Array) -> DenseOutput:
        """Return the parabola through the last states."""
        times, states = zip((end, m), (start.t, start.m), *start.past[:1], strict=True)
        return DenseOutput.of_sum(end, np.stack(states), partial(lagrange, times))

    def _correct(self, formula: Formula, accuracy: float, first: bool) -> str:
        """Run Newton's method on the new state. Returns why it has failed, if it has."""
        for _ in range(max(self.iterations, 2) if first else self.iterations):
            if (change := self._newton(formula, accuracy)) is None:
                return self._system.solver.failure
            self._stack[0] += change
            vectors.normalise(self._stack[0])
            if self.iterations > 1 and self.llg.norm(change) <= accuracy:
                return ""
        return "Newton's method does not converge" if self.iterations > 1 else ""

    def _newton(self, formula: Formula, accuracy: float) -> Array | None:
        llg, a, b = self.llg, formula.velocity[0], formula.mean[0]
        mean = vectors.combine(formula.mean, self._stack)
        m = vectors.normalise(mean.copy())
        field = llg.field(mean if self.conservative else m, formula.t)
        velocity = vectors.combine(formula.velocity, self._stack)
        length = vectors.dots(m, mean) if self.conservative else np.ones(len(m))
        load, diagonal = linearise(m, field, velocity, length, llg.alpha, llg.free_gamma, a, b)
        self._system.align(m)
        self._system.fill(diagonal, b * llg.free_gamma)
        rtol = 1e-4 if self._tol is None else 1e-2
        return self._system.solve(load, rtol, 1e-3 * accuracy * self._root_size)


@kernel
def linearise(
    m: Array, field: Array, v: Array, length: Array, alpha: Array, gamma: Array, a: float, b: float
) -> tuple[Array, Array]:
    """Return the residual, and the nodal 2×2 part of its Jacobian.

    That includes γ m·H, the force that keeps m on the sphere: it is stiff at slivers.
    """
    load, diagonal = np.empty(m.shape), np.empty((len(m), 2, 2))
    for i in range(len(m)):
        along, turn = 0.0, 1 / length[i]
        for k in range(3):
            p, q = (k + 1) % 3, (k + 2) % 3
            cross = m[i, p] * v[i, q] - m[i, q] * v[i, p]
            load[i, k] = gamma[i] * field[i, k] - alpha[i] * v[i, k] - turn * cross
            along += m[i, k] * field[i, k]
        diagonal[i, 0, 0] = diagonal[i, 1, 1] = a * alpha[i] + b * gamma[i] * along
        diagonal[i, 0, 1], diagonal[i, 1, 0] = -a * turn, a * turn
    return load, diagonal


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
