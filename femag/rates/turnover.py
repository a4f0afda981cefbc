"""The turnover to low damping, by Mel'nikov and Meshkov (J. Chem. Phys. 85, 1018).

A magnet that loses less than kT on its way round the well crosses the saddle many times, and the
well cannot replace those that leave. Langer's rate is then too high.
"""

import numpy as np
from scipy.integrate import quad

from femag.core import log
from femag.core.constants import MU0
from femag.core.parallel import total
from femag.core.types import Array
from femag.equations.llg import LLG
from femag.integrators.coupled import Coupled
from femag.integrators.integrator import Integrator
from femag.integrators.methods import Request
from femag.model.effective_field import EffectiveField
from femag.model.state import State

#: With a loss of so many kT, the factor is within 1 % of one.
ENOUGH = 12.0
#: An orbit is back at a saddle where its speed has a minimum below this share of its highest.
_SLOW = 0.3
#: An orbit is followed for at most so many steps, and so many steps of a node.
_MOST_STEPS = 3000
_MOST_WORK = 3e6


def _depopulation(loss: float) -> float:
    """Return Mel'nikov's A for a loss in kT."""
    if loss > 10 * ENOUGH:
        return 1.0
    integral = quad(lambda x: np.log(-np.expm1(-loss / (4 * np.cos(x) ** 2))), 0, np.pi / 2)[0]
    return float(np.exp(2 / np.pi * integral))


def factor(first: float, second: float) -> float:
    """Return that on Langer's rate, for the losses in the wells on the two sides, in kT."""
    return _depopulation(first) * _depopulation(second) / _depopulation(first + second)


def loss_of_one_spin(barrier: float, alpha: float, ratio: float) -> float:
    """Return about that of a spin whose saddle has that `ratio` of its two curvatures.

    The factor is 8 for the half orbit between two saddles, and up to 16 for a whole one.
    """
    return float(12 * alpha * barrier * np.sqrt(ratio))


class _Undamped(LLG):
    """The motion without damping, in the fields of one time."""

    def __init__(self, field: EffectiveField) -> None:
        self._t = field.magnet.t
        super().__init__(field)
        sample = self.forces.sample
        vars(self.forces)["sample"] = lambda x, _, *rest: sample(x, self._t, *rest)

    def _set_rates(self, t: float) -> None:
        super()._set_rates(self._t)
        self.alpha = np.zeros(self.alpha.shape)
        self.mobility = self._precession = self.free_gamma

    def _beyond_matrix(self, m: Array, t: float) -> Array:
        return self._field.plus_fast(self._background(m, t), m, self._t)


def loss_on_orbit(field: EffectiveField, m: Array, most: float, longest: float) -> float | None:
    """Return the energy that damping takes while m goes from beside a saddle to the next one.

    It is infinite if that is over `most`, in J, as where the orbit has lost itself in spin waves.
    An orbit also ends where it closes, and after the `longest` time. It gives `None` if it would
    take too many steps.
    """
    magnet = field.magnet
    steps = min(_MOST_STEPS, int(_MOST_WORK / magnet.domain.global_size))
    if steps < _MOST_STEPS / 10:
        return None
    alpha, gamma = magnet.rates(magnet.t)
    frictions = MU0 * field.moments * alpha / gamma
    with log.quiet():
        integrator = Integrator(
            Coupled([_Undamped(field)], magnet), Request(None, 1e-3, None, None, {})
        )
    integrator.start(State({magnet.variable: m}, 0.0), driven=True)
    loss = power = highest = distance = furthest = 0.0
    for _ in range(steps):
        start = integrator.state
        integrator.advance(longest, lambda *_: False)
        step = integrator.state.t - start.t
        squares = ((integrator.state.m - start.m) ** 2).sum(axis=1)
        before, power = power, float(total(magnet.comm, frictions @ squares)) / step**2
        away = ((integrator.state.m - m) ** 2).sum(axis=1)
        last, distance = distance, float(total(magnet.comm, field.moments @ away))
        has_closed = last < min(distance, _SLOW**2 * furthest)
        if has_closed or before < min(power, _SLOW**2 * highest) or integrator.state.t >= longest:
            return loss
        furthest = max(furthest, distance)
        loss += power * step
        highest = max(highest, power)
        if loss > most:
            return np.inf
    return None
