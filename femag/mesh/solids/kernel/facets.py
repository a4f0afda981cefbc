"""Preparing the triangles of an STL file for OpenCASCADE, where each becomes a face."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

import gmsh
import numpy as np

type Array = Any

#: Triangles that meet at more than this angle have a true edge between them.
_SHARP = np.radians(35)


def _areas(points: Array, triangles: Array) -> Array:
    a, b, c = points[triangles.T]
    return np.cross(b - a, c - a) / 2


def _normals(points: Array, triangles: Array) -> Array:
    areas = _areas(points, triangles)
    return areas / np.maximum(np.linalg.norm(areas, axis=1, keepdims=True), 1e-300)


def _volume(points: Array, triangles: Array) -> float:
    return float((_areas(points, triangles) * points[triangles[:, 0]]).sum() / 3)


def _creases(points: Array, triangles: Array) -> tuple[Array, Array, Array]:
    """Return each edge's two ends, its two triangles, and the angle between those."""
    edges = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], -1).reshape(-1, 2))
    order = np.lexsort(edges.T)
    pairs = order.reshape(-1, 2) // 3
    a, b = _normals(points, triangles)[pairs.T]
    angles = np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), (a * b).sum(axis=1))
    return edges[order[::2]], pairs, angles


def is_curved(points: Array, triangles: Array) -> bool:
    """Tell whether triangles stand for a curved surface, and the body cannot be extruded."""
    along = np.abs(_normals(points, triangles))
    if ((along < 1e-7) | (along > 1 - 1e-12)).all(axis=0).any():
        return False
    angles = _creases(points, triangles)[2]
    return int(((angles > 1e-4) & (angles < _SHARP)).sum()) > 30


def remeshed(points: Array, triangles: Array) -> tuple[Array, Array]:
    """Return triangles of size 1 on the same surface, with its sharp edges and its volume.

    If Gmsh finds none, the given ones serve.
    """
    model, current = gmsh.model, gmsh.model.getCurrent()
    model.add("facets")
    with suppress(Exception):
        tag = model.addDiscreteEntity(2)
        model.mesh.addNodes(2, tag, np.arange(len(points)) + 1, points.ravel())
        model.mesh.addElementsByType(tag, 2, [], triangles.ravel() + 1)
        model.mesh.classifySurfaces(_SHARP, True, True, _SHARP)
        model.mesh.createGeometry()
        size = min(1.0, np.ptp(points, axis=0).max() / 6)
        model.mesh.setSizeCallback(lambda *_: size)
        model.mesh.generate(2)
        tags, x, _ = model.mesh.getNodes()
        used, new = np.unique(model.mesh.getElementsByType(2)[1], return_inverse=True)
        order = np.argsort(tags)
        x, new = x.reshape(-1, 3)[order[np.searchsorted(tags[order], used)]], new.reshape(-1, 3)
        volume = _volume(points, triangles)
        if abs(_volume(x, new) / volume - 1) < 0.2:
            points, triangles = _inflated(x, new, volume), new
    model.remove()
    model.setCurrent(current)
    return points, triangles


def _inflated(points: Array, triangles: Array, volume: float) -> Array:
    """Move the nodes of the curved parts along their normals, until the volume is the given one."""
    edges, _, angles = _creases(points, triangles)
    gradient, areas = np.zeros_like(points), _areas(points, triangles)
    for corner in triangles.T:
        np.add.at(gradient, corner, areas / 3)
    free = np.zeros(len(points), bool)
    free[edges[angles > 1e-4]] = True
    free[edges[angles > 2 * _SHARP]] = False
    lengths = np.linalg.norm(gradient[free], axis=1, keepdims=True)
    if free.any():
        step = np.clip((volume - _volume(points, triangles)) / lengths.sum(), -0.1, 0.1)
        points[free] += step * gradient[free] / lengths
    return points


def polygons(points: Array, triangles: Array) -> list[list[list[int]]]:
    """Join triangles in one plane. Return each face's outline, followed by its holes."""
    _, pairs, angles = _creases(points, triangles)
    label, pairs = np.arange(len(triangles)), pairs[angles < 1e-9]
    while (label[pairs[:, 0]] != label[pairs[:, 1]]).any():
        np.minimum.at(label, label[pairs], label[pairs[:, ::-1]])
        label = label[label[label]]
    groups = defaultdict(list)
    for k, triangle in zip(label.tolist(), triangles.tolist(), strict=True):
        groups[k].append(triangle)
    faces = []
    for group in groups.values():
        edges = {(t[k - 1], t[k]) for t in group for k in range(3)}
        rim = sorted((a, b) for a, b in edges if (b, a) not in edges)
        if len(following := dict(rim)) < len(rim):  # The outline touches itself.
            faces += [[triangle] for triangle in group]
            continue
        loops = []
        while following:
            loop = [next(iter(following))]
            while (point := following.pop(loop[-1])) != loop[0]:
                loop.append(point)
            loops.append(loop)
        faces.append(sorted(loops, key=lambda loop: -np.ptp(points[loop], axis=0).sum()))
    return faces
