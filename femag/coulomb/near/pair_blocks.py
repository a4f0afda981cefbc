"""A symmetric matrix of 3×3 blocks between pairs of nodes, stored once for each pair."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.codegen.jit import kernel
from femag.codegen.triples import add_product, add_scaled, get, get_single, put, shifted, zero
from femag.core import threads
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.tree import Tree
from femag.linalg import backends

#: A thread is worth its start for so many blocks.
_LEAST_BLOCKS = 50_000


class Pairs(NamedTuple):
    """A symmetric pattern of nodes. Both (i, j) and (j, i) have the slot of the pair's block."""

    start: Array
    columns: Array
    slots: Array


def pairs_within(points: Array, radii: Array, rows: int) -> Pairs:
    """Pair each of the first `rows` points with all others within the reach of their radii."""
    boxes = tree.build(points, 16)
    return Pairs(*_pairs(boxes, tree.largest(boxes, radii), points, 2 * radii**2, rows))


@kernel
def _pairs(
    boxes: Tree, reach: Array, points: Array, squares: Array, rows: int
) -> tuple[Array, Array, Array]:
    start = np.zeros(rows + 1, np.int64)
    columns = np.empty(0, np.int32)
    for fill in range(2):
        for leaf in range(len(boxes.child)):
            if boxes.child[leaf]:
                continue
            near = np.sort(tree.near(boxes, reach, boxes, leaf, reach[leaf], 1.001))
            for i in boxes.order[boxes.start[leaf] : boxes.end[leaf]]:
                if i >= rows:
                    continue
                count = 0
                for j in near:
                    square = 0.0
                    for k in range(3):
                        square += (points[i, k] - points[j, k]) ** 2
                    if j != i and square < squares[i] + squares[j]:
                        # The order of the sum makes this equal to the value for (j, i), to the last
                        # bit.
                        if fill:
                            columns[start[i] + count] = j
                        count += 1
                if not fill:
                    start[i + 1] = count
        if not fill:
            for i in range(rows):
                start[i + 1] += start[i]
            columns = np.empty(start[rows], np.int32)
    slots = np.empty(len(columns), np.int32)
    cursor = start.copy()
    slot = 0
    for i in range(rows):
        for k in range(start[i], start[i + 1]):
            j = columns[k]
            if j > i:
                slots[k] = slot
                if j < rows:  # Rows are sorted, so their lower halves fill up in order.
                    slots[cursor[j]] = slot
                    cursor[j] += 1
                slot += 1
    return start, columns, slots


class PairBlocks:
    """Each block is kept by its three cyclic diagonals, so that it transposes by shifts alone."""

    def __init__(self, pairs: Pairs, blocks: Array, own: Array) -> None:
        rows = np.repeat(np.arange(len(pairs.start) - 1, dtype=np.int32), np.diff(pairs.start))
        upper = pairs.columns > rows
        self._start = np.searchsorted(rows[upper], np.arange(len(own) + 1)).astype(np.uint64)
        self._columns = pairs.columns[upper].astype(np.uint32)
        self._blocks = _by_diagonals(blocks)
        self._own = own.transpose(0, 2, 1).ravel()
        self.nbytes = self._blocks.nbytes + self._columns.nbytes

        def matrix() -> sp.csr_array:
            shape, places = (3 * len(own),) * 2, np.arange(len(own) + 1)
            above = (blocks.astype(float), pairs.columns[upper], self._start.astype(np.int64))
            half = sp.bsr_array(above, shape, blocksize=(3, 3))
            diagonal = sp.bsr_array((own, places[:-1], places), shape, blocksize=(3, 3))
            return sp.csr_array(half.tocsr() + half.T.tocsr() + diagonal.tocsr())

        self._reference = backends.current().product(MPI.COMM_SELF, matrix, 3 * len(own))

    def product(self, x: Array) -> Array:
        """Return the product with (n, 3) vectors."""
        if self._reference is not None:
            return self._reference(x.ravel()).reshape(x.shape)
        out = np.zeros(x.shape)
        add = partial(_product, self._start, self._columns, self._blocks, self._own, x)
        threads.summed(add, threads.balanced(self._start, _LEAST_BLOCKS), out)
        return out


@kernel
def _by_diagonals(blocks: Array) -> Array:
    out = np.zeros(blocks.size + 1, np.float32)
    for k in range(len(blocks)):
        for diagonal in range(3):
            for a in range(3):
                out[9 * k + 3 * diagonal + a] = blocks[k, a, (a + diagonal) % 3]
    return out


@kernel
def _product(
    start: Array,
    columns: Array,
    blocks: Array,
    own: Array,
    x: Array,
    rows: tuple[int, int],
    out: Array,
) -> None:
    one = np.uint64(1)
    two = np.uint64(2)
    three = np.uint64(3)
    for i in range(rows[0], rows[1]):
        a = get(out, i)
        b = zero()
        c = zero()
        mine = get(x, i)
        for k in range(3):
            a = add_scaled(a, x[i, k], get(own, 3 * i + k))
        k = start[i]
        while k < start[i + 1]:
            j = columns[k]
            at = three * k
            main = get_single(blocks, at)
            upper = get_single(blocks, at + one)
            lower = get_single(blocks, at + two)
            other = get(x, j)
            a = add_product(a, main, other)
            b = add_product(b, upper, shifted(other))
            c = add_product(c, lower, shifted(shifted(other)))
            back = shifted(add_product(shifted(add_product(zero(), upper, mine)), lower, mine))
            put(out, j, add_scaled(add_product(back, main, mine), 1.0, get(out, j)))
            k += one
        put(out, i, add_scaled(add_scaled(a, 1.0, b), 1.0, c))
