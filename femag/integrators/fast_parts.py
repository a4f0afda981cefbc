"""The step that a faint, fast motion needs, when a wide and slow one sets the bounds on the error.

Those bounds are relative to the motion of the whole variable, so they would let long steps damp a
faint mode away. But a step's error grows with a high power of the frequency, so it consists mostly
of that mode. The angle by which the error turns from step to step is then the mode's own phase.
"""

import math
from dataclasses import dataclass

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.integrators.scheme import Point, Scheme
from femag.integrators.tolerance import DEFAULT_TOL

#: The false damping of a fast part, over the true one, at the default `tol`.
_FALSE_DAMPING = 0.01
#: The least α that counts.
_UNDAMPED = 1e-4
#: An implicit scheme, which is there for its long steps, follows a part whose amplitude is below
#: `tol` only if that has this share of its body's velocity.
_OF_VELOCITY = 0.01
#: No scheme follows a part below this share of `tol`.
_FAINTEST = 0.01
#: Once in so many steps the frequency is measured, and that of the long waves is asked for.
_EVERY = 4
_REVIEW_EVERY = 64
_GROWTH = 1.3


@dataclass
class _Error:
    """The error of the step that has led to the state `y`."""

    y: Array
    values: Array
    step: float


class FastParts:
    """Watches a scheme's steps, body by body."""

    def __init__(self, scheme: Scheme, tol: float) -> None:
        self._scheme = scheme
        self._tol = tol
        self._equations = scheme.equations
        self._false_damping = _FALSE_DAMPING * tol / DEFAULT_TOL
        least_alpha = min(equation.least_alpha for equation in self._equations.each)
        self._least_phase = float(self._phase(np.array(least_alpha)))
        self._last: _Error | None = None
        self._steps = 0
        #: The step that follows all long waves; no shorter one is asked for.
        self._enough = math.inf
        #: The step that the last measurement has allowed, and the longest recent one.
        self._measured = math.inf
        self._reached = 0.0

    def _phase(self, alpha: Array) -> Array:
        """Return the angle through which a mode with some damping may turn in a step."""
        scheme = self._scheme
        factor, power = scheme.false_damping
        return np.minimum((self._false_damping * (alpha + _UNDAMPED) / factor) ** (1 / power), 1.0)

    def start(self, y: Array, t: float) -> None:
        """Forget the past."""
        self._last = None
        self._measured = math.inf
        self._reached = 0.0
        self._review(y, t)

    def _review(self, y: Array, t: float) -> None:
        with self._equations.at(y, t) as pairs:
            frequency = max(equation.frequency_of_long_waves(x, t) for equation, x in pairs)
        self._enough = self._least_phase / max(frequency, 1.0)

    def watch(self, start: Point, end: Point, error: Array) -> None:
        """Learn of an accepted step and its error."""
        step = end.t - start.t
        last = self._last
        self._last = _Error(end.y, error, step)
        self._steps += 1
        if self._steps % _REVIEW_EVERY == 0:
            self._review(end.y, end.t)
        grows = step > self._reached * 1.05
        self._reached = max(0.98 * self._reached, step)
        if last is None or last.y is not start.y or 2 * step < self._enough:
            return
        if (grows or self._steps % _EVERY == 0) and 1 / 1.5 < step / last.step < 1.5:
            earlier = last.values * (step / last.step) ** self._scheme.power
            del last  # It would add to the peak of memory.
            self._measured = self._allowed(error, earlier, end.y - start.y) * step

    @property
    def longest(self) -> float:
        """The longest step that the fast parts allow. It grows gently, so that they can be seen."""
        return max(min(self._measured, _GROWTH * self._reached), self._enough)

    def _allowed(self, error: Array, earlier: Array, change: Array) -> float:
        """Return the factor by which the step may grow."""
        equations = self._equations
        scheme = self._scheme
        count, body = equations.bodies
        given = count, body, equations.shares, equations.alpha, error, earlier, change
        sums = total(equations.comm, equations.vectors.turn_sums(*given))
        weight, size, turned, moved, damped = sums[:, sums[1] > 0]
        phase = 2 * np.arcsin(np.clip(np.sqrt(turned / size) / 2, 1e-3, 1))
        amplitude = np.sqrt(size / weight) / (scheme.error_constant * phase**scheme.power)
        shows = amplitude * phase > _OF_VELOCITY * np.sqrt(moved / weight)
        counts = amplitude > self._tol * np.where(shows | scheme.explicit, _FAINTEST, 1)
        return float((self._phase(damped / size) / phase)[counts].min(initial=math.inf))
