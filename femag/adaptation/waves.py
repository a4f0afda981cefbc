"""The error of a small motion, such as a spin wave, which is too weak to get fine cells."""

import numpy as np

from femag.adaptation.estimate import errors_at
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.stack import rows_of
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet

#: A motion is scaled to this size, at which its energy is still quadratic.
_SIZE = 0.05
#: A wave counts only if its amplitude is at least this.
_LEAST = 1e-6
#: It must also be this share of the whole motion.
_SHARE = 0.01
#: It must not have died out: it is at least this share of the run's non-uniform change of m.
_LASTING = 0.05
#: The error of a wave's energy is about so many times that of its frequency.
_OF_FREQUENCY = 5.0


def are_too_short(field: EffectiveField, last: Array, whole: Array, tol: float) -> bool:
    """Tell whether the `last` part of a run's `whole` change of m holds unresolved waves.

    A uniform precession is right on any cells, and must not hide them.
    """
    comm = field.magnet.comm
    waves = [_less_means(field.magnet, v) for v in (last, whole)]
    size, wave, ever = largest(comm, np.array([vectors.longest(v) for v in (last, *waves)]))
    if wave <= max(_LEAST, _SHARE * size, _LASTING * ever):
        return False
    return _energy_error(field, waves[0]) > _OF_FREQUENCY * tol


def _less_means(magnet: Magnet, v: Array) -> Array:
    """Return a motion less the mean that each sublattice has."""
    result = v.copy()
    for rows in rows_of(magnet.domain):
        moments = magnet.moments[rows]
        result[rows] -= total(magnet.comm, moments @ v[rows]) / total(magnet.comm, moments.sum())
    return result


def _energy_error(field: EffectiveField, motion: Array) -> float:
    """Return the relative error of a motion's energy."""
    magnet = field.magnet
    step = _SIZE / largest(magnet.comm, vectors.longest(motion)) * motion
    error = energy = 0.0
    for sign, weight in (1, 1), (-1, 1), (0, -2):
        m = vectors.normalise(magnet.m + sign * step)
        error += weight * total(magnet.comm, errors_at(field, m).cells.excess.sum())
        energy += weight * field.energy(magnet.state_with(m))
    return float(np.abs(error) / max(abs(energy), abs(error), 1e-300))
