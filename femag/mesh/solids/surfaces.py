"""What the surfaces of solids ask of the nodes: how far each may stray, and where it should be."""

from dataclasses import dataclass, replace

import numpy as np

from femag.core.types import Array
from femag.mesh.solids import slivers
from femag.mesh.solids.joined_faces import JoinedFaces

#: How far a node may leave a flat and a curved surface, in cell sizes.
_FLAT, _CURVED = 1e-6, 0.02


@dataclass
class Facets:
    """The triangles on the surfaces of a mesh, or the edges on the outlines of a plan."""

    nodes: Array
    #: The face or curve of the solid that each lies on.
    patches: Array
    #: The mean vector from each to the true surface.
    bulges: Array

    def measure(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the unit normals, the areas, and the mean distances to the true surface."""
        edges = points[self.nodes[:, 1:]] - points[self.nodes[:, :1]]
        vectors = np.cross(edges[:, 0], edges[:, 1] / 2 if edges.shape[1] == 2 else (0, 0, 1))
        areas = np.maximum(np.linalg.norm(vectors, axis=1), 1e-300)
        normals = vectors / areas[:, None]
        return normals, areas, (normals * self.bulges).sum(axis=1)

    def gather(self, values: Array, count: int) -> Array:
        """Add each facet's value to its nodes."""
        total = np.zeros((count, *values.shape[1:]))
        for corner in self.nodes.T:
            np.add.at(total, corner, values)
        return total


def polish(
    points: Array,
    cells: Array,
    sizes: Array,
    facets: Facets,
    rim: Array,
    play: Array,
    faceted: bool,
    periodic_ends: JoinedFaces | None,
) -> tuple[Array, Array, Array, Array]:
    """Remove slivers, and give curved bodies their volume.

    Returns the points, the cells that remain, the mask of those, and the sizes at the nodes.

    `rim` marks the outer facets. `play` is how far each facet may give way as a rule, and to be rid
    of a sliver, if that is more than its kind allows. In a `faceted` body, small flat faces count
    as curved.
    """
    normals, areas, gaps = facets.measure(points)
    dimension = facets.nodes.shape[1]
    if periodic_ends is not None:  # A node answers to the surfaces at all its images.
        facets, rim = (
            replace(facets, nodes=periodic_ends.masters[facets.nodes]),
            rim & ~periodic_ends.joined,
        )
        np.minimum.at(sizes, periodic_ends.masters, sizes.copy())
    patch = np.unique(facets.patches, return_inverse=True)[1]
    # Tight curves need small cells. A chord l lies about l² / 10 r within a surface of radius r.
    squares = np.bincount(patch, 2.3 * areas if dimension == 3 else areas**2)
    radii = squares / (10 * np.bincount(patch, np.abs(gaps)) + 1e-30)
    np.minimum.at(sizes, facets.nodes, np.maximum(0.5 * radii, 0.05)[patch, None])
    size = sizes[facets.nodes].min(axis=1)
    curved = (np.bincount(patch, np.abs(gaps) > 1e-8) > 0)[patch]
    if faceted or dimension == 2:
        small = np.bincount(patch, areas)[patch] < (2 * size**2 if dimension == 3 else 0.5 * size)
        curved |= small & (np.abs(normals).max(axis=1) < 1 - 1e-12)
    tolerances = np.maximum((np.where(curved, _CURVED, _FLAT) * size)[:, None], play)
    projectors = normals[:, :, None] * normals[:, None]
    stiffness = 1 / (dimension * tolerances**2)
    quadrics = facets.gather(projectors[:, None] * stiffness[:, :, None, None], len(points))
    quadrics[..., 2, 2] += (dimension == 2) / _FLAT**2

    # Chords cut a curved body short. Each node moves by the mean gap of the facets around it, in
    # the sense of least squares, and stays in any flat face.
    weights = np.where(curved, areas / size ** (dimension - 1), np.where(play[:, 0] > 0, 0, 1e10))
    matrices = facets.gather(projectors * weights[:, None, None], len(points))
    loads = facets.gather(normals * (curved * weights * gaps)[:, None], len(points))
    moved = np.flatnonzero(loads.any(axis=1))
    # This keeps nodes from sliding along a surface, where their place is barely determined.
    damping = 0.01 * facets.gather(curved * weights, len(points))[moved, None, None] * np.eye(3)
    shifts = np.zeros_like(points)
    shifts[moved] = np.linalg.solve(
        matrices[moved] + damping + 1e-5 * np.eye(3), loads[moved, :, None]
    )[..., 0]

    inverted = slivers.qualities(points, cells, sizes) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    outer = np.isin(np.arange(len(points)), facets.nodes[rim])
    dire = np.zeros(len(points))  # Below the quality that the width of a boundary phase explains.
    np.maximum.at(dire, facets.nodes, np.minimum(0.15, 2 * play[:, 1] / size)[:, None])
    if periodic_ends is None:
        alive = slivers.mend(points, cells, sizes, quadrics, outer, dire)
        _shift(points, cells[alive], sizes, shifts, np.arange(len(points)))
        return points, cells[alive], alive, sizes
    points, cells, alive, masters = periodic_ends.mend(points, cells, sizes, quadrics, outer, dire)
    shifts = np.clip(points + shifts[masters], *periodic_ends.limits) - points
    _shift(points, cells, sizes[masters], shifts, masters)
    return np.clip(points, *periodic_ends.limits), cells, alive, sizes[masters]


def _shift(points: Array, cells: Array, sizes: Array, shifts: Array, masters: Array) -> None:
    """Move the nodes, but less far where that would flatten a cell. Images go together."""
    cells = cells[shifts.any(axis=1)[cells].any(axis=1)]
    least = 0.7 * slivers.qualities(points, cells, sizes)
    for attempt in range(20):
        spoilt = slivers.qualities(points + shifts, cells, sizes) < np.minimum(least, 0.2)
        if not spoilt.any():
            points += shifts
            return
        shifts[np.isin(masters, masters[cells[spoilt]])] *= 0.5 * (attempt < 4)
