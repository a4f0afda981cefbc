"""Soft places in a hard magnet. Coarse cells lend them their neighbours' anisotropy.

They would then reverse far too late, and no error of the state before would show it.
"""

import numpy as np

from femag.adaptation.estimate import Errors, cell_errors, errors_at, errors_between
from femag.adaptation.grains import materials, pressing
from femag.core.constants import MU0
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.optimize.landscape import Landscape

#: A cell is soft if it has less than this share of the largest anisotropy field.
_SOFT = 0.7
#: They are tilted so far, towards a direction that is unlikely to be that of m.
_TILT, _ASKEW = 0.3, (0.53, 0.68, 0.51)


def _tilted(field: EffectiveField, landscape: Landscape, more: Array) -> Array | None:
    """Return m with the soft places tilted, if any could reverse with so much `more` field."""
    magnet, (rows, hard) = field.magnet, materials(field)
    domain, m = magnet.domain, magnet.m
    H_K = 2 * rows[:, 3] / (MU0 * magnet.Ms)
    soft = _SOFT * largest(domain.comm, H_K[hard].max(initial=0)) > H_K
    if not (anywhere(domain.comm, hard.any()) and anywhere(domain.comm, soft.any())):
        return None
    opposing = -domain.cell_means(vectors.dots(m, pressing(field, m) + more))
    # At 45°, half the anisotropy field is enough.
    push = np.maximum(opposing - np.maximum(H_K, 0) / 2, 0) * soft
    if not anywhere(domain.comm, push.any()):
        return None
    load = domain.node_means(push)[:, None] * vectors.tangential(m, np.tile(_ASKEW, (len(m), 1)))
    tilt = landscape.precondition(m, landscape.field(m), load)
    return vectors.normalise(m + _TILT / size * tilt) if (size := landscape.longest(tilt)) else None


def errors_of(field: EffectiveField, landscape: Landscape, more: Array) -> Errors | None:
    """Return the errors in the energy of such a tilt, over its exchange energy."""
    if (m := _tilted(field, landscape, more)) is None:
        return None
    before, after = cell_errors(field), errors_at(field, m)
    exchange = np.abs(after.cells.exchange - before.cells.exchange)
    scale = total(field.magnet.comm, exchange.sum())
    return errors_between(before, after, 1 / scale, field.magnet.comm) if scale else None
