"""Soft places in a hard magnet. Coarse cells lend them their neighbours' anisotropy.

They would then reverse far too late, and no error of the state before would show it.
"""

import numpy as np

from femag.adaptation.grains import PRESSING, materials
from femag.adaptation.jumps import Motion
from femag.core.constants import MU0
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.optimize.landscape import Landscape

#: A cell is soft if it has less than this share of the largest anisotropy field.
_SOFT = 0.7
_TILT = 0.3


def motion(field: EffectiveField, landscape: Landscape, more: Array) -> Motion | None:
    """Return a tilt of the soft places, if any could reverse with so much `more` field."""
    magnet, (rows, hard) = field.magnet, materials(field)
    domain, m, t = magnet.domain, magnet.m, magnet.t
    H_K = 2 * rows[:, 3] / (MU0 * magnet.Ms)
    soft = _SOFT * largest(domain.comm, H_K[hard].max(initial=0)) > H_K
    if not (anywhere(domain.comm, hard.any()) and anywhere(domain.comm, soft.any())):
        return None
    parts = (part for label, part in field.parts.items() if isinstance(field.terms[label], PRESSING))
    opposing = -domain.cell_means(vectors.dots(m, sum(part.field(m, t) for part in parts) + more))
    # At 45°, half the anisotropy field is enough.
    push = np.maximum(opposing - np.maximum(H_K, 0) / 2, 0) * soft
    if not anywhere(domain.comm, push.any()):
        return None
    load = domain.node_means(push)[:, None] * vectors.tangential(m, 0 * m + (0.53, 0.68, 0.51))
    tilt = landscape.precondition(m, landscape.field(m), load)
    if not (size := landscape.longest(tilt)):
        return None
    return Motion(m, vectors.normalise(m + _TILT / size * tilt))
