"""The true surface of the solids that a mesh was made of, found by asking what holds a point."""

import numpy as np

from femag.core.types import Array
from femag.mesh.solids.tree import Node, last_holder

type Solids = tuple[Node, ...]

#: The surface is looked for between these shares of a facet's size.
_FURTHEST, _LEAST = 0.3, 2e-6
_HALVINGS = 24
#: Two facets whose normals have a smaller cosine than this meet in a crease.
_CREASE = 0.64
#: Beside a crease, the search runs this share of the way towards the facet's middle.
_ASIDE = 1e-3


def _distances(solids: Solids, points: Array, outwards: Array, inside: Array) -> Array:
    """Return how many times `outwards` leads from each point to the surface of the solid that holds
    the point `inside`: 0 if it is flat there, or out of reach.
    """
    own = last_holder(solids, inside)

    def holds(which: Array, t: Array) -> Array:
        found = last_holder(solids, points[which] + t[:, None] * outwards[which])
        return np.asarray(found == own[which])

    every, result = np.arange(len(points)), np.zeros(len(points))
    behind, ahead = (holds(every, np.full(len(points), sign * _LEAST)) for sign in (-1, 1))
    which = np.flatnonzero((behind == ahead) & (own >= 0))
    sign, far = np.where(ahead[which], 1.0, -1.0), np.zeros(len(which))
    for step in _FURTHEST * 0.25 ** np.arange(4):  # The nearest crossing counts.
        far[holds(which, sign * step) != (sign > 0)] = step
    which, sign, far = which[far > 0], sign[far > 0], far[far > 0]
    near = 0 * far
    for _ in range(_HALVINGS if len(which) else 0):
        crossed = holds(which, sign * (middle := (near + far) / 2)) != (sign > 0)
        near, far = np.where(crossed, near, middle), np.where(crossed, middle, far)
    result[which] = sign * (near + far) / 2
    return result


def sags(solids: Solids, corners: Array, normals: Array, inside: Array) -> Array:
    """Return how far the true surface lies beyond the middle of each facet."""
    sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return sizes * _distances(solids, corners.mean(axis=1), normals * sizes[:, None], inside)


def corner_gaps(solids: Solids, corners: Array, directions: Array, inside: Array) -> Array:
    """Return how far the true surface lies beyond each corner of some facets, in its direction."""
    sizes = np.linalg.norm(corners[:, :1] - corners[:, 1:2], axis=2)
    starts = corners + _ASIDE * (corners.mean(axis=1, keepdims=True) - corners)
    steps = np.broadcast_to(directions * sizes[..., None], corners.shape).reshape(-1, 3)
    behind = np.repeat(inside, corners.shape[1], axis=0)
    return sizes * _distances(solids, starts.reshape(-1, 3), steps, behind).reshape(
        corners.shape[:2]
    )


def settling(
    solids: Solids, count: int, corners: Array, nodes: Array, normals: Array, inside: Array
) -> Array:
    """Return what takes each of `count` nodes onto the true surface, given the facets' `nodes`.

    The mesher puts the nodes of a curved face a little outside, to keep the volume. Between new
    nodes on the surface they would stand out as spikes.
    """
    shifts = np.zeros((count, 3))
    if not (curved := sags(solids, corners, normals, inside) != 0).any():
        return shifts
    flat, round_ = np.zeros((2, count, 3, 3))
    squares = normals[:, None, :, None] * normals[:, None, None]
    np.add.at(flat, nodes[~curved], 1e10 * squares[~curved])  # Nodes stay in flat faces.
    np.add.at(round_, nodes[curved], squares[curved])
    matrices = flat + round_ + 0.02 * np.eye(3)
    corners, nodes, normals, inside = (a[curved] for a in (corners, nodes, normals, inside))
    # At a sharp rim the normal misses the solid. So the search runs within the flat faces.
    free = np.linalg.inv(np.eye(3) + flat)
    along = np.einsum("fcij,fj->fci", free[nodes], normals)
    cosines = np.linalg.norm(along, axis=2) + 1e-30
    for _ in range(3):
        gaps = corner_gaps(solids, corners + shifts[nodes], along / cosines[..., None], inside)
        np.add.at(loads := 0 * shifts, nodes, (gaps * cosines)[..., None] * normals[:, None])
        shifts += np.linalg.solve(matrices, loads[..., None])[..., 0]
    return shifts


def moves(
    solids: Solids, points: Array, sizes: Array, normals: Array, middles: Array, inside: Array
) -> Array:
    """Return what takes the middles of edges of these `sizes` onto the true surface.

    The last three hold the edge's two facets, as [edge, facet, axis]: their outward normals, their
    middles, and points behind them.
    """
    cosines, result = (normals[:, 0] * normals[:, 1]).sum(axis=1), np.zeros(points.shape)

    def move(which: Array, directions: Array, aside: Array | float, behind: Array) -> None:
        steps = directions * (sizes[which] / np.linalg.norm(directions, axis=1))[:, None]
        starts = points[which] + result[which] + aside
        result[which] += steps * _distances(solids, starts, steps, behind)[:, None]

    smooth = np.flatnonzero(cosines > _CREASE)
    move(smooth, normals[smooth].sum(axis=1), 0.0, inside[smooth, 0])
    crease = np.flatnonzero((cosines <= _CREASE) & (cosines > -0.99))
    for k in (0, 1, 0, 1) if len(crease) else ():  # Go to each face in turn, along the other.
        along = normals[crease, k] - cosines[crease, None] * normals[crease, 1 - k]
        move(crease, along, _ASIDE * (middles[crease, k] - points[crease]), inside[crease, k])
    return result
