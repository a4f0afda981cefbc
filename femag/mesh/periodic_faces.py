"""Joining the opposite faces of a periodic mesh."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh import prisms, topology
from femag.mesh.data import FACES
from femag.mesh.lattice import Lattice, Period, given_periods, lattice_of
from femag.mesh.validate import CleanMesh, with_lattice

#: Nodes match when they are closer than this share of the shortest edge on the surface.
_MATCH = 1e-3
#: Or than this share of the largest coordinate, since files often hold six digits only.
_DIGITS = 2e-5
#: A gap to the next image that is below this share of a cell is warned of.
_NARROW = 0.05


def repeated(given: CleanMesh, periodic: str, period: Period, recut: bool) -> CleanMesh:
    """Return a mesh with a user's periodicity. With `recut`, its prisms may be cut anew.

    Cuts in order are alike on opposite sides, so they also mend faces that differ only in those.
    """
    with suppress(InputError):
        if recut and (better := prisms.recut(given)) is not None:
            return join(better, periodic, period)
    try:
        return join(given, periodic, period)
    except InputError:
        with suppress(InputError):
            if recut and (better := prisms.recut(given, always=True)) is not None:
                return join(better, periodic, period)
        raise


def join(mesh: CleanMesh, periodic: str, period: Period) -> CleanMesh:
    """Return the mesh with the faces that touch their next image made inner ones.

    Their nodes share unknowns, and are moved to lie exactly one period apart.
    """
    summary, neighbours = mesh.summary, mesh.neighbours.copy()
    outer = np.flatnonzero(neighbours.ravel() < 0)
    triangles = mesh.cells[outer[:, None] // 4, FACES[outer % 4]]
    corners = mesh.points[triangles]
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()
    slack = np.clip(_DIGITS * np.abs(summary.bounds).max(), _MATCH * shortest, 0.1 * shortest)
    points, bounds, lattice = _fitted(mesh, periodic, period, slack)
    twin, links = np.full(neighbours.size, -1), [np.empty((0, 2), np.int64)]
    warnings, gaps = list(summary.warnings), lattice.periods - np.ptp(bounds, axis=0)
    for axis in lattice.axes:
        if lattice.closes(bounds)[axis]:
            ends = at_ends(points[triangles], axis, bounds[:, axis], slack)
            low, high, pairs = equal(points, triangles, *ends, axis, slack)
            rest = np.setdiff1d(ends[0], low), np.setdiff1d(ends[1], high)
            _require_steps(points[triangles[rest[0]]], points[triangles[rest[1]]], axis)
            if mesh.masters is not None:
                same = (mesh.masters[pairs[:, 0]] == mesh.masters[pairs[:, 1]]).reshape(-1, 3)
                low, high, pairs = (
                    low[same.all(axis=1)],
                    high[same.all(axis=1)],
                    pairs[same.ravel()],
                )
            twin[outer[low]], twin[outer[high]] = outer[high], outer[low]
            links.append(pairs)
            if len(low):
                continue
        if gaps[axis] < _NARROW * shortest and mesh.masters is None:
            warnings.append(
                f"along {'xyz'[axis]}, the mesh is {np.ptp(bounds[:, axis]):.6g} m long and its "
                f"period is {lattice.periods[axis]:.6g} m, and yet no faces meet there, so neither "
                "exchange nor current crosses. Let flat faces meet, or give period= for a clear gap"
            )
    neighbours.ravel()[twin >= 0] = twin[twin >= 0] // 4
    masters = topology.firsts(np.concatenate(links), len(points))
    points = points[masters] + lattice.steps(points - points[masters]) * lattice.periods
    faces = {tag: np.union1d(f, twin[f][twin[f] >= 0]) for tag, f in mesh.faces.items()}
    bodies = len(np.unique(topology.components(masters[mesh.cells], len(points))[masters]))
    summary = replace(summary, bodies=bodies, bounds=bounds, warnings=warnings)
    summary = with_lattice(summary, lattice)
    return CleanMesh(summary, points, mesh.cells, mesh.part, neighbours, faces, masters)


def _fitted(
    mesh: CleanMesh, periodic: str, period: Period, slack: float
) -> tuple[Array, Array, Lattice]:
    """Return the points, their box and its lattice. Faces that rounding has moved are put back."""
    points, bounds = mesh.points.copy(), mesh.summary.bounds.copy()
    sides = bounds[1] - bounds[0]
    periods = given_periods(periodic, period, sides)
    for axis in np.flatnonzero((periods > 0) & (np.abs(periods - sides) < 2 * slack)):
        ends = bounds[:, axis] + np.array([-0.5, 0.5]) * (periods - sides)[axis]
        for old, new in zip(bounds[:, axis], ends, strict=True):
            points[np.abs(mesh.points[:, axis] - old) < slack, axis] = new
        bounds[:, axis] = ends
    return points, bounds, lattice_of(periodic, period, bounds)


def at_ends(corners: Array, axis: int, ends: Array, slack: float) -> tuple[Array, Array]:
    """Return which triangles, or edges of a plan, lie at the lower and at the upper end."""
    low, high = ((np.abs(corners[..., axis] - end) < slack).all(axis=1) for end in ends)
    return np.flatnonzero(low), np.flatnonzero(high)


def equal(
    points: Array, facets: Array, low: Array, high: Array, axis: int, slack: float
) -> tuple[Array, Array, Array]:
    """Return the facets at the two ends that are each other's images, and their pairs of nodes."""
    if not (len(low) and len(high)):
        return low[:0], high[:0], np.empty((0, 2), np.int64)
    flat = np.delete(points, axis, axis=1)
    lower, upper = flat[facets[low]], flat[facets[high]]
    nearest = scipy.spatial.KDTree(upper.mean(axis=1)).query(lower.mean(axis=1))[1]
    gaps = np.linalg.norm(lower[:, :, None] - upper[nearest, None], axis=3)
    same = (gaps.min(axis=2) < slack).all(axis=1)
    low, high, order = low[same], high[nearest[same]], gaps[same].argmin(axis=2)
    pairs = np.stack([facets[low], np.take_along_axis(facets[high], order, 1)], axis=2)
    return low, high, pairs.reshape(-1, 2)


def _require_steps(lower: Array, upper: Array, axis: int) -> None:
    """Refuse triangles without an equal, unless they face nothing on the other side."""
    for own, other in (lower, upper), (upper, lower):
        if len(bad := own[_covered(np.delete(own, axis, 2), np.delete(other, axis, 2))]):
            name, place = "xyz"[axis], ", ".join(f"{x:.6g}" for x in bad[0].mean(axis=0))
            raise InputError(
                f"the mesh is not periodic along {name}: the triangle at ({place}) m has no equal "
                f"on the opposite face ({len(bad)} or more such). Mesh both faces alike: in Gmsh "
                f"by Periodic Surface, or with fm.Mesh.from_solids(..., periodic={name!r})"
            )


def _covered(triangles: Array, others: Array) -> Array:
    """Tell for each of some (n, 3, 2) triangles whether any of the others reaches into it.

    Larger ones may be missed. Those are found when the two sets change places.
    """
    covered = np.zeros(len(triangles), bool)
    if not (len(triangles) and len(others)):
        return covered
    centres = triangles.mean(axis=1, keepdims=True)
    triangles = centres + 0.97 * (triangles - centres)  # Those that only touch do not count.
    radii = 2.1 * np.linalg.norm(triangles - centres, axis=2).max(axis=1)
    near = scipy.spatial.KDTree(others.mean(axis=1)).query_ball_point(centres[:, 0], radii)
    own = np.repeat(np.arange(len(near)), list(map(len, near)))
    a, b = triangles[own], others[np.concatenate(near).astype(int)]
    # Two triangles lie apart if their shadows on the normal of some edge do.
    edges = np.concatenate([a - np.roll(a, 1, axis=1), b - np.roll(b, 1, axis=1)], axis=1)
    first, second = ((edges[..., ::-1] * [1, -1]) @ x.transpose(0, 2, 1) for x in (a, b))
    apart = (first.max(axis=2) < second.min(axis=2)) | (second.max(axis=2) < first.min(axis=2))
    covered[own[~apart.any(axis=1)]] = True
    return covered
