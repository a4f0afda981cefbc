"""Langevin dynamics, with noise that is constant over each step of a fixed grid in time.

An equation with such noise tends to the Stratonovich one (Wong and Zakai), provided that each
step is solved as an ordinary equation of its own. Adaptive and multistep schemes do not do that.
"""

import math
from functools import partial

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.equations import noise_step
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.step_control import StepController
from femag.integrators.strides import SampledTerms
from femag.model.effective_field import EffectiveField

#: The schemes that are right for noise, with the deterministic ones that take their steps.
METHODS = {"stochastic-rk4": "rk4", "midpoint": "midpoint"}
#: A step that is too long shows in every step, so only one in this many estimates its error.
_CHECK_EVERY = 8


class Langevin(SingleRate):
    """Steps from k dt to (k + 1) dt, so that the noise is the same wherever a run starts.

    Unless it is `plain`, the slow terms are sampled once in some steps, and not at every stage.
    """

    def __init__(self, field: EffectiveField, rtol: float, plain: bool) -> None:
        super().__init__(field, rtol)
        #: The constant field without noise. `_constant` has the present step's too.
        self._quiet = self._constant
        #: The energies, and then spin transport with all that depends on it.
        self._groups: list[SampledTerms] = []
        for costly in () if plain else (False, True):
            if labels := [k for k, p in field.slow.items() if costly == bool(p.heavy or p.sources)]:
                self._groups.append(SampledTerms(field, labels, self.llg, rtol))
        self._started = False
        #: The number of the longest step for which the default one was chosen, if that may vary.
        self._span: int | None = None

    def _background(self, m: Array, t: float) -> Array:
        if not self._started:
            return super()._background(m, t)
        field = self._constant
        for group in self._groups:
            field = group.added_to(field, m, t)
        return field

    def _frequency(self, m: Array, t: float) -> float:
        slow = self._field.stiffness(m, t, slow_only=False)
        return self.llg.frequency(m, t) + self.llg.speed * slow

    def default_step(self, m: Array, t: float, watched: bool) -> float:
        """Return the step at a time. If T or a field varies, later steps follow it from now on."""
        self._choose = partial(noise_step.default_step, self._field, self.llg, m, watched=watched)
        if self._field.signals() or self._field.is_live:
            self._span = math.floor(t / noise_step.LONGEST + 1e-6)
            t = (self._span + 0.5) * noise_step.LONGEST
        return self._choose(t)

    def _follows(self, control: StepController, t: float) -> bool:
        """Choose the default step anew in each longest one. Tells whether it has changed."""
        span = math.floor(t / noise_step.LONGEST + 1e-6)
        if self._span is None or span == self._span:
            return False
        self._span, before = span, control.dt
        constant, self._constant = self._constant, self._quiet
        started, self._started = self._started, False
        control.dt = self._choose((span + 0.5) * noise_step.LONGEST)
        self._constant, self._started = constant, started
        return control.dt != before

    def start(self, control: StepController, m: Array, t: float, at_rest: bool) -> Point:
        """Return the first point."""
        self._constant, self._started = self._quiet, False
        self._follows(control, t)
        for part in self._field.slow.values():  # No error control would catch a kink.
            part.forget_past()
        if self._groups:
            assert control.dt is not None
            frequency = self._frequency(m, t)
            for group in self._groups:
                group.start(m, t, control.dt, frequency)
            self._started = True
        return super().start(control, m, t, at_rest)

    def _with_noise(self, m: Array, t: float, dt: float, number: int) -> Array:
        """Return the constant field with the noise of a step, which has that `number`."""
        field, llg, noises = self._quiet, self.llg, self._field.noises
        pumps = {part: d for part in self._field.contributions if (d := part.damping) is not None}
        if not pumps:
            for noise in noises:
                strength = noise.strength(t, llg.alpha, llg.gamma)
                field = _add_noise(field, strength, dt, noise.draw(number))
            return field
        # Terms with a damping of their own share the noise of Gilbert's.
        gilbert = llg.alpha / llg.gamma - sum(pumps.values()) / self._field.magnet.moments
        for i, part in enumerate(pumps):
            normals = [noises[0].draw(number + ((3 * i + k) << 59)) for k in range(3)]
            field = field + part.thermal_field(m, t, dt, gilbert.clip(0) / len(pumps), normals)
        return field

    def advance(
        self, control: StepController, start: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        """Take steps, each with its own noise, until the costliest terms have been sampled."""
        if self._follows(control, start.t):
            start = self.start(control, start.m, start.t, at_rest=False)
        if self._span is not None and limit > (self._span + 1 + 1e-6) * noise_step.LONGEST:
            limit = (self._span + 1) * noise_step.LONGEST
        point, dense, dt = start, [], control.dt
        assert dt is not None
        first = _first_draw(dt)
        while True:
            k, before = math.floor(point.t / dt + 1e-6), point.t
            self._constant = self._with_noise(point.m, (k + 0.5) * dt, dt, first + k)
            end = limit if limit < (k + 1 + 1e-6) * dt else (k + 1) * dt
            point = Point(point.t, point.m, point.step, None, point.past)
            if (shown := wanted(before, end)) or k % _CHECK_EVERY == 0 or end == limit:
                point, step = control.advance(point, end)
                dense += [step.dense_output()] if shown else []
            else:
                point = control.advance_unchecked(point, end)
            if not self._groups:
                self._field.commit(point.m, point.t)
                return point, dense
            if [group.arrive(point.m, point.t, end == limit) for group in self._groups][-1]:
                return point, dense


def _first_draw(dt: float) -> int:
    """Return the number of the draw for the step from t = 0.

    Each dt has 2⁴⁰ numbers of its own. A longer step starts at a lower count t / dt, and would
    otherwise repeat the noise that a run has felt just before.
    """
    return round(1e4 * math.log(dt)) << 40


@kernel
def _add_noise(field: Array, strength: Array, dt: float, normal: Array) -> Array:
    """Return the field with the noise of one step, in the array of the `normal` numbers."""
    for i in range(len(field)):
        size = np.sqrt(strength[i] / dt)
        for k in range(3):
            normal[i, k] = field[i, k] + size * normal[i, k]
    return normal
