"""The screened interaction of `Clouds`, which ends within a few cells: a sparse matrix.

The clouds are put in the order of a tree, so that eight in a row lie close together. A row of the
matrix is stored in *tiles* of eight such columns, which fill the SIMD lanes.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.codegen.jit import kernel
from femag.codegen.lanes import (
    WIDTH,
    add_up,
    aligned_zeros,
    load,
    load_singles,
    prefetch,
    spread,
    store,
)
from femag.core import threads
from femag.core.parallel import Comm
from femag.core.threads import Share
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.clouds import WEIGHT, Clouds, add_both_spreads, screened
from femag.coulomb.near.pairs import earlier_within
from femag.device.forms import Form, Sparse, Take
from femag.linalg import backends
from femag.linalg.halo import Halo
from femag.linalg.layout import Layout

#: A thread is worth its start for so many tiles.
_LEAST_TILES = 100_000
#: Entries are fetched this far ahead.
_AHEAD = 1024


class _Tiles(NamedTuple):
    """The lower half of the matrix, with half of its diagonal."""

    start: Array
    #: Each tile's first column, and its entries.
    columns: Array
    entries: Array


class ShortRange:
    """Each rank stores the rows of its own clouds, and those of other ranks' that are in reach."""

    def __init__(self, comm: Comm, clouds: Clouds, both_spreads: Array) -> None:
        """Take the clouds with their screen, and its further polynomials for `add_both_spreads`."""
        self._own = own = clouds.values.shape[1]
        reach = clouds.screen[0]
        layout = Layout(comm, np.arange(own))
        numbers, theirs = _candidates(layout, clouds.values, reach)
        order = tree.build(clouds.values[:3].T, 2).order
        values = np.hstack([clouds.values[:, order], theirs])
        values[WEIGHT] = 1
        ends, partners = earlier_within(values[:3].T, np.full(values.shape[1], reach / 2), own)
        is_used = np.diff(ends)[own:] > 0
        self._halo = Halo(layout, numbers[is_used])
        used = np.append(np.arange(own), own + np.flatnonzero(is_used))
        self._order = np.append(order, np.arange(own, len(used)))
        self._places = np.argsort(order)
        start, columns = _tiles(np.append(ends[used], ends[-1]), partners, own)
        entries = aligned_zeros(WIDTH * len(columns), np.empty(0, np.float32))
        self._tiles = _Tiles(start, columns, entries)
        values = np.pad(values.take(used, axis=1), [(0, 0), (0, WIDTH)])
        fill = partial(_fill, Clouds(values, clouds.screen), both_spreads, own, self._tiles)
        threads.each(fill, threads.balanced(start, _LEAST_TILES // 10))
        self.nbytes = entries.nbytes + columns.nbytes
        self._reference = backends.current().product(MPI.COMM_SELF, self._matrix, len(used) + WIDTH)

    def _matrix(self) -> sp.csr_array:
        """Return both halves, with spare rows and columns at the end."""
        start, columns, entries = self._tiles
        size = len(self._order) + WIDTH
        places = (columns[:, None] + np.arange(WIDTH, dtype=np.uint32)).ravel().view(np.int32)
        lower = sp.csr_array(
            (entries, places, WIDTH * np.pad(start, (0, WIDTH), "edge")), (size, size)
        )
        return sp.csr_array(lower + lower.T)

    def form(self) -> Form:
        """Return the product for a device, on one rank."""
        return Take(self._places) @ Sparse.of(self._matrix()) @ Take(self._order)

    def product(self, charges: Array) -> Array:
        """Return the potential of the charges at this rank's clouds."""
        x = aligned_zeros(len(self._order) + WIDTH, charges)
        x[:-WIDTH] = self._halo.extend(charges)[self._order]
        if self._reference is not None:
            return self._reference(x)[self._places]
        shares = threads.balanced(self._tiles.start, _LEAST_TILES)
        first, *others = threads.each(partial(_product, self._tiles, x), shares)
        return np.asarray(sum(others, first)[self._places])


def _candidates(layout: Layout, values: Array, reach: float) -> tuple[Array, Array]:
    """Return the numbers and the values of other ranks' clouds within reach of this rank's box."""
    comm = layout.comm
    x = values[:3].T
    box = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
    leaving = []
    for rank, (low, high) in enumerate(comm.allgather(box)):
        close = ((x > low - reach) & (x < high + reach)).all(axis=1) & (rank != comm.rank)
        leaving.append((layout.own_numbers[close], values[:, close]))
    numbers, theirs = map(np.hstack, zip(*comm.alltoall(leaving), strict=True))
    return numbers, theirs


@kernel
def _tiles(ends: Array, partners: Array, own: int) -> tuple[Array, Array]:
    """Return the rows of the tiles that hold some partners, and the first rows' diagonal."""
    start = np.zeros(len(ends), np.int64)
    columns = np.empty(len(partners) + own + 1, np.uint32)
    seen_by = np.full(own // WIDTH + 1, -1)
    count = 0
    for i in range(len(ends) - 1):
        for k in range(ends[i], ends[i + 1] + (i < own)):
            tile = (partners[k] if k < ends[i + 1] else i) // WIDTH
            columns[count] = tile * WIDTH
            count += seen_by[tile] != i
            seen_by[tile] = i
        start[i + 1] = count
    return start, columns[:count].copy()


@kernel
def _fill(clouds: Clouds, both_spreads: Array, own: int, tiles: _Tiles, rows: Share) -> None:
    for i in range(rows[0], rows[1]):
        firsts = tiles.columns[tiles.start[i] : tiles.start[i + 1]]
        count = WIDTH * len(firsts)
        values = np.empty((len(clouds.values), count + 1))
        for k in range(len(values)):
            values[k, count] = clouds.values[k, i]
            for n in range(len(firsts)):
                store(values[k], n * WIDTH, load(clouds.values[k], firsts[n]))
        line = np.empty(count)
        row = Clouds(values, clouds.screen)
        screened(row, count, 0, count, line)
        add_both_spreads(row, both_spreads, line)
        for n in range(count):
            j = firsts[n // WIDTH] + n % WIDTH
            share = 0.0 if j >= own or j > i else (0.5 if j == i else 1.0)
            tiles.entries[WIDTH * tiles.start[i] + n] = share * line[n]


@kernel
def _product(tiles: _Tiles, x: Array, rows: Share) -> Array:
    out = aligned_zeros(len(x), x)
    for i in range(rows[0], rows[1]):
        own = x[i]
        whole = spread(0.0)
        for tile in range(tiles.start[i], tiles.start[i + 1]):
            j = tiles.columns[np.uint64(tile)]
            prefetch(tiles.entries, WIDTH * tile + _AHEAD)
            entries = load_singles(tiles.entries, WIDTH * tile)
            whole = whole + entries * load(x, j)
            store(out, j, load(out, j) + own * entries)
        out[i] += add_up(whole)
    return out
