"""Langevin dynamics, with noise that is constant over each step of a fixed grid in time.

An equation with such noise tends to the Stratonovich one (Wong and Zakai), provided that each
step is solved as an ordinary equation of its own. Adaptive and multistep schemes do not do that.
"""

import math

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import largest
from femag.core.types import Array
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.step_control import StepController
from femag.integrators.strides import SampledTerms
from femag.model.effective_field import EffectiveField

#: The schemes that are right for noise, with the deterministic ones that take their steps.
METHODS = {"stochastic-rk4": "rk4", "midpoint": "midpoint"}
#: By default, a step turns the fastest mode, and the noise turns a node, by these angles at most.
_PHASE, _KICK = 0.4, 0.1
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

    def default_step(self, m: Array, t: float) -> float:
        """Return a step that resolves the motion and the noise: 1, 2 or 5 times a power of ten."""
        llg, field, frequency = self.llg, self._field, self._frequency(m, t)
        strengths = sum(noise.strength(t, llg.alpha, llg.gamma) for noise in field.noises)
        diffusion = largest(llg.comm, (2 * strengths * llg.mobility**2).max(initial=0))
        step = min(_PHASE / max(frequency, 1.0), _KICK**2 / max(diffusion, 1.0), 1e-12)
        power = math.floor(math.log10(step) + 1e-9)
        steps = (float(f"{digit}e{power}") for digit in (1, 2, 5))
        return max(dt for dt in steps if dt <= step * (1 + 1e-8))

    def start(self, control: StepController, m: Array, t: float, at_rest: bool) -> Point:
        """Return the first point."""
        self._constant, self._started = self._quiet, False
        for part in self._field.slow.values():  # No error control would catch a kink.
            part.forget_past()
        if self._groups:
            assert control.dt is not None
            frequency = self._frequency(m, t)
            for group in self._groups:
                group.start(m, t, control.dt, frequency)
            self._started = True
        return super().start(control, m, t, at_rest)

    def advance(
        self, control: StepController, start: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        """Take steps, each with its own noise, until the costliest terms have been sampled."""
        point, dense, llg, dt = start, [], self.llg, control.dt
        assert dt is not None
        first = _first_draw(dt)
        while True:
            k, before, self._constant = math.floor(point.t / dt + 1e-6), point.t, self._quiet
            for noise in self._field.noises:
                strength = noise.strength((k + 0.5) * dt, llg.alpha, llg.gamma)
                self._constant = _add_noise(self._constant, strength, dt, noise.draw(first + k))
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
