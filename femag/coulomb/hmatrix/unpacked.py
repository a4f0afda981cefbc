"""An H-matrix as three sparse matrices, N + Uᵀ V: for a device, and for PETSc as the reference."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.core import memory_guard
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.coulomb.hmatrix.packed import CHUNK
from femag.linalg import backends, sparse
from femag.linalg.backends.petsc import PetscProduct

#: The memory that a packed entry takes while it is unpacked and copied.
_BYTES_PER_ENTRY = 48


def unpack(
    comm: Comm, blocks: Array, values: Array, n: int, symmetric: bool
) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """Return one rank's blocks: the dense ones in N, and the low-rank ones' factors in U and V."""
    size = _BYTES_PER_ENTRY * len(values)
    mend = "run without a device and without petsc_only"
    memory_guard.require(comm, size, "the unpacked copy of the H-matrix", mend)
    read = 0

    def following(rows: int, columns: int) -> Array:
        """Read the next matrix of the packed values."""
        nonlocal read
        width = -(-columns // CHUNK) * CHUNK
        bits = values[read : read + rows * width].astype(np.uint64) << 32
        read += rows * width
        chunks = bits.view(float).reshape(rows, -1, CHUNK // 2, 2)
        return chunks.transpose(0, 1, 3, 2).reshape(rows, width)[:, :columns]

    near, U, V = (_Pieces() for _ in range(3))
    terms = 0
    for first, rows, left, columns, rank in blocks.tolist():
        if rank:
            V.add(terms, left, following(rank, columns))
            U.add(terms, first, following(rank, rows))
            terms += rank
        else:  # A symmetric matrix is this one plus its transpose.
            share = 0.5 if symmetric and first == left else 1.0
            near.add(first, left, share * following(rows, columns))
    return near.matrix(n, n), U.matrix(terms, n), V.matrix(terms, n)


class Unpacked:
    """The products with those matrices by PETSc."""

    def __init__(self, comm: Comm, blocks: Array, values: Array, n: int, symmetric: bool) -> None:
        self._near, self._U, self._V = map(_products, unpack(comm, blocks, values, n, symmetric))

    @classmethod
    def if_wanted(cls, *arguments: Any) -> "Unpacked | None":
        """Make one, unless the back end takes the packed blocks as they are."""
        kind = backends.current().choose(None, cls)
        return None if kind is None else kind(*arguments)

    def product(self, x: Array, transpose: bool = False) -> Array:
        """Return A x, or Aᵀ x."""
        outer, inner = (self._V, self._U) if transpose else (self._U, self._V)
        return self._near[transpose](x) + outer[True](inner[False](x))


class _Pieces:
    """Dense pieces of a sparse matrix."""

    def __init__(self) -> None:
        self._entries = [(np.empty(0), np.empty((2, 0), np.int32))]

    def add(self, row: int, column: int, piece: Array) -> None:
        places = np.indices(piece.shape, np.int32).reshape(2, -1)
        self._entries.append((piece.ravel(), places + np.array([[row], [column]], np.int32)))

    def matrix(self, rows: int, columns: int) -> sp.csr_array:
        values, places = (np.concatenate(part, -1) for part in zip(*self._entries, strict=True))
        return sp.csr_array((values, tuple(places)), (rows, columns))


def _products(matrix: sp.csr_array) -> tuple[PetscProduct, PetscProduct]:
    """Return the products with a matrix, and with its transpose."""
    petsc = sparse.to_petsc(MPI.COMM_SELF, matrix, matrix.shape[1])
    return PetscProduct(petsc), PetscProduct(petsc, transpose=True)
