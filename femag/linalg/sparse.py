"""Row matrices: SciPy matrices of the rows that a rank owns, with global column numbers."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.linalg.layout import Layout

#: CSR for scalar entries, and BSR for blocks.
type RowMatrix = sp.csr_array | sp.bsr_array


def from_blocks(layout: Layout, row: Array, column: Array, blocks: Array) -> sp.bsr_array:
    """Sum blocks at global numbers, which any rank may give, into a row matrix."""
    comm = layout.comm
    if comm.size > 1:
        owner = layout.owners(row)
        masks = (owner == rank for rank in range(comm.size))
        arrived = comm.alltoall([(row[k], column[k], blocks[k]) for k in masks])
        row, column, blocks = (np.concatenate(parts) for parts in zip(*arrived, strict=True))
    order = np.argsort(row.astype(np.int64) * layout.global_size + column, kind="stable")
    row, column, blocks = row[order] - layout.offset, column[order], blocks[order]
    if len(row):
        starts = np.flatnonzero(np.append(True, np.diff(row) | np.diff(column)))
        if len(starts) < len(row):
            row, column, blocks = row[starts], column[starts], np.add.reduceat(blocks, starts)
    indptr = np.searchsorted(row, np.arange(layout.size + 1))
    shape = (blocks.shape[1] * layout.size, blocks.shape[2] * layout.global_size)
    return sp.bsr_array((blocks, column, indptr), shape=shape, blocksize=blocks.shape[1:])


def add(first: RowMatrix, second: RowMatrix) -> RowMatrix:
    """Return the sum of two row matrices: one of them, if the other is empty."""
    if not (first.nnz and second.nnz):
        return first if first.nnz else second
    return (first + second).copy()  # SciPy keeps room for the entries of both.


def owned_rows(layout: Layout, numbers: Array, matrix: sp.csr_array) -> sp.csr_array:
    """Turn a matrix over a rank's nodes, with these `numbers`, into a row matrix.

    The rows of its ghosts are added to those of their owners.
    """
    ghosts, own = matrix[layout.size :].tocoo(), matrix[: layout.size]
    rows, columns = numbers[layout.size + ghosts.row], numbers[ghosts.col]
    arrived = sp.csr_array(from_blocks(layout, rows, columns, ghosts.data.reshape(-1, 1, 1)))
    kind = np.int32 if max(own.nnz, layout.global_size) < 2**31 else np.int64
    parts = own.data, numbers.astype(kind)[own.indices], own.indptr.astype(kind)
    result = add(sp.csr_array(parts, arrived.shape), arrived)
    result.sort_indices()
    return result


def from_entries(
    layout: Layout, entries: Mapping[tuple[int, int], sp.csr_array], width: int
) -> sp.bsr_array:
    """Join scalar row matrices, one for each entry of a block, into a row matrix of blocks."""
    empty = sp.csr_array((layout.size, layout.global_size))
    pattern = sum((abs(matrix) for matrix in entries.values()), empty)
    pattern.sort_indices()

    def keys(matrix: sp.csr_array) -> Array:
        return row_numbers(matrix) * layout.global_size + matrix.indices

    known, blocks = keys(pattern), np.zeros((pattern.nnz, width, width))
    for (row, column), matrix in entries.items():
        used = matrix.data != 0
        blocks[np.searchsorted(known, keys(matrix)[used]), row, column] = matrix.data[used]
    shape = (width * layout.size, width * layout.global_size)
    return sp.bsr_array((blocks, pattern.indices, pattern.indptr), shape, blocksize=(width, width))


def block_diagonal(layout: Layout, blocks: Array) -> sp.bsr_array:
    """Return the row matrix with one block for each unknown."""
    shape = (blocks.shape[1] * layout.size, blocks.shape[2] * layout.global_size)
    kind = np.int32 if max(shape) < 2**31 else np.int64
    parts = (blocks, layout.own_numbers.astype(kind), np.arange(layout.size + 1, dtype=kind))
    return sp.bsr_array(parts, shape=shape, blocksize=blocks.shape[1:])


def on_components(scalar: RowMatrix) -> sp.csr_array:
    """Return the matrix that applies a scalar one to each of three components."""
    parts = (np.multiply.outer(scalar.data.ravel(), np.eye(3)), scalar.indices, scalar.indptr)
    result = sp.bsr_array(parts, (3 * scalar.shape[0], 3 * scalar.shape[1]), blocksize=(3, 3))
    result = result.tocsr()
    result.eliminate_zeros()
    return result


def row_numbers(matrix: RowMatrix) -> Array:
    """Return the local row of each stored entry or block."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def scale_rows(matrix: RowMatrix, factors: Array) -> RowMatrix:
    """Multiply the rows of each unknown by its factor, in place."""
    matrix.data.T[...] *= np.repeat(factors, np.diff(matrix.indptr))
    return matrix


def prune(matrix: sp.csr_array) -> sp.csr_array:
    """Drop the entries that are zero but for rounding."""
    row = row_numbers(matrix)
    size = np.bincount(row, np.abs(matrix.data), matrix.shape[0])
    matrix.data[np.abs(matrix.data) < 1e-13 * size[row]] = 0
    matrix.eliminate_zeros()
    return matrix


def to_petsc(comm: Comm, matrix: RowMatrix, own_columns: int | None = None) -> PETSc.Mat:
    """Copy a row matrix into a PETSc matrix. Unless it is square, give this rank's columns."""
    csr = sp.csr_array(matrix, dtype=float)
    csr.sum_duplicates()
    rows, columns = csr.shape
    sizes = (rows, None), (rows if own_columns is None else own_columns, columns)
    arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
