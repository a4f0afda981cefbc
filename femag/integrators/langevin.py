"""Langevin dynamics, with noise that is constant over each step of a fixed grid in time.

An equation with such noise tends to the Stratonovich one (Wong and Zakai), provided that each
step is solved as an ordinary equation of its own. Adaptive and multistep schemes do not do that.
"""

import math
from dataclasses import replace

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.step_control import StepController
from femag.model.effective_field import EffectiveField

#: The schemes that are right for noise, with the deterministic ones that take their steps.
METHODS = {"stochastic-rk4": "rk4", "midpoint": "midpoint"}
#: By default, a step turns the fastest mode, and the noise turns a node, by these angles at most.
_PHASE, _KICK = 0.4, 0.1


class Langevin(SingleRate):
    """Steps from k dt to (k + 1) dt, so that the noise is the same wherever a run starts."""

    def __init__(self, field: EffectiveField, rtol: float) -> None:
        super().__init__(field, rtol)
        self._noise = np.zeros(self._constant.shape)

    def _background(self, m: Array, t: float) -> Array:
        return super()._background(m, t) + self._noise

    def default_step(self, m: Array, t: float) -> float:
        """Return a step that resolves the motion and the noise: 1, 2 or 5 times a power of ten."""
        llg, field = self.llg, self._field
        frequency = llg.frequency(m, t) + llg.speed * field.stiffness(m, t, slow_only=False)
        strengths = sum(noise.strength(t, llg.alpha, llg.gamma) for noise in field.noises)
        diffusion = largest(llg.comm, (2 * strengths * llg.mobility**2).max(initial=0))
        step = min(_PHASE / max(frequency, 1.0), _KICK**2 / max(diffusion, 1.0), 1e-12)
        power = math.floor(math.log10(step) + 1e-9)
        steps = (float(f"{digit}e{power}") for digit in (1, 2, 5))
        return max(dt for dt in steps if dt <= step * (1 + 1e-8))

    def start(self, control: StepController, m: Array, t: float, at_rest: bool) -> Point:
        """Return the first point."""
        self._noise = np.zeros(m.shape)
        return super().start(control, m, t, at_rest)

    def advance(
        self, control: StepController, start: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        """Draw the noise, and take one step."""
        llg, dt = self.llg, control.dt
        assert dt is not None
        k = math.floor(start.t / dt + 1e-6)
        self._noise = np.zeros(start.m.shape)
        for noise in self._field.noises:
            strength = noise.strength((k + 0.5) * dt, llg.alpha, llg.gamma)
            self._noise += np.sqrt(strength / dt)[:, None] * noise.draw(k)
        end = limit if limit < (k + 1 + 1e-6) * dt else (k + 1) * dt
        return super().advance(control, replace(start, rate=None), end, wanted)
