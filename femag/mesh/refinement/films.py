"""Refinement of layered meshes: the plan of triangles and the layers are bisected on their own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femag.core.types import Array
from femag.mesh import generate
from femag.mesh.data import Group, MeshData
from femag.mesh.refinement import squares, true_surface
from femag.mesh.refinement.simplices import Simplices, halved
from femag.mesh.refinement.sizes import Sizes, refined
from femag.mesh.refinement.solid_bodies import parts_of
from femag.mesh.refinement.true_surface import Solids
from femag.mesh.solids.layers import in_order

#: A region is a film if it is at most this share of the mesh's width thick.
_THIN = 0.25


def _distinct(values: Array) -> tuple[Array, Array]:
    """Return the values that differ by more than rounding, and which of them each one is."""
    order = np.argsort(values)
    new = np.diff(values[order], prepend=-np.inf) > 1e-9 * np.ptp(values)
    which = np.empty(len(values), np.int64)
    which[order] = np.cumsum(new) - 1
    return values[order][new], which


@dataclass
class Layering:
    """A mesh as prisms: a plan across an axis, and the levels along it."""

    axis: int
    plan: Simplices
    levels: Array
    #: Each node's point of the plan and its level, and each cell's triangle and its layer.
    column: Array
    level: Array
    triangle: Array
    layer: Array

    @classmethod
    def along(cls, data: MeshData, axis: int) -> Layering | None:
        """Return the prisms along an axis, if the mesh is made of such."""
        across = [(axis + 1) % 3, (axis + 2) % 3]
        levels, level = _distinct(data.points[:, axis])
        x, y = (_distinct(data.points[:, k])[1] for k in across)
        _, first, column = np.unique(x * (y.max() + 1) + y, return_index=True, return_inverse=True)
        columns, heights = np.sort(column[data.cells]), level[data.cells]
        new = np.diff(columns, prepend=-1) > 0
        if (new.sum(axis=1) != 3).any() or (np.ptp(heights, axis=1) != 1).any():
            return None
        corners = columns[new].reshape(-1, 3)
        edges = np.unique(corners[:, 0] * len(first) + corners[:, 1], return_inverse=True)[1]
        _, one, triangle = np.unique(edges * len(first) + corners[:, 2], True, True)
        plan, layer = (
            Simplices.base(data.points[first][:, across], corners[one]),
            heights.min(axis=1),
        )
        found = cls(axis, plan, levels, column, level, triangle, layer)
        whole = (np.unique(found.prisms, return_counts=True)[1] == 3).all()
        flat = np.unique(found.edges(plan), return_counts=True)[1].max() <= 2
        apart = len(np.unique(column * len(levels) + level)) == len(column)
        return found if whole and flat and apart else None

    @property
    def prisms(self) -> Array:
        """A number for each cell's prism."""
        return np.asarray(self.triangle * len(self.levels) + self.layer)

    def edges(self, plan: Simplices) -> Array:
        """Return a number for the edge of the base that each face of a plan lies in, or -1."""
        ends = self.plan.face_nodes(np.repeat(plan.origins, 3), plan.faces.ravel())
        numbers = (np.sort(ends) @ [len(self.plan.points), 1]).reshape(-1, 3)
        return np.where(plan.faces < 0, -1, numbers)


class Film:
    """A layered base mesh, whose new nodes on surfaces go onto the `solids`."""

    def __init__(
        self,
        data: MeshData,
        layering: Layering,
        periods: Array,
        solids: Solids | None,
        inner: bool,
        unit: float,
    ) -> None:
        self._data, self.layering, self._solids, self._unit = data, layering, solids, unit
        self._periods, plan = np.roll(periods, -layering.axis - 1)[:2], layering.plan
        #: The period along the axis, or zero.
        self._height = periods[layering.axis]
        #: A cell of each prism, by triangle and layer; -1 where there is none.
        self._cell = np.full((len(plan.cells), len(layering.levels) - 1), -1)
        self._cell[layering.triangle, layering.layer] = np.arange(len(data.cells))
        self._surfaces = {tag: self._sides(group.members) for tag, group in data.surfaces.items()}
        parts, edges = parts_of(data), layering.edges(plan).ravel()
        own = np.repeat(np.where(self._cell < 0, -1, parts[self._cell]), 3, axis=0)
        order, beyond = np.argsort(edges, kind="stable"), np.full(own.shape, -1)
        twins = np.flatnonzero(np.diff(edges[order]) == 0)
        beyond[order[twins]], beyond[order[twins + 1]] = own[order[twins + 1]], own[order[twins]]
        ends = (own > beyond) & (inner | (beyond < 0))
        #: For each face of the plan, a layer in which the solid behind it ends there, or -1.
        self._ends_in = np.where(ends.any(axis=1), ends.argmax(axis=1), -1).reshape(-1, 3)
        self.is_whole = bool((parts == parts[self._cell[layering.triangle, layering.layer]]).all())
        self.is_whole &= all(sides is not None for sides in self._surfaces.values())

    @classmethod
    def of(
        cls,
        data: MeshData,
        periods: Array,
        solids: Solids | None,
        inner: bool,
        unit: float,
        thick: bool = False,
    ) -> Film | None:
        """Return the mesh as a film, if it is layered along an axis in which a region is thin.

        With `thick`, any layers will do.
        """
        sides = np.ptp(data.points, axis=0)
        regions = [data.points[data.cells[group.members]] for group in data.regions.values()]
        thinnest = np.min([np.ptp(x, axis=(0, 1)) for x in regions if len(x)] + [sides], axis=0)
        order = np.argsort(thinnest * [1 + 2e-9, 1 + 1e-9, 1]).tolist()
        axes = [axis for axis in order if thinnest[axis] <= _THIN * np.delete(sides, axis).max()]
        # A pillar of several materials is layered along its length, however thick the layers are.
        narrow, wide, long = np.argsort(sides).tolist()
        is_pillar = _THIN * sides[wide] < sides[narrow] and sides[wide] <= _THIN * sides[long]
        if is_pillar and thinnest[long] < 0.99 * sides[long]:
            axes.insert(0, long)
        for axis in axes + order * thick:
            if layering := Layering.along(data, axis):
                film = cls(data, layering, periods, solids, inner, unit)
                if film.is_whole:
                    return film
        return None

    def _sides(self, triangles: Array) -> tuple[Array, Array] | None:
        """Return a surface's caps and upright sides as numbers; `None` if it holds half a side."""
        layering, count = self.layering, len(self.layering.levels)
        triangles = np.unique(np.sort(triangles), axis=0)
        columns, levels = np.sort(layering.column[triangles]), layering.level[triangles]
        flat, points = np.ptp(levels, axis=1) == 0, len(layering.plan.points)
        walls = (columns[~flat][:, [0, 2]] @ [points, 1]) * count + levels[~flat].min(axis=1)
        walls, halves = np.unique(walls, return_counts=True)
        every = np.vstack([layering.plan.cells, columns[flat]])
        caps = np.unique(every, axis=0, return_inverse=True)[1][len(layering.plan.cells) :]
        slanted = (np.diff(columns[~flat]) > 0).all(axis=1).any()
        return None if slanted or (halves != 2).any() else (caps * count + levels[flat, 0], walls)

    def levels(self, wishes: list[Sizes]) -> Array:
        """Return the base's levels, with layers halved to the heights wanted at some places."""
        rows = [np.column_stack([w.centres, w.wanted, 0 * w.wanted + w.margin]) for w in wishes]
        images = np.outer(np.unique([-self._height, 0, self._height]), (1, 0, 0))
        middles, wanted, margins = (np.vstack(rows) + images[:, None]).reshape(-1, 3).T
        levels = self.layering.levels
        for _ in range(12):
            low, high = levels[:-1, None], levels[1:, None]
            gaps = np.maximum(np.maximum(low - middles, middles - high) - margins, 0)
            split = (high - low > 1.2 * wanted + gaps).any(axis=1)
            levels = np.sort(np.append(levels, (low + high)[split] / 2))
        return levels

    def refined(self, sizes: list[Sizes], levels: Array, most: float) -> MeshData | None:
        """Return the mesh with these sizes and levels; `None` if that takes over `most` nodes."""
        plan = self._plan(sizes, most / len(levels) / (self._cell >= 0).mean())
        data = None if plan is None else self._extruded(plan, levels)
        return None if data is None or len(np.unique(data.cells)) > most else data

    def halved(self) -> MeshData:
        """Return the mesh with every edge of its plan split, and every layer."""
        levels = self.layering.levels
        return self._extruded(
            halved(self._settled), np.union1d(levels, levels[1:] - np.diff(levels) / 2)
        )

    def _extruded(self, plan: Simplices, levels: Array) -> MeshData:
        base = self.layering
        count, triangles = len(levels), in_order(plan.points, plan.cells)
        data = generate.extrude((plan.points, triangles), [(None, 1.0, count - 1)])
        data.points[:, 2] = np.tile(levels, len(plan.points))
        layers = np.searchsorted(base.levels, (levels[1:] + levels[:-1]) / 2) - 1
        origins = np.repeat(self._cell[plan.origins][:, layers].ravel(), 3)
        cells, origins = data.cells[origins >= 0], origins[origins >= 0]
        regions = {
            tag: Group(group.name, np.flatnonzero(np.isin(origins, group.members)))
            for tag, group in self._data.regions.items()
        }
        surfaces = {
            tag: Group(group.name, self._faces(tag, plan, levels, layers))
            for tag, group in self._data.surfaces.items()
        }
        points = np.roll(data.points, base.axis + 1, axis=1)
        return MeshData(points, cells, regions, surfaces, conforming=True)

    def _plan(self, sizes: list[Sizes], most: float) -> Simplices | None:
        """Return the plan with these sizes, cut from squares if there are such and they fit."""
        snap, first = None if self._solids is None else self._snap, self._settled
        if self._squares is not None and refined(first, sizes, self._periods, snap, 0) is None:
            plan = refined(self._squares, sizes, self._periods, snap, most)
            if plan is not None and len(plan.points) <= most:
                return plan
        return refined(first, sizes, self._periods, snap, most)

    @cached_property
    def _squares(self) -> Simplices | None:
        """The plan in near squares, if it has long rectangles that no region or surface divides."""
        base, count = self.layering, len(self.layering.levels)
        if (slanting := squares.diagonals(self._settled)) is None:
            return None
        order = np.argsort(edges := base.edges(base.plan)[slanting])
        if len(order) % 2 or (edges[order[::2]] != edges[order[1::2]]).any():
            return None
        traits = [np.where(self._cell < 0, -1, parts_of(self._data)[self._cell])]
        for caps, walls in filter(None, self._surfaces.values()):
            traits.append(np.isin(np.arange(len(edges) * count), caps).reshape(-1, count))
            if np.isin(walls // count, edges).any():
                return None
        alike = all((trait[order[::2]] == trait[order[1::2]]).all() for trait in traits)
        return squares.squared(self._settled) if alike else None

    def _faces(self, tag: int, plan: Simplices, levels: Array, layers: Array) -> Array:
        """Return a surface's triangles, whose nodes are numbered as `extrude` does."""
        sides, base, count = self._surfaces[tag], self.layering, len(levels)
        assert sides is not None
        numbers = plan.origins[:, None] * len(base.levels) + np.arange(len(base.levels))
        triangle, level = np.nonzero(np.isin(numbers, sides[0]))
        caps = plan.cells[triangle] * count + np.searchsorted(levels, base.levels)[level, None]
        cell, face = np.nonzero((edges := base.edges(plan)) >= 0)
        edge, layer = np.nonzero(
            np.isin(edges[cell, face, None] * len(base.levels) + layers, sides[1])
        )
        a, b = in_order(plan.points, plan.face_nodes(cell[edge], face[edge])).T * count + layer
        return np.vstack([caps, np.column_stack([a, b, b + 1]), np.column_stack([a, a + 1, b + 1])])

    def _in_space(self, plan: Simplices, cell: Array, face: Array) -> tuple[Array, Array, Array]:
        """Return some faces' ends, their outward normals and points behind them, in metres."""
        base, ends = self.layering, plan.points[plan.face_nodes(cell, face)]
        layer, behind = (
            self._ends_in[plan.origins[cell], plan.faces[cell, face]],
            plan.centres[cell],
        )
        heights = (base.levels[layer] + base.levels[layer + 1]) / 2
        normals = (ends[:, 1] - ends[:, 0])[:, ::-1] * [1, -1]
        normals *= np.sign((normals * (ends[:, 0] - behind)).sum(axis=1, keepdims=True))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)

        def lifted(x: Array, z: Array) -> Array:
            return np.roll(np.column_stack([x, z]), base.axis + 1, axis=1)

        corners = np.stack([lifted(ends[:, k], heights) for k in (0, 1)], axis=1) * self._unit
        return corners, lifted(normals, 0 * heights), lifted(behind, heights) * self._unit

    def _in_plan(self, moves: Array) -> Array:
        return np.roll(moves, -self.layering.axis - 1, axis=1)[:, :2] / self._unit

    @cached_property
    def _settled(self) -> Simplices:
        """The base's plan, with its outline on the solids."""
        plan, (cell, face) = self.layering.plan, np.nonzero(self._ends_in >= 0)
        if self._solids is None:
            return plan
        (corners, *rest), images = self._in_space(plan, cell, face), plan.images(self._periods)
        nodes = images[plan.face_nodes(cell, face)]
        moves = true_surface.settling(self._solids, images.max() + 1, corners, nodes, *rest)
        return plan.moved(self._in_plan(moves[images]))

    def _snap(self, plan: Simplices, edges: Array) -> Array:
        assert self._solids is not None
        count, result = len(plan.points), np.zeros((len(edges), 2))
        layers = np.where(plan.faces < 0, -1, self._ends_in[plan.origins[:, None], plan.faces])
        cell, face = np.nonzero(layers >= 0)
        keys = np.sort(plan.face_nodes(cell, face)) @ [count, 1]
        _, on, which = np.intersect1d(edges @ [count, 1], keys, return_indices=True)
        given = self._in_space(plan, cell[which], face[which])
        result[on] = self._in_plan(given[1] * true_surface.sags(self._solids, *given)[:, None])
        return result
