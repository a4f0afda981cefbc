"""A symmetric matrix of 3×3 blocks between pairs of nodes, stored once for each pair."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.codegen.gathers import gather, scatter_add
from femag.codegen.jit import kernel
from femag.codegen.lanes import WIDTH, add_up, aligned_zeros, load_singles, prefetch, spread
from femag.core import threads
from femag.core.threads import Share
from femag.core.types import Array
from femag.coulomb.near.pairs import Pairs
from femag.device.forms import Form, Sparse
from femag.linalg import backends

#: A thread is worth its start for so many blocks.
_LEAST_BLOCKS = 100_000
#: Entries are fetched this far ahead, since the processor misses the pattern among the gathers.
_AHEAD = 1152


class PairBlocks:
    """Eight blocks of a row lie side by side, entry by entry, so that they fill the SIMD lanes."""

    def __init__(self, pairs: Pairs, blocks: Array, own: Array) -> None:
        """Take the nodes' `own` blocks, and rearrange those of the slots in place."""
        count = len(own)
        self._start = np.pad(pairs.first_slots, (0, count + 1 - len(pairs.first_slots)), "edge")
        self._columns = _columns_of_slots(pairs)
        self._own = own

        def matrix() -> sp.csr_array:
            shape, places = (3 * count,) * 2, np.arange(count + 1)
            above = blocks.astype(float), self._columns.astype(np.int64), self._start
            half = sp.bsr_array(above, shape, blocksize=(3, 3)).tocsr()
            diagonal = sp.bsr_array((own, places[:-1], places), shape, blocksize=(3, 3))
            return sp.csr_array(half + half.T + diagonal.tocsr())

        self._reference = backends.current().product(MPI.COMM_SELF, matrix, 3 * count)
        self._blocks = _side_by_side(blocks)
        self.nbytes = self._blocks.nbytes + self._columns.nbytes

    def form(self) -> Form:
        """Return the product for a device, which stores both halves."""
        count = len(self._own)
        blocks = self._blocks.reshape(-1, 9, WIDTH).transpose(0, 2, 1).reshape(-1, 3, 3)
        given = blocks, self._columns.view(np.int32), self._start
        half = sp.bsr_array(given, (3 * count,) * 2, blocksize=(3, 3))
        diagonal = Sparse(np.arange(count + 1), np.arange(count), self._own)
        return Sparse.of(half) + Sparse.of(half.T) + diagonal if half.nnz else diagonal

    def product(self, x: Array) -> Array:
        """Return the product with (n, 3) vectors."""
        if self._reference is not None:
            return self._reference(x.ravel()).reshape(x.shape)
        matrix = self._start, self._columns, self._blocks, self._own
        shares = threads.balanced(self._start, _LEAST_BLOCKS)
        out = np.zeros(x.shape)
        for part in threads.each(partial(_product, *matrix, _padded(x)), shares):
            _add_unpadded(part, out)
        return out


@kernel
def _columns_of_slots(pairs: Pairs) -> Array:
    """Return each slot's column. A spare slot has a block of zeros, and points to its own row."""
    columns = np.empty(pairs.first_slots[-1], np.uint32)
    for i in range(len(pairs.start) - 1):
        columns[pairs.first_slots[i] : pairs.first_slots[i + 1]] = i
        for k in range(pairs.start[i], pairs.start[i + 1]):
            if pairs.columns[k] > i:
                columns[pairs.slots[k]] = pairs.columns[k]
    return columns


@kernel
def _side_by_side(blocks: Array) -> Array:
    flat = blocks.reshape(-1)
    eight = np.empty(9 * WIDTH, flat.dtype)
    for first in range(0, len(flat), 9 * WIDTH):
        for k in range(9 * WIDTH):
            eight[k % 9 * WIDTH + k // 9] = flat[first + k]
        for k in range(9 * WIDTH):
            flat[first + k] = eight[k]
    return flat


@kernel
def _padded(x: Array) -> Array:
    out = aligned_zeros(4 * len(x), x).reshape(len(x), 4)
    for i in range(len(x)):
        for k in range(3):
            out[i, k] = x[i, k]
    return out


@kernel
def _add_unpadded(part: Array, out: Array) -> None:
    for i in range(len(out)):
        for k in range(3):
            out[i, k] += part[i, k]


@kernel
def _product(
    start: Array, columns: Array, blocks: Array, own: Array, x: Array, rows: Share
) -> Array:
    """Return the part of some rows and their transposes in the product, padded as x is."""
    out = aligned_zeros(x.size, x).reshape(x.shape)
    for i in range(rows[0], rows[1]):
        p, q, r = x[i, 0], x[i, 1], x[i, 2]
        a = b = c = spread(0.0)
        for slot in range(start[i], start[i + 1], WIDTH):
            at = 9 * slot
            for line in range(5):
                prefetch(blocks, at + _AHEAD + 2 * WIDTH * line)
            u, v, w = gather(x, columns, slot)
            xx = load_singles(blocks, at)
            xy = load_singles(blocks, at + WIDTH)
            xz = load_singles(blocks, at + 2 * WIDTH)
            yx = load_singles(blocks, at + 3 * WIDTH)
            yy = load_singles(blocks, at + 4 * WIDTH)
            yz = load_singles(blocks, at + 5 * WIDTH)
            zx = load_singles(blocks, at + 6 * WIDTH)
            zy = load_singles(blocks, at + 7 * WIDTH)
            zz = load_singles(blocks, at + 8 * WIDTH)
            a = a + xx * u + xy * v + xz * w
            b = b + yx * u + yy * v + yz * w
            c = c + zx * u + zy * v + zz * w
            back = xx * p + yx * q + zx * r, xy * p + yy * q + zy * r, xz * p + yz * q + zz * r
            scatter_add(out, columns, slot, back)
        for axis, whole in enumerate((add_up(a), add_up(b), add_up(c))):
            out[i, axis] += whole + own[i, axis, 0] * p + own[i, axis, 1] * q + own[i, axis, 2] * r
    return out
