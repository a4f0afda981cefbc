"""The cells of a grid in which points lie, and the weights that interpolate there."""

from itertools import product

import numpy as np
import scipy

from femag.core.parallel import largest
from femag.core.types import Array
from femag.discretisation import wrapping
from femag.discretisation.domain import Located
from femag.fd.cells import CellDomain

#: Places that differ by this, in cells, are the same.
_ROUNDING = 1e-7
#: The corners of a cube, of which 1, 2 and 4 are the first one's neighbours along z, y and x.
_CUBE = np.array(list(product((0, 1), repeat=3)))


def locate(domain: CellDomain, points: Array, nearest: bool) -> Located:
    """Find the cell of each point; all ranks pass the same points.

    A point outside gets the nearest place in a cell, or with `nearest=False` an infinite distance.
    """
    return wrapping.locate(domain, points, lambda x: _search(domain, x, nearest))


def _search(domain: CellDomain, points: Array, nearest: bool) -> Located:
    comm, box = domain.comm, domain.box
    place = ((points - box.corner) / box.h).clip(-1e15, 1e15)
    cells, gap = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    # A point on a face belongs to the lower of its cells that the domain has.
    for nudge in (2 * _CUBE - 1) * _ROUNDING:
        lost = np.flatnonzero(gap > 0)
        node = domain.node_at(np.floor(place[lost] + nudge).astype(np.int64))
        own = (node >= 0) & (node < domain.size)
        cells[lost[own]], gap[lost[own]] = node[own], 0
    lost, outermost = (
        np.flatnonzero(largest(comm, -gap) < 0),
        np.flatnonzero(domain.faces.outer.any(axis=1)),
    )
    if nearest and len(lost) and len(outermost):
        ranks = list(range(1, min(8, len(outermost)) + 1))
        near = np.sort(
            outermost[scipy.spatial.KDTree(domain.points[outermost]).query(points[lost], ranks)[1]],
            axis=1,
        )
        outside = (np.abs(points[lost, None] - domain.points[near]) - box.h / 2).clip(0)
        gaps = np.linalg.norm(outside, axis=2) / box.h.max()
        cells[lost], gap[lost] = near[np.arange(len(lost)), gaps.argmin(axis=1)], gaps.min(axis=1)
    distance = -largest(comm, -gap)
    rank = np.where(np.isfinite(gap) & (gap == distance), comm.rank, comm.size)
    mine = np.flatnonzero(-largest(comm, -rank) == comm.rank)
    return Located(mine, cells[mine], *_stencil(domain, cells[mine], place[mine]), distance)


def _stencil(domain: CellDomain, cells: Array, place: Array) -> tuple[Array, Array]:
    """Return the nodes and the weights of trilinear interpolation between the cells' centres.

    Beyond the last centre of a material it extrapolates, so a kink or a jump at an interface costs
    no accuracy. Where some of the eight cells are missing, it is linear in four.
    """
    index, parts = domain.box.indices(domain.ids[cells]), domain.node_parts
    offset = (place - index - 0.5).clip(-0.5, 0.5)
    offset[np.abs(offset) < _ROUNDING] = 0
    alike = (parts[domain.links(None)[cells]] == parts[cells, None]).reshape(-1, 3, 2)
    up = np.where(offset > 0, alike[..., 1], ~alike[..., 0])
    step = np.where(up, 1, -1) * alike.any(axis=2)
    share = offset * step
    nodes = np.column_stack([domain.node_at(index + step * corner) for corner in _CUBE])
    weights = np.where(_CUBE, share[:, None], 1 - share[:, None]).prod(axis=2)
    missing = parts[nodes] != parts[cells, None]
    partial = missing.any(axis=1)
    weights[partial] = 0
    weights[np.ix_(partial, [4, 2, 1])] = share[partial]
    weights[partial, 0] = 1 - share[partial].sum(axis=1)
    return np.where(missing, cells[:, None], nodes), weights
