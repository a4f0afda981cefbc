"""Joining the opposite faces of a periodic mesh."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.data import FACES
from femag.mesh.lattice import Lattice
from femag.mesh.validate import CleanMesh, with_lattice

#: Nodes match when they are closer than this share of the shortest edge on the faces.
_MATCH = 1e-3


def join(mesh: CleanMesh, lattice: Lattice) -> CleanMesh:
    """Return the mesh with the faces that touch their next image made inner ones.

    Their nodes share unknowns, and are moved to lie exactly one period apart.
    """
    summary, points, neighbours = mesh.summary, mesh.points.copy(), mesh.neighbours.copy()
    twin, links = np.full(neighbours.size, -1), [np.empty((0, 2), np.int64)]
    warnings = list(summary.warnings)
    for axis in np.flatnonzero(lattice.closes(summary.bounds)).tolist():
        low, high, pairs = _opposite(mesh, axis)
        twin[low], twin[high] = high, low
        links.append(pairs)
        if not len(low):
            warnings.append(
                f"along {'xyz'[axis]}, the period is the mesh's own length, and yet no faces meet "
                "there: the images touch in points or lines at most. Give period= for a gap"
            )
    neighbours.ravel()[twin >= 0] = twin[twin >= 0] // 4
    pairs = np.concatenate(links)
    piece = topology.components(pairs, len(points))
    masters = np.unique(piece, return_index=True)[1][piece]
    points = points[masters] + lattice.steps(points - points[masters]) * lattice.periods
    faces = {tag: np.union1d(f, twin[f][twin[f] >= 0]) for tag, f in mesh.faces.items()}
    bodies = len(np.unique(topology.components(masters[mesh.cells], len(points))[masters]))
    summary = replace(with_lattice(summary, lattice), bodies=bodies, warnings=warnings)
    return CleanMesh(summary, points, mesh.cells, mesh.part, neighbours, faces, masters)


def _opposite(mesh: CleanMesh, axis: int) -> tuple[Array, Array, Array]:
    """Return the faces at the two ends that are each other's images, and their pairs of nodes."""
    outer = np.flatnonzero(mesh.neighbours.ravel() < 0)
    triangles = mesh.cells[outer[:, None] // 4, FACES[outer % 4]]
    corners, ends = mesh.points[triangles], mesh.summary.bounds[:, axis]
    slack = _MATCH * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()
    low, high = (
        np.flatnonzero((np.abs(corners[..., axis] - end) < slack).all(axis=1)) for end in ends
    )
    if not (len(low) and len(high)):
        return low[:0], high[:0], np.empty((0, 2), np.int64)
    flat = np.delete(corners, axis, axis=2)
    first, second = low, high[KDTree(flat[high].mean(axis=1)).query(flat[low].mean(axis=1))[1]]
    gaps = np.linalg.norm(flat[first, :, None] - flat[second, None], axis=3)
    same = (gaps.min(axis=2) < slack).all(axis=1)
    first, second, order = first[same], second[same], gaps[same].argmin(axis=2)
    left = np.setdiff1d(low, first), np.setdiff1d(high, second)
    for own, other in left, left[::-1]:  # What faces nothing on the other side is a step.
        if len(bad := own[_covered(flat[own], flat[other])]):
            name, place = "xyz"[axis], ", ".join(f"{x:.6g}" for x in corners[bad[0]].mean(axis=0))
            raise InputError(
                f"the mesh is not periodic along {name}: the triangle at ({place}) m has no equal "
                f"on the opposite face ({len(bad)} such in all). Mesh both faces alike: in Gmsh by "
                f"Periodic Surface, or with fm.Mesh.from_solids(..., periodic={name!r})"
            )
    pairs = np.stack([triangles[first], np.take_along_axis(triangles[second], order, 1)], axis=2)
    return outer[first], outer[second], pairs.reshape(-1, 2)


def _covered(triangles: Array, others: Array) -> Array:
    """Tell for each of some (n, 3, 2) triangles whether any of the others reaches into it."""
    if not (len(triangles) and len(others)):
        return np.zeros(len(triangles), bool)
    probes = np.vstack([0.01 + 0.97 * np.eye(3), np.full(3, 1 / 3)]) @ triangles
    ranks = list(range(1, min(12, len(others)) + 1))
    sides = others[KDTree(others.mean(axis=1)).query(probes, ranks)[1]] - probes[:, :, None, None]
    turns = sides[..., 0] * np.roll(sides[..., 1], 1, -1) - sides[..., 1] * np.roll(
        sides[..., 0], 1, -1
    )
    return np.asarray(((turns >= 0).all(axis=3) | (turns <= 0).all(axis=3)).any(axis=(1, 2)))
