"""Slow terms under noise: sampled every few steps, and extrapolated along a line in between.

That is Adams and Bashforth's method of second order. It answers each kick of the noise half a step
late, and makes up for that in the next step. What is left acts on each mode as a false damping,
which sets the number of steps between two samples: the stride.
"""

import math

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.integrators.llg import LLG
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField

#: No mode's false damping exceeds this share of Gilbert's, nor does it shift a frequency by more.
_DAMPING, _SHIFT = 0.02, 0.002
#: Two samples are at most this many seconds apart, or one step.
_LONGEST = 2e-12
#: The relative error of a step of a term's own equation.
_OWN_ERROR = 2e-3


class SampledTerms:
    """Some slow terms with one stride. With a stride of zero, every stage evaluates them."""

    def __init__(self, field: EffectiveField, labels: list[str], llg: LLG, rtol: float) -> None:
        self._field, self._labels, self._llg, self._rtol = field, labels, llg, rtol
        self._parts = [field.slow[label] for label in labels]
        self._conservative = all(p.has_energy and not p.sources for p in self._parts)
        self.stride = 0

    def start(self, m: Array, t: float, dt: float, frequency: float) -> None:
        """Forget the past. `frequency` is that of the fastest mode."""
        llg = self._llg
        self._dt, self._frequency, self.stride, self._steps = dt, frequency, 0, 0
        self._alpha = -largest(llg.comm, -llg.alpha[llg.mobility > 0].min(initial=np.inf))
        bounds = [part.stiffness(m, t) for part in self._parts]
        # A Jacobian that has no known bound is measured along the way.
        self._stiffness, self._measures = sum(bounds), not all(bounds)
        self._useful = self._allows(1)
        self._t, self._m, self._value = t, m, self._evaluate(m, t)

    def _evaluate(self, m: Array, t: float) -> Array:
        sample = self._field.sample_slow(m, t, self._rtol, False, self._labels)
        self._own_error = sample.step_error
        return sample.remainder

    def _allows(self, stride: int) -> bool:
        """Tell whether all modes up to the fastest keep their damping and frequency."""
        step = stride * self._dt
        turn, phase = self._llg.speed * self._stiffness * step, self._frequency * step
        lag = min(phase**2 / 4 if self._conservative else 5 / 12 * phase, 0.8)
        shift = 5 / 12 * turn * min(phase, 2)
        return bool(turn * lag <= _DAMPING * self._alpha and shift <= _SHIFT)

    def field(self, m: Array, t: float) -> Array:
        """Return their summed remainder."""
        if self.stride:
            return self._value + (t - self._t) * self._slope
        return self._value if m is self._m else self._evaluate(m, t)

    def arrive(self, m: Array, t: float, early: bool) -> bool:
        """Count a step. Sample the terms if that is due or `early`, and tell whether it was."""
        self._steps += 1
        if self._steps < self.stride and not early:
            return False
        if self._useful:
            self._sample(m, t)
        self._field.commit(m, t, self._labels)
        return True

    def _sample(self, m: Array, t: float) -> None:
        value, taken = self._evaluate(m, t), t - self._t
        change = value - self._value
        if self._measures:
            lengths = np.array([vectors.longest(change), vectors.longest(m - self._m)])
            field, distance = largest(self._llg.comm, lengths)
            self._stiffness = max(0.9 * self._stiffness, field / distance if distance else 0.0)
        most = taken * min(2, (_OWN_ERROR / max(self._own_error, 1e-30)) ** (1 / 3))
        stride = max(math.floor(min(most, _LONGEST) / self._dt + 1e-6), int(taken > self._dt / 4))
        while stride and not self._allows(stride):
            stride = stride * 3 // 4
        self._t, self._m, self._value, self._slope = t, m, value, change / taken
        self.stride, self._steps = stride, 0
