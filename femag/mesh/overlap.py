"""Solids that overlap, or touch without sharing faces: what Gmsh gives without fragmenting."""

import numpy as np
import scipy

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.data import FACES

#: A face touches a cell if that lies within this fraction of the face's size.
_GAP = 1e-4
_LEAF = 8


def find(points: Array, cells: Array, outer: Array) -> tuple[Array, Array]:
    """Return which of the `outer` faces belong to a cell within another, and which touch one."""
    triangles = cells[outer[:, None] // 4, FACES[outer % 4]]
    a, b, c = points[triangles.T]
    normals = np.cross(b - a, c - a)
    beyond = (a + b + c) / 3 + _GAP * normals / np.linalg.norm(normals, axis=1)[:, None] ** 0.5
    probes = np.concatenate([topology.centroids(points, cells[outer // 4]), beyond])
    order = scipy.spatial.KDTree(probes).indices
    # A binary tree of boxes over the sorted probes, stored level by level from index 1.
    leaves = 1 << (len(probes) // _LEAF).bit_length()
    starts = np.arange(leaves + 1) * len(probes) // leaves
    boxes = np.zeros((2 * leaves, 2, 3))
    for side, end in enumerate((np.minimum, np.maximum)):
        boxes[leaves:, side], level = end.reduceat(probes[order], starts[:-1]), leaves // 2
        while level:
            boxes[level : 2 * level, side] = end(
                boxes[2 * level : 4 * level : 2, side], boxes[2 * level + 1 : 4 * level : 2, side]
            )
            level //= 2
    inside = np.zeros(len(probes), bool)
    owners = np.tile(outer // 4, 2)[order]
    inside[order] = _covered(points, cells, probes[order], owners, boxes, starts)
    return inside[: len(outer)], inside[len(outer) :]


@inline
def _volume(points: Array, a: int, b: int, c: int, probes: Array, p: int) -> float:
    """Return six times the signed volume between a triangle and a probe."""
    total = 0.0
    for k in range(3):
        i, j = (k + 1) % 3, (k + 2) % 3
        u, v = points[b, i] - points[a, i], points[b, j] - points[a, j]
        cross = u * (points[c, j] - points[a, j]) - v * (points[c, i] - points[a, i])
        total += cross * (probes[p, k] - points[a, k])
    return total


@kernel
def _covered(
    points: Array, cells: Array, probes: Array, owners: Array, boxes: Array, starts: Array
) -> Array:
    """Mark the probes that lie in a cell other than their own."""
    covered, leaves = np.zeros(len(probes), np.bool_), len(starts) - 1
    low, high, stack = np.empty(3), np.empty(3), np.empty(128, np.int64)
    for cell in range(len(cells)):
        a, b, c, d = cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3]
        for k in range(3):
            low[k] = min(points[a, k], points[b, k], points[c, k], points[d, k])
            high[k] = max(points[a, k], points[b, k], points[c, k], points[d, k])
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            box, apart = stack[depth], False
            for k in range(3):
                apart |= boxes[box, 0, k] > high[k] or boxes[box, 1, k] < low[k]
            if apart:
                continue
            if box < leaves:
                stack[depth], stack[depth + 1] = 2 * box, 2 * box + 1
                depth += 2
                continue
            for p in range(starts[box - leaves], starts[box - leaves + 1]):
                if owners[p] != cell and _volume(points, b, c, d, probes, p) <= 0:
                    covered[p] |= (
                        _volume(points, a, d, c, probes, p) <= 0
                        and _volume(points, a, b, d, probes, p) <= 0
                        and _volume(points, a, c, b, probes, p) <= 0
                    )
    return covered
