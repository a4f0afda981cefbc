"""Slow terms under noise: sampled every few steps, and extrapolated in between.

The field is the line through the last two samples, as in Adams and Bashforth's method, plus a share
of the last three samples' second difference. On a spin wave, the error of that acts as a false
damping and a false shift of frequency. The share is chosen to make those least, and they set the
number of steps between two samples: the stride.
"""

import math
from functools import cache

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import largest
from femag.core.types import Array
from femag.equations.llg import LLG
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField

#: No mode's false damping over Gilbert's, plus its relative shift of frequency, exceeds this.
_ERROR = 0.015
#: Two samples are at most this many seconds apart, or one step.
_LONGEST = 2e-12
#: The relative error of a step of a term's own equation.
_OWN_ERROR = 2e-3


def _least_error(phase: float, alpha: float, conservative: bool) -> tuple[float, float]:
    """Return the best share, and the largest error per angle by which the terms turn m in a stride.

    The fastest mode goes through `phase` in a stride. A torque that has no energy can damp by any
    part of its error, and an energy only by the part that is out of phase.
    """
    angle, shares = np.linspace(0, phase, 25)[1:, None], np.linspace(0, 0.42, 85)
    s = (np.arange(32) + 0.5) / 32
    back, waves = 1 - np.exp(-1j * angle), np.exp(-1j * angle * s)
    mean, moment = (np.mean(waves * weights, axis=1, keepdims=True) for weights in (1, s))
    missed = (mean + moment * back + shares * mean * back**2 - 1) / angle
    damping = np.abs(missed.imag if conservative else missed)
    errors = (damping / max(alpha, 1e-12) + np.abs(missed.real)).max(axis=0)
    return float(shares[errors.argmin()]), float(errors.min())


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
        self._dt, self.stride, self._steps, self._taken = dt, 0, 0, 0.0
        alpha = -largest(llg.comm, -llg.alpha[llg.mobility > 0].min(initial=np.inf))
        phase, conservative = max(frequency * dt, 1e-3), self._conservative
        self._best = cache(lambda stride: _least_error(stride * phase, alpha, conservative))
        bounds = [part.stiffness(m, t) for part in self._parts]
        # A Jacobian that has no known bound is measured along the way.
        self._stiffness, self._measures = sum(bounds), not all(bounds)
        self._useful = self._allows(1)
        self._t, self._m, self._value = t, m, self._evaluate(m, t)
        self._level = self._slope = self._value

    def _evaluate(self, m: Array, t: float) -> Array:
        sample = self._field.sample_slow(m, t, self._rtol, False, self._labels)
        self._own_error = sample.step_error
        return sample.remainder

    def _allows(self, stride: int) -> bool:
        """Tell whether all modes up to the fastest keep their damping and frequency."""
        turn = self._llg.speed * self._stiffness * stride * self._dt
        return bool(turn * self._best(stride)[1] <= _ERROR)

    def added_to(self, field: Array, m: Array, t: float) -> Array:
        """Return a field with their summed remainder added."""
        if self.stride:
            return _add_line(field, self._level, t - self._t, self._slope)
        return field + (self._value if m is self._m else self._evaluate(m, t))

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
        slope, self._level = change / taken, value
        if stride and self._taken > taken / 3:
            bend = 2 * (stride * self._dt) ** 2 / (taken + self._taken)
            self._level = value + self._best(stride)[0] * bend * (slope - self._slope)
        self._t, self._m, self._value, self._slope = t, m, value, slope
        self.stride, self._steps, self._taken = stride, 0, taken


@kernel
def _add_line(field: Array, value: Array, t: float, slope: Array) -> Array:
    out, a, b, c = np.empty(field.size), field.ravel(), value.ravel(), slope.ravel()
    for i in range(len(out)):
        out[i] = a[i] + b[i] + t * c[i]
    return out.reshape(-1, 3)
