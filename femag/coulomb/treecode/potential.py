"""The potential of charged triangles at very many points, by a fast summation.

Clusters of triangles act through charges on Chebyshev grids, and clusters of points receive
through values on such grids: the barycentric Lagrange dual tree traversal of Wilson, Vaughn and
Krasny (Comput. Phys. Commun. 265, 108017, 2021). Neighbours use the closed form.
"""

from typing import NamedTuple

import basix
import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.integrals.triangles import single_layer
from femag.coulomb.kept import kept
from femag.coulomb.tree import Tree, distance, size

#: A box uses its grid when the other one is at least this many of its longest sides away.
_GAP = 0.9
_MAX_ORDER = 9
_TRIANGLES_PER_LEAF = 12
_POINTS_PER_LEAF = 200
#: A triangle of this share of a far cluster's size acts as a point.
_SPECK = 1e-3


class Grids(NamedTuple):
    """A grid of `orders[c]` points in each box c, with its three values from `start[c]` on."""

    orders: Array
    start: Array
    values: Array


def _grids(boxes: Tree, tol: float) -> Grids:
    """Choose orders for which the error, which grows with a box's size, stays near `tol`."""
    sides = boxes.high - boxes.low
    longest = np.maximum(sides.max(axis=1, keepdims=True), 1e-30)
    reach = 2 * _GAP * longest / np.maximum(sides, 1e-9 * longest)
    needed = np.log(np.maximum(longest, 1) / tol) / np.log(reach + np.sqrt(reach**2 + 1))
    orders = np.clip(np.ceil(needed), 1, _MAX_ORDER).astype(np.int64)
    start = np.append(0, np.cumsum(orders.prod(axis=1)))
    return Grids(orders, start, np.zeros((3, start[-1])))


class ChargedSurface:
    """Triangles with three constant charge densities each. Lengths are about the cell size.

    `tol` bounds the potential's error in the worst case; it is typically a hundredth of that.
    """

    def __init__(self, corners: Array, densities: Array, tol: float) -> None:
        self._tol = tol
        low, high = corners.min(axis=1), corners.max(axis=1)
        self._tree = tree.build(corners.mean(axis=1), _TRIANGLES_PER_LEAF, low, high)
        self._corners, self._densities = corners[self._tree.order], densities[self._tree.order]
        self._grids = _grids(self._tree, tol)
        points, weights = basix.make_quadrature(basix.CellType.triangle, 5)
        rule = np.column_stack([1 - np.sum(points, axis=1), points])
        sides = self._corners[:, 1:] - self._corners[:, :1]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
        x = np.einsum("qi,tik->ktq", rule, self._corners).reshape(3, -1)
        charges = np.einsum("q,t,tk->ktq", weights, areas, self._densities).reshape(3, -1)
        x, charges = np.ascontiguousarray(x), np.ascontiguousarray(charges)
        _sweep(self._tree, self._grids, x, charges, len(weights), True)

    def seen_from(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return fewer corners and densities that have the same potential within a box.

        A far cluster gives way to a speck of a triangle at each point of its grid.
        """
        boxes, grids = self._tree, self._grids
        gaps = np.maximum(np.maximum(boxes.low - high, low - boxes.high), 0)
        sides, counts = (boxes.high - boxes.low).max(axis=1), np.diff(grids.start)
        far = (np.linalg.norm(gaps, axis=1) > 2 * _GAP * sides) & (counts < boxes.end - boxes.start)
        stays, proxies, level = (
            np.ones(len(self._corners), bool),
            np.zeros(len(far), bool),
            np.array([0]),
        )
        while len(level):
            proxies[level] = far[level]
            children = boxes.child[level[~far[level]]]
            level = np.append(children[children > 0], children[children > 0] + 1)
        for c in np.flatnonzero(proxies):
            stays[boxes.start[c] : boxes.end[c]] = False
        used, size = np.repeat(proxies, counts), _SPECK * np.repeat(sides[proxies], counts[proxies])
        specks = _grid_points(boxes, grids).T[used, None] + size[:, None, None] * (
            np.eye(3) - 1 / 3
        )
        densities = (grids.values[:, used] / (np.sqrt(3) / 2 * size**2)).T
        return np.vstack([self._corners[stays], specks]), np.vstack(
            [self._densities[stays], densities]
        )

    def potential(self, points: Array) -> Array:
        """Return ∫ density / (4π r) at (n, 3) points, as an (n, 3) array."""
        inputs = self._corners, self._densities, self._tol, points
        return kept("potential", inputs, lambda: [self._potential(points)])[0]

    def _potential(self, points: Array) -> Array:
        result = np.zeros((len(points), 3))
        if len(points) and len(self._corners):
            targets = tree.build(points, _POINTS_PER_LEAF)
            grids = _grids(targets, self._tol)
            x, values = np.ascontiguousarray(points[targets.order].T), np.zeros((3, len(points)))
            _traverse(
                self._tree, self._grids, self._corners, self._densities, targets, grids, x, values
            )
            _sweep(targets, grids, x, values, 1, False)
            result[targets.order] = values.T
        return result


@kernel
def _nodes(boxes: Tree, grids: Grids, c: int) -> Array:
    """Return the Chebyshev nodes of a box along each axis."""
    nodes = np.zeros((3, _MAX_ORDER))
    for k in range(3):
        order, low, high = grids.orders[c, k], boxes.low[c, k], boxes.high[c, k]
        for i in range(order):
            nodes[k, i] = (high + low + (high - low) * np.cos(np.pi * (i + 0.5) / order)) / 2
    return nodes


@kernel
def _grid_points(boxes: Tree, grids: Grids) -> Array:
    x = np.empty(grids.values.shape)
    for c in range(len(boxes.start)):
        nodes, at = _nodes(boxes, grids, c), grids.start[c]
        for i in range(grids.orders[c, 0]):
            for j in range(grids.orders[c, 1]):
                for k in range(grids.orders[c, 2]):
                    x[0, at], x[1, at], x[2, at] = nodes[0, i], nodes[1, j], nodes[2, k]
                    at += 1
    return x


@kernel
def _transfer(
    boxes: Tree, grids: Grids, c: int, x: Array, values: Array, first: int, last: int, up: bool
) -> None:
    """Interpolate from a box's grid to a range of points, or with `up` do the transpose."""
    n, nodes, orders = last - first, _nodes(boxes, grids, c), grids.orders[c]
    basis = np.ones((3, _MAX_ORDER, n))
    for k in range(3):
        along = x[k, first:last]
        for i in range(orders[k]):
            line = basis[k, i]
            for j in range(orders[k]):
                if j != i:
                    node, factor = nodes[k, j], 1 / (nodes[k, i] - nodes[k, j])
                    for p in range(n):
                        line[p] *= (along[p] - node) * factor
    u, v, w = values[0, first:last], values[1, first:last], values[2, first:last]
    at, held = grids.start[c], grids.values
    for i in range(orders[0]):
        for j in range(orders[1]):
            for k in range(orders[2]):
                bx, by, bz = basis[0, i], basis[1, j], basis[2, k]
                a, b, d = held[0, at], held[1, at], held[2, at]
                if up:
                    for p in range(n):
                        weight = bx[p] * by[p] * bz[p]
                        a, b, d = a + weight * u[p], b + weight * v[p], d + weight * w[p]
                    held[0, at], held[1, at], held[2, at] = a, b, d
                else:
                    for p in range(n):
                        weight = bx[p] * by[p] * bz[p]
                        u[p] += weight * a
                        v[p] += weight * b
                        w[p] += weight * d
                at += 1


@kernel
def _sweep(boxes: Tree, grids: Grids, x: Array, values: Array, per_item: int, up: bool) -> None:
    """Carry charges from the points up to all grids, or potentials down the other way."""
    on_grids, count = _grid_points(boxes, grids), len(boxes.start)
    for step in range(count):
        c = count - 1 - step if up else step
        child = boxes.child[c]
        if child > 0:
            first, last = grids.start[child], grids.start[child + 2]
            _transfer(boxes, grids, c, on_grids, grids.values, first, last, up)
        else:
            first, last = per_item * boxes.start[c], per_item * boxes.end[c]
            _transfer(boxes, grids, c, x, values, first, last, up)


@kernel
def _from_triangles(
    corners: Array, densities: Array, x: Array, out: Array, first: int, last: int
) -> None:
    n = (last - first + 7) // 8 * 8  # Whole vectors: a scalar remainder would cost as much again.
    px, py, pz, unit = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for p in range(n):
        at = min(first + p, last - 1)
        px[p], py[p], pz[p] = x[0, at], x[1, at], x[2, at]
    for t in range(len(corners)):
        v = corners[t]
        a, b, c = (
            (v[0, 0], v[0, 1], v[0, 2]),
            (v[1, 0], v[1, 1], v[1, 2]),
            (v[2, 0], v[2, 1], v[2, 2]),
        )
        for p in range(n):
            unit[p] = single_layer((px[p], py[p], pz[p]), a, b, c)
        for k in range(3):
            line, density = out[k, first:last], densities[t, k]
            for p in range(last - first):
                line[p] += density * unit[p]


@kernel
def _from_charges(
    y: Array, charges: Array, begin: int, end: int, x: Array, out: Array, first: int, last: int
) -> None:
    """Sum in float32, relative to one of the charges: good to 1e-7, and thrice as fast."""
    n = (end - begin + 15) // 16 * 16
    s = np.zeros((6, n), np.float32)
    for k in range(3):
        for j in range(end - begin):
            s[k, j], s[3 + k, j] = (
                y[k, begin + j] - y[k, begin],
                charges[k, begin + j] / (4 * np.pi),
            )
    sx, sy, sz, qa, qb, qc = s[0], s[1], s[2], s[3], s[4], s[5]
    for p in range(first, last):
        px, py = np.float32(x[0, p] - y[0, begin]), np.float32(x[1, p] - y[1, begin])
        pz = np.float32(x[2, p] - y[2, begin])
        a = b = c = np.float32(0)
        for j in range(n):
            dx, dy, dz = px - sx[j], py - sy[j], pz - sz[j]
            inverse = np.float32(1) / np.sqrt(dx * dx + dy * dy + dz * dz)
            a, b, c = a + inverse * qa[j], b + inverse * qb[j], c + inverse * qc[j]
        out[0, p] += a
        out[1, p] += b
        out[2, p] += c


@kernel
def _traverse(
    sources: Tree,
    charges: Grids,
    corners: Array,
    densities: Array,
    targets: Tree,
    grids: Grids,
    x: Array,
    values: Array,
) -> None:
    source_points, target_points = _grid_points(sources, charges), _grid_points(targets, grids)
    pending = [(0, 0)]
    while pending:
        t, s = pending.pop()
        gap = distance(targets, t, sources, s)
        target_far, source_far = gap > _GAP * size(targets, t), gap > _GAP * size(sources, s)
        split_target = not target_far and targets.child[t] > 0
        split_source = not source_far and sources.child[s] > 0
        if split_target and (not split_source or size(targets, t) > size(sources, s)):
            pending.extend([(targets.child[t], s), (targets.child[t] + 1, s)])
        elif split_source:
            pending.extend([(t, sources.child[s]), (t, sources.child[s] + 1)])
        else:
            where, out, first, last = x, values, targets.start[t], targets.end[t]
            if target_far and grids.start[t + 1] - grids.start[t] < last - first:
                where, out = target_points, grids.values
                first, last = grids.start[t], grids.start[t + 1]
            begin, end = sources.start[s], sources.end[s]
            if source_far and charges.start[s + 1] - charges.start[s] < 30 * (end - begin):
                begin, end = charges.start[s], charges.start[s + 1]
                _from_charges(source_points, charges.values, begin, end, where, out, first, last)
            else:
                _from_triangles(corners[begin:end], densities[begin:end], where, out, first, last)
