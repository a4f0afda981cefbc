"""The LLG equation with Brown's random field, and the fixed step that resolves that."""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import largest
from femag.core.types import Array
from femag.equations.llg import LLG
from femag.linalg import vectors
from femag.model.capabilities import dampings
from femag.model.effective_field import EffectiveField
from femag.model.equation import NOISY_PHASE

#: In one step, the noise turns a node by this angle at most.
_KICK = 0.1
#: Between two steps m may cross a limit and come back, so `stop` sees a crossing late. On top of a
#: barrier, it does so by 0.66 √(damping × phase) of the time. These bounds keep that near 2 %.
_DAMPED_PHASE = 1e-3
_WATCHED_KICK = 0.025


class StochasticLLG(LLG):
    """The noise of a step is a part of the constant field."""

    is_noisy = True

    def __init__(self, field: EffectiveField) -> None:
        super().__init__(field)
        self.varies = bool(field.signals()) or field.is_live
        self._quiet = self.forces.constant
        self._pumps = dampings(field.contributions)

    def hold_noise(self, m: Array, t: float, dt: float, number: int | None) -> None:
        """Add the random field of the step with that number, or take it away."""
        self.forces.constant = self._quiet if number is None else self._noisy(m, t, dt, number)

    def _noisy(self, m: Array, t: float, dt: float, number: int) -> Array:
        field = self._quiet
        noises = self._field.noises
        if not self._pumps:
            for noise in noises:
                strength = noise.strength(t, self.alpha, self.gamma)
                field = _add_noise(field, strength, dt, noise.draw(number))
            return field
        # Terms with a damping of their own share the noise of Gilbert's.
        gilbert = self.alpha / self.gamma - sum(self._pumps.values()) / self._field.moments
        share = gilbert.clip(0) / len(self._pumps)
        for i, part in enumerate(self._pumps):
            normals = [noises[0].draw(number + ((3 * i + k) << 59)) for k in range(3)]
            field = field + part.thermal_field(m, t, dt, share, normals)
        return field

    def fastest_mode(self, m: Array, t: float) -> tuple[float, float]:
        """Return its angular frequency with all fields counted, and the least α of a free node."""
        frequency = self.frequency(m, t) + self.speed * self._stiffness(m, t)
        return frequency, -largest(self.comm, -self.alpha[self.mobility > 0].min(initial=np.inf))

    def _further_damping(self, m: Array, t: float) -> Array:
        """Return about the α / γ that each node gets from the other places into which it pumps."""
        magnet = self._field.magnet
        found = np.zeros(len(m))
        for part in self._pumps:
            rate = vectors.tangential(m, np.sign(magnet.domain.random_vectors(1)))
            pumped = part.further_damping(m, t)(magnet.where_free(rate))
            found += np.linalg.norm(pumped, axis=1) / 2
        return found

    def longest_noisy_step(self, m: Array, t: float, watched: bool) -> float:
        """Return the step that resolves the motion and the noise, and sees m cross a limit."""
        field = self._field
        phase = min(NOISY_PHASE, self.phase_for_little_false_damping())
        alpha = self.alpha + self._further_damping(m, t) * self.gamma
        strengths = sum(noise.strength(t, alpha, self.gamma) for noise in field.noises)
        diffusion = 2 * strengths * self.mobility**2
        fastest = max(largest(self.comm, diffusion.max(initial=0)), 1.0)
        step = min(phase / max(self.fastest_mode(m, t)[0], 1.0), _KICK**2 / fastest)
        if not watched:
            return float(step)
        damping = largest(self.comm, (self.alpha / (1 + self.alpha**2) ** 0.5).max(initial=0))
        step = min(step, _DAMPED_PHASE / max(damping * self.local_frequency(m, t), 1.0))
        # Nodes that exchange holds together cross as one, and more slowly.
        domain = field.magnet.domain
        rigid = any(term.stiffness_on(field.magnet) is not None for term in field.terms.values())
        together = domain.global_size / domain.bodies[0] if rigid else 1.0
        return float(min(step, together * _WATCHED_KICK**2 / fastest))


@kernel
def _add_noise(field: Array, strength: Array, dt: float, normal: Array) -> Array:
    """Return the field with the noise of one step, in the array of the `normal` numbers."""
    for i in range(len(field)):
        size = np.sqrt(strength[i] / dt)
        for k in range(3):
            normal[i, k] = field[i, k] + size * normal[i, k]
    return normal
