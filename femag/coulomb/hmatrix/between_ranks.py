"""The blocks of an H-matrix whose rows lie on one rank, and whose columns on another.

Of a block Uᵀ V, the owner of the rows keeps U and the owner of the columns V. So a product sends
only V x: a few numbers for a distant rank, and a number for each node along a common border.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.coulomb.hmatrix.packed import CHUNK, append, apply, apply_transposed
from femag.coulomb.hmatrix.unpacked import Unpacked


class Factors(NamedTuple):
    """Rows of (a factor's rank, its first node, its number of nodes), and their packed values."""

    table: Array
    values: Array


def _length(rank: int, nodes: int) -> int:
    return rank * -(-nodes // CHUNK) * CHUNK


def _split(table: Array, values: Array) -> tuple[Factors, Factors]:
    """Return the U and the V of packed blocks. A dense block is a V whose U is the identity."""
    at = 0
    ranks = np.where(table[:, 4], table[:, 4], table[:, 1])
    U = [values[:0]]
    V = [values[:0]]
    for _, rows, _, columns, rank in table.tolist():
        V.append(values[at : (at := at + _length(rank or rows, columns))])
        if rank:
            U.append(values[at : (at := at + _length(rank, rows))])
        else:
            packed, end = append(values[:0], 0, np.eye(rows))
            U.append(packed[:end])
    return (
        Factors(np.column_stack([ranks, table[:, :2]]), np.concatenate(U)),
        Factors(np.column_stack([ranks, table[:, 2:4]]), np.concatenate(V)),
    )


def partners(comm: Comm) -> Iterator[int]:
    """Yield all other ranks, in an order in which each one yields this rank at the same time."""
    turns = ((turn - comm.rank) % comm.size for turn in range(comm.size))
    return (other for other in turns if other != comm.rank)


class _Side:
    """The factors that this rank keeps, as a matrix from its nodes to the numbers it sends."""

    def __init__(self, comm: Comm, by_rank: list[list[Factors]], nodes: int) -> None:
        parts = [part for some in by_rank for part in some]
        table = np.concatenate([np.empty((0, 3), int), *(part.table for part in parts)])
        self.values = np.concatenate([np.empty(0, np.uint32), *(part.values for part in parts)])
        self.counts = [sum(int(part.table[:, 0].sum()) for part in some) for some in by_rank]
        starts = np.cumsum(table[:, 0]) - table[:, 0]
        self._table = np.column_stack([starts, table, 0 * starts]).astype(np.int32)
        self._size = max(sum(self.counts), nodes)
        self._reference = Unpacked.if_wanted(comm, self._table, self.values, self._size, False)

    def _by_petsc(self, x: Array, transpose: bool) -> Array:
        assert self._reference is not None
        return self._reference.product(np.pad(x, (0, self._size))[: self._size], transpose)

    def reduce(self, x: Array) -> Array:
        """Return its product with nodal values, which have a chunk to spare at their end."""
        if self._reference is not None:
            return self._by_petsc(x, False)[: sum(self.counts)]
        result = np.zeros(sum(self.counts) + CHUNK)
        apply(self._table, self.values, x, result)
        return result[:-CHUNK]

    def expand(self, numbers: Array, result: Array) -> None:
        """Add the product of its transpose to nodal values, which have a chunk to spare."""
        if self._reference is not None:
            result[:-CHUNK] += self._by_petsc(numbers, True)[: len(result) - CHUNK]
        else:
            apply_transposed(self._table, self.values, numbers, result)


class BetweenRanks:
    """All such blocks. A rank holds only one other's geometry at a time, while it builds them."""

    def __init__[G](
        self,
        comm: Comm,
        geometry: G,
        nodes: int,
        build: Callable[[G, bool], tuple[Array, Array]],
        symmetric: bool,
    ) -> None:
        """`build` returns the packed blocks of this rank's rows and the columns of another's
        geometry. Of a symmetric matrix it builds half, and is told whether this rank is the lower.
        """
        self._comm = comm
        rows: list[list[Factors]] = [[] for _ in range(comm.size)]
        columns = rows if symmetric else [[] for _ in range(comm.size)]
        for other in partners(comm):
            theirs = comm.sendrecv(geometry if nodes else None, other, source=other)
            blocks = np.empty((0, 5), np.int32), np.empty(0, np.uint32)
            if nodes and theirs is not None:
                blocks = build(theirs, comm.rank < other)
            U, V = _split(*blocks)
            rows[other].append(U)
            columns[other].insert(comm.rank < other, comm.sendrecv(V, other, source=other))
        self._rows = _Side(comm, rows, nodes)
        self._columns = self._rows if symmetric else _Side(comm, columns, nodes)
        self.nbytes = self._rows.values.nbytes + self._columns.values.nbytes * (not symmetric)

    def add_product(self, x: Array, result: Array, transpose: bool = False) -> None:
        """Add their product, or their transposes'. Both arrays have a chunk to spare."""
        first, second = (self._rows, self._columns) if transpose else (self._columns, self._rows)
        arrived = np.zeros(sum(second.counts) + CHUNK)
        self._comm.Alltoallv((first.reduce(x), first.counts), (arrived, second.counts))
        second.expand(arrived, result)
