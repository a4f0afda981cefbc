"""Cutting the prisms of an extruded mesh in order.

A mesher cuts each prism into three tetrahedra in one of six ways, more or less at random. That
acts like a rough material: it pins a vortex, and shifts its frequency by several per cent. If
all cuts lean the same way, the roughness is gone. Nodes, regions and surfaces stay as they are.
"""

from dataclasses import replace

import numpy as np

from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.data import EDGES, FACES
from femag.mesh.validate import CleanMesh, fingerprint

#: The mean of the directions in which the cuts lean is about 0.6 long if they are in order.
_ORDERLY = 0.45
_PARALLEL = 1e-6
#: Fewer prisms than this are a scrap of a layer, which a cut between ranks has left.
_FEW = 30


def recut(mesh: CleanMesh, always: bool = False) -> CleanMesh | None:
    """Return the mesh with its disorderly layers of prisms cut anew; None if it has none.

    With `always`, any layer counts as disorderly.
    """
    if (axis := axis_of(mesh.points[mesh.cells[samples(len(mesh.cells))]])) is None:
        return None
    members, bottom, top, column = _prisms(mesh.points, mesh.cells, mesh.part, axis)
    if not len(members):
        return None
    across = np.linalg.svd(np.outer(axis, axis))[0][:, 1:]
    places = np.zeros((column.max() + 1, 2))
    places[column] = mesh.points @ across  # One place for each column, whatever the rounding.
    sides = _sides(mesh.cells[members], bottom, top)
    chosen = _free_and_disorderly(mesh, members, sides, places[column[bottom]], always)
    if not chosen.any():
        return None
    members, bottom, top, sides = (part[chosen] for part in (members, bottom, top, sides))
    order = np.argsort(places[column[bottom]] @ [1, 0.1 * np.sqrt(2)], axis=1)
    (a, b, c), (d, e, f) = (np.take_along_axis(nodes, order, 1).T for nodes in (bottom, top))
    fresh = np.array([(a, b, c, f), (a, b, e, f), (a, d, e, f)]).transpose(2, 0, 1).reshape(-1, 4)
    inverted = topology.measure(mesh.points, np.ascontiguousarray(fresh))[0] < 0
    fresh[inverted] = fresh[inverted][:, [0, 1, 3, 2]]
    cells = mesh.cells.copy()
    cells[members.ravel()] = fresh

    numbers = 4 * members[:, :, None] + np.arange(4)
    before, after = (
        np.where(kinds < 0, -1, kinds + 5 * np.arange(len(members))[:, None, None])
        for kinds in (sides, _sides(cells[members], bottom, top))
    )
    faces = {
        tag: np.union1d(
            np.setdiff1d(old, numbers), numbers[np.isin(after, before[np.isin(numbers, old)])]
        )
        for tag, old in mesh.faces.items()
    }
    twin = topology.match_faces(cells, len(mesh.points), np.empty((0, 3), np.int64))[0]
    summary = replace(mesh.summary, fingerprint=fingerprint(mesh.points, cells, mesh.part))
    return CleanMesh(summary, mesh.points, cells, mesh.part, (twin // 4).reshape(-1, 4), faces)


def _along(points: Array, cells: Array, axis: Array) -> Array:
    """Return the (cells, 6) mask of the edges that are parallel to an axis."""
    heights, across = points @ axis, np.cross(points, axis)
    return np.column_stack(
        [
            np.abs(across[cells[:, i]] - across[cells[:, j]]).max(axis=1)
            < _PARALLEL * np.abs(heights[cells[:, i]] - heights[cells[:, j]])
            for i, j in EDGES
        ]
    )


def samples(count: int) -> Array:
    """Return the cells, of so many, by which a mesh is judged to be extruded."""
    return (count * (np.arange(300) * 0.6180339887 % 1)).astype(int)


def axis_of(sampled: Array) -> Array | None:
    """Return the direction of extrusion, from the (n, 4, 3) corners of the samples.

    A mesh with several is a lattice, and is left alone.
    """
    points, corners = sampled.reshape(-1, 3), sampled[:5]
    sample = np.arange(len(points)).reshape(-1, 4)
    edges = (corners[:, EDGES[:, 0]] - corners[:, EDGES[:, 1]]).reshape(-1, 3)
    axes = np.vstack([np.eye(3), edges / np.linalg.norm(edges, axis=1, keepdims=True)])
    shares = np.array([_along(points, sample, axis).any(axis=1).mean() for axis in axes])
    best = axes[shares.argmax()]
    others = np.abs(axes @ best) < 0.99
    return None if shares.max() < 0.05 or (shares[others] == shares.max()).any() else best


def _prisms(
    points: Array, every: Array, part: Array, axis: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each prism's three cells, its bottom and top nodes, and the column of each node."""
    upright = _along(points, every, axis)
    found = np.flatnonzero(upright.sum(axis=1) == 1)
    cells, heights = every[found], points @ axis
    edges = np.take_along_axis(cells, EDGES[upright[found].argmax(axis=1)], 1)
    edges = np.take_along_axis(edges, np.argsort(heights[edges], axis=1), 1)
    column = topology.components(edges, len(points))
    columns = column[cells]
    keys = np.column_stack(
        [columns.min(axis=1), columns.sum(axis=1) - column[edges[:, 0]], columns.max(axis=1)]
    )
    order = np.lexsort((heights[cells].sum(axis=1), *keys.T))
    first = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1).any(axis=1))
    position = np.arange(len(order)) - np.repeat(first, np.diff(first, append=len(order)))
    three = order[np.flatnonzero(position % 3 == 2)[:, None] + np.arange(-2, 1)]
    members, bottom, top = found[three], edges[three, 0], edges[three, 1]
    six = np.hstack([bottom, top])
    whole = (cells[three].reshape(-1, 12, 1) == six[:, None]).any(axis=2).all(axis=1)
    whole &= (np.diff(np.sort(column[bottom]), axis=1) > 0).all(axis=1)
    whole &= np.ptp(part[members], axis=1) == 0
    return members[whole], bottom[whole], top[whole], column


def _sides(cells: Array, bottom: Array, top: Array) -> Array:
    """Name the faces of the prisms' cells: 0 to 2 for the side opposite that upright edge, 3 for
    the bottom, 4 for the top, and -1 inside.
    """
    corner = (cells[..., None] == np.hstack([bottom, top])[:, None, None]).argmax(axis=3)
    corner = corner.astype(np.int8)[:, :, FACES]
    used = np.stack([(corner % 3 == k).any(axis=3) for k in range(3)])
    caps = np.select([(corner < 3).all(axis=3), (corner >= 3).all(axis=3)], [3, 4], -1)
    return np.where(used.all(axis=0), caps, used.argmin(axis=0))


def _leanings(places: Array) -> Array:
    """Return the mean direction of each prism's cuts, from the places of its upright edges."""
    # The cells are listed upwards, so the cuts rise from the last one's edge to the first one's.
    edges = places[:, [0, 0, 1]] - places[:, [1, 2, 2]]
    return np.asarray((edges / np.linalg.norm(edges, axis=2, keepdims=True)).mean(axis=1))


def mean_leanings(points: Array, cells: Array, part: Array, axis: Array) -> Array:
    """Return, for a piece of a mesh, the mean direction of the cuts in each of its layers."""
    members, bottom, *_ = _prisms(points, cells, part, axis) if len(cells) else (cells,) * 2
    if not len(members):
        return np.empty((0, 3))
    leaning = _leanings((points - np.outer(points @ axis, axis))[bottom])
    layer = np.unique(topology.components(bottom, len(points))[bottom[:, 0]], return_inverse=True)[
        1
    ]
    counts = np.bincount(layer)
    means = np.column_stack([np.bincount(layer, along) for along in leaning.T]) / counts[:, None]
    return np.asarray(means[counts >= min(_FEW, int(counts.max()))])


def lean_alike(leanings: Array) -> bool:
    """Tell whether pieces of layers are in order, however they belong together."""
    common = leanings.sum(axis=0)
    return bool((leanings @ common > _ORDERLY * np.linalg.norm(common)).all())


def _free_and_disorderly(
    mesh: CleanMesh, members: Array, sides: Array, places: Array, always: bool
) -> Array:
    """Tell which prisms lie in a layer that is in disorder, and whose sides may be cut anew."""
    count, upright = len(members), (sides >= 0) & (sides < 3)
    prism = np.full(len(mesh.cells) + 1, -1)
    prism[members] = np.arange(count)[:, None]
    own, beyond = np.nonzero(upright)[0], mesh.neighbours[members][upright]
    pairs = np.column_stack([own, prism[beyond]])
    layer = topology.components(pairs[pairs[:, 1] >= 0], count)
    bound = np.zeros(count, bool)
    bound[own[(beyond >= 0) & (prism[beyond] < 0)]] = True
    for faces in mesh.faces.values():  # A surface may hold only half of a side, or an inner face.
        tagged = np.isin(4 * members[:, :, None] + np.arange(4), faces)
        for side in (-1, 0, 1, 2):
            held = (tagged & (sides == side)).sum(axis=(1, 2))
            bound |= held > 0 if side < 0 else held == 1
    leaning = _leanings(places)
    order = np.hypot(*(np.bincount(layer, part) for part in leaning.T)) / np.bincount(layer)
    chosen: Array = ((always | (order < _ORDERLY)) & (np.bincount(layer, bound) == 0))[layer]
    return chosen
