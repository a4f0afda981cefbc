"""Triangles or tetrahedra that DOLFINx bisects, and that remember where they came from.

Plaza and Carey's algorithm (Appl. Numer. Math. 32, 195) splits a face along its longest edge first,
which keeps the cells' shapes within bounds however often they are split.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import basix.ufl
import numpy as np
import scipy
import ufl
from mpi4py import MPI

from femag.core.requirements import dolfinx
from femag.core.types import Array

#: A move onto the true surface leaves each cell at least this share of its volume.
_LEAST_VOLUME = 0.4


@dataclass
class Simplices:
    """Points and cells in two or three dimensions. Face k of a cell lies opposite its corner k."""

    points: Array
    cells: Array
    #: The base mesh's cell that holds each cell.
    origins: Array
    #: For each face, the face of that base cell in which it lies, or -1.
    faces: Array

    @classmethod
    def base(cls, points: Array, cells: Array) -> Simplices:
        """Return a mesh that is its own base."""
        faces = np.tile(np.arange(cells.shape[1]), (len(cells), 1))
        return cls(points, cells, np.arange(len(cells)), faces)

    @cached_property
    def centres(self) -> Array:
        """The cells' centres."""
        return np.asarray(self.points[self.cells].mean(axis=1))

    @cached_property
    def sizes(self) -> Array:
        """The side of the square or the cube that the cells would be a half or a sixth of."""
        d = self.points.shape[1]
        return np.asarray((factorial(d) * np.abs(volumes(self.points, self.cells))) ** (1 / d))

    @cached_property
    def radii(self) -> Array:
        """The distance from each cell's centre to its furthest corner."""
        return np.asarray(
            np.linalg.norm(self.points[self.cells] - self.centres[:, None], axis=2).max(axis=1)
        )

    def images(self, periods: Array) -> Array:
        """Return a number for each point, which its periodic images share."""
        keys = np.rint(1e6 * (self.points - self.points.min(axis=0))).astype(np.int64)
        steps = np.where(periods > 0, np.rint(1e6 * periods), 2**62).astype(np.int64)
        return np.unique(keys % steps, axis=0, return_inverse=True)[1]

    def moved(self, moves: Array) -> Simplices:
        """Return it with its points moved, but less where that would squash a cell."""
        cells, moves = self.cells[moves.any(axis=1)[self.cells].any(axis=1)], moves.copy()
        before = volumes(self.points, cells)
        while (squashed := volumes(self.points + moves, cells) / before < _LEAST_VOLUME).any():
            moves[cells[squashed]] /= 2
        return Simplices(self.points + moves, self.cells, self.origins, self.faces)

    def face_nodes(self, cell: Array, face: Array) -> Array:
        """Return the nodes of some faces."""
        n = self.cells.shape[1]
        return self.cells[cell[:, None], (face[:, None] + np.arange(1, n)) % n]


def volumes(points: Array, cells: Array) -> Array:
    """Return the signed volumes or areas."""
    a, b, *c = (points[corner] - points[cells[:, 0]] for corner in cells.T[1:])
    if c:
        return np.asarray((np.cross(a, b) * c[0]).sum(axis=1) / 6)
    return np.asarray((a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2)


#: Takes a mesh and the (n, 2) edges that are split, and returns how far their middles are to move.
type Snap = Callable[[Simplices, Array], Array]


def bisected(mesh: Simplices, marked: Array, periods: Array, snap: Snap | None) -> Simplices | None:
    """Split the longest edges of the marked cells, and those that periodic images have split.

    Returns `None` if there are none.
    """
    pairs = np.array(list(combinations(range(mesh.cells.shape[1]), 2)))
    own = mesh.cells[marked][:, pairs]
    lengths = np.linalg.norm(mesh.points[own[..., 0]] - mesh.points[own[..., 1]], axis=2)
    wanted = own[lengths >= (1 - 1e-9) * lengths.max(axis=1, keepdims=True)]
    if periods.any():
        wanted = np.vstack([wanted, _unmatched(mesh, pairs, periods)])
    if not len(wanted):
        return None
    return _split(mesh, wanted, snap)


def halved(mesh: Simplices) -> Simplices:
    """Split every edge."""
    pairs = list(combinations(range(mesh.cells.shape[1]), 2))
    return _split(mesh, mesh.cells[:, pairs].reshape(-1, 2), None)


def _split(mesh: Simplices, wanted: Array, snap: Snap | None) -> Simplices:
    points, cells, parents, ends = _by_dolfinx(mesh, wanted)
    # A face lies in its parent's face k if none of its nodes comes from the parent's corner k.
    touches = (ends[cells][:, :, :, None] == mesh.cells[parents][:, None, None]).any(axis=2)
    within = touches.sum(axis=1, keepdims=True) - touches == 0
    found = np.take_along_axis(mesh.faces[parents], within.argmax(axis=2), 1)
    faces = np.where(within.any(axis=2), found, -1)
    finer = Simplices(points, cells, mesh.origins[parents], faces)
    if snap is None:
        return finer
    return finer.moved(np.vstack([0 * mesh.points, snap(mesh, ends[len(mesh.points) :])]))


def _by_dolfinx(mesh: Simplices, wanted: Array) -> tuple[Array, Array, Array, Array]:
    """Return the points, the old ones first; the cells; their parents; and each point's two."""
    count, d = mesh.points.shape
    element = basix.ufl.element("Lagrange", "triangle" if d == 2 else "tetrahedron", 1, shape=(d,))
    coarse = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells, ufl.Mesh(element), mesh.points)
    coarse.topology.create_entities(1)
    coarse.topology.create_connectivity(1, d)
    numbers = np.arange(coarse.topology.index_map(1).size_local, dtype=np.int32)
    edges = coarse.geometry.input_global_indices[
        dolfinx.mesh.entities_to_geometry(coarse, 1, numbers)
    ]
    chosen = np.isin(np.sort(edges) @ [count, 1], np.sort(wanted) @ [count, 1])
    fine, parents, _ = dolfinx.mesh.refine(coarse, numbers[chosen], partitioner=None)
    # Nodes that coincide, as on the two sides of a slit, are told apart by their cells' parents.
    parents = coarse.topology.original_cell_index[parents[fine.topology.original_cell_index]]
    cells = np.array(fine.geometry.dofmaps[0], np.int64)
    owner = np.empty(len(fine.geometry.x), np.int64)
    owner[cells] = parents[:, None]
    local = np.array([(i, j) for i in range(d + 1) for j in range(i + 1)])
    candidates = mesh.cells[owner][:, local]
    gaps = mesh.points[candidates].mean(axis=2) - fine.geometry.x[:, None, :d]
    ends = np.sort(candidates[np.arange(len(owner)), (gaps**2).sum(axis=2).argmin(axis=1)])
    order = np.lexsort((ends[:, 1], ends[:, 0], ends[:, 0] != ends[:, 1]))
    ends = ends[order]
    return mesh.points[ends].mean(axis=1), np.argsort(order)[cells], parents, ends


def _unmatched(mesh: Simplices, pairs: Array, periods: Array) -> Array:
    """Return the edges in the faces of a periodic cell whose images have been split."""
    found, (low, high) = (
        [np.empty((0, 2), np.int64)],
        (mesh.points.min(axis=0), mesh.points.max(axis=0)),
    )
    edges, slack = mesh.cells[:, pairs].reshape(-1, 2), 1e-6 * mesh.sizes.min()
    for axis in np.flatnonzero((periods > 0) & (periods < high - low + slack)):
        sides = [np.abs(mesh.points[:, axis] - end[axis]) < slack for end in (low, high)]
        for here, there in (sides, sides[::-1]):
            own, across = edges[here[edges].all(axis=1)], np.arange(len(periods)) != axis
            first, last = (mesh.points[own[:, k]][:, across] for k in (0, 1))
            gaps = scipy.spatial.KDTree(mesh.points[there][:, across]).query((first + last) / 2)[0]
            lengths, alone = (
                np.linalg.norm(first - last, axis=1),
                scipy.spatial.KDTree(mesh.points[here][:, across]),
            )
            # The image's middle may have moved onto a curved rim.
            nearest = alone.query((first + last) / 2)[0]
            found.append(own[gaps < np.minimum(0.2 * lengths, 0.6 * nearest)])
    return np.vstack(found)
