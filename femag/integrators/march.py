"""The march through time, with the slow fields on a longer step of their own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.fem import vectors
from femag.integrators.stepper import Segment, Stepper, lagrange, landing

#: The slow fields are extrapolated through this many past values: by a parabola.
_POINTS = 3
#: The slow step times the slow fields' own frequency stays below this, for stability.
_STABLE = 0.5
#: A term's own state forgets its errors, so they count this much of an error in m.
_OWN_WEIGHT = 0.05


@dataclass
class Sample:
    """The slow terms at one state."""

    #: Their summed field, less the parts that the equation's `linear` already holds.
    remainder: Array
    #: Arrays and numbers that are interpolated for the output.
    arrays: list[Array]
    numbers: Array
    #: The relative error of the terms that integrate an equation of their own.
    error: float


class Slow(Protocol):
    """The slow terms."""

    def sample(self, m: Array, t: float) -> Sample:
        """Evaluate them."""

    def commit(self, m: Array, t: float) -> None:
        """Tell them of a state that the run has reached."""

    def stiffness(self, m: Array, t: float) -> float:
        """Bound the remainder's response to m, in A/m."""


class March:
    """Steps in which every field is evaluated whenever the scheme asks."""

    #: No step is longer than this.
    longest = math.inf

    def __init__(self, stepper: Stepper, slow: Slow | None) -> None:
        self.stepper, self.slow, equation = stepper, slow, stepper.equation
        if slow is not None:
            equation.rest = lambda m, t: equation.constant + slow.sample(m, t).remainder

    def restart(self, m: Array, t: float) -> None:
        """Start from a state, and forget the past."""
        self.m, self.t = m, t
        self.stepper.restart(m, t)

    def advance(self, limit: float, wanted: Callable[[float, float], bool]) -> list[Segment]:
        """Take one step, and return those of its segments over which output is `wanted`."""
        segments = self._substep(limit, wanted)
        self._arrive()
        return segments

    def _substep(self, limit: float, wanted: Callable[[float, float], bool]) -> list[Segment]:
        start = self.stepper.t
        self.stepper.advance(limit)
        return [self.stepper.segment()] if wanted(start, self.stepper.t) else []

    def _arrive(self) -> None:
        self.m, self.t = self.stepper.m, self.stepper.t
        if self.slow is not None:
            self.slow.commit(self.m, self.t)

    def interpolate(self, t: float) -> tuple[list[Array], Array] | None:
        """Return the samples' arrays and numbers at a time in the last step, if any are kept."""
        return None


class Multirate(March):
    """Steps between which the slow fields are extrapolated, with control of that error."""

    slow: Slow

    def __init__(self, stepper: Stepper, slow: Slow) -> None:
        super().__init__(stepper, slow)
        stepper.equation.rest = self._extrapolate
        self.accepted = self.rejected = 0

    def restart(self, m: Array, t: float) -> None:
        """Start from a state, with a constant in place of the parabola."""
        equation, sample = self.stepper.equation, self.slow.sample(m, t)
        # Rings of the last samples, with one more than extrapolation uses, for interpolation.
        self._times: list[float] = []
        self._slots: list[int] = []
        self._rings = [np.zeros((_POINTS + 1, *m.shape)) for _ in range(len(sample.arrays) + 1)]
        self._numbers = np.zeros((_POINTS + 1, len(sample.numbers)))
        self._keep(t, sample)
        super().restart(m, t)
        frequency = equation.speed * self.slow.stiffness(m, t)
        self.longest = _STABLE / frequency if frequency else math.inf
        speed = equation.norm(equation.rate(m, t, np.empty(m.shape)))
        self._step = min(np.sqrt(self.stepper.tol / max(frequency * speed, 1.0)), 1e-13)

    def _keep(self, t: float, sample: Sample) -> None:
        slot = self._slots[-1] if len(self._slots) > _POINTS else len(self._slots)
        self._times, self._slots = [t, *self._times[:_POINTS]], [slot, *self._slots[:_POINTS]]
        np.add(sample.remainder, self.stepper.equation.constant, out=self._rings[0][slot])
        for ring, array in zip(self._rings[1:], sample.arrays, strict=True):
            ring[slot] = array
        self._numbers[slot] = sample.numbers
        self._cached: tuple[float, Array] | None = None

    def _weights(self, t: float, points: int) -> Array:
        weights = np.zeros(_POINTS + 1)
        weights[self._slots[:points]] = lagrange(self._times[:points], t)
        return weights

    def _extrapolate(self, m: Array, t: float) -> Array:
        if self._cached is None or self._cached[0] != t:
            self._cached = (t, vectors.combine(self._weights(t, _POINTS), self._rings[0]))
        return self._cached[1]

    def interpolate(self, t: float) -> tuple[list[Array], Array]:
        """Return the samples' arrays and numbers at a time in the last step."""
        weights = self._weights(t, _POINTS + 1)
        return [vectors.combine(weights, ring) for ring in self._rings[1:]], weights @ self._numbers

    def advance(self, limit: float, wanted: Callable[[float, float], bool]) -> list[Segment]:
        """Take one slow step."""
        stepper, equation = self.stepper, self.stepper.equation
        saved = stepper.save()
        while True:
            step = min(self._step, self.longest)
            substep = stepper.dt or min(stepper.longest(), stepper.step)
            if step > (1 if stepper.dt else 3) * substep:
                step = math.floor(step / substep) * substep  # No substep is then wasted.
            end, segments = landing(self.t, step, limit, 1.001), []
            while stepper.t < end:
                segments += self._substep(end, wanted)
            sample = self.slow.sample(stepper.m, end)
            missed = sample.remainder + equation.constant - self._extrapolate(stepper.m, end)
            taken = end - self.t
            # The miss grows like t (t + step) (t + 2 step), whose mean is 3/8 of its end value.
            error = 0.4 * taken * equation.speed * equation.norm(vectors.cross(stepper.m, missed))
            error = max(error, sample.error * _OWN_WEIGHT)
            power = 1 + min(len(self._times), _POINTS)
            factor = 0.85 * (stepper.tol / max(error, 1e-300)) ** (1 / power)
            if error <= stepper.tol:
                break
            self.rejected += 1
            self._step = taken * max(factor, 0.1)
            stepper.restore(saved)
            if self._step < max(1e-21, 1e-14 * abs(self.t)):
                raise ConvergenceError(
                    f"the slow terms' step has shrunk to {self._step:.1g} s at t = {self.t:.6g} s; "
                    f"check their parameters' units, or raise tol = {stepper.tol:.3g}"
                )
        self._step = min(taken * factor, max(2 * taken, self._step))
        self.accepted += 1
        self._keep(end, sample)
        stepper.refresh()
        self._arrive()
        return segments
