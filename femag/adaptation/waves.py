"""The error of a small motion, such as a spin wave, which is too weak to get fine cells."""

import numpy as np

from femag.adaptation.estimate import errors_at
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.model.magnet import State

#: A motion is scaled to this size, at which its energy is still quadratic.
_SIZE = 0.05


def frequency_error(field: EffectiveField, motion: Array) -> float:
    """Return the relative error of its energy, which is that of its frequency."""
    magnet = field.magnet
    step = _SIZE / largest(magnet.comm, vectors.longest(motion)) * motion
    error = energy = 0.0
    for sign, weight in (1, 1), (-1, 1), (0, -2):
        m = vectors.normalise(magnet.m + sign * step)
        error += weight * total(magnet.comm, errors_at(field, m).cells.excess.sum())
        energy += weight * field.energy(State(m, magnet.t))
    return float(np.abs(error) / max(abs(energy), abs(error), 1e-300))
