"""The Newton step in the tangent plane, on which all implicit schemes are built.

They are one-leg methods: with the new state m⁺ and earlier ones, they form a mean state
m̄ = b m⁺ + … and a velocity v = a m⁺ + …, and ask that α v + m × v = γ H(m̄) across m = m̄/|m̄|.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from femag.core.jit import kernel
from femag.core.types import Array, Options
from femag.fem import vectors
from femag.fem.tangent import TangentSystem
from femag.integrators.control import STARTING_ALLOWANCE, TERAHERTZ_STEP, Bound
from femag.integrators.equation import Equation
from femag.integrators.stepper import Segment, Stepper, lagrange

#: A second-order step's phase error adds up in ⟨m⟩, so the mean is held this much tighter.
_MEAN_WEIGHT = 30.0


@dataclass
class Formula:
    """Weights on (m⁺, the present state, the one before) for the mean and for the velocity."""

    mean: Array
    velocity: Array
    t: float
    #: The error of a step is this times step³ times the third derivative.
    constant: float


class Implicit(Stepper):
    """A one-leg method. Subclasses give its `formula`, and say how far Newton's method goes."""

    power = 3
    # The error is one of phase, and adds up until the damping has ended the motion.
    bound = Bound(share=0.01, least=6e-4, most=1.5e-4, floor=5e-13, shortest=TERAHERTZ_STEP)
    #: The most Newton steps; with one, the scheme is linearly implicit.
    iterations = 1
    #: Whether H is evaluated at m̄ itself, which conserves quadratic energies, or at m̄/|m̄|.
    chord = False

    def __init__(self, equation: Equation, tol: float, dt: float | None, options: Options) -> None:
        super().__init__(equation, tol, dt)
        self.system = TangentSystem("the time step", equation.linear, False, options)
        #: How close Newton's method must come.
        self.accuracy = 0.03 * tol if dt is None else 1e-11
        self._root_size = np.sqrt(equation.linear.domain.global_size)

    def formula(self, end: float) -> Formula:
        """Return the weights for a step to `end`."""
        raise NotImplementedError

    def restart(self, m: Array, t: float) -> None:
        """Start from a state."""
        super().restart(m, t)
        self.step = min(self.step, self.step * self.tol ** (1 / 6))
        #: The latest times, newest first, and their states from the second entry on.
        self.times, self.stack = [t], np.stack([m] * 4)

    def save(self) -> Any:
        """Return the state and its past."""
        return super().save(), self.times, self.stack

    def restore(self, saved: Any) -> None:
        """Go back."""
        super().restore(saved[0])
        self.times, self.stack = saved[1:]

    def attempt(self, end: float) -> tuple[Array, float]:
        """Extrapolate, and correct by Newton's method."""
        formula, stack, step = self.formula(end), self.stack, end - self.t
        guess = vectors.normalise(vectors.combine(lagrange(self.times, end), stack[1:]))
        stack[0] = guess
        if self.dt is None and not self.chord:
            moved = self.equation.norm(guess - self.m)
            self.accuracy = 0.03 * min(self.tol, self.bound.most * moved + self.bound.floor)
        iterations = self.iterations if len(self.times) > 1 else max(self.iterations, 2)
        for _ in range(iterations):
            change = self._newton(formula)
            if change is None:
                self._trouble = f": {self.system.solver.failure}"
                return guess, np.inf
            stack[0] += change
            vectors.normalise(stack[0])
            if self.iterations > 1 and self.equation.norm(change) <= self.accuracy:
                break
        else:
            if self.iterations > 1:
                self._trouble = ": Newton's method does not converge"
                return guess, np.inf
        self._trouble, m = "", stack[0].copy()
        if len(self.times) == 1 and self.dt is None:
            guess = guess + step * self.equation.rate(self.m, self.t, np.empty(m.shape))
        if len(self.times) < 3:
            factor, slack = (1 / 2 if self.dt is None else 1 / 10), STARTING_ALLOWANCE
        else:
            # Long past steps would excuse a large correction, but that may be a pulse's onset.
            spans = [min(end - self.times[k], (2 * k + 1) * step) for k in (1, 2)]
            factor, slack = 6 * formula.constant * step**2 / (spans[0] * spans[1]), 1.0
        return m, self.measure(factor * (m - guess), m, step, _MEAN_WEIGHT, slack)

    def _newton(self, formula: Formula) -> Array | None:
        equation, a, b = self.equation, formula.velocity[0], formula.mean[0]
        mean = vectors.combine(formula.mean, self.stack)
        m = vectors.normalise(mean.copy())
        field = equation.field(mean if self.chord else m, formula.t)
        velocity = vectors.combine(formula.velocity, self.stack)
        length = vectors.dots(m, mean) if self.chord else np.ones(len(m))
        load, diagonal = linearise(m, field, velocity, length, equation.alpha, equation.gamma, a, b)
        self.system.turn_to(m)
        self.system.fill(diagonal, b * equation.gamma)
        rtol = 1e-2 if self.dt is None else 1e-4
        return self.system.solve(load, rtol, 1e-3 * self.accuracy * self._root_size)

    def accept(self, m: Array, end: float) -> None:
        """Move on."""
        super().accept(m, end)
        self.times, self.stack = [end, *self.times[:2]], self.stack[[0, 0, 1, 2]]

    def segment(self) -> Segment:
        """Return the parabola through the last states."""
        times = self.times
        return Segment.of_sum(self.t, self.stack[1:], lambda t: lagrange(times, t))


@kernel
def linearise(
    m: Array, field: Array, v: Array, length: Array, alpha: Array, gamma: Array, a: float, b: float
) -> tuple[Array, Array]:
    """Return the residual, and the nodal 2×2 part of its derivative.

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
