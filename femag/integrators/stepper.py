"""What all schemes share: the control of the step, and states between steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femag.core.errors import ConvergenceError, warn
from femag.core.types import Array
from femag.fem import vectors
from femag.integrators.control import Bound, ErrorControl, Sizes
from femag.integrators.equation import Equation

#: A fixed step whose error estimate is above this has lost the solution.
LOST = 0.1
_SHORTEST = 1e-22
#: What a minimiser leaves of a motion is no physics, and may be damped by this much in a step.
_LEFTOVER = 1e-7


def lagrange(nodes: Sequence[float], t: float) -> Array:
    """Return the weights of the interpolating polynomial at t."""
    return np.array(
        [
            math.prod((t - b) / (a - b) for j, b in enumerate(nodes) if j != i)
            for i, a in enumerate(nodes)
        ],
        float,
    )


def landing(t: float, step: float, end: float, stretch: float = 1.0) -> float:
    """Return where a step ends, so that steps reach `end` without a tiny last one."""
    count = (end - t) / step
    if count <= stretch:
        return end
    return t + (end - t) / math.ceil(count - (stretch - 1)) if count < 30 else t + step


@dataclass
class Segment:
    """The solution over one step: `state(t)` is m at a time within it."""

    end: float
    state: Callable[[float], Array]

    @classmethod
    def of_sum(cls, end: float, stack: Array, weights: Callable[[float], Array]) -> "Segment":
        """Return the segment whose state is a weighted sum of a stack of arrays."""
        return cls(end, lambda t: vectors.normalise(vectors.combine(weights(t), stack)))


class Stepper:
    """A scheme with its state. The step adapts to `tol`, unless `dt` fixes it."""

    #: The power of the step in the error estimate.
    power = 2
    growth = 2.0
    #: The bound on the error estimate, relative to the motion.
    bound: Bound
    #: Whether steps that are too long for a mode damp it, and never amplify it.
    dissipative = True

    def __init__(self, equation: Equation, tol: float, dt: float | None) -> None:
        self.equation, self.tol, self.dt = equation, tol, dt
        self.control = ErrorControl(equation, tol, self.power)
        self.accepted = self.rejected = 0
        self._trouble, self._warned = "", False

    def restart(self, m: Array, t: float) -> None:
        """Start from a state, and forget the past."""
        self.m, self.t = m, t
        speed = self.equation.norm(self.equation.rate(m, t, np.empty(m.shape)))
        self.step = min(self.tol ** (1 / self.power) / max(speed, 1e-30), 1e-13)

    def refresh(self) -> None:
        """Learn that the equation's `rest` has changed."""

    def save(self) -> Any:
        """Return all that `restore` needs to come back to the present."""
        return self.m, self.t, self.step

    def restore(self, saved: Any) -> None:
        """Go back."""
        self.m, self.t, self.step = saved

    def longest(self) -> float:
        """Return the longest stable step."""
        return math.inf

    def measure(
        self, error: Array, m: Array, step: float, mean_weight: float = 0.0, slack: float = 1.0
    ) -> float:
        """Return the size of a step's error, scaled so that `tol` stands for all its bounds."""
        sizes = self.control.sizes(error, m - self.m)
        if self.dt is not None or sizes.error == math.inf:
            return sizes.error
        relative = self.control.capped(self.excess(sizes, step) / slack, self.bound, step)
        return max(sizes.error, mean_weight * sizes.mean, self.tol * relative)

    def excess(self, sizes: Sizes, step: float) -> float:
        """Return the error over what the motion allows."""
        leftover = _LEFTOVER if self.equation.at_rest and self.dissipative else 0.0
        return sizes.rms / (self.control.allowed(self.bound, sizes) + leftover)

    def attempt(self, end: float) -> tuple[Array, float]:
        """Return m at `end` and its error estimate, which is infinite if a solver fails."""
        raise NotImplementedError

    def accept(self, m: Array, end: float) -> None:
        """Move on to the last attempt."""
        self.m, self.t = m, end

    def segment(self) -> Segment:
        """Return the solution over the last step."""
        raise NotImplementedError

    def lost(self, error: float, step: float) -> bool:
        """Tell whether a fixed step has failed. A stable scheme goes on, with a warning."""
        if LOST < error < math.inf and not self._warned:
            self._warned = True
            warn(
                f"the fixed step dt = {self.dt:.3g} s does not resolve the motion at t = "
                f"{self.t:.3g} s"
            )
        return not error < math.inf

    def advance(self, limit: float) -> None:
        """Take one step, which ends at `limit` at the latest."""
        if self.dt is not None:
            end = limit if limit - self.t < self.dt * (1 + 1e-6) else self.t + self.dt
            m, error = self.attempt(end)
            if self.lost(error, end - self.t):
                raise ConvergenceError(
                    f"the fixed step dt = {self.dt:.3g} s fails at t = {self.t:.6g} s"
                    f"{self._trouble}; take a shorter one, or leave dt out"
                )
        while self.dt is None:
            end = landing(self.t, min(self.step, self.longest()), limit, 1.001)
            m, error = self.attempt(end)
            factor = 0.9 * (self.tol / max(error, 1e-300)) ** (1 / self.power)
            taken = end - self.t
            if error <= self.tol:
                self.step = min(taken * factor, max(taken * self.growth, self.step))
                break
            self.rejected += 1
            self.step = taken * max(factor, 0.2)
            if self.step < max(_SHORTEST, 1e-14 * abs(self.t)):
                raise ConvergenceError(
                    f"the time step has shrunk to {self.step:.1g} s at t = {self.t:.6g} s"
                    f"{self._trouble}; check the parameters' units, or raise tol = {self.tol:.3g}"
                )
        self.accepted += 1
        self.accept(m, end)
