"""The overlap of two triangulated surfaces that face each other across a gap."""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.tree import Tree

#: Triangles face each other if the cosine between their normals is below this.
_OPPOSED = -0.7


class Overlap(NamedTuple):
    """Quadrature points: the corners of the polygons in which two triangles overlap.

    On meshes that match, the points are thus the nodes. Each has a triangle and barycentric
    coordinates on both sides, an area, and the gap of its polygon.
    """

    first: Array
    first_weights: Array
    second: Array
    second_weights: Array
    areas: Array
    gaps: Array


def overlap(first: Array, second: Array) -> Overlap:
    """Project (n, 3, 3) triangles onto others along the first ones' outward normals."""
    boxes = tree.build(second.mean(axis=1), 4, second.min(axis=1), second.max(axis=1))
    found = _overlap(np.ascontiguousarray(first), np.ascontiguousarray(second), boxes)
    a, b = found[:, 0].astype(np.int64), found[:, 1].astype(np.int64)
    return Overlap(a, found[:, 2:5], b, found[:, 5:8], found[:, 8], found[:, 9])


@kernel
def _frame(corners: Array) -> tuple[Array, float]:
    """Return the rows that take x − corner 0 to λ1, λ2 and the height; and the area."""
    frame, normal = np.empty((3, 3)), np.empty(3)
    u, v = corners[1] - corners[0], corners[2] - corners[0]
    for k in range(3):
        normal[k] = u[k - 2] * v[k - 1] - u[k - 1] * v[k - 2]
    square = normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2
    for k in range(3):
        frame[0, k] = (v[k - 2] * normal[k - 1] - v[k - 1] * normal[k - 2]) / square
        frame[1, k] = (normal[k - 2] * u[k - 1] - normal[k - 1] * u[k - 2]) / square
        frame[2, k] = normal[k] / np.sqrt(square)
    return frame, np.sqrt(square) / 2


@kernel
def _clip(origin: Array, frame: Array, other: Array) -> Array:
    """Cut a triangle to the prism over another. Rows hold λ here, λ there, and the height."""
    polygon, spare, count = np.zeros((8, 7)), np.zeros((8, 7)), 3
    for i in range(3):
        for k in range(3):
            offset = other[i, k] - origin[k]
            polygon[i, 1] += frame[0, k] * offset
            polygon[i, 2] += frame[1, k] * offset
            polygon[i, 6] += frame[2, k] * offset
        polygon[i, 0], polygon[i, 3 + i] = 1 - polygon[i, 1] - polygon[i, 2], 1
    for side in range(3):
        kept = 0
        for i in range(count):
            p, q = polygon[i], polygon[(i + 1) % count]
            if p[side] > -1e-9:
                for k in range(7):
                    spare[kept, k] = p[k]
                kept += 1
            if min(p[side], q[side]) <= -1e-9 and max(p[side], q[side]) >= 1e-9:
                for k in range(7):
                    spare[kept, k] = p[k] + (q[k] - p[k]) * p[side] / (p[side] - q[side])
                kept += 1
        polygon, spare, count = spare, polygon, kept
    return polygon[:count]


@kernel
def _near_ray(boxes: Tree, origin: Array, normal: Array, reach: float) -> list[int]:
    """Return the items whose boxes may come within `reach` of a line."""
    found, pending = [0], [0]
    while pending:
        c = pending.pop()
        along = square = radius = 0.0
        for k in range(3):
            offset = (boxes.low[c, k] + boxes.high[c, k]) / 2 - origin[k]
            along, square = along + offset * normal[k], square + offset**2
            radius += (boxes.high[c, k] - boxes.low[c, k]) ** 2 / 4
        if square - along**2 > (reach + np.sqrt(radius)) ** 2:
            continue
        if boxes.child[c]:
            pending.extend([boxes.child[c], boxes.child[c] + 1])
        else:
            for i in range(boxes.start[c], boxes.end[c]):
                found.append(boxes.order[i])
    return found[1:]


@kernel
def _overlap(first: Array, second: Array, boxes: Tree) -> Array:
    values = [0.0]
    for a in range(len(first)):
        frame, area = _frame(first[a])
        reach = np.sqrt(
            max(((first[a, 1] - first[a, 0]) ** 2).sum(), ((first[a, 2] - first[a, 0]) ** 2).sum())
        )
        for b in _near_ray(boxes, first[a, 0], frame[2], reach):
            polygon = _clip(first[a, 0], frame, second[b])
            if len(polygon) < 3 or (_frame(second[b])[0][2] * frame[2]).sum() > _OPPOSED:
                continue
            shares, gap = np.zeros(len(polygon)), polygon[:, 6].mean()
            for i in range(1, len(polygon) - 1):
                p, q = polygon[i] - polygon[0], polygon[i + 1] - polygon[0]
                for corner in (0, i, i + 1):
                    shares[corner] += abs(p[1] * q[2] - p[2] * q[1]) / 3
            if shares.sum() > 1e-9 and gap > -1e-4 * reach:
                for i in range(len(polygon)):
                    values.extend([float(a), float(b)])
                    for k in range(6):
                        values.append(polygon[i, k])
                    values.extend([shares[i] * area, max(gap, 0.0)])
    return np.array(values)[1:].copy().reshape(-1, 10)
