"""The reference back end, in which every product and solve goes through PETSc's objects."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.linalg import sparse
from femag.linalg.backends.compiled import Backend, Map


class PetscProduct:
    """A PETSc matrix, or its transpose, applied to NumPy arrays."""

    def __init__(self, matrix: PETSc.Mat, transpose: bool = False) -> None:
        self._multiply = matrix.multTranspose if transpose else matrix.mult
        self._x, self._y = matrix.createVecs()[:: -1 if transpose else 1]

    def __call__(self, x: Array) -> Array:
        """Return the product with all entries of x, as a flat array."""
        self._x.array_w[:] = x.ravel()
        self._multiply(self._x, self._y)
        return np.array(self._y.array_r)

    def each(self, x: Array) -> Array:
        """Return the product with a vector, or with each of an array's columns."""
        return self(x) if x.ndim == 1 else np.column_stack([self(column) for column in x.T])


class PetscBackend(Backend):
    """It uses none of the tuned kernels."""

    has_factors = False

    def choose[T](self, tuned: T, plain: T) -> T:
        """Take the general parts."""
        return plain

    def product(self, comm: Comm, matrix: Callable[[], sp.sparray], width: int) -> Map:
        """Copy the matrix into PETSc."""
        return PetscProduct(sparse.to_petsc(comm, matrix(), width)).each

    def dense_products(self, matrix: Array) -> tuple[Map, Map]:
        """Copy the matrix into PETSc. That stores by columns, so it holds the transpose."""
        entries = np.ascontiguousarray(matrix, float).ravel()
        transpose = PETSc.Mat().createDense(matrix.shape[::-1], array=entries, comm=MPI.COMM_SELF)
        return PetscProduct(transpose, transpose=True), PetscProduct(transpose)
