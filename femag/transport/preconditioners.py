"""What stands in for the inverse of a device's matrix: a factor, or a multigrid cycle."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.parallel import Comm
from femag.core.types import Array, Options
from femag.linalg import sparse, vectors
from femag.linalg.krylov import Krylov, direct_options
from femag.linalg.layout import Layout

_MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_mg_cycle_type": "w",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
}


class Factor:
    """The LU factor of a matrix, as that was when it was last renewed."""

    def __init__(self, comm: Comm, matrix: PETSc.Mat, options: Options) -> None:
        self._matrix, self._kept = matrix, matrix.duplicate()
        self._solver = Krylov("spin diffusion", self._kept, direct_options(comm, "lu"), options)

    def renew(self, ties: Array) -> None:
        """Take the matrix as it is now."""
        self._matrix.copy(self._kept, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def solve(self, residual: Array) -> Array:
        """Return the correction."""
        return self._solver.solve(residual)


class Multigrid:
    """A cycle for the matrix, scaled so that each node's own block is about the identity.

    A magnet absorbs the spin across m so fast that all else would count as weak beside it. The
    spin along m would then get no coarse levels.
    """

    def __init__(self, comm: Comm, matrix: PETSc.Mat, options: Options) -> None:
        self._comm, self._matrix, self._options = comm, matrix, options
        self._width = matrix.getBlockSize()
        self._layout = Layout(comm, np.arange(matrix.getLocalSize()[0] // self._width))

    def renew(self, ties: Array) -> None:
        """Take the matrix as it is now. `ties` is m where the spin is tied to it, and else zero."""
        width = self._width
        shape = self._matrix.getLocalSize()
        own = sp.csr_array(self._matrix.getDiagonalBlock().getValuesCSR()[::-1], shape)
        own = own.tobsr((width, width))
        blocks = own.data[own.indices == sparse.row_numbers(own)]
        values, axes = np.linalg.eigh(blocks + blocks.swapaxes(1, 2))
        roots = np.sqrt(np.abs(values))[:, None]
        self._scales = (axes / roots) @ axes.swapaxes(1, 2)
        scales = sparse.to_petsc(self._comm, sparse.block_diagonal(self._layout, self._scales))
        scaled = self._matrix.ptap(scales)
        scaled.setBlockSize(width)
        smooth = _smooth_modes(ties, width) @ (axes * roots) @ axes.swapaxes(1, 2)
        modes = [scaled.createVecRight() for _ in range(width)]
        for mode, nodal in zip(modes, smooth.swapaxes(0, 1), strict=True):
            mode.array_w[:] = nodal.ravel()
            mode.normalize()
        scaled.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=self._comm))
        self._solver = Krylov("spin diffusion", scaled, _MULTIGRID, self._options)

    def solve(self, residual: Array) -> Array:
        """Return the correction."""
        scaled = self._solver.solve(np.einsum("nij,nj->ni", self._scales, residual))
        return np.asarray(np.einsum("nij,nj->ni", self._scales, scaled))


def _smooth_modes(ties: Array, width: int) -> Array:
    """Return, as [node, mode, unknown], what the coarse levels must hold. Tied spin follows m."""
    modes = np.tile(np.eye(width), (len(ties), 1, 1))
    tied = ties.any(axis=1)
    m = ties[tied]
    across = vectors.normalise(np.cross(m, np.eye(3)[np.abs(m).argmin(axis=1)]))
    modes[tied, :3, :3] = np.stack([m, across, np.cross(m, across)], axis=1)
    return modes
