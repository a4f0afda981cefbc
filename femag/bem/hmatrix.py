"""The collocation matrix as a hierarchical matrix, built and applied in parallel."""

import numpy as np

from femag.bem import entries, tree
from femag.bem.entries import Geometry, block, patch
from femag.bem.aca import cross, full_cross, recompress
from femag.bem.surface import Surface
from femag.bem.tree import Tree, distance, size
from femag.core.jit import inline, kernel
from femag.core.lanes import WIDTH, add_up, load, multiply_add, prefetch, spread, store
from femag.core.parallel import total
from femag.core.types import Array

_LEAF = 64
#: A block is far when the smaller of its two boxes is at most this many times their gap.
_SEPARATION = 3.0
#: Blocks are built, stored and dealt out to the ranks in batches of this many.
_BATCH = 64
#: Values are fetched this far ahead, since the processor misses the pattern of short rows.
_AHEAD = 1536


class HMatrix:
    """The double or the single layer of the hat functions, at the nodes.

    Blocks are cut at the absolute singular value `tol` and stored in float32. Vectors and sums
    stay in float64, so that the product is linear to rounding, which minimisers need.
    """

    def __init__(self, surface: Surface, tol: float, single: bool = False) -> None:
        self.comm = comm = surface.comm
        points, triangles = surface.points, surface.triangles
        low, high = points.copy(), points.copy()
        for corner in triangles.T:  # A node's box holds all the triangles around it.
            np.minimum.at(low, corner, points[triangles].min(axis=1))
            np.maximum.at(high, corner, points[triangles].max(axis=1))
        rows, columns = tree.build(points, _LEAF), tree.build(points, _LEAF, low, high)
        self._order, self._place = rows.order, np.argsort(rows.order)
        geometry = entries.geometry(points[self._order], self._place[triangles], single)
        blocks = _partition(rows, columns)
        blocks = blocks[np.lexsort((blocks[:, 0], blocks[:, 3], blocks[:, 2]))]
        # Large blocks are few, so deal by cost: each batch goes to the rank with the least so far.
        batches = np.array_split(blocks, 1 + len(blocks) // _BATCH)
        costs = np.array([_cost(batch) for batch in batches])
        work, owner = np.zeros(comm.size), np.zeros(len(batches), int)
        for b in np.argsort(-costs, kind="stable"):
            owner[b] = work.argmin()
            work[owner[b]] += costs[b]
        built = [_build(geometry, batches[b], tol) for b in np.flatnonzero(owner == comm.rank)]
        self._blocks = np.concatenate([np.empty((0, 5), np.int32), *(part[0] for part in built)])
        self._values = np.empty(sum(len(part[1]) for part in built), np.float32)
        at = len(self._values)
        while built:  # Free each batch as it is copied.
            values = built.pop()[1]
            at -= len(values)
            self._values[at : at + len(values)] = values
        self.nbytes = self._values.nbytes

    def products(self, x: Array, y: Array) -> Array:
        """Return A x and Aᵀ y, in one pass over the blocks."""
        given, result = np.zeros((2, 2, len(x) + WIDTH))  # Blocks are padded to whole lanes.
        given[0, : len(x)], given[1, : len(x)] = x[self._order], y[self._order]
        _apply(self._blocks, self._values, *given, *result)
        return total(self.comm, result).take(self._place, axis=1)


def _cost(blocks: Array) -> float:
    m, n = blocks[:, 1] - blocks[:, 0], blocks[:, 3] - blocks[:, 2]
    return float(np.where(blocks[:, 4], 8 * (m + n), m * n / 2).sum())


@kernel
def _partition(rows: Tree, columns: Tree) -> Array:
    """Return the blocks as rows of (first row, end, first column, end, whether it is far)."""
    blocks, pending = [(0, 0, 0, 0, 0)], [(0, 0)]
    while pending:
        a, b = pending.pop()
        far = min(size(rows, a), size(columns, b)) <= _SEPARATION * distance(rows, a, columns, b)
        down, across = rows.child[a], columns.child[b]
        if far or not (down or across):
            blocks.append((rows.start[a], rows.end[a], columns.start[b], columns.end[b], int(far)))
            continue
        for i in range(2 if down else 1):
            for j in range(2 if across else 1):
                pending.append((down + i if down else a, across + j if across else b))
    result = np.empty((len(blocks) - 1, 5), np.int64)
    for i in range(len(result)):
        for k in range(5):
            result[i, k] = blocks[i + 1][k]
    return result


@inline
def _padded(n: int) -> int:
    return (n + WIDTH - 1) // WIDTH * WIDTH


@kernel
def _append(values: Array, used: int, part: Array) -> tuple[Array, int]:
    stride = _padded(part.shape[1])
    end = used + len(part) * stride
    if end > len(values):
        larger = np.zeros(2 * end, np.float32)
        for k in range(used):
            larger[k] = values[k]
        values = larger
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            values[used + i * stride + j] = part[i, j]
    return values, end


@kernel
def _build(g: Geometry, blocks: Array, tol: float) -> tuple[Array, Array]:
    """Return rows of (first row, rows, first column, columns, rank or 0 if dense), and values."""
    table, count = np.empty((len(blocks), 5), np.int32), 0
    values, used = np.zeros(1 << 16, np.float32), np.int64(0)
    corners, places = patch(g, blocks[0, 2], blocks[0, 3])
    for b in range(len(blocks)):
        first, last, left, right, far = blocks[b]
        if b and (left != blocks[b - 1, 2] or right != blocks[b - 1, 3]):
            corners, places = patch(g, left, right)
        u, v, low_rank = np.empty((0, 0)), np.empty((0, 0)), False
        if far:
            u, v, low_rank = cross(g, first, last, left, right, corners, places, tol / 2)
        if not low_rank:
            dense = block(g, first, last, corners, places, right - left)
            u, v, low_rank = full_cross(dense, tol / 2)
            if not low_rank:
                values, used = _append(values, used, dense)
        if low_rank:
            u, v = recompress(u, v, tol)
            if len(u) == 0:
                continue
            values, used = _append(values, used, u)
            values, used = _append(values, used, v)
        table[count, 0], table[count, 1] = first, last - first
        table[count, 2], table[count, 3] = left, right - left
        table[count, 4] = len(u) if low_rank else 0
        count += 1
    return table[:count].copy(), values[:used].copy()


@inline
def _sweep(
    values: Array,
    at: int,
    rows: int,
    width: int,
    x: Array,
    out: Array,
    left: int,
    weights: Array,
    dots: Array,
    first: int,
) -> None:
    """For a matrix M at `at`, add M x to `dots` and Mᵀ weights to `out`, four rows at a time."""
    for i in range(0, rows - 3, 4):
        k, row = first + i, at + i * width
        w0, w1 = spread(weights[k]), spread(weights[k + 1])
        w2, w3 = spread(weights[k + 2]), spread(weights[k + 3])
        d0 = d1 = d2 = d3 = spread(0.0)
        for j in range(0, width, WIDTH):
            prefetch(values, row + 4 * j + _AHEAD)
            prefetch(values, row + 4 * j + _AHEAD + 16)
            a0, a1 = load(values, row + j), load(values, row + width + j)
            a2, a3 = load(values, row + 2 * width + j), load(values, row + 3 * width + j)
            given, made = load(x, left + j), load(out, left + j)
            d0, d1 = multiply_add(a0, given, d0), multiply_add(a1, given, d1)
            d2, d3 = multiply_add(a2, given, d2), multiply_add(a3, given, d3)
            made = multiply_add(a1, w1, multiply_add(a0, w0, made))
            store(out, left + j, multiply_add(a3, w3, multiply_add(a2, w2, made)))
        dots[k] += add_up(d0)
        dots[k + 1] += add_up(d1)
        dots[k + 2] += add_up(d2)
        dots[k + 3] += add_up(d3)
    for i in range(rows - rows % 4, rows):
        w0, d0 = spread(weights[first + i]), spread(0.0)
        for j in range(0, width, WIDTH):
            prefetch(values, at + i * width + j + _AHEAD)
            a0 = load(values, at + i * width + j)
            d0 = multiply_add(a0, load(x, left + j), d0)
            store(out, left + j, multiply_add(a0, w0, load(out, left + j)))
        dots[first + i] += add_up(d0)


@kernel
def _apply(blocks: Array, values: Array, x: Array, y: Array, ax: Array, aty: Array) -> None:
    at, vx, uy = 0, np.empty(len(x)), np.empty(len(x))
    for b in range(len(blocks)):
        first, m, left, rank = blocks[b, 0], blocks[b, 1], blocks[b, 2], blocks[b, 4]
        height, width = _padded(m), _padded(blocks[b, 3])
        if rank == 0:
            _sweep(values, at, m, width, x, aty, left, y, ax, first)
            at += m * width
            continue
        for k in range(rank):
            dot = spread(0.0)
            for i in range(0, height, WIDTH):
                prefetch(values, at + k * height + i + _AHEAD)
                dot = multiply_add(load(values, at + k * height + i), load(y, first + i), dot)
            uy[k], vx[k] = add_up(dot), 0.0
        _sweep(values, at + rank * height, rank, width, x, aty, left, uy, vx, 0)
        for i in range(0, height, WIDTH):
            made = load(ax, first + i)
            for k in range(rank):
                made = multiply_add(load(values, at + k * height + i), spread(vx[k]), made)
            store(ax, first + i, made)
        at += rank * (height + width)
