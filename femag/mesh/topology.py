"""Kernels on the cells of a mesh."""

from typing import Any

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.mesh.data import FACES


@kernel
def measure(points: Array, cells: Array) -> tuple[Array, Array]:
    """Return each cell's signed volume and its longest edge."""
    volumes, longest = np.empty(len(cells)), np.empty(len(cells))
    e = np.empty((3, 3))
    for c in range(len(cells)):
        most = 0.0
        for i in range(3):
            for k in range(3):
                e[i, k] = points[cells[c, i + 1], k] - points[cells[c, 0], k]
        for i in range(3):
            j = (i + 1) % 3
            own, cross = 0.0, 0.0
            for k in range(3):
                own += e[i, k] ** 2
                cross += (e[i, k] - e[j, k]) ** 2
            most = max(most, own, cross)
        longest[c] = np.sqrt(most)
        volumes[c] = (
            e[0, 0] * (e[1, 1] * e[2, 2] - e[1, 2] * e[2, 1])
            - e[0, 1] * (e[1, 0] * e[2, 2] - e[1, 2] * e[2, 0])
            + e[0, 2] * (e[1, 0] * e[2, 1] - e[1, 1] * e[2, 0])
        ) / 6
    return volumes, longest


@kernel
def centroids(points: Array, cells: Array) -> Array:
    """Return the centre of each simplex."""
    result = np.zeros((len(cells), 3))
    for c in range(len(cells)):
        for i in range(cells.shape[1]):
            for k in range(3):
                result[c, k] += points[cells[c, i], k] / cells.shape[1]
    return result


@kernel
def boxes(points: Array, cells: Array) -> tuple[Array, Array]:
    """Return the lower and the upper corner of each simplex's bounding box."""
    low, high = np.empty((len(cells), 3)), np.empty((len(cells), 3))
    for c in range(len(cells)):
        for k in range(3):
            a, b = np.inf, -np.inf
            for i in range(cells.shape[1]):
                a, b = min(a, points[cells[c, i], k]), max(b, points[cells[c, i], k])
            low[c, k], high[c, k] = a, b
    return low, high


@kernel
def gradients(points: Array, cells: Array, volumes: Array) -> Array:
    """Return the (cells, 4, 3) gradients of the hat functions."""
    result = np.empty((len(cells), 4, 3))
    for c in range(len(cells)):
        for i in range(4):
            a, b, d = cells[c, FACES[i, 0]], cells[c, FACES[i, 1]], cells[c, FACES[i, 2]]
            for k in range(3):
                p, q = (k + 1) % 3, (k + 2) % 3
                outward = (points[b, p] - points[a, p]) * (points[d, q] - points[a, q])
                outward -= (points[b, q] - points[a, q]) * (points[d, p] - points[a, p])
                result[c, i, k] = outward / (-6 * volumes[c])
    return result


@inline
def _ordered(a: int, b: int, c: int) -> tuple[int, int, int]:
    low, high = min(a, b, c), max(a, b, c)
    return low, a + b + c - low - high, high


@inline
def _face(cells: Array, face: int) -> tuple[int, int, int]:
    c, f = face // 4, face % 4
    return _ordered(cells[c, (f + 1) % 4], cells[c, (f + 2) % 4], cells[c, (f + 3) % 4])


@kernel
def match_faces(cells: Array, nodes: int, triangles: Array) -> tuple[Array, Array, int]:
    """Pair the faces of the cells, which are numbered 4 * cell + face.

    Returns each face's twin in the neighbouring cell, a face for each of the `triangles`
    (-1 where there is none), and a face that over two cells share (-1 if there is none).
    """
    faces = 4 * len(cells)
    start = np.zeros(nodes + 2, np.int64)
    for face in range(faces):
        start[_face(cells, face)[0] + 2] += 1
    for node in range(nodes + 1):
        start[node + 1] += start[node]
    bucket, keys = np.empty(faces, np.int64), np.empty(faces, np.int64)
    for face in range(faces):
        a, b, c = _face(cells, face)
        bucket[start[a + 1]], keys[start[a + 1]] = face, b * nodes + c
        start[a + 1] += 1
    twin, crowded = np.full(faces, -1, np.int64), -1
    for node in range(nodes):
        for i in range(start[node], start[node + 1]):
            for j in range(i + 1, start[node + 1]):
                if keys[i] == keys[j]:
                    if twin[bucket[i]] >= 0:
                        crowded = bucket[i]
                    twin[bucket[i]], twin[bucket[j]] = bucket[j], bucket[i]
    found = np.full(len(triangles), -1, np.int64)
    for t in range(len(triangles)):
        a, b, c = _ordered(triangles[t, 0], triangles[t, 1], triangles[t, 2])
        if a >= 0:
            for i in range(start[a], start[a + 1]):
                if keys[i] == b * nodes + c:
                    found[t] = bucket[i]
    return twin, found, crowded


@inline
def _join(parent: Array, a: Any, b: Any) -> None:
    """Join the pieces of two nodes. A piece's first node is the root of its tree of parents."""
    while parent[a] != a:
        parent[a] = parent[parent[a]]
        a = parent[a]
    while parent[b] != b:
        parent[b] = parent[parent[b]]
        b = parent[b]
    parent[max(a, b)] = min(a, b)


@kernel
def count_bodies(filled: Array, closed: Array) -> int:
    """Count the connected pieces of a box's filled cuboids. Along `closed` axes, its ends meet."""
    parent = np.arange(filled.size)
    numbers = parent.copy().reshape(filled.shape)
    for i, j, k in np.ndindex(filled.shape):
        if filled[i, j, k]:
            for axis, before in enumerate(((i - 1, j, k), (i, j - 1, k), (i, j, k - 1))):
                if (before[axis] >= 0 or closed[axis]) and filled[before]:
                    _join(parent, numbers[i, j, k], numbers[before])
    return int((filled & (parent.reshape(filled.shape) == numbers)).sum())


@kernel
def components(cells: Array, nodes: int) -> Array:
    """Return the connected piece of each node, numbered from 0."""
    parent = np.arange(nodes)
    for c in range(len(cells)):
        for i in range(1, cells.shape[1]):
            _join(parent, np.int64(cells[c, 0]), np.int64(cells[c, i]))
    label, pieces = np.empty(nodes, np.int64), 0
    for node in range(nodes):
        if parent[node] == node:
            label[node] = pieces
            pieces += 1
        else:
            label[node] = label[parent[node]]
    return label


def firsts(links: Array, nodes: int) -> Array:
    """Return for each node the first of those that some (n, 2) links connect it with."""
    piece = components(np.ascontiguousarray(links), nodes)
    return np.unique(piece, return_index=True)[1][piece]
