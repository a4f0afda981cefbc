"""m on another mesh of the same shape.

A linear m has less curvature than the true one, so each transfer of it would widen a wall a
little. The recovered quadratic does not.
"""

import numpy as np

from femag.core.types import Array
from femag.discretisation.domain import Domain, Located
from femag.discretisation.interpolation import interpolate
from femag.discretisation.transfer import Transfer
from femag.fem import recovery
from femag.fem.p1 import P1Domain

#: Where the linear m is shorter than the first, the mesh misses the texture, and no quadratic is
#: trusted. Below the second its corners are antiparallel, and the nearest one counts.
_RESOLVED = 0.7
_CANCELLED = 1e-6


def directions_on(source: P1Domain, target: Domain, m: Array, kinks: bool) -> Array:
    """Return unit vectors at the target's unknowns, from the quadratic."""
    smooth = recovery.smooth_parts(source, kinks)
    m = smooth.halo.extend(m if smooth is source else Transfer(source, smooth)(m))
    second = recovery.hessians(smooth, m)

    def read(place: Located) -> Array:
        nodes = smooth.cells[place.cells]
        linear = np.einsum("ni,nic->nc", place.weights, m[nodes])
        bows = recovery.bows_at(nodes, place.weights, smooth.points, second)
        lengths = np.linalg.norm(linear, axis=1, keepdims=True)
        trust = np.clip((lengths - _RESOLVED) / (0.9 - _RESOLVED), 0, 1)
        nearest = m[nodes[np.arange(len(nodes)), place.weights.argmax(axis=1)]]
        better = np.where(lengths < _CANCELLED, nearest, linear + trust * bows)
        return np.asarray(better / np.linalg.norm(better, axis=1, keepdims=True))

    return interpolate(source, read, target)
