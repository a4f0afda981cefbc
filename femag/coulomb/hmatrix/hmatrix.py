"""Hierarchical matrices, built and applied in parallel."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.codegen.jit import kernel
from femag.core import threads
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.clouds import CORE, WEIGHT, Clouds
from femag.coulomb.hmatrix.aca import cross, full_cross, recompress
from femag.coulomb.hmatrix.between_ranks import BetweenRanks
from femag.coulomb.hmatrix.matrices import Matrix, block, patch
from femag.coulomb.hmatrix.packed import (
    CHUNK,
    aligned,
    append,
    apply,
    apply_both,
    apply_symmetric,
    ends_of,
)
from femag.coulomb.hmatrix.surface import Surface
from femag.coulomb.hmatrix.unpacked import Unpacked, unpack
from femag.coulomb.integrals import entries
from femag.coulomb.kept import kept
from femag.coulomb.tree import Tree, distance, size
from femag.device.forms import IDENTITY, Constant, Form, Sparse, Take

_LEAF = 56
_CLOUDS_PER_LEAF = 200
#: A block is far when the smaller of its two boxes is at most this many times their gap.
_SEPARATION = 3.0
#: Blocks are built in batches of this many.
_BATCH = 64
#: In a product, a thread is worth its start for so many entries.
_LEAST_ENTRIES = 1_000_000


def _packed(matrix: Matrix, blocks: Array, tols: Array, symmetric: bool) -> tuple[Array, Array]:
    """Build some blocks, or take them from the disk. Returns their table and their values."""
    inputs = matrix, blocks, tols, symmetric
    table, values = kept("far", inputs, lambda: _built(*inputs))
    if values.ctypes.data % (4 * CHUNK):
        loaded = values
        values = aligned(len(values))
        values[:] = loaded
    return table, values


def _built(matrix: Matrix, blocks: Array, tols: Array, symmetric: bool) -> tuple[Array, Array]:
    sequence = np.lexsort((blocks[:, 0], blocks[:, 3], blocks[:, 2]))
    batches = np.array_split(sequence, 1 + len(blocks) // _BATCH) if len(blocks) else []
    with threads.without_those_of_blas():
        each = threads.in_order(lambda k: _build(matrix, blocks[k], tols[k], symmetric), batches)
        built = list(each)
    table = np.concatenate([np.empty((0, 5), np.int32), *(part[0] for part in built)])
    at = sum(len(part[1]) for part in built)
    values = aligned(at)
    while built:  # Free each batch as it is copied.
        part = built.pop()[1]
        at -= len(part)
        values[at : at + len(part)] = part
    return table, values


class _Blocks:
    """A matrix on the nodes that the ranks own. Each stores the blocks among its own nodes.

    Blocks are cut at an absolute singular value and stored in 32 bits. Vectors and sums stay in
    float64, so that the product is linear to rounding, which minimisers need.
    """

    def __init__(
        self, order: Array, own: tuple[Array, Array], others: BetweenRanks | None, symmetric: bool
    ) -> None:
        self._order = order
        self._place = np.argsort(order)
        self._others = others
        self._blocks, self._values = own
        self._ends = ends_of(self._blocks)
        self.nbytes = self._values.nbytes + (others.nbytes if others else 0)
        self._reference = Unpacked.if_wanted(MPI.COMM_SELF, *own, len(order), symmetric)

    def _padded(self, x: Array) -> tuple[Array, Array]:
        """Return x in the tree's order, and room for a result. Blocks end on whole chunks."""
        given, result = np.zeros((2, len(x) + CHUNK))
        given[: len(x)] = x[self._order]
        return given, result

    def _add(self, apply: Callable[..., None], given: Array, result: Array) -> None:
        """Let the threads apply their shares of the blocks. Each array may be several, as rows."""

        def add(share: tuple[int, int], out: Array) -> None:
            first, last = share
            values = self._values[self._ends[first] :]
            apply(self._blocks[first:last], values, *np.atleast_2d(given), *np.atleast_2d(out))

        threads.summed(add, threads.balanced(self._ends, _LEAST_ENTRIES), result)

    def _finished(self, given: Array, result: Array, transpose: bool = False) -> Array:
        if self._others is not None:
            self._others.add_product(given, result, transpose)
        return result[self._place]


class HMatrix(_Blocks):
    """The double or the single layer of the hat functions at the nodes, compressed to `tol`."""

    def __init__(self, surface: Surface, tol: float, single: bool = False) -> None:
        comm = surface.comm
        points = surface.points
        triangles = surface.triangles
        n = surface.size
        low = points.copy()
        high = points.copy()
        for corner in triangles.T:  # A node's box holds all the triangles around it.
            np.minimum.at(low, corner, points[triangles].min(axis=1))
            np.maximum.at(high, corner, points[triangles].max(axis=1))
        # Opposite faces of a film go to separate clusters, by a shift that only the tree sees:
        # the double layer vanishes within a plane, and those blocks then cost nothing.
        normals = entries.node_normals(points, triangles)[:n]
        shifted = points[:n].copy()
        facing = np.concatenate([normals, -normals], axis=1).argmax(axis=1)
        shifted[:, 0] += facing * (0.0 if single or not n else 3 * np.ptp(points, axis=0).max())
        rows = tree.build(shifted, _LEAF, points, points)
        columns = tree.build(shifted, _LEAF, low, high)
        order = np.append(rows.order, np.arange(n, len(points)))
        geometry = entries.geometry(points[order], np.argsort(order)[triangles], single)

        def build(theirs: tuple[entries.Geometry, Tree], _: bool) -> tuple[Array, Array]:
            blocks = _partition(rows, theirs[1], 0, 0, np.inf)[0][: None if n else 0]
            matrix = theirs[0]._replace(targets=geometry.targets)
            return _packed(matrix, blocks, np.full(len(blocks), tol), False)

        others = BetweenRanks(comm, (geometry, columns), n, build, False) if comm.size > 1 else None
        super().__init__(rows.order, build((geometry, columns), True), others, False)

    def product(self, x: Array) -> Array:
        """Return A x."""
        given, result = self._padded(x)
        if self._reference is None:
            self._add(apply, given, result)
        else:
            result[: len(x)] = self._reference.product(given[: len(x)])
        return self._finished(given, result)

    def products(self, x: Array, y: Array) -> Array:
        """Return A x and Aᵀ y, in one pass over the blocks."""
        n = len(x)
        x, ax = self._padded(x)
        y, aty = self._padded(y)
        if self._reference is None:
            both = np.array([ax, aty])
            self._add(apply_both, np.array([x, y]), both)
            ax, aty = both
        else:
            ax[:n], aty[:n] = self._reference.product(x[:n]), self._reference.product(y[:n], True)
        return np.array([self._finished(x, ax), self._finished(y, aty, True)])


def _tolerances(values: Array, blocks: Array, shapes: Array, tol: float) -> Array:
    """Return where to cut off blocks of clouds.

    Magnets are neutral, so two that are far apart couple only by a small part of their block: that
    of the dipoles. It is kept to a thousandth, even if it lies below `tol`.
    """
    height, width, gap = shapes.T
    squares = np.append(0, np.cumsum(values[WEIGHT] ** 2))[blocks[:, :4]]
    weights = np.sqrt((squares[:, 1] - squares[:, 0]) * (squares[:, 3] - squares[:, 2]))
    dipolar = weights * height * width / (48 * np.pi * (gap + height + width) ** 3)
    return np.minimum(tol, 0.001 * dipolar)


class _Side(NamedTuple):
    """A rank's clouds in the order of their tree, and the roots of its own and of any images."""

    values: Array
    boxes: Tree
    roots: list[int]


def _cloud_blocks(rows: _Side, columns: _Side, reach: float) -> tuple[Array, Array]:
    # The fourth block would join images with images, and is not needed.
    pairs = list(product(rows.roots, columns.roots))[:3]
    found = [_partition(rows.boxes, columns.boxes, *pair, reach) for pair in pairs]
    blocks, shapes = map(np.concatenate, zip(*found, strict=True))
    return blocks, shapes


class CloudMatrix(_Blocks):
    """The interaction of `Clouds`, compressed to `tol`. It is symmetric, so half is stored.

    The clouds after the first `own` are periodic images, which do not act on each other.
    """

    def __init__(self, comm: Comm, clouds: Clouds, own: int, tol: float) -> None:
        values = clouds.values
        reach = clouds.screen[0] if len(clouds.screen) else np.inf
        points = values[:3].T
        margin = values[CORE, :, None] / 2
        leaf = _CLOUDS_PER_LEAF
        shifted = points.copy()
        n = len(points)
        if own < n:  # The tree's first cut parts the images from the cell.
            shifted[own:, 0] += 3 * np.ptp(points, axis=0).max()
            leaf = min(leaf, n - 1)
        boxes = tree.build(shifted, leaf, points - margin, points + margin)
        ours = _Side(values.take(boxes.order, axis=1), boxes, [1, 2] if own < n else [0])

        def build(theirs: _Side, lower: bool) -> tuple[Array, Array]:
            blocks, shapes = _cloud_blocks(*((ours, theirs) if lower else (theirs, ours)), reach)
            blocks = blocks[0::2] if lower else blocks[1::2][:, [2, 3, 0, 1, 4]]
            blocks, both = (
                blocks + np.array([0, 0, n, n, 0]),
                np.hstack([ours.values, theirs.values]),
            )
            # The piece of a body on one rank has a net charge, although the whole body has none.
            tols = _tolerances(both, blocks, shapes[not lower :: 2], tol) / 10
            matrix = clouds._replace(values=both)
            table, packed = _packed(matrix, np.ascontiguousarray(blocks), tols, False)
            table[:, 2] -= n
            return table, packed

        others = BetweenRanks(comm, ours, n, build, True) if comm.size > 1 else None
        blocks, shapes = _cloud_blocks(ours, ours, reach)
        mine = (blocks[:, 0] >= blocks[:, 2]) & (n > 0)
        tols = _tolerances(ours.values, blocks[mine], shapes[mine], tol)
        built = _packed(clouds._replace(values=ours.values), blocks[mine], tols, True)
        super().__init__(boxes.order, built, others, True)
        self._unweight = 1 / clouds.values[WEIGHT]

    def form(self) -> Form:
        """Return the product for a device, on one rank. Entries have no more than 32 bits there."""
        parts = unpack(MPI.COMM_SELF, self._blocks, self._values, len(self._order), True)
        near, U, V = (matrix.astype(np.float32) for matrix in parts)
        whole: Form = Sparse.of(near + near.T)
        if U.nnz:
            whole = whole + Sparse.of(sp.vstack([U, V]).T) @ Sparse.of(sp.vstack([V, U]))
        unweighted = Constant.of(self._unweight) * IDENTITY
        return unweighted @ Take(self._place) @ whole @ Take(self._order) @ unweighted

    def product(self, charges: Array) -> Array:
        """Return the potential of the charges at the nodes."""
        n = len(charges)
        given, result = self._padded(charges * self._unweight)
        if self._reference is None:
            self._add(apply_symmetric, given, result)
        else:
            result[:n] = sum(self._reference.product(given[:n], flip) for flip in (False, True))
        return self._finished(given, result) * self._unweight


@kernel
def _partition(
    rows: Tree, columns: Tree, row: int, column: int, reach: float
) -> tuple[Array, Array]:
    """Return two clusters' blocks as (first row, end, first column, end, whether it is far), and
    for each one the sizes of its two boxes and their gap. The matrix is zero beyond `reach`.
    """
    blocks = [(0, 0, 0, 0, 0)]
    shapes = [(0.0, 0.0, 0.0)]
    pending = [(row, column)]
    while pending:
        a, b = pending.pop()
        shape = size(rows, a), size(columns, b), distance(rows, a, columns, b)
        if shape[2] > reach:
            continue
        # If the short range ends within a block, only a corner of it is large, and cross
        # approximation could miss that.
        even = sum(shape) < 0.7 * reach or max(shape[0], shape[1]) < 0.25 * reach
        far = even and min(shape[0], shape[1]) <= _SEPARATION * shape[2]
        down = rows.child[a]
        across = columns.child[b]
        if far or not (down or across):
            blocks.append((rows.start[a], rows.end[a], columns.start[b], columns.end[b], int(far)))
            shapes.append(shape)
            continue
        for i in range(2 if down else 1):
            for j in range(2 if across else 1):
                pending.append((down + i if down else a, across + j if across else b))
    result = np.empty((len(blocks) - 1, 5), np.int64)
    sizes = np.empty((len(blocks) - 1, 3))
    for i in range(len(result)):
        for k in range(5):
            result[i, k] = blocks[i + 1][k]
        for k in range(3):
            sizes[i, k] = shapes[i + 1][k]
    return result, sizes


@kernel
def _build(g: Matrix, blocks: Array, tols: Array, symmetric: bool) -> tuple[Array, Array]:
    """Return rows of (first row, rows, first column, columns, rank or 0 if dense), and values."""
    table = np.empty((len(blocks), 5), np.int32)
    count = 0
    values = np.zeros(1 << 16, np.uint32)
    used = 0
    corners, places = patch(g, blocks[0, 2], blocks[0, 3])
    for b in range(len(blocks)):
        first, last, left, right, far = blocks[b]
        tol = tols[b]
        if b and (left != blocks[b - 1, 2] or right != blocks[b - 1, 3]):
            corners, places = patch(g, left, right)
        u = np.empty((0, 0))
        v = np.empty((0, 0))
        low_rank = False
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
        table[count, 0] = first
        table[count, 1] = last - first
        table[count, 2] = left
        table[count, 3] = right - left
        table[count, 4] = len(u) if low_rank else 0
        count += 1
    return table[:count].copy(), values[:used].copy()
