"""Multirate stepping: the slow fields are evaluated on a longer step, and extrapolated between.

This is an Adams-Bashforth method of variable step and order for the slow fields alone. What the
extrapolation misses at the end of a step gives the error, for this order and the two beside it.
"""

import math
from collections.abc import Callable

import numpy as np

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.fem import vectors
from femag.integrators.control import STARTING_ALLOWANCE, TERAHERTZ_STEP, Bound, ErrorControl
from femag.integrators.march import March, Sample, Slow
from femag.integrators.stepper import Segment, Stepper, lagrange, landing

#: The slow fields are extrapolated through this many past values, at least and at most.
_FEWEST, _MOST = 3, 6
#: The mean of the missed field over a step, over its value at the end, by the number of values.
_MEANS = (1.0, 0.5, 0.42, 0.38, 0.35, 0.33, 0.32)
#: The whole error, and its part along the motion, which is the false damping.
_WHOLE = Bound(share=0.025, least=1e-4, most=2e-3, floor=2e-13, shortest=TERAHERTZ_STEP, rise=3)
_DAMPING = Bound(share=0.007, least=1e-4, most=5e-4, floor=2e-13)
#: That part swings with the phase of the precession, so it is averaged over this many steps.
_MEMORY = 20
#: The slow step times the slow fields' own frequency stays below this, for stability.
_STABLE = 0.5
#: A term's own state forgets its errors, so they count this much of an error in m.
_OWN_WEIGHT = 0.05


class Multirate(March):
    """Steps between which the slow fields are extrapolated, with control of that error."""

    slow: Slow

    def __init__(self, stepper: Stepper, slow: Slow) -> None:
        super().__init__(stepper, slow)
        stepper.equation.rest = self._extrapolate
        self._control = ErrorControl(stepper.equation, min(stepper.tol, 5e-4), 4)
        self.accepted = self.rejected = 0

    def restart(self, m: Array, t: float) -> None:
        """Start from a state, with a constant in place of the polynomial."""
        equation = self.stepper.equation
        self.slow.refine(0.0)
        sample = self.slow.sample(m, t)
        # Rings of the last samples, with one more than extrapolation uses, for interpolation.
        self._times: list[float] = []
        self._slots: list[int] = []
        self._rings = [np.zeros((_MOST + 1, *m.shape)) for _ in range(len(sample.arrays) + 1)]
        self._numbers = np.zeros((_MOST + 1, len(sample.numbers)))
        self._points = 1
        #: For each order: a count, and the recent mean cosine between its miss and the motion.
        self._cosines: dict[int, tuple[int, float]] = {}
        self._keep(t, sample)
        super().restart(m, t)
        frequency = equation.speed * self.slow.stiffness(m, t)
        self.longest = _STABLE / frequency if frequency else math.inf
        self._step = min(1e-3 / max(frequency, 1.0), 2e-15)

    def _keep(self, t: float, sample: Sample) -> None:
        slot = self._slots[-1] if len(self._slots) > _MOST else len(self._slots)
        self._times, self._slots = [t, *self._times[:_MOST]], [slot, *self._slots[:_MOST]]
        np.add(sample.remainder, self.stepper.equation.constant, out=self._rings[0][slot])
        for ring, array in zip(self._rings[1:], sample.arrays, strict=True):
            ring[slot] = array
        self._numbers[slot] = sample.numbers
        self._cached: tuple[float, Array] | None = None

    def _weights(self, t: float, points: int) -> Array:
        weights = np.zeros(_MOST + 1)
        weights[self._slots[:points]] = lagrange(self._times[:points], t)
        return weights

    def _extrapolate(self, m: Array, t: float) -> Array:
        if self._cached is None or self._cached[0] != t:
            self._cached = (t, vectors.combine(self._weights(t, self._points), self._rings[0]))
        return self._cached[1]

    def interpolate(self, t: float) -> tuple[list[Array], Array]:
        """Return the samples' arrays and numbers at a time in the last step."""
        weights = self._weights(t, self._points + 1)
        return [vectors.combine(weights, ring) for ring in self._rings[1:]], weights @ self._numbers

    def _excess(self, field: Array, sample: Sample, points: int) -> tuple[float, float]:
        """Return the last step's error over its bound, had it used so many `points`, and the
        error in the field, in A/m, that the bound allows.
        """
        stepper, equation, control = self.stepper, self.stepper.equation, self._control
        m, step = stepper.m, stepper.t - self.t
        missed = field - vectors.combine(self._weights(stepper.t, points), self._rings[0])
        turn = _MEANS[points] * step * equation.speed
        # Across m, the missed field does work on the motion as the damping field does.
        sizes = control.sizes(vectors.tangential(m, missed), m - self.m)
        slack = STARTING_ALLOWANCE if len(self._times) < _FEWEST else 1.0
        noise = turn * 2**points * sample.noise
        whole, damping = (
            slack * control.allowed(bound, sizes) + noise for bound in (_WHOLE, _DAMPING)
        )
        cosine = sizes.overlap / (sizes.rms * sizes.distance or 1.0)
        count, mean = self._cosines.get(points, (0, 0.0))
        self._cosines[points] = count + 1, mean + (cosine - mean) / min(count + 1, _MEMORY)
        work = sizes.rms * abs(self._cosines[points][1])
        relative = control.capped(turn * max(sizes.rms / whole, work / damping), _WHOLE, step)
        return max(turn * sizes.error / stepper.tol, relative, 1e-30), (damping - noise) / (
            turn * slack
        )

    def _growth(self, excess: float, points: int) -> float:
        return float(0.85 ** (4 / (points + 1)) * excess ** (-1 / (points + 1)))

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
            sample, taken = self.slow.sample(stepper.m, end), end - self.t
            field = sample.remainder + equation.constant
            excess, accuracy = self._excess(field, sample, self._points)
            own = max(sample.error * _OWN_WEIGHT / stepper.tol, 1e-30)
            growth = self._growth(excess, self._points)
            if max(excess, own) <= 1:
                break
            self.rejected += 1
            self._step = taken * max(min(growth, self._growth(own, 3)), 0.1)
            stepper.restore(saved)
            if self._step < max(1e-21, 1e-14 * abs(self.t)):
                raise ConvergenceError(
                    f"the slow terms' step has shrunk to {self._step:.1g} s at t = {self.t:.6g} s; "
                    f"check their parameters' units, or raise tol = {stepper.tol:.3g}"
                )
        if (used := self._points) < _FEWEST:
            self._points += 1
        else:  # The orders on either side are tried in turn.
            other = used + (1 if self.accepted % 2 else -1)
            if _FEWEST <= other <= min(_MOST, len(self._times)):
                rival = self._growth(self._excess(field, sample, other)[0], other)
                # A higher order is less stable, so near that limit it must promise more.
                if rival > growth * (1.05 + 0.5 * taken / self.longest if other > used else 1.0):
                    self._points, growth = other, rival
        best = taken * min(growth, self._growth(own, 3))
        if used >= _FEWEST and best > self._step:  # The error swings with the precession's phase.
            best = self._step * (best / self._step) ** 0.3
        most = 5 if used < _FEWEST else 2 if self._points == _FEWEST else 1.3
        self._step = min(best, max(most * taken, self._step))
        self.accepted += 1
        self._keep(end, sample)
        stepper.refresh()
        self._arrive()
        self.slow.refine(accuracy)
        return segments
