"""Preparing the triangles of an STL file for OpenCASCADE, where each becomes a face."""

from collections import defaultdict
from typing import Any

import numpy as np

type Array = Any

#: Triangles that meet at more than this angle have a true edge between them.
_SHARP = np.radians(35)
#: How far a coarser surface may stray from the given one, in cell sizes.
_STRAY = 0.06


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


def coarsened(points: Array, triangles: Array) -> tuple[Array, Array]:
    """Return triangles of a size near 1 on the same surface, with its sharp edges and its volume.

    Short edges collapse, unless a node would leave the planes of the triangles that it stands for.
    This is Garland and Heckbert's simplification by error quadrics.
    """
    volume, triangles = _volume(points, triangles), triangles.copy()
    size = min(1.0, np.ptp(points, axis=0).max() / 6)
    x = np.column_stack([points - points.mean(axis=0), np.ones(len(points))])
    normals = _normals(points, triangles)
    planes = np.column_stack([normals, -(normals * x[triangles[:, 0], :3]).sum(axis=1)])
    quadrics = np.zeros((len(points), 4, 4))
    for corner in triangles.T:
        np.add.at(quadrics, corner, planes[:, :, None] * planes[:, None])
    random = np.random.default_rng(0)
    for _ in range(200):
        a, b = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
        lengths = np.linalg.norm(x[a] - x[b], axis=1)
        a, b, lengths = (values[lengths < 0.75 * size] for values in (a, b, lengths))
        errors = np.einsum("ni,nij,nj->n", x[b], quadrics[a], x[b])
        fits = errors < (_STRAY * size) ** 2 * np.einsum("nii->n", quadrics[a, :3, :3])
        order = np.argsort((lengths * random.uniform(1, 1.5, len(a)))[fits])
        done = _collapse(points, triangles, a[fits][order], b[fits][order], 1.5 * size)
        if not done:
            break
        target, (gone, kept) = np.arange(len(points)), np.transpose(done)
        target[gone] = kept
        quadrics[kept] += quadrics[gone]
        triangles = target[triangles]
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    return _inflated(points.copy(), triangles, volume), triangles


def _collapse(
    points: Array, triangles: Array, starts: Array, ends: Array, longest: float
) -> list[tuple[int, int]]:
    """Choose edges that lie apart, and can collapse without folding or pinching the surface."""
    order = np.argsort(triangles.ravel(), kind="stable")
    first = np.searchsorted(triangles.ravel()[order], np.arange(len(points) + 1))
    counts = np.diff(first)[starts]
    edge = np.repeat(np.arange(len(starts)), counts)
    corner = order[(first[starts] - np.cumsum(counts) + counts)[edge] + np.arange(len(edge))]
    star = triangles[corner // 3]
    moved = np.where(star == starts[edge, None], ends[edge, None], star)
    turn = (_normals(points, triangles)[corner // 3] * _normals(points, moved)).sum(axis=1)
    reach = np.linalg.norm(points[moved] - points[ends[edge], None], axis=2).max(axis=1)
    before = np.linalg.norm(points[star] - points[starts[edge], None], axis=2).max(axis=1)
    spoilt = (turn < np.cos(_SHARP)) | (reach > np.maximum(longest, 1.1 * before))
    spoilt &= (star != ends[edge, None]).all(axis=1)
    sound = np.bincount(edge, spoilt, len(starts)) == 0
    following = np.roll(triangles, -1, axis=1).ravel()[order].tolist()
    chosen, busy = [], set()
    for a, b in zip(starts[sound].tolist(), ends[sound].tolist(), strict=True):
        if a not in busy and b not in busy:
            ring, other = (set(following[first[k] : first[k + 1]]) for k in (a, b))
            if len(ring & other) == 2 and len(ring | other) > 4:
                chosen.append((a, b))
                busy |= ring | {a}
    return chosen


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
        outer, *holes = sorted(loops, key=lambda loop: -np.ptp(points[loop], axis=0).sum())
        faces.append([outer, *(hole[::-1] for hole in holes)])  # Gmsh wants one sense for all.
    return faces
