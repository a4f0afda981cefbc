"""A kept Cholesky factor whose solves run in parallel.

Each rank factors the nodes inside its share, with METIS's ordering and SuperLU. The nodes between
the shares form one small dense Schur complement. A solve is then a forward sweep, one reduction
and a backward sweep; see `make bench CASES=kernels` for its gain over MUMPS.
"""

from __future__ import annotations

import numpy as np
import scipy
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from femag.codegen.jit import kernel
from femag.core.parallel import Comm, anywhere, concatenate, total
from femag.core.types import Array
from femag.linalg import sparse

#: Past any of these sizes multigrid is the better choice.
MAX_SEPARATOR = 3000
MAX_ENTRIES_PER_NODE = 600
MAX_ENTRIES = 6e7


class Cholesky:
    """The factor of a positive definite row matrix. Its empty rows are solved as zero."""

    def __init__(self, comm: Comm, matrix: sp.csr_array, offset: int) -> None:
        """Order the matrix, and find whether it is `affordable` to `factor` it."""
        self.comm, self._matrix = comm, matrix
        self._size = n = matrix.shape[0]
        between = np.zeros(n, bool)
        between[sparse.row_numbers(matrix)[matrix.indices >= offset + n]] = True
        self._between = np.flatnonzero(between)
        self._separator = concatenate(comm, self._between + offset)
        self._place = np.searchsorted(self._separator, self._between + offset)
        self.affordable = len(self._separator) <= MAX_SEPARATOR
        if not self.affordable:
            return
        inside = np.flatnonzero(~between & (np.diff(matrix.indptr) > 0))
        block = matrix[inside][:, inside + offset]
        order = _nested_dissection(block)
        self._inside, self._block = inside[order], block[order][:, order]
        limit = min(MAX_ENTRIES, MAX_ENTRIES_PER_NODE * len(inside))
        entries = _count_fill(self._block.indptr, self._block.indices, float(limit))
        self.affordable = not anywhere(comm, entries > limit)

    def factor(self) -> None:
        """Compute the factor."""
        comm, n, width = self.comm, len(self._inside), len(self._separator)
        coupling = self._matrix[self._inside][:, self._separator]
        self._near = near = np.unique(coupling.indices)
        coupling = coupling[:, near]
        own = self._matrix[self._between]
        # Any diagonal this large keeps the bordered matrix definite; it is taken out again below.
        border = 2 * concatenate(comm, abs(own).sum(axis=1))[near]
        schur = np.zeros((width, width))
        schur[self._place] = own[:, self._separator].toarray()
        lower, pivots = sp.csc_array((0, 0)), np.empty(0)
        if n:
            parts = [[self._block, coupling], [coupling.T, sp.diags_array(border)]]
            bordered = sp.block_array(parts, format="csc") if len(near) else self._block.tocsc()
            lu = splu(bordered, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
            lower, pivots = lu.L, lu.U.diagonal()
            del lu
            lower.sort_indices()
            corner = lower[:, n:][n:].toarray()
            schur[np.ix_(near, near)] += (corner * pivots[n:]) @ corner.T - np.diag(border)
        self._factor = (*_supernodes(lower.indptr, lower.indices, n), lower.data)
        self._inverse_pivots = 1 / pivots[:n]
        if width:
            wanted = np.eye(width)[:, np.append(near, self._place)]
            dense = scipy.linalg.cho_factor(total(comm, schur))
            self._schur_inverse = np.ascontiguousarray(scipy.linalg.cho_solve(dense, wanted).T)
        del self._matrix, self._block

    def solve(self, b: Array) -> Array:
        """Return the solution at the owned nodes."""
        n, near = len(self._inside), len(self._near)
        work, x = np.zeros(n + near), np.zeros(self._size)
        b.take(self._inside, out=work[:n], mode="clip")
        _forward(*self._factor, work)
        work[:n] *= self._inverse_pivots
        if len(self._separator):
            load = np.zeros(len(self._separator))
            load[self._near] = work[n:]
            load[self._place] += b[self._between]
            self.comm.Allreduce(MPI.IN_PLACE, load)
            shared = self._schur_inverse @ load
            work[n:], x[self._between] = shared[:near], shared[near:]
        _backward(*self._factor, work)
        x[self._inside] = work[:n]
        return x


def _nested_dissection(block: sp.csr_array) -> Array:
    if block.nnz <= block.shape[0]:
        return np.arange(block.shape[0])
    block.sort_indices()
    matrix = sparse.to_petsc(MPI.COMM_SELF, block)
    kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return np.array(matrix.getOrdering(kind)[0].getIndices())


@kernel
def _count_fill(indptr: Array, indices: Array, limit: float) -> int:
    """Count the factor's entries by walking the elimination tree; stop past `limit`."""
    n = len(indptr) - 1
    parent, seen, entries = np.full(n, -1), np.full(n, -1), 0
    for i in range(n):
        seen[i] = i
        for k in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[k])
            while j < i and seen[j] != i:
                seen[j] = i
                entries += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if entries > limit:
            break
    return entries


@kernel
def _supernodes(indptr: Array, indices: Array, n: int) -> tuple[Array, Array, Array]:
    """Group the first n columns into runs with one pattern, which then is stored only once.

    Returns each run's number of columns, the start of its rows, and the rows.
    """
    widths, starts = np.zeros(n, np.uint32), np.zeros(n + 1, np.uint64)
    first, runs = np.zeros(n, np.int64), 0
    for j in range(n):
        length = indptr[j + 1] - indptr[j]
        same = j > 0 and indptr[j] - indptr[j - 1] == length + 1
        for k in range(length if same else 0):
            same &= indices[indptr[j] + k] == indices[indptr[j - 1] + k + 1]
        if not same:
            first[runs], starts[runs + 1] = j, starts[runs] + np.uint64(length)
            runs += 1
        widths[runs - 1] += 1
    rows = np.empty(starts[runs], np.uint32)
    for s in range(runs):
        for k in range(indptr[first[s] + 1] - indptr[first[s]]):
            rows[np.int64(starts[s]) + k] = indices[indptr[first[s]] + k]
    return widths[:runs].copy(), starts[: runs + 1].copy(), rows


@kernel
def _forward(widths: Array, starts: Array, rows: Array, values: Array, x: Array) -> None:
    one, at = np.uint64(1), np.uint64(0)
    near = np.empty(len(x))
    for s in range(len(widths)):
        begin, length, width = starts[s], starts[s + 1] - starts[s], np.uint64(widths[s])
        if width == 1:
            pivot = x[rows[begin]]
            for k in range(one, length):
                x[rows[begin + k]] -= values[at + k] * pivot
            at += length
            continue
        for k in range(length):
            near[k] = x[rows[begin + k]]
        for c in range(width):
            pivot = near[c]
            for k in range(one, length - c):
                near[c + k] -= values[at + k] * pivot
            at += length - c
        for k in range(length):
            x[rows[begin + k]] = near[k]


@kernel
def _backward(widths: Array, starts: Array, rows: Array, values: Array, x: Array) -> None:
    one, at = np.uint64(1), np.uint64(0)
    for s in range(len(widths)):
        length, width = starts[s + 1] - starts[s], np.uint64(widths[s])
        at += width * length - width * (width - one) // np.uint64(2)
    near = np.empty(len(x))
    for s in range(len(widths) - 1, -1, -1):
        begin, length, width = starts[s], starts[s + 1] - starts[s], np.uint64(widths[s])
        for k in range(length):
            near[k] = x[rows[begin + k]]
        for back in range(width):
            c = width - one - back
            at -= length - c
            known = 0.0
            for k in range(one, length - c):
                known += values[at + k] * near[c + k]
            near[c] -= known
            x[rows[begin + c]] = near[c]
