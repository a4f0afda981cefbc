"""An H-matrix as three sparse PETSc matrices, N + Uᵀ V: the reference for the packed products."""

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

#: The memory that a packed entry takes while it is unpacked and copied into PETSc.
_BYTES_PER_ENTRY = 48


class Unpacked:
    """One rank's blocks: the dense ones in N, and the factors of the low-rank ones in U and V."""

    def __init__(self, comm: Comm, blocks: Array, values: Array, n: int, symmetric: bool) -> None:
        size = _BYTES_PER_ENTRY * len(values)
        memory_guard.require(comm, size, "PETSc's copy of the H-matrix", "run without petsc_only")
        self._values = values
        self._read = 0
        near, U, V = (_Pieces() for _ in range(3))
        terms = 0
        for first, rows, left, columns, rank in blocks.tolist():
            if rank:
                V.add(terms, left, self._next(rank, columns))
                U.add(terms, first, self._next(rank, rows))
                terms += rank
            else:  # A symmetric matrix is this one plus its transpose.
                share = 0.5 if symmetric and first == left else 1.0
                near.add(first, left, share * self._next(rows, columns))
        self._near = near.products(n, n)
        self._U = U.products(terms, n)
        self._V = V.products(terms, n)

    def _next(self, rows: int, columns: int) -> Array:
        """Read the next matrix of the packed values."""
        width = -(-columns // CHUNK) * CHUNK
        bits = self._values[self._read : self._read + rows * width].astype(np.uint64) << 32
        self._read += rows * width
        chunks = bits.view(float).reshape(rows, -1, CHUNK // 2, 2)
        return chunks.transpose(0, 1, 3, 2).reshape(rows, width)[:, :columns]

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

    def products(self, rows: int, columns: int) -> tuple[PetscProduct, PetscProduct]:
        """Return the products with the matrix, and with its transpose."""
        values, places = (np.concatenate(part, -1) for part in zip(*self._entries, strict=True))
        matrix = sp.csr_array((values, tuple(places)), (rows, columns))
        petsc = sparse.to_petsc(MPI.COMM_SELF, matrix, columns)
        return PetscProduct(petsc), PetscProduct(petsc, transpose=True)
