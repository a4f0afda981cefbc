"""Langevin dynamics, with noise that is constant over each step of a fixed grid in time.

An equation with such noise tends to the Stratonovich one (Wong and Zakai), provided that each
step is solved as an ordinary equation of its own. Adaptive and multistep schemes do not do that.
"""

import math

from femag.core.types import Array
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.step_control import StepController, end_of_step
from femag.integrators.strides import SampledTerms

#: The schemes that are right for noise, with the deterministic ones that take their steps.
METHODS = {"stochastic-rk4": "rk4", "midpoint": "midpoint"}
#: A step that is too long shows in every step, so only one in this many estimates its error.
_CHECK_EVERY = 8
#: No default step is longer, in s. All others divide it, so the step can change at its multiples.
_LONGEST = 1e-12
#: A stiff equation, such as that of heat, takes so many steps while a parabola follows its drives.
_STIFF_STEPS_IN_A_STRETCH = 20


class Langevin(SingleRate):
    """Steps from k dt to (k + 1) dt, so that the noise is the same wherever a run starts.

    Unless it is `plain`, the slow terms are sampled once in some steps, and not at every stage.
    """

    def __init__(self, equations: Coupled, rtol: float, plain: bool) -> None:
        super().__init__(equations, rtol)
        groups = [] if plain else self._forces.by_cost()
        self._groups = [SampledTerms(equations, own, rtol, own is groups[-1]) for own in groups]
        self._started = False
        self._limit = math.nan
        #: A step is cut into pieces no longer than this, which all have its noise.
        self._substep = math.inf
        #: The number of the longest step for which the default one was chosen, if that may vary.
        self._span: int | None = None

    def background(self, x: Array, t: float) -> Array:
        """Return the step's noise, with each group's line."""
        if not self._started:
            return SingleRate.background(self, x, t)
        force = self._forces.constant
        for group in self._groups:
            force = group.added_to(force, x, t)
        return force

    def is_known_ahead(self) -> bool:
        """Tell whether all groups have their lines."""
        has_lines = self._started and all(group.stride for group in self._groups)
        return has_lines or super().is_known_ahead()

    def _hold_noise(self, y: Array, t: float, dt: float, number: int | None) -> None:
        with self.equations.at(y, t) as pairs:
            for equation, x in pairs:
                equation.hold_noise(x, t, dt, number)

    def default_step(self, y: Array, t: float, watched: bool) -> float:
        """Return the step at a time. If an equation varies, later steps follow it from now on."""
        self._first_y = y
        self._watched = watched
        if any(equation.varies for equation in self.equations.each):
            self._span = math.floor(t / _LONGEST + 1e-6)
            t = (self._span + 0.5) * _LONGEST
        return self._round_step(t)

    def _round_step(self, t: float) -> float:
        """Return 1, 2 or 5 times a power of ten."""
        with self.equations.at(self._first_y, t) as pairs:
            steps = [each.longest_noisy_step(x, t, self._watched) for each, x in pairs]
        step = min(_LONGEST, *steps)
        power = math.floor(math.log10(step) + 1e-9)
        choices = (float(f"{digit}e{power}") for digit in (1, 2, 5))
        return max(dt for dt in choices if dt <= step * (1 + 1e-8))

    def _follows(self, control: StepController, y: Array, t: float) -> bool:
        """Choose the default step anew in each longest one. Tells whether it has changed."""
        span = math.floor(t / _LONGEST + 1e-6)
        if self._span is None or span == self._span:
            return False
        self._span = span
        before = control.dt
        started = self._started
        self._hold_noise(y, t, 0.0, None)
        self._started = False
        control.dt = self._round_step((span + 0.5) * _LONGEST)
        self._started = started
        return control.dt != before

    def start(self, control: StepController, y: Array, t: float, at_rest: bool) -> Point:
        """Return the first point."""
        self._hold_noise(y, t, 0.0, None)
        self._started = False
        self._follows(control, y, t)
        if self._groups:
            assert control.dt is not None
            with self.equations.at(y, t) as pairs:
                x = pairs[0][1]
                frequency, alpha = self.equations.first.fastest_mode(x, t)
                for group in self._groups:
                    group.start(x, t, control.dt, frequency, alpha)
            self._started = True
        return super().start(control, y, t, at_rest)

    def advance(
        self, control: StepController, start: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        """Take steps, each with its own noise, until the costliest terms have been sampled."""
        if self._follows(control, start.y, start.t):
            start = self.start(control, start.y, start.t, at_rest=False)
        if limit != self._limit:
            self._limit = limit
            if self._forces.is_driven and self.equations.has_stiff:
                self._substep = (limit - start.t) / _STIFF_STEPS_IN_A_STRETCH
            for group in self._groups:
                group.resolve(limit - start.t)
        if self._span is not None and limit > (self._span + 1 + 1e-6) * _LONGEST:
            limit = (self._span + 1) * _LONGEST
        point = start
        dense = []
        dt = control.dt
        assert dt is not None
        first = _first_draw(dt)
        while True:
            k = math.floor(point.t / dt + 1e-6)
            self._hold_noise(point.y, (k + 0.5) * dt, dt, first + k)
            end = limit if limit < (k + 1 + 1e-6) * dt else (k + 1) * dt
            if end - point.t > self._substep:
                end = end_of_step(point.t, self._substep, end)
            point = Point(point.t, point.y, point.step, None, point.past)
            shown = wanted(point.t, end)
            if shown or k % _CHECK_EVERY == 0 or end == limit:
                point, step = control.advance(point, end)
                dense += [step.dense_output()] if shown else []
            else:
                point = control.advance_unchecked(point, end)
            if not self._groups:
                self.equations.accept(point.y, point.t)
                return point, dense
            is_early = end == limit or self._substep < dt
            if [group.arrive(point.y, point.t, is_early) for group in self._groups][-1]:
                return point, dense


def _first_draw(dt: float) -> int:
    """Return the number of the draw for the step from t = 0.

    Each dt has 2⁴⁰ numbers of its own. A longer step starts at a lower count t / dt, and would
    otherwise repeat the noise that a run has felt just before.
    """
    return round(1e4 * math.log(dt)) << 40
