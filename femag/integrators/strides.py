"""Slow terms under noise: sampled every few steps, and extrapolated in between.

The force is the line through the last two samples, as in Adams and Bashforth's method, plus a share
of the last three samples' second difference. On a wave, the error of that acts as a false
damping and a false shift of frequency. The share is chosen to make those least, and they set the
number of steps between two samples: the stride.
"""

import math
from functools import cache

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.integrators.coupled import Coupled
from femag.model.slow_forces import SlowForces

#: No mode's false damping over its true one, plus its relative shift of frequency, exceeds this.
_ERROR = 0.015
#: Two samples are at most this many seconds apart, or one step.
_LONGEST = 2e-12
#: The relative error of a step of a stiff equation.
_STIFF_ERROR = 2e-3
#: A stretch in which a parabola follows the drives has at least so many samples of a driven term.
_SAMPLES_IN_A_STRETCH = 10


def _least_error(phase: float, alpha: float, conservative: bool) -> tuple[float, float]:
    """Return the best share, and the largest error per radian that the terms add in a stride.

    The fastest mode goes through `phase` in a stride. A torque that has no energy can damp by any
    part of its error, and an energy only by the part that is out of phase.
    """
    angle = np.linspace(0, phase, 25)[1:, None]
    shares = np.linspace(0, 0.42, 85)
    s = (np.arange(32) + 0.5) / 32
    back = 1 - np.exp(-1j * angle)
    waves = np.exp(-1j * angle * s)
    mean, moment = (np.mean(waves * weights, axis=1, keepdims=True) for weights in (1, s))
    missed = (mean + moment * back + shares * mean * back**2 - 1) / angle
    damping = np.abs(missed.imag if conservative else missed)
    errors = (damping / max(alpha, 1e-12) + np.abs(missed.real)).max(axis=0)
    return float(shares[errors.argmin()]), float(errors.min())


class SampledTerms:
    """Some slow terms with one stride. With a stride of zero, every stage evaluates them.

    The stiff equations are stepped with the group that `leads` them.
    """

    def __init__(self, equations: Coupled, forces: SlowForces, rtol: float, leads: bool) -> None:
        self._equations = equations
        self._vectors = equations.vectors
        self._forces = forces
        self._rtol = rtol
        self._leads = leads
        self._longest = _LONGEST
        self.stride = 0

    def start(self, x: Array, t: float, dt: float, frequency: float, alpha: float) -> None:
        """Forget the past. `frequency` is that of the fastest mode, and `alpha` the least."""
        self._dt = dt
        self.stride = self._steps = 0
        self._taken = 0.0
        phase = max(frequency * dt, 1e-3)
        conservative = self._forces.is_conservative
        self._best = cache(lambda stride: _least_error(stride * phase, alpha, conservative))
        bounds = self._forces.stiffnesses(x, t)
        self._stiffness = sum(bounds)
        # A Jacobian that has no known bound is measured along the way.
        self._measures = not all(bounds)
        self._useful = self._allows(1)
        self._t = t
        self._x = x
        self._value = self._level = self._slope = self._evaluate(x, t)

    def resolve(self, stretch: float) -> None:
        """Learn of the time to the next of the `Events`, over which the drives are smooth."""
        if self._forces.is_driven:
            self._longest = min(_LONGEST, stretch / _SAMPLES_IN_A_STRETCH)
            self.stride = min(self.stride, self._steps_in(self._longest))

    def _steps_in(self, time: float) -> int:
        return math.floor(time / self._dt + 1e-6)

    def _evaluate(self, x: Array, t: float) -> Array:
        return self._equations.sample(self._forces, x, t, self._rtol).remainder

    def _allows(self, stride: int) -> bool:
        """Tell whether all modes up to the fastest keep their damping and frequency."""
        turn = self._forces.speed * self._stiffness * stride * self._dt
        return bool(turn * self._best(stride)[1] <= _ERROR)

    def added_to(self, force: Array, x: Array, t: float) -> Array:
        """Return a force with their summed remainder added."""
        if self.stride:
            line: Array = self._vectors.combine(
                (1, 1, t - self._t), (force, self._level, self._slope)
            )
            return line
        return force + (self._value if x is self._x else self._evaluate(x, t))

    def arrive(self, y: Array, t: float, early: bool) -> bool:
        """Count a step. Sample the terms if that is due or `early`, and tell whether it was."""
        self._steps += 1
        if self._steps < self.stride and not early:
            return False
        if self._useful:
            self._sample(y, t)
        if self._leads:
            self._equations.accept(y, t)
        return True

    def _sample(self, y: Array, t: float) -> None:
        with self._equations.at(y, t) as pairs:
            x = pairs[0][1]
            value = self._evaluate(x, t)
        stiff_error = self._equations.stiff_error(y, t) if self._leads else 0.0
        taken = t - self._t
        change = value - self._value
        if self._measures:
            lengths = np.array([self._vectors.longest(v) for v in (change, x - self._x)])
            force, distance = largest(self._equations.comm, lengths)
            self._stiffness = max(0.9 * self._stiffness, force / distance if distance else 0.0)
        most = taken * min(2, (_STIFF_ERROR / max(stiff_error, 1e-30)) ** (1 / 3))
        stride = max(self._steps_in(most), int(taken > self._dt / 4))
        stride = min(stride, self._steps_in(self._longest))
        while stride and not self._allows(stride):
            stride = stride * 3 // 4
        slope = change / taken
        self._level = value
        if stride and self._taken > taken / 3:
            bend = 2 * (stride * self._dt) ** 2 / (taken + self._taken)
            self._level = value + self._best(stride)[0] * bend * (slope - self._slope)
        self._t = t
        self._x = x
        self._value = value
        self._slope = slope
        self.stride = stride
        self._steps = 0
        self._taken = taken
