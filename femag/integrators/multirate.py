"""Multirate stepping: the slow fields are evaluated on a longer step, and extrapolated between.

This is an Adams-Bashforth method of variable step and order for the slow fields alone. What the
extrapolation misses at the end of a step gives the error, for this order and the two beside it.
"""

import math
from dataclasses import replace

import numpy as np

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.integrators.dense_output import DenseOutput
from femag.integrators.error_norms import STARTING_ALLOWANCE, TERAHERTZ_STEP, Bound, ErrorNorms
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.slow_history import SlowHistory
from femag.integrators.step_control import StepController, end_of_step
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField, SlowSample, SlowValues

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
#: The least relative residual that the terms' own solvers are asked for.
_FINEST = 1e-13


def _growth(excess: float, points: int) -> float:
    """Return the factor on a step whose error is `excess` times its bound."""
    return float(0.85 ** (4 / (points + 1)) * excess ** (-1 / (points + 1)))


class Multirate(SingleRate):
    """Slow steps, within which the scheme takes its own with the extrapolated field."""

    def __init__(self, field: EffectiveField, rtol: float, tol: float) -> None:
        super().__init__(field, rtol)
        self._tol, self._coarsest = tol, rtol
        self._norms = ErrorNorms(self.llg, min(tol, 5e-4), 4)
        self.accepted = self.rejected = 0
        self._extrapolated: tuple[float, Array] | None = None

    def _background(self, m: Array, t: float) -> Array:
        if self._extrapolated is None or self._extrapolated[0] != t:
            self._extrapolated = t, self._history.background(t, self._points)
        return self._extrapolated[1]

    def _aim(self, accuracy: float) -> None:
        """Ask the terms' solvers for a field that is well within `accuracy`, in A/m."""
        relative = 0.01 * accuracy / self._field.magnet.largest_Ms
        self._rtol = min(max(relative, _FINEST), self._coarsest)

    def _keep(self, t: float, sample: SlowSample) -> None:
        self._history.append(t, sample)
        self._extrapolated = None

    def start(self, control: StepController, m: Array, t: float, at_rest: bool) -> Point:
        """Return the first point, with a constant in place of the polynomial."""
        self._aim(0.0)
        sample = self._field.sample_slow(m, t, self._rtol)
        # Interpolation for the output takes one sample more than extrapolation does.
        self._history, self._points = SlowHistory(self._field, _MOST + 1), 1
        #: For each order: a count, and the recent mean cosine between its miss and the motion.
        self._cosines: dict[int, tuple[int, float]] = {}
        self._keep(t, sample)
        point = control.start(m, t, at_rest)
        frequency = self.llg.speed * self._field.stiffness(m, t, slow_only=True)
        self.longest = _STABLE / frequency if frequency else math.inf
        self._step = min(1e-3 / max(frequency, 1.0), 2e-15)
        return point

    def slow_values(self, t: float) -> SlowValues:
        """Return the slow terms' values at a time in the last step."""
        return self._history.values(t, self._points + 1)

    def advance(
        self, control: StepController, start: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        """Take one slow step. If its error is too large, all its substeps are taken again."""
        while True:
            point, dense = self._substeps(control, start, limit, wanted)
            self._extrapolated = None
            sample, taken = self._field.sample_slow(point.m, point.t, self._rtol), point.t - start.t
            excess, accuracy = self._excess(start, point, sample, self._points)
            own = max(sample.step_error * _OWN_WEIGHT / self._tol, 1e-30)
            growth = _growth(excess, self._points)
            if max(excess, own) <= 1:
                break
            self.rejected += 1
            self._step = taken * max(min(growth, _growth(own, 3)), 0.1)
            if self._step < max(1e-21, 1e-14 * abs(start.t)):
                raise ConvergenceError(
                    f"the slow terms' step has shrunk to {self._step:.1g} s at t = {start.t:.6g} "
                    f"s; check their parameters' units, or raise tol = {self._tol:.3g}"
                )
        if (used := self._points) < _FEWEST:
            self._points += 1
        else:  # The orders on either side are tried in turn.
            other = used + (1 if self.accepted % 2 else -1)
            if _FEWEST <= other <= min(_MOST, len(self._history.times)):
                rival = _growth(self._excess(start, point, sample, other)[0], other)
                # A higher order is less stable, so near that limit it must promise more.
                if rival > growth * (1.05 + 0.5 * taken / self.longest if other > used else 1.0):
                    self._points, growth = other, rival
        self._propose(taken, min(growth, _growth(own, 3)), starting=used < _FEWEST)
        self.accepted += 1
        self._keep(point.t, sample)
        self._field.commit(point.m, point.t)
        self._aim(accuracy)
        return replace(point, rate=None), dense  # That rate had the extrapolated field.

    def _substeps(
        self, control: StepController, point: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        size, substep = min(self._step, self.longest), control.dt or min(control.stable, point.step)
        if size > (1 if control.dt else 3) * substep:
            size = math.floor(size / substep) * substep  # No substep is then wasted.
        end, dense = end_of_step(point.t, size, limit), []
        while (before := point.t) < end:
            point, step = control.advance(point, end)
            if wanted(before, point.t):
                dense.append(step.dense_output())
        return point, dense

    def _propose(self, taken: float, growth: float, starting: bool) -> None:
        """Set the next slow step. It grows gently, since the error swings with the precession."""
        best = taken * growth
        if not starting and best > self._step:
            best = self._step * (best / self._step) ** 0.3
        most = 5 if starting else 2 if self._points == _FEWEST else 1.3
        self._step = min(best, max(most * taken, self._step))

    def _excess(
        self, start: Point, end: Point, sample: SlowSample, points: int
    ) -> tuple[float, float]:
        """Return a step's error over its bound, had it used so many `points`, and the error in
        the field, in A/m, that the bound allows.
        """
        norms, taken = self._norms, end.t - start.t
        missed = self._history.remainder(end.t, points)
        missed = vectors.tangential(end.m, np.subtract(sample.remainder, missed, out=missed))
        angle = _MEANS[points] * taken * self.llg.speed  # By this much a missed A/m has turned m.
        # Across m, the missed field does work on the motion as the damping field does.
        sizes = norms.sizes(missed, end.m - start.m)
        allowance = STARTING_ALLOWANCE if len(self._history.times) < _FEWEST else 1.0
        noise = angle * 2**points * sample.solver_error
        whole, damping = (allowance * norms.allowed(b, sizes) + noise for b in (_WHOLE, _DAMPING))
        cosine = sizes.overlap / (sizes.rms * sizes.distance or 1.0)
        count, mean = self._cosines.get(points, (0, 0.0))
        self._cosines[points] = count + 1, mean + (cosine - mean) / min(count + 1, _MEMORY)
        work = sizes.rms * abs(self._cosines[points][1])
        relative = norms.capped(angle * max(sizes.rms / whole, work / damping), _WHOLE, taken)
        excess = max(angle * sizes.error / self._tol, relative, 1e-30)
        return excess, (damping - noise) / (
            angle * allowance
        ) if angle else 0.0  # All may be fixed.
