"""The factor of a sparse symmetric matrix, with its determinant."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.errors import FemagError
from femag.core.parallel import Comm, total
from femag.core.types import Array
from femag.linalg import sparse
from femag.linalg.krylov import Krylov, has_package

_OPTIONS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_33": 1,  # That asks for the determinant.
    "mat_mumps_icntl_13": 1,  # And that for the whole count of negative pivots, on any ranks.
}


class Factor:
    """That of a row matrix with so many `negatives`. `log_determinant` is that of its size."""

    def __init__(self, comm: Comm, matrix: sp.csr_array) -> None:
        if not has_package("mumps"):
            raise FemagError(
                "the rate of a large system needs a PETSc that has MUMPS; or give tau0"
            )
        self._matrix = sparse.to_petsc(comm, matrix)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        solver = Krylov("the Hessian's stand-in", self._matrix, _OPTIONS, {})
        self.solve = solver.solve
        solver.solve(np.zeros(matrix.shape[0]))
        factor = solver.ksp.pc.getFactorMatrix()
        self.negatives: int = factor.getMumpsInfog(12)
        mantissa, exponent = factor.getMumpsRinfog(12), factor.getMumpsInfog(34)
        self.log_determinant = float(np.log(abs(mantissa)) + exponent * np.log(2))

    def product(self, x: Array) -> Array:
        """Return the matrix times a vector."""
        given, image = self._matrix.createVecs()
        given.array_w[:] = x
        self._matrix.mult(given, image)
        return np.array(image.array_r)


class Raised:
    """A factored matrix made stiffer along some orthonormal `modes`, by Woodbury's formula."""

    def __init__(self, comm: Comm, factor: Factor, modes: Array, raises: Array) -> None:
        self._comm = comm
        self._factor = factor
        self._modes = modes
        self._raises = raises
        self._solved = np.array([factor.solve(mode) for mode in modes])
        small = np.diag(1 / raises) + total(comm, modes @ self._solved.T)
        values = np.linalg.eigvalsh(small)
        self._inverse = np.linalg.inv(small)
        self.is_positive = factor.negatives == (values < 0).sum()
        self.log_determinant = factor.log_determinant + float(np.log(np.abs(values * raises)).sum())

    def extra(self, x: Array) -> Array:
        """Return what the raising adds to the product with a vector."""
        return np.asarray((self._raises * total(self._comm, self._modes @ x)) @ self._modes)

    def product(self, x: Array) -> Array:
        """Return the whole product."""
        return np.asarray(self._factor.product(x) + self.extra(x))

    def solve(self, x: Array) -> Array:
        """Undo that."""
        weights = self._inverse @ total(self._comm, self._solved @ x)
        return np.asarray(self._factor.solve(x) - weights @ self._solved)
