"""Voronoi cells, and the grains that they cut out of a solid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy

from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.solids.tree import Leaf, Node, Recipe, apply, span

#: The index of the boundary phase among the grains.
PHASE = -1
_TINY = 1e-9


class Tessellation:
    """A solid, and the Voronoi cells of some seeds. Lengths are in units of the grain size.

    Seeds with two coordinates make columns along z. Each cell stands back from its neighbours by
    half the `gap`. `owners` has the grain of each cell, which its periodic images share.
    """

    def __init__(self, whole: Node, seeds: Array, gap: float, owners: Array | None = None) -> None:
        self.whole, self.seeds, self.gap = whole, seeds, gap
        count, dimensions = seeds.shape
        #: The cells of each grain.
        self.members: dict[int, list[int]] = defaultdict(list)
        for cell, grain in enumerate(range(count) if owners is None else owners.tolist()):
            self.members[grain].append(cell)
        low, high = box = whole.hull + np.array([[-0.3], [0.3]])
        if owners is not None:  # The seeds of images lie outside the solid.
            box[:, :dimensions] = span(np.vstack([box[:, :dimensions], seeds - 0.3, seeds + 0.3]))
        # Far seeds close all cells, and reach nowhere into the box.
        far = 10 * np.linalg.norm(high - low) * np.array(list(product((-1, 1), repeat=dimensions)))
        start, others = scipy.spatial.Delaunay(
            np.vstack([seeds, seeds[0] + far])
        ).vertex_neighbor_vertices
        rows = (others[start[i] : start[i + 1]] for i in range(count))
        self._neighbours = [row[row < count] for row in rows]
        self._centres = np.column_stack([seeds, np.full(count, (low[2] + high[2]) / 2)])[:, :3]
        box = np.column_stack([np.vstack([-np.eye(3), np.eye(3)]), np.append(low, -high)])
        #: For each cell, rows (n, d) such that n·x + d < 0 within it. The last six are the box's.
        self.planes = [np.vstack([self._bisectors(i), box]) for i in range(count)]

    def _bisectors(self, i: int) -> Array:
        steps = self._centres[self._neighbours[i]] - self._centres[i]
        distances = np.linalg.norm(steps, axis=1)
        normals = steps / distances[:, None]
        return np.column_stack([normals, (self.gap - distances) / 2 - normals @ self._centres[i]])

    @cached_property
    def corners(self) -> list[Array]:
        """The vertices of each cell."""
        return [
            scipy.spatial.HalfspaceIntersection(planes, centre).intersections
            for planes, centre in zip(self.planes, self._centres, strict=True)
        ]

    def in_cell(self, i: int, x: Array) -> Array:
        """Tell which points lie in a cell."""
        return (x @ self.planes[i][:, :3].T < -self.planes[i][:, 3]).all(axis=1)

    def in_grain(self, grain: int, x: Array) -> Array:
        """Tell which points lie in a cell of a grain."""
        return np.logical_or.reduce([self.in_cell(i, x) for i in self.members[grain]])

    def in_gap(self, x: Array) -> Array:
        """Tell which points lie in no cell."""
        nearest = scipy.spatial.KDTree(self.seeds).query(x[:, : self.seeds.shape[1]])[1]
        order, between = np.argsort(nearest), np.empty(len(x), bool)
        cuts = np.searchsorted(nearest[order], np.arange(1, len(self.seeds)))
        for i, members in enumerate(np.split(order, cuts)):
            between[members] = ~self.in_cell(i, x[members])
        return between

    @cached_property
    def faces(self) -> tuple[Array, list[list[list[int]]]]:
        """All vertices, and each cell's polygons. Without a gap, only walls are listed, once."""
        points = np.vstack(self.corners)
        pairs = scipy.spatial.KDTree(points).query_pairs(_TINY, output_type="ndarray")
        label = topology.components(np.ascontiguousarray(pairs, np.int64), len(points))
        points = points[np.unique(label, return_index=True)[1]]
        cells = []
        for i, own in enumerate(np.split(label, np.cumsum([len(c) for c in self.corners])[:-1])):
            planes, own = self.planes[i], np.unique(own)
            if not self.gap:
                planes = planes[:-6][self._neighbours[i] > i]
            on = np.abs(points[own] @ planes[:, :3].T + planes[:, 3]) < _TINY
            cells.append(
                [
                    _in_order(points, own[corners], plane[:3])
                    for plane, corners in zip(planes, on.T, strict=True)
                    if corners.sum() > 2
                ]
            )
        return points, cells


def _in_order(points: Array, corners: Array, normal: Array) -> list[int]:
    """Sort the corners of a convex polygon round it."""
    spokes = points[corners] - points[corners].mean(axis=0)
    angles = np.arctan2(spokes @ np.cross(normal, spokes[0]), spokes @ spokes[0])
    return list(corners[np.argsort(angles)].tolist())


@dataclass(frozen=True, eq=False)
class Grain(Leaf):
    """The part of a solid in one Voronoi cell and its images, or in the gap between all."""

    tessellation: Tessellation
    index: int

    @property
    def family(self) -> tuple[int, bytes]:
        """What it has in common with the grains that it fits between."""
        return id(self.tessellation), self.matrix.tobytes()

    @property
    def size(self) -> float:
        """The mean diameter of the grains, in metres."""
        return float(np.linalg.norm(self.matrix[:3, :3], -2))

    def holds(self, x: Array) -> Array:
        """Ask the cell, and then the solid."""
        cells = self.tessellation
        inside = cells.in_gap(x) if self.index == PHASE else cells.in_grain(self.index, x)
        inside[inside] = cells.whole.contains(x[inside])
        return inside

    def extremes(self) -> Array:
        """Return the corners of a box around it."""
        low, high = self.tessellation.whole.hull
        if self.index != PHASE:
            corners = [self.tessellation.corners[i] for i in self.tessellation.members[self.index]]
            low, high = np.clip(span(np.vstack(corners)), low, high)
        return apply(self.matrix, np.array(list(product(*zip(low, high, strict=True)))))

    def recipe(self, unit: float, shared: dict[Any, Recipe]) -> Recipe:
        """Give the solid with all its cells, which is cut up only once, and its own cells."""
        if self.family not in shared:
            cells, matrix = self.tessellation, self.placement(unit)
            whole = cells.whole.mapped(self.matrix).recipe(unit, shared)
            points, polygons = cells.faces
            seeds = None if cells.gap else cells.seeds
            shared[self.family] = whole, apply(matrix, points), polygons, seeds, matrix
        own = [PHASE] if self.index == PHASE else self.tessellation.members[self.index]
        return "grain", shared[self.family], own


def wholes(trees: Sequence[Node]) -> list[Node]:
    """Return solids with the same union, in which complete sets of grains are one again."""
    families: dict[Any, dict[int, Grain]] = defaultdict(dict)
    found = [tree for tree in trees if not isinstance(tree, Grain)]
    for tree in trees:
        if isinstance(tree, Grain):
            families[tree.family][tree.index] = tree
    for grains in families.values():
        one = next(iter(grains.values()))
        complete = len(grains) == len(one.tessellation.members) + bool(one.tessellation.gap)
        found += [one.tessellation.whole.mapped(one.matrix)] if complete else grains.values()
    return found
