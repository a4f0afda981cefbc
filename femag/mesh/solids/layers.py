"""Flat solids: their plan of triangles, and its extrusion into layers of tetrahedra."""

from dataclasses import dataclass

import numpy as np

from femag.core.types import Array
from femag.mesh import generate
from femag.mesh.solids.bodies import Prism
from femag.mesh.solids.tree import Node, last_holder

#: In cells: a length this close to a whole number is one, and coordinates this close are equal.
_WHOLE = 1e-6
#: A regular mesh is not worth rows of cells that are narrower than this.
_NARROW = 0.4


@dataclass
class Plan:
    """Triangles across an axis, and what lies above each between some levels."""

    axis: int
    levels: Array
    #: The coordinates along the next axis and the one after it.
    points: Array
    #: Prisms are cut along the order of these corners.
    triangles: Array
    #: For each triangle and layer, the place of its region, or -1.
    owners: Array


def in_order(points: Array, triangles: Array) -> Array:
    """Sort each triangle's corners along one direction, so that all cuts lean the same way."""
    rank = np.argsort(np.argsort(points @ [1, 0.1 * np.sqrt(2)]))
    return np.take_along_axis(triangles, np.argsort(rank[triangles]), 1)


def _divided(levels: Array, steps: Array | float) -> tuple[Array, Array]:
    """Divide intervals evenly. Return all the ends, and the interval of each division."""
    counts = np.maximum(1, np.ceil(np.diff(levels) / steps - _WHOLE)).astype(int)
    ends = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), levels)
    return ends, np.repeat(np.arange(len(counts)), counts)


def regular_plan(trees: list[Node], unit: float) -> Plan | None:
    """Return a lattice for solids whose edges all run along the axes, if one suits them."""
    corners = []
    for leaf in (leaf for tree in trees for leaf in tree.leaves()):
        if not isinstance(leaf, Prism):
            return None
        sides = np.vstack([np.diff(piece, axis=0) for loop in leaf.loops for piece in loop])
        edges = np.vstack([sides @ leaf.matrix[:3, :2].T, leaf.matrix[:3, 2]]) / unit
        if ((np.abs(edges) > _WHOLE).sum(axis=1) > 1).any():
            return None
        corners.append(leaf.extremes() / unit)
    cuts = [x[np.diff(x, prepend=-np.inf) > _WHOLE] for x in np.sort(np.vstack(corners).T)]
    if min(map(len, cuts)) < 2 or np.prod([float(len(x)) for x in cuts]) > 1e7:
        return None
    middles = np.stack(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in cuts), indexing="ij"), -1)
    owners: Array = last_holder(tuple(trees), unit * middles.reshape(-1, 3)).reshape(
        middles.shape[:3]
    )
    if owners.max() < 0:
        return None
    for k in range(3):  # Keep only the planes at which something changes.
        steps = np.diff(owners, axis=k, prepend=-1, append=-1)
        kept = np.flatnonzero(np.moveaxis(steps, k, 0).any(axis=(1, 2)))
        cuts[k], owners = cuts[k][kept], owners.take(kept[:-1], k)
    if any(len(x) > 2 and np.diff(x).min() < _NARROW for x in cuts[:2]):
        return None
    (x, column), (y, row) = _divided(cuts[0], 1), _divided(cuts[1], 1)
    lengths = np.array([np.ptp(x) for x in cuts])
    # As in `shapes`: rows mirror each other in a plate or a stack, and a wire repeats exactly.
    layered = owners.shape[2] > 1
    plate = np.sort(lengths)[0] < np.sort(lengths)[1] / 2
    mirror = int(lengths[0] >= lengths[1]) if plate or layered else None
    triangles = generate.rectangle(lengths[:2], np.array([len(column), len(row)]), mirror)[1]
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    above = np.repeat(owners[column][:, row].reshape(-1, owners.shape[2]), 2, axis=0)
    return Plan(2, cuts[2], points, in_order(points, triangles) if layered else triangles, above)


def extrude(plan: Plan, steps: Array, finest: float | None = None) -> tuple[Array, Array, Array]:
    """Return the points, the tetrahedra and their owners. Each layer has a greatest cell height.

    With `finest`, the cells at the levels have that height.
    """
    heights, layer = _divided(plan.levels, steps)
    if finest is not None:
        cells = [
            generate.graded(d, h, finest) for d, h in zip(np.diff(plan.levels), steps, strict=True)
        ]
        layer = np.repeat(np.arange(len(cells)), [len(own) for own in cells])
        heights = plan.levels[0] + np.cumsum(np.concatenate([[0], *cells]))
    data = generate.extrude((plan.points, plan.triangles), [(None, 1.0, len(layer))])
    data.points[:, 2] = np.tile(heights, len(plan.points))
    owners = np.repeat(plan.owners[:, layer].ravel(), 3)
    return np.roll(data.points, plan.axis + 1, axis=1), data.cells[owners >= 0], owners[owners >= 0]
