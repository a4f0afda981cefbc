"""Solving with a complex sparse matrix, which a PETSc of real numbers cannot hold as it is."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from femag.core.parallel import Comm
from femag.core.types import Array, Options
from femag.linalg import backends, sparse
from femag.linalg.krylov import Krylov, direct_options

#: A fixed number of steps, which serves as a preconditioner where a factor would be too large.
_ROUGH: Options = {
    "ksp_type": "gmres",
    "ksp_max_it": 20,
    "ksp_convergence_test": "skip",
    "pc_type": "asm",
    "sub_pc_type": "ilu",
}


class ComplexSolver:
    """A factor of a complex row matrix, or without `direct` a rough iteration."""

    def __init__(self, comm: Comm, matrix: sp.csr_array, direct: bool, options: Options) -> None:
        self._factor = None
        if direct and comm.size == 1 and not options and backends.current().has_factors:
            settings = {"SymmetricMode": True}
            self._factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-3, options=settings)
            return
        # Each number becomes a 2×2 block, which acts on a real and an imaginary part.
        blocks = np.multiply.outer(matrix.data.real, np.eye(2))
        blocks += np.multiply.outer(matrix.data.imag, [[0, -1], [1, 0]])
        shape = 2 * matrix.shape[0], 2 * matrix.shape[1]
        real = sp.bsr_array((blocks, matrix.indices, matrix.indptr), shape, blocksize=(2, 2))
        defaults = direct_options(comm, "lu") if direct else _ROUGH
        self._krylov = Krylov("the preconditioner", sparse.to_petsc(comm, real), defaults, options)

    def __call__(self, loads: Array) -> Array:
        """Return the solution for each row of `loads`."""
        if self._factor is not None:
            return np.ascontiguousarray(self._factor.solve(loads.T).T)
        rows = np.ascontiguousarray(loads, complex).view(float)
        return np.array([self._krylov.solve(row) for row in rows]).view(complex)
