"""Rows and columns of the collocation matrices, for a linear density on a triangulated surface."""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb.integrals.triangles import double_layer, linear_single_layer


class Geometry(NamedTuple):
    """A surface, with the triangles around node j at `fan[fan_start[j]:fan_start[j + 1]]`."""

    #: (3, n), so that loops over nodes vectorise.
    x: Array
    #: The collocation points: the nodes, moved inwards by a hair. Where two bodies touch, each
    #: then sees the other from outside.
    targets: Array
    triangles: Array
    fan_start: Array
    #: 3 * triangle + the node's corner in it.
    fan: Array
    #: Whether the operator is the single layer, rather than the double layer.
    single: bool


def node_normals(points: Array, triangles: Array) -> Array:
    """Return the mean outward direction at each node."""
    corners = points[triangles]
    normals = np.zeros(points.shape)
    faces = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    np.add.at(normals, triangles, (faces / np.linalg.norm(faces, axis=1, keepdims=True))[:, None])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-3)


def geometry(points: Array, triangles: Array, single: bool) -> Geometry:
    """Index a surface for the kernels below."""
    fan = np.argsort(triangles.ravel(), kind="stable")
    start = np.searchsorted(triangles.ravel()[fan], np.arange(len(points) + 1))
    normals = node_normals(points, triangles)
    x = np.ascontiguousarray(points.T)
    targets = np.ascontiguousarray((points - 1e-8 * normals).T)
    return Geometry(x, targets, np.ascontiguousarray(triangles, np.int64), start, fan, single)


@kernel
def layer_patch(g: Geometry, first: int, last: int) -> tuple[Array, Array]:
    """Collect the triangles around a range of nodes.

    Returns their (9, n) corners, padded to whole vectors, and each corner's place in the range;
    a corner outside the range gets the place just past its end.
    """
    found = np.empty(g.fan_start[last] - g.fan_start[first], np.int64)
    n = 0
    for k in range(g.fan_start[first], g.fan_start[last]):
        t = g.fan[k] // 3
        corner = g.fan[k] % 3
        earlier = False
        for i in range(corner):
            earlier |= first <= g.triangles[t, i] < last
        if not earlier:
            found[n] = t
            n += 1
    padded = (n + 7) // 8 * 8
    corners = np.empty((9, padded))
    places = np.full((3, padded), last - first, np.uint32)
    for j in range(padded):
        for i in range(3):
            node = g.triangles[found[min(j, n - 1)], i]
            for k in range(3):
                corners[3 * i + k, j] = g.x[k, node]
            if j < n and first <= node < last:
                places[i, j] = node - first
    return corners, places


@kernel
def layer_row(g: Geometry, i: int, corners: Array, places: Array, out: Array) -> None:
    """Write node i's row over a patch into `out`, which has one spare entry at its end."""
    n = corners.shape[1]
    first = np.empty(n)
    second = np.empty(n)
    third = np.empty(n)
    x = (g.targets[0, i], g.targets[1, i], g.targets[2, i])
    v = corners
    if g.single:
        for j in range(n):
            a = (v[0, j], v[1, j], v[2, j])
            b = (v[3, j], v[4, j], v[5, j])
            c = (v[6, j], v[7, j], v[8, j])
            first[j], second[j], third[j] = linear_single_layer(x, a, b, c)
    else:
        for j in range(n):
            a = (v[0, j], v[1, j], v[2, j])
            b = (v[3, j], v[4, j], v[5, j])
            c = (v[6, j], v[7, j], v[8, j])
            first[j], second[j], third[j] = double_layer(x, a, b, c)
    out[:] = 0
    for j in range(n):
        out[places[0, j]] += first[j]
        out[places[1, j]] += second[j]
        out[places[2, j]] += third[j]


@kernel
def layer_column(g: Geometry, j: int, first: int, last: int, out: Array) -> None:
    """Write node j's column over a range of rows into `out`."""
    n = last - first
    padded = (n + 7) // 8 * 8
    x = np.empty(padded)
    y = np.empty(padded)
    z = np.empty(padded)
    result = np.zeros(padded)
    for i in range(padded):
        node = first + min(i, n - 1)
        x[i], y[i], z[i] = g.targets[0, node], g.targets[1, node], g.targets[2, node]
    for k in range(g.fan_start[j], g.fan_start[j + 1]):
        t = g.fan[k] // 3
        corner = g.fan[k] % 3
        q = g.triangles[t, (corner + 1) % 3]
        r = g.triangles[t, (corner + 2) % 3]
        a = (g.x[0, j], g.x[1, j], g.x[2, j])
        b = (g.x[0, q], g.x[1, q], g.x[2, q])
        c = (g.x[0, r], g.x[1, r], g.x[2, r])
        if g.single:
            for i in range(padded):
                result[i] += linear_single_layer((x[i], y[i], z[i]), a, b, c)[0]
        else:
            for i in range(padded):
                result[i] += double_layer((x[i], y[i], z[i]), a, b, c)[0]
    for i in range(n):
        out[i] = result[i]
