"""Surfaces whose own energy would tilt a state that is still uniform, and so shows no error.

Such an energy lowers the curvature by g per area. Beneath it, a tilt falls off as exp(-q z), with
2A q² the curvature of the volume. It sets in when g = 2A q, or earlier in a layer thinner than 1/q.
"""

import numpy as np

from femag.core.constants import MU0
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.linalg import vectors
from femag.linalg.tangent import transport_frames
from femag.model.contribution import Contribution
from femag.model.effective_field import EffectiveField

#: A surface counts from this share of 2A q on. A layer that tilts sooner is thin, and turns as one.
_NEAR = 0.25
#: The tilt by which a curvature is found.
TILT = 0.02


def _coatings(field: EffectiveField) -> list[tuple[Contribution, Array]]:
    """Return the local energies of surfaces, with the masks of their faces."""
    parts = (part for part in field.contributions if part.has_energy)
    found = ((part, part.density_at and part.density_at(field.magnet.t).faces) for part in parts)
    return [(part, faces) for part, faces in found if faces is not None]


def coated(field: EffectiveField) -> Array:
    """Return the mask of the faces that have a local energy of their own."""
    bare = np.zeros(field.magnet.domain.outer.shape, bool)
    return np.asarray(np.any([bare, *(faces for _, faces in _coatings(field))], axis=0))


def may_exist(field: EffectiveField) -> bool:
    """Tell whether any surface has an energy of its own, or is coupled to another."""
    coupled = any(part.frustration is not None for part in field.contributions)
    return coupled or anywhere(field.magnet.comm, coated(field).any())


def least_curvature(a: Array, b: Array, c: Array) -> Array:
    """Return it from the curvatures along two axes and along their diagonal."""
    return np.asarray((a + b) / 2 - np.hypot((a - b) / 2, c - (a + b) / 2))


def tilts(m: Array) -> tuple[Array, Array, Array]:
    """Return those three directions."""
    transport_frames(frames := np.zeros((len(m), 2, 3)), m)
    u, v = frames.transpose(1, 0, 2)
    return u, v, (u + v) / np.sqrt(2)


def _softening(field: EffectiveField) -> Array:
    """Return g on each face of each cell."""
    magnet, domain = field.magnet, field.magnet.domain
    m, t, found = magnet.m, magnet.t, np.zeros(domain.outer.shape)
    for part in field.contributions:
        found += 0 if part.frustration is None else part.frustration(m, t)
    for part, faces in _coatings(field):
        H, stiffnesses = part.field(m, t), []
        for tilt in tilts(m):
            change = (part.field(m + TILT * tilt, t) - H) / TILT
            stiffnesses.append(vectors.dots(m, H) - vectors.dots(tilt, change))
        losses = MU0 * magnet.moments * np.maximum(-least_curvature(*stiffnesses), 0)
        areas = domain.cell_means(domain.face_weights(domain.once(faces)))
        found += faces * (domain.cell_means(losses) / np.where(areas > 0, areas, 1))[:, None]
    return found


def decay_rates(field: EffectiveField, A: Array, curvature: Array) -> Array:
    """Return q on the faces that may soon tilt m, and zero on all others."""
    if not may_exist(field):
        return np.zeros(field.magnet.domain.outer.shape)
    A = np.where(A > 0, A, np.inf)[:, None]
    own, bulk = _softening(field) / (2 * A), np.sqrt(np.maximum(curvature, 0)[:, None] / (2 * A))
    # A thin layer's cells add about a quarter of the error that a thick one's do.
    return np.where(own > _NEAR * bulk, np.maximum(own, bulk / 2), 0)
