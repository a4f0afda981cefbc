"""UFL forms into PETSc matrices, and from there into each rank's rows.

A *row matrix* is a SciPy matrix of the rows that a rank owns, with global column numbers.
"""

from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.parallel import Comm, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem.domain import Domain
from femag.fem.form_cache import compile_form


@timed("set-up: assembly")
def rows(domain: Domain, form: Any) -> Any:
    """Assemble a bilinear form. The rows are CSR for scalar spaces, and BSR otherwise."""
    compiled = compile_form(form, domain.comm)
    height, width = (a.ufl_function_space().dofmap.bs for a in form.arguments())
    shape = (height * domain.size, width * domain.global_size)
    if compiled is None:
        return sp.bsr_array(shape, blocksize=(height, width))
    matrix = dolfinx.fem.petsc.assemble_matrix(
        compiled, kind="baij" if height == width > 1 else None
    )
    matrix.assemble()
    indptr, indices, values = matrix.getValuesCSR()
    matrix.destroy()
    result = sp.csr_array((values, indices, indptr), shape=shape)
    return result if height == width == 1 else result.tobsr((height, width))


def vector(domain: Domain, compiled: Any) -> Array:
    """Assemble a compiled linear form into one row for each owned node."""
    assembled = dolfinx.fem.assemble_vector(compiled)
    return domain.halo.accumulate(assembled.array.reshape(-1, assembled.block_size))


def scalar(domain: Domain, compiled: Any) -> float:
    """Assemble a compiled functional over all ranks."""
    return float(total(domain.comm, dolfinx.fem.assemble_scalar(compiled)))


def from_blocks(domain: Domain, row: Array, column: Array, blocks: Array) -> Any:
    """Sum blocks at global node numbers, which any rank may give, into a BSR row matrix."""
    comm = domain.comm
    if comm.size > 1:
        owner = np.searchsorted(domain.ranges, row, side="right") - 1
        masks = (owner == rank for rank in range(comm.size))
        arrived = comm.alltoall([(row[k], column[k], blocks[k]) for k in masks])
        row, column, blocks = (np.concatenate(parts) for parts in zip(*arrived, strict=True))
    order = np.argsort(row.astype(np.int64) * domain.global_size + column, kind="stable")
    row, column, blocks = row[order] - domain.offset, column[order], blocks[order]
    if len(row):
        starts = np.flatnonzero(np.append(True, np.diff(row) | np.diff(column)))
        row, column, blocks = row[starts], column[starts], np.add.reduceat(blocks, starts)
    indptr = np.searchsorted(row, np.arange(domain.size + 1))
    shape = (blocks.shape[1] * domain.size, blocks.shape[2] * domain.global_size)
    return sp.bsr_array((blocks, column, indptr), shape=shape, blocksize=blocks.shape[1:])


def row_numbers(matrix: Any) -> Array:
    """Return the local row of each stored entry or block."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def scale_rows(matrix: Any, factors: Array) -> Any:
    """Multiply the rows of each node by its factor, in place."""
    matrix.data.T[...] *= np.repeat(factors, np.diff(matrix.indptr))
    return matrix


def prune(matrix: Any) -> Any:
    """Drop the entries of a CSR row matrix that are zero but for rounding."""
    row = row_numbers(matrix)
    size = np.bincount(row, np.abs(matrix.data), matrix.shape[0])
    matrix.data[np.abs(matrix.data) < 1e-13 * size[row]] = 0
    matrix.eliminate_zeros()
    return matrix


def to_petsc(comm: Comm, matrix: Any, block_size: int = 1) -> Any:
    """Copy a square CSR row matrix into a PETSc matrix."""
    size = (matrix.shape[0], matrix.shape[1])
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ((size, size), bsize=block_size, csr=csr, comm=comm)
