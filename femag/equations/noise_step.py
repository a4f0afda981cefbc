"""The default step with noise: a fixed one that resolves both the motion and the noise."""

import math

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.equations.llg import LLG
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField

#: No step is longer than this, in s. All others divide it, so the step can change at its multiples.
LONGEST = 1e-12
#: A step turns the fastest mode, and the noise turns a node, by these angles at most.
_PHASE, _KICK = 0.4, 0.1
#: In a step of the phase θ, rk4 damps a mode by θ⁵/144 for each radian, and no noise makes up for
#: that. This is the most of it, over Gilbert's damping, and so the most by which a mode is cold.
_FALSE_DAMPING = 0.01
#: Between two steps m may cross a limit and come back, so `stop` sees a crossing late. On top of a
#: barrier, it does so by 0.66 √(damping × phase) of the time. These bounds keep that near 2 %.
_DAMPED_PHASE, _WATCHED_KICK = 1e-3, 0.025


def _further_damping(field: EffectiveField, m: Array, t: float) -> Array:
    """Return about the α / γ that each node gets from the other places into which it pumps."""
    found = np.zeros(len(m))
    for part in field.contributions:
        if (pumped := part.further_damping(m, t)) is not None:
            rate = vectors.tangential(m, np.sign(field.magnet.domain.random_vectors(1)))
            found += np.linalg.norm(pumped(field.magnet.where_free(rate)), axis=1) / 2
    return found


def default_step(field: EffectiveField, llg: LLG, m: Array, t: float, watched: bool) -> float:
    """Return 1, 2 or 5 times a power of ten. A `watched` run ends when m crosses some limit."""
    frequency = llg.frequency(m, t) + llg.speed * field.stiffness(m, t, slow_only=False)
    phase = min(_PHASE, (144 * _FALSE_DAMPING * max(llg.least_alpha, 1e-6)) ** 0.2)
    alpha = llg.alpha + _further_damping(field, m, t) * llg.gamma
    strengths = sum(noise.strength(t, alpha, llg.gamma) for noise in field.noises)
    diffusion = 2 * strengths * llg.mobility**2
    fastest = max(largest(llg.comm, diffusion.max(initial=0)), 1.0)
    step = min(phase / max(frequency, 1.0), _KICK**2 / fastest, LONGEST)
    if watched:
        damping = largest(llg.comm, (llg.alpha / (1 + llg.alpha**2) ** 0.5).max(initial=0))
        step = min(step, _DAMPED_PHASE / max(damping * llg.local_frequency(m, t), 1.0))
        # Nodes that exchange holds together cross as one, and more slowly.
        rigid = any(term.stiffness_on(field.magnet) is not None for term in field.terms.values())
        together = field.magnet.domain.global_size / llg.bodies[0] if rigid else 1.0
        step = min(step, together * _WATCHED_KICK**2 / fastest)
    power = math.floor(math.log10(step) + 1e-9)
    steps = (float(f"{digit}e{power}") for digit in (1, 2, 5))
    return max(dt for dt in steps if dt <= step * (1 + 1e-8))
