"""Nodal values on another mesh of the same shape.

A linear m has less curvature than the true one, so each transfer of it would widen a wall a
little. The recovered quadratic does not.
"""

import numpy as np

from femag.core.parallel import concatenate, total
from femag.core.types import Array
from femag.discretisation.domain import Domain, Located
from femag.discretisation.transfer import Transfer
from femag.fem import recovery
from femag.fem.p1 import P1Domain

#: Where the linear m is shorter than the first, the mesh misses the texture, and no quadratic is
#: trusted. Below the second its corners are antiparallel, and the nearest one counts.
_RESOLVED, _CANCELLED = 0.7, 1e-6


def values_on(source: P1Domain, target: Domain, values: Array) -> Array:
    """Return nodal values at the target's unknowns, by linear interpolation."""
    place = _located(source, target)
    corners = source.halo.extend(values)[place.nodes]
    return _handed_over(target, place, np.einsum("ni,ni...->n...", place.weights, corners))


def directions_on(source: P1Domain, target: Domain, m: Array, kinks: bool) -> Array:
    """Return unit vectors at the target's unknowns, from the quadratic."""
    place = _located(source, target)
    return _handed_over(target, place, _directions(source, m, kinks, place))


def _handed_over(target: Domain, place: Located, values: Array) -> Array:
    """Return the target's own share of the values that the ranks have found."""
    found = np.zeros((len(place.distance), *values.shape[1:]))
    found[place.mine] = values
    return np.array(total(target.comm, found)[target.offset : target.offset + target.size])


def _located(source: P1Domain, target: Domain) -> Located:
    """Find all ranks' unknowns. Where m may jump, each is found on its own side.

    A curved seam moves as it is refined, so a node on it may lie in the other side's old cells.
    """
    place = source.locate(points := concatenate(source.comm, target.probes))
    if source.apart is None:
        return place

    def parts(where: Located) -> Array:
        found = np.zeros(len(where.distance))
        found[where.mine] = source.parts[where.cells]
        return np.asarray(total(source.comm, found).astype(int))

    inside = concatenate(source.comm, target.node_means(target.centroids))
    on_seam = concatenate(source.comm, target.face_weights(target.seams) > 0)
    own, start = parts(source.locate(inside)), points.copy()
    for share in (0.03, 0.1, 0.3, 1.0):
        if not (wrong := on_seam & (source.apart[own, parts(place)] > 0)).any():
            break
        points[wrong] = start[wrong] + share * (inside - start)[wrong]
        place = source.locate(points)
    return place


def _directions(source: P1Domain, m: Array, kinks: bool, place: Located) -> Array:
    smooth = recovery.smooth_parts(source, kinks)
    m = smooth.halo.extend(m if smooth is source else Transfer(source, smooth)(m))
    nodes, weights = smooth.cells[place.cells], place.weights
    linear = np.einsum("ni,nic->nc", weights, m[nodes])
    second = recovery.hessians(smooth, m)
    bows = recovery.bows_at(nodes, weights, smooth.points, second)
    lengths = np.linalg.norm(linear, axis=1, keepdims=True)
    trust = np.clip((lengths - _RESOLVED) / (0.9 - _RESOLVED), 0, 1)
    nearest = m[nodes[np.arange(len(nodes)), weights.argmax(axis=1)]]
    better = np.where(lengths < _CANCELLED, nearest, linear + trust * bows)
    return np.asarray(better / np.linalg.norm(better, axis=1, keepdims=True))
