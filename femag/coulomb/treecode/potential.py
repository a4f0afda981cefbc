"""The potential of charged triangles at very many points, by the tree code of `chebyshev.py`."""

import basix
import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.integrals.triangles import single_layer
from femag.coulomb.kept import kept
from femag.coulomb.tree import Tree
from femag.coulomb.treecode import chebyshev
from femag.coulomb.treecode.chebyshev import GAP, Grids, interactions

_MAX_ORDER = 9
_TRIANGLES_PER_LEAF = 12
_POINTS_PER_LEAF = 200
#: A triangle of this share of a far cluster's size acts as a point.
_TINY = 1e-3


def _grids(boxes: Tree, tol: float) -> Grids:
    """Choose orders for which the error, which grows with a box's size, stays near `tol`."""
    longest = (boxes.high - boxes.low).max(axis=1, keepdims=True)
    return chebyshev.grids(boxes, tol / np.maximum(longest, 1), 3, _MAX_ORDER)


@kernel
def _grid_points(boxes: Tree, grids: Grids) -> Array:
    """Return the (3, n) points of all boxes' grids."""
    x = np.empty(grids.values.shape)
    for c in range(len(boxes.start)):
        own = chebyshev.points(boxes, grids, c)
        for k in range(3):
            for p in range(own.shape[1]):
                x[k, grids.start[c] + p] = own[k, p]
    return x


class ChargedSurface:
    """Triangles with three constant charge densities each. Lengths are about the cell size.

    `tol` bounds the potential's error in the worst case; it is typically a hundredth of that.
    """

    def __init__(self, corners: Array, densities: Array, tol: float) -> None:
        self._tol = tol
        low = corners.min(axis=1)
        high = corners.max(axis=1)
        self._tree = tree.build(corners.mean(axis=1), _TRIANGLES_PER_LEAF, low, high)
        self._corners = corners[self._tree.order]
        self._densities = densities[self._tree.order]
        self._grids = _grids(self._tree, tol)
        points, weights = basix.make_quadrature(basix.CellType.triangle, 5)
        rule = np.column_stack([1 - np.sum(points, axis=1), points])
        sides = self._corners[:, 1:] - self._corners[:, :1]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
        x = np.einsum("qi,tik->ktq", rule, self._corners).reshape(3, -1)
        charges = np.einsum("q,t,tk->ktq", weights, areas, self._densities).reshape(3, -1)
        x = np.ascontiguousarray(x)
        charges = np.ascontiguousarray(charges)
        chebyshev.on_leaves(self._tree, self._grids, x, charges, len(weights), True)
        chebyshev.sweep(self._tree, self._grids, True)

    def seen_from(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return fewer corners and densities that have the same potential within a box.

        A far cluster is replaced by point charges on its grid. Each is given as a tiny triangle.
        """
        boxes = self._tree
        grids = self._grids
        gaps = np.linalg.norm(np.maximum(boxes.low - high, low - boxes.high).clip(0), axis=1)
        sides = (boxes.high - boxes.low).max(axis=1)
        counts = np.diff(grids.start)
        far = (gaps > 2 * GAP * sides) & (counts < boxes.end - boxes.start)
        # Go down the tree, and stop at the first far box on each branch.
        replaced = np.zeros(len(far), bool)
        level = np.array([0])
        while len(level):
            replaced[level] = far[level]
            children = boxes.child[level[~far[level]]]
            level = np.append(children[children > 0], children[children > 0] + 1)
        stays = np.ones(len(self._corners), bool)
        for c in np.flatnonzero(replaced):
            stays[boxes.start[c] : boxes.end[c]] = False
        used = np.repeat(replaced, counts)
        size = _TINY * np.repeat(sides[replaced], counts[replaced])
        arms = size[:, None, None] * (np.eye(3) - 1 / 3)
        triangles = _grid_points(boxes, grids).T[used, None] + arms
        densities = (grids.values[:, used] / (np.sqrt(3) / 2 * size**2)).T
        corners = np.vstack([self._corners[stays], triangles])
        return corners, np.vstack([self._densities[stays], densities])

    def potential(self, points: Array) -> Array:
        """Return ∫ density / (4π r) at (n, 3) points, as an (n, 3) array."""
        inputs = self._corners, self._densities, self._tol, points
        return kept("potential", inputs, lambda: [self._potential(points)])[0]

    def _potential(self, points: Array) -> Array:
        result = np.zeros((len(points), 3))
        if len(points) and len(self._corners):
            targets = tree.build(points, _POINTS_PER_LEAF)
            grids = _grids(targets, self._tol)
            x = np.ascontiguousarray(points[targets.order].T)
            values = np.zeros((3, len(points)))
            _traverse(
                self._tree, self._grids, self._corners, self._densities, targets, grids, x, values
            )
            chebyshev.sweep(targets, grids, False)
            chebyshev.on_leaves(targets, grids, x, values, 1, False)
            result[targets.order] = values.T
        return result


@kernel
def _from_triangles(
    corners: Array, densities: Array, x: Array, out: Array, first: int, last: int
) -> None:
    # Pad to whole SIMD vectors, since a scalar remainder would cost as much as all the rest.
    n = (last - first + 7) // 8 * 8
    px = np.empty(n)
    py = np.empty(n)
    pz = np.empty(n)
    unit = np.empty(n)
    for p in range(n):
        at = min(first + p, last - 1)
        px[p], py[p], pz[p] = x[0, at], x[1, at], x[2, at]
    for t in range(len(corners)):
        v = corners[t]
        a = (v[0, 0], v[0, 1], v[0, 2])
        b = (v[1, 0], v[1, 1], v[1, 2])
        c = (v[2, 0], v[2, 1], v[2, 2])
        for p in range(n):
            unit[p] = single_layer((px[p], py[p], pz[p]), a, b, c)
        for k in range(3):
            line = out[k, first:last]
            density = densities[t, k]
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
        px = np.float32(x[0, p] - y[0, begin])
        py = np.float32(x[1, p] - y[1, begin])
        pz = np.float32(x[2, p] - y[2, begin])
        a = b = c = np.float32(0)
        for j in range(n):
            dx = px - sx[j]
            dy = py - sy[j]
            dz = pz - sz[j]
            inverse = np.float32(1) / np.sqrt(dx * dx + dy * dy + dz * dz)
            a = a + inverse * qa[j]
            b = b + inverse * qb[j]
            c = c + inverse * qc[j]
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
    source_points = _grid_points(sources, charges)
    target_points = _grid_points(targets, grids)
    for t, s, on_grid, source_far in interactions(
        targets, grids, sources, np.zeros(len(sources.start))
    ):
        where = target_points if on_grid else x
        out = grids.values if on_grid else values
        first = grids.start[t] if on_grid else targets.start[t]
        last = grids.start[t + 1] if on_grid else targets.end[t]
        begin = sources.start[s]
        end = sources.end[s]
        if source_far and charges.start[s + 1] - charges.start[s] < 30 * (end - begin):
            begin = charges.start[s]
            end = charges.start[s + 1]
            _from_charges(source_points, charges.values, begin, end, where, out, first, last)
        else:
            _from_triangles(corners[begin:end], densities[begin:end], where, out, first, last)
