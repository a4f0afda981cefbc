"""Langevin dynamics, with noise that is constant over each step of a fixed grid in time.

An equation with such noise tends to the Stratonovich one (Wong and Zakai), provided that each
step is solved as an ordinary equation of its own. Adaptive and multistep schemes do not do that.
"""

import math
from collections.abc import Callable

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.fem.contribution import Noise
from femag.integrators.equation import Equation
from femag.integrators.march import March, Slow
from femag.integrators.stepper import Segment, Stepper

#: The schemes that are right for noise, with the deterministic ones that take their steps.
METHODS = {"stochastic-rk4": "rk4", "midpoint": "midpoint"}
#: By default, a step turns the fastest mode, and the noise turns a node, by these angles at most.
_PHASE, _KICK = 0.4, 0.1


def default_step(equation: Equation, noises: list[Noise], frequency: float, t: float) -> float:
    """Return a step for the highest angular `frequency`: 1, 2 or 5 times a power of ten."""
    strengths = sum(noise.strength(t, equation.alpha, equation.gamma) for noise in noises)
    diffusion = largest(equation.comm, (2 * strengths * equation.mobility**2).max(initial=0))
    step = min(_PHASE / max(frequency, 1.0), _KICK**2 / max(diffusion, 1.0), 1e-12)
    power = math.floor(math.log10(step) + 1e-9)
    return max(dt for digit in (1, 2, 5) if (dt := float(f"{digit}e{power}")) <= step * (1 + 1e-8))


class Noisy(March):
    """Steps from k dt to (k + 1) dt, so that the noise is the same wherever a run starts."""

    def __init__(self, stepper: Stepper, slow: Slow | None, noises: list[Noise]) -> None:
        super().__init__(stepper, slow)
        equation, rest = stepper.equation, stepper.equation.rest
        self._noises, self._field = noises, np.zeros(equation.constant.shape)
        equation.rest = lambda m, t: rest(m, t) + self._field

    def restart(self, m: Array, t: float) -> None:
        """Start from a state."""
        self._field = np.zeros(m.shape)
        super().restart(m, t)

    def advance(self, limit: float, wanted: Callable[[float, float], bool]) -> list[Segment]:
        """Draw the noise, and take one step."""
        equation, dt = self.stepper.equation, self.stepper.dt
        assert dt is not None
        k = math.floor(self.t / dt + 1e-6)
        self._field = np.zeros(self.m.shape)
        for noise in self._noises:
            strength = noise.strength((k + 0.5) * dt, equation.alpha, equation.gamma)
            self._field += np.sqrt(strength / dt)[:, None] * noise.draw(k)
        self.stepper.refresh()
        return super().advance(limit if limit < (k + 1 + 1e-6) * dt else (k + 1) * dt, wanted)
