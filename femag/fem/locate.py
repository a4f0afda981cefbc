"""The cells in which points lie."""

import dolfinx
import numpy as np
import scipy

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation import wrapping
from femag.discretisation.domain import Located
from femag.fem.p1 import P1Domain

_CHUNK = 20_000


def _barycentric(domain: P1Domain, cells: Array, points: Array) -> tuple[Array, Array]:
    """Return coordinates clamped into the cells, and how far that moves the points."""
    corners = domain.points[domain.cells[cells]]
    gradients = domain.gradients(cells)
    weights = 0.25 + np.einsum("nik,nk->ni", gradients, points - domain.centroids[cells])
    outside = weights.min(axis=1) < -1e-9
    # Step onto the plane of each violated face in turn, then clamp: close to the nearest point.
    for _ in range(3):
        face = weights.argmin(axis=1)
        normal = gradients[np.arange(len(cells)), face]
        depth = np.minimum(weights.min(axis=1), 0) / (normal**2).sum(axis=1)
        weights -= np.einsum("nik,nk->ni", gradients, depth[:, None] * normal)
    weights = np.maximum(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    moved = np.linalg.norm(np.einsum("ni,nik->nk", weights, corners) - points, axis=1)
    return weights, moved * outside


def locate(domain: P1Domain, points: Array, nearest: bool) -> Located:
    """Find the cell of each point; all ranks pass the same points.

    A point outside gets a place in a cell nearby, or with `nearest=False` an infinite distance.
    """
    return wrapping.locate(domain, points, lambda x: _search(domain, x, nearest))


def _search(domain: P1Domain, points: Array, nearest: bool) -> Located:
    cells, weights = np.zeros(len(points), np.int64), np.zeros((len(points), 4))
    gap = np.full(len(points), np.inf)

    def consider(which: Array, candidates: Array) -> None:
        found, moved = _barycentric(domain, candidates, points[which])
        order = np.lexsort((domain.cell_ids[candidates], moved, which))
        best = order[np.unique(which[order], return_index=True)[1]]
        best = best[moved[best] < gap[which[best]]]
        cells[which[best]], weights[which[best]] = candidates[best], found[best]
        gap[which[best]] = moved[best]

    tree = dolfinx.geometry.bb_tree(
        domain.dolfinx_mesh, 3, padding=1e-8 * domain.mesh.summary.scale
    )
    for start in range(0, len(points) if len(domain.cells) else 0, _CHUNK):
        hits = dolfinx.geometry.compute_collisions_points(tree, points[start : start + _CHUNK])
        consider(start + np.repeat(np.arange(hits.num_nodes), np.diff(hits.offsets)), hits.array)
    lost = np.flatnonzero(largest(domain.comm, -gap) < 0)
    outermost = np.flatnonzero(domain.faces.outer.any(axis=1))
    if not nearest:
        gap[gap > 0] = np.inf
    elif len(lost) and len(outermost):
        near, number = scipy.spatial.KDTree(domain.centroids[outermost]), min(16, len(outermost))
        for which in np.array_split(lost, 1 + len(lost) // _CHUNK):
            consider(
                np.repeat(which, number), outermost[near.query(points[which], number)[1]].ravel()
            )

    held = np.isfinite(gap) & (gap == -largest(domain.comm, -gap))
    rank = np.where(held, domain.comm.rank, -1)
    winner = largest(domain.comm, rank)
    mine = np.flatnonzero(winner == domain.comm.rank)
    distance = np.zeros(len(points))
    sizes = np.ptp(domain.points[domain.cells[cells[mine]]], axis=1).max(axis=1)
    distance[mine] = gap[mine] / sizes
    distance = np.where(winner < 0, np.inf, total(domain.comm, distance))
    return Located(mine, cells[mine], domain.cells[cells[mine]], weights[mine], distance)
