"""Multirate stepping: the slow forces are evaluated on a longer step, and extrapolated between.

This is an Adams-Bashforth method of variable step and order for the slow forces alone. What the
extrapolation misses at the end of a step gives the error, for this order and the two beside it.
"""

import math
from dataclasses import replace

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.slow_history import SlowHistory
from femag.integrators.step_control import StepController, end_of_step
from femag.integrators.tolerance import (
    DEFAULT_TOL,
    STARTING_ALLOWANCE,
    TERAHERTZ_STEP,
    Bound,
    Tolerance,
)
from femag.model.slow_forces import SlowSample, SlowValues

#: The slow forces are extrapolated through this many past values, at least and at most.
_FEWEST = 3
_MOST = 6
#: The mean of the missed force over a step, over its value at the end, by the number of values.
_MEANS = (1.0, 0.5, 0.42, 0.38, 0.35, 0.33, 0.32)
#: The whole error, and its part along the motion, which is the false damping.
_WHOLE = Bound(share=0.025, least=1e-4, most=2e-3, floor=2e-13, shortest=TERAHERTZ_STEP, rise=3)
_DAMPING = Bound(share=0.007, least=1e-4, most=5e-4, floor=2e-13)
#: That part swings with the phase of the precession, so it is averaged over this many steps.
_MEMORY = 20
#: The slow step times the slow forces' own frequency stays below this, for stability.
_STABLE = 0.5
#: A stiff equation forgets its errors, so they count only this much.
_STIFF_WEIGHT = 0.05
#: The least relative residual that the terms' own solvers are asked for.
_FINEST = 1e-13
#: With more rows, the past samples' differences have 32 bits. At the default `tol`, their rounding
#: is at most a twentieth of the error that `_WHOLE` allows without any damping.
_LARGE = 400_000


def _growth(excess: float, points: int) -> float:
    """Return the factor on a step whose error is `excess` times its bound."""
    return float(0.85 ** (4 / (points + 1)) * excess ** (-1 / (points + 1)))


class Multirate(SingleRate):
    """Slow steps, within which the scheme takes its own with the extrapolated force."""

    def __init__(self, equations: Coupled, rtol: float, tol: float) -> None:
        super().__init__(equations, rtol)
        self._tol = tol
        self._coarsest = rtol
        self._tolerance = Tolerance(min(tol, 5e-4), 4)
        is_large = len(equations.shares) > _LARGE and equations.vectors.HAS_SINGLES
        self._has_singles = is_large and tol >= DEFAULT_TOL
        self.accepted = self.rejected = 0
        self._extrapolated: tuple[float, Array] | None = None

    def background(self, x: Array, t: float) -> Array:
        """Return the polynomial through the last samples."""
        if self._extrapolated is None or self._extrapolated[0] != t:
            self._extrapolated = None  # It would add to the peak of memory.
            self._extrapolated = t, self._history.background(t, self._points)
        return self._extrapolated[1]

    def is_known_ahead(self) -> bool:
        """Tell that the polynomial does not depend on x."""
        return True

    def _aim(self, accuracy: float) -> None:
        """Ask the terms' solvers for a force that is well within `accuracy`."""
        relative = 0.01 * accuracy / self._forces.size
        self._rtol = min(max(relative, _FINEST), self._coarsest)

    def _keep(self, t: float, sample: SlowSample) -> None:
        self._history.append(t, sample)
        self._extrapolated = None

    def _sample(self, y: Array, t: float) -> SlowSample:
        with self.equations.at(y, t) as pairs:
            return self.equations.sample(self._forces, pairs[0][1], t, self._rtol, columns=True)

    def start(self, control: StepController, y: Array, t: float, at_rest: bool) -> Point:
        """Return the first point, with a constant in place of the polynomial."""
        self._aim(0.0)
        sample = self._sample(y, t)
        # Interpolation for the output takes one sample more than extrapolation does.
        self._history = SlowHistory(self.equations, _MOST + 1, self._has_singles)
        self._points = 1
        #: For each order: a count, and the recent mean cosine between its miss and the motion.
        self._cosines: dict[int, tuple[int, float]] = {}
        self._keep(t, sample)
        point = control.start(y, t, at_rest)
        frequency = self._forces.speed * sum(self._forces.stiffnesses(sample.x, t))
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
            sample = self._sample(point.y, point.t)
            taken = point.t - start.t
            excess, accuracy = self._excess(start, point, sample, self._points)
            stiff_error = self.equations.stiff_error(point.y, point.t)
            own = max(stiff_error * _STIFF_WEIGHT / self._tol, 1e-30)
            growth = _growth(excess, self._points)
            if max(excess, own) <= 1:
                break
            self.rejected += 1
            del point, dense, sample  # They would add to the peak of memory.
            self._step = taken * max(min(growth, _growth(own, 3)), 0.1)
            if self._step < max(1e-21, 1e-14 * abs(start.t)):
                raise ConvergenceError(
                    f"the slow terms' step has shrunk to {self._step:.1g} s at t = {start.t:.6g} "
                    f"s; check their parameters' units, or raise tol = {self._tol:.3g}"
                )
        used = self._points
        if used < _FEWEST:
            self._points += 1
        else:  # The orders on either side are tried in turn.
            other = used + (1 if self.accepted % 2 else -1)
            if _FEWEST <= other <= min(_MOST, len(self._history.times)):
                rival = _growth(self._excess(start, point, sample, other)[0], other)
                # A higher order is less stable, so near that limit it must promise more.
                if rival > growth * (1.05 + 0.5 * taken / self.longest if other > used else 1.0):
                    self._points = other
                    growth = rival
        self._propose(taken, min(growth, _growth(own, 3)), starting=used < _FEWEST)
        self.accepted += 1
        self._keep(point.t, sample)
        self.equations.accept(point.y, point.t)
        self._aim(accuracy)
        return replace(point, rate=None), dense  # That rate had the extrapolated force.

    def _substeps(
        self, control: StepController, point: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        size = min(self._step, self.longest)
        substep = control.dt or min(control.stable, point.step)
        if size > (1 if control.dt else 3) * substep:
            size = math.floor(size / substep) * substep  # No substep is then wasted.
        end = end_of_step(point.t, size, limit)
        dense = []
        while (before := point.t) < end:
            point, step = control.advance(point, end)
            if wanted(before, point.t):
                dense.append(step.dense_output())
            del step  # Its arrays would add to the next step's peak of memory.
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
        the force that the bound allows.
        """
        tolerance = self._tolerance
        equation = self.equations.first
        rows = self.equations.rows[0]
        taken = end.t - start.t
        missed = self._history.missed(sample, end.t, points)
        missed = equation.variable.tangent(sample.x, missed, equation.vectors)
        # By this much a unit of missed force has moved the variable.
        angle = _MEANS[points] * taken * self._forces.speed
        # The missed force does work on the motion as a damping does.
        sizes = equation.error_sizes(missed, self.equations.part(end.y - start.y, rows))
        allowance = STARTING_ALLOWANCE if len(self._history.times) < _FEWEST else 1.0
        noise = angle * 2**points * sample.solver_error
        whole, damping = (
            allowance * tolerance.allowed(b, sizes) + noise for b in (_WHOLE, _DAMPING)
        )
        cosine = sizes.overlap / (sizes.rms * sizes.distance or 1.0)
        count, mean = self._cosines.get(points, (0, 0.0))
        self._cosines[points] = count + 1, mean + (cosine - mean) / min(count + 1, _MEMORY)
        work = sizes.rms * abs(self._cosines[points][1])
        relative = tolerance.capped(angle * max(sizes.rms / whole, work / damping), _WHOLE, taken)
        excess = max(angle * sizes.error / self._tol, relative, 1e-30)
        if not angle:  # All unknowns are held fixed.
            return excess, 0.0
        return excess, (damping - noise) / (angle * allowance)
