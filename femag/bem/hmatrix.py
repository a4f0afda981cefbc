"""Hierarchical matrices, built and applied in parallel."""

import numpy as np

from femag.bem import entries, tree
from femag.bem.aca import cross, full_cross, recompress
from femag.bem.clouds import CORE, WEIGHT, Clouds
from femag.bem.matrices import Matrix, block, patch
from femag.bem.packed import CHUNK, aligned, append, apply, apply_both, apply_symmetric
from femag.bem.surface import Surface
from femag.bem.tree import Tree, distance, size
from femag.bem.unpacked import Unpacked
from femag.codegen.jit import kernel
from femag.core.parallel import Comm, total
from femag.core.types import Array
from femag.linalg.backend import is_petsc_only

_LEAF, _CLOUDS_PER_LEAF = 56, 200
#: A block is far when the smaller of its two boxes is at most this many times their gap.
_SEPARATION = 3.0
#: Blocks are built, stored and dealt out to the ranks in batches of this many.
_BATCH = 64


class _Blocks:
    """The blocks of a matrix that this rank stores, for vectors that are whole on every rank.

    Blocks are cut at an absolute singular value and stored in 32 bits. Vectors and sums stay in
    float64, so that the product is linear to rounding, which minimisers need.
    """

    def __init__(
        self, comm: Comm, matrix: Matrix, order: Array, blocks: Array, tols: Array
    ) -> None:
        self.comm, self._order, self._place = comm, order, np.argsort(order)
        sequence = np.lexsort((blocks[:, 0], blocks[:, 3], blocks[:, 2]))
        # Large blocks are few, so deal by cost: each batch goes to the rank with the least so far.
        batches = np.array_split(sequence, 1 + len(blocks) // _BATCH)
        costs = np.array([_cost(blocks[batch]) for batch in batches])
        work, owner = np.zeros(comm.size), np.zeros(len(batches), int)
        for b in np.argsort(-costs, kind="stable"):
            owner[b] = work.argmin()
            work[owner[b]] += costs[b]
        mine = [batches[b] for b in np.flatnonzero(owner == comm.rank)]
        symmetric = isinstance(matrix, Clouds)
        built = [_build(matrix, blocks[batch], tols[batch], symmetric) for batch in mine]
        self._blocks = np.concatenate([np.empty((0, 5), np.int32), *(part[0] for part in built)])
        self._values = aligned(sum(len(part[1]) for part in built))
        at = len(self._values)
        while built:  # Free each batch as it is copied.
            values = built.pop()[1]
            at -= len(values)
            self._values[at : at + len(values)] = values
        self.nbytes = self._values.nbytes
        self._reference: Unpacked | None = None
        if is_petsc_only():
            self._reference = Unpacked(comm, self._blocks, self._values, len(order), symmetric)


class HMatrix(_Blocks):
    """The double or the single layer of the hat functions at the nodes, compressed to `tol`."""

    def __init__(self, surface: Surface, tol: float, single: bool = False) -> None:
        points, triangles = surface.points, surface.triangles
        low, high = points.copy(), points.copy()
        for corner in triangles.T:  # A node's box holds all the triangles around it.
            np.minimum.at(low, corner, points[triangles].min(axis=1))
            np.maximum.at(high, corner, points[triangles].max(axis=1))
        # Opposite faces of a film go to separate clusters, by a shift that only the tree sees:
        # the double layer vanishes within a plane, and those blocks then cost nothing.
        normals, shifted = entries.node_normals(points, triangles), points.copy()
        facing = np.concatenate([normals, -normals], axis=1).argmax(axis=1)
        shifted[:, 0] += facing * (0.0 if single else 3 * np.ptp(points, axis=0).max())
        rows = tree.build(shifted, _LEAF, points, points)
        columns = tree.build(shifted, _LEAF, low, high)
        order = rows.order
        geometry = entries.geometry(points[order], np.argsort(order)[triangles], single)
        blocks = _partition(rows, columns, np.inf)[0]
        super().__init__(surface.comm, geometry, order, blocks, np.full(len(blocks), tol))

    def product(self, x: Array) -> Array:
        """Return A x."""
        given, result = np.zeros((2, len(x) + CHUNK))
        given[: len(x)] = x[self._order]
        if self._reference is None:
            apply(self._blocks, self._values, given, result)
        else:
            result = self._reference.product(given[: len(x)])
        return total(self.comm, result)[self._place]

    def products(self, x: Array, y: Array) -> Array:
        """Return A x and Aᵀ y, in one pass over the blocks."""
        given, result = np.zeros((2, 2, len(x) + CHUNK))  # Blocks are padded to whole lanes.
        given[0, : len(x)], given[1, : len(x)] = x[self._order], y[self._order]
        if self._reference is None:
            apply_both(self._blocks, self._values, *given, *result)
        else:
            result = np.array([self._reference.product(given[k, : len(x)], k > 0) for k in (0, 1)])
        return total(self.comm, result).take(self._place, axis=1)


class CloudMatrix(_Blocks):
    """The interaction of `Clouds`, compressed to `tol`. It is symmetric, so half is stored.

    The clouds after the first `own` are periodic images, which do not act on each other.
    """

    def __init__(self, comm: Comm, clouds: Clouds, own: int, tol: float) -> None:
        values, reach = clouds.values, clouds.screen[0] if len(clouds.screen) else np.inf
        points, margin, leaf = values[:3].T, values[CORE, :, None] / 2, _CLOUDS_PER_LEAF
        shifted = points.copy()
        if own < len(points):  # The tree's first cut parts the images from the cell.
            shifted[own:, 0] += 3 * np.ptp(points, axis=0).max()
            leaf = min(leaf, len(points) - 1)
        boxes = tree.build(shifted, leaf, points - margin, points + margin)
        values = values.take(boxes.order, axis=1)
        blocks, shapes = _partition(boxes, boxes, reach)
        lower = (blocks[:, 0] >= blocks[:, 2]) & (blocks[:, 2] < own)
        blocks, (height, width, gap) = blocks[lower], shapes[lower].T
        # Magnets are neutral, so two that are far apart couple only by a small part of their
        # block: that of the dipoles. It is kept to a thousandth, even if it lies below `tol`.
        squares = np.append(0, np.cumsum(values[WEIGHT] ** 2))[blocks[:, :4]]
        weights = np.sqrt((squares[:, 1] - squares[:, 0]) * (squares[:, 3] - squares[:, 2]))
        dipolar = weights * height * width / (48 * np.pi * (gap + height + width) ** 3)
        tols = np.minimum(tol, 0.001 * dipolar)
        super().__init__(comm, clouds._replace(values=values), boxes.order, blocks, tols)
        self._unweight = 1 / values[WEIGHT]

    def product(self, charges: Array) -> Array:
        """Return the potential of the charges at the nodes."""
        n = len(charges)
        given, result = np.zeros((2, n + CHUNK))
        np.multiply(charges[self._order], self._unweight, out=given[:n])
        if self._reference is None:
            apply_symmetric(self._blocks, self._values, given, result)
        else:
            result = self._reference.product(given[:n]) + self._reference.product(given[:n], True)
        return (total(self.comm, result[:n]) * self._unweight)[self._place]


def _cost(blocks: Array) -> float:
    m, n = blocks[:, 1] - blocks[:, 0], blocks[:, 3] - blocks[:, 2]
    return float(np.where(blocks[:, 4], 8 * (m + n), m * n / 2).sum())


@kernel
def _partition(rows: Tree, columns: Tree, reach: float) -> tuple[Array, Array]:
    """Return the blocks as rows of (first row, end, first column, end, whether it is far), and
    for each one the sizes of its two boxes and their gap. The matrix is zero beyond `reach`.
    """
    blocks, shapes, pending = [(0, 0, 0, 0, 0)], [(0.0, 0.0, 0.0)], [(0, 0)]
    while pending:
        a, b = pending.pop()
        shape = size(rows, a), size(columns, b), distance(rows, a, columns, b)
        if shape[2] > reach:
            continue
        # A block that fades out within itself could hide its one large corner from the pivots.
        far = min(shape[0], shape[1]) <= _SEPARATION * shape[2] and sum(shape) < 0.7 * reach
        down, across = rows.child[a], columns.child[b]
        if far or not (down or across):
            blocks.append((rows.start[a], rows.end[a], columns.start[b], columns.end[b], int(far)))
            shapes.append(shape)
            continue
        for i in range(2 if down else 1):
            for j in range(2 if across else 1):
                pending.append((down + i if down else a, across + j if across else b))
    result, sizes = np.empty((len(blocks) - 1, 5), np.int64), np.empty((len(blocks) - 1, 3))
    for i in range(len(result)):
        for k in range(5):
            result[i, k] = blocks[i + 1][k]
        for k in range(3):
            sizes[i, k] = shapes[i + 1][k]
    return result, sizes


@kernel
def _build(g: Matrix, blocks: Array, tols: Array, symmetric: bool) -> tuple[Array, Array]:
    """Return rows of (first row, rows, first column, columns, rank or 0 if dense), and values."""
    table, count = np.empty((len(blocks), 5), np.int32), 0
    values, used = np.zeros(1 << 16, np.uint32), 0
    corners, places = patch(g, blocks[0, 2], blocks[0, 3])
    for b in range(len(blocks)):
        (first, last, left, right, far), tol = blocks[b], tols[b]
        if b and (left != blocks[b - 1, 2] or right != blocks[b - 1, 3]):
            corners, places = patch(g, left, right)
        u, v, low_rank = np.empty((0, 0)), np.empty((0, 0)), False
        if far:
            u, v, low_rank = cross(g, first, last, left, right, corners, places, tol / 2)
        if not low_rank:
            dense = block(g, first, last, corners, places, right - left)
            if first != left or not symmetric:
                u, v, low_rank = full_cross(dense, tol / 2)
            else:  # Rounding must not tell the two halves apart.
                dense = (dense + dense.T) / 2
            if not low_rank:
                values, used = append(values, used, dense)
        if low_rank:
            u, v = recompress(u, v, tol)
            if len(u) == 0:
                continue
            values, used = append(values, used, v)
            values, used = append(values, used, u)
        table[count, 0], table[count, 1] = first, last - first
        table[count, 2], table[count, 3] = left, right - left
        table[count, 4] = len(u) if low_rank else 0
        count += 1
    return table[:count].copy(), values[:used].copy()
