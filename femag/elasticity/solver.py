"""The solves with an elastic body's stiffness: by multigrid, or by a factor once that pays."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.parallel import total
from femag.core.types import Array, Options
from femag.elasticity.rigid_motions import six_motions
from femag.linalg import backends, sparse
from femag.linalg.cholesky import Cholesky
from femag.linalg.krylov import Krylov, direct_options, has_package
from femag.linalg.products import Operator
from femag.operators.elastic_elements import ElasticElements

#: A factor is made at once if a cross-section has fewer unknowns than this, as in a film or a beam,
#: on which multigrid is slow. Otherwise it follows after so many solves, unless it is too large.
_SLENDER = 2000
_FIRST_SOLVES = 3
_MOST_ENTRIES = 2e8
#: femag's own factor solves several times as fast as PETSc's, but takes longer and more memory to
#: make. It follows after so many solves, up to so many nodes.
_MANY_SOLVES = 10
_MOST_FOR_OWN_FACTOR = 15_000
_MULTIGRID: Options = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-9,
    "ksp_atol": 1e-300,
    "ksp_max_it": 5000,
    "pc_type": "gamg",
    "mg_coarse_pc_type": "svd",
}


class Solver:
    """Maps nodal forces to the displacement. A user's `options` keep it from changing its way."""

    def __init__(
        self, elements: ElasticElements, matrix: Callable[[], sp.bsr_array], options: Options
    ) -> None:
        self._nodes = nodes = elements.nodes
        self._matrix = matrix
        self._options = options
        self._solves = 0
        self._solve: Operator | None = None
        # The size of a factor goes with the unknowns in the cross-section through the middle.
        axis = np.ptp(nodes.body.bounds, axis=0).argmax()
        middle = total(nodes.comm, nodes.positions[:, axis].sum()) / nodes.global_size
        beyond = nodes.points[nodes.cells, axis] > middle
        cut = beyond.any(axis=1) & ~beyond.all(axis=1)
        section = 3 * total(nodes.comm, len(np.unique(nodes.cells[cut]))) / (elements.order + 1)
        self._can_factor = section * nodes.global_size < _MOST_ENTRIES and "pc_type" not in options
        self._is_slender = section < _SLENDER

    def __call__(self, forces: Array) -> Array:
        """Return the displacement."""
        if self._solve is None:
            self._solve = self._by_petsc(self._can_factor and self._is_slender)
        elif self._can_factor and not self._options:
            if self._solves == _FIRST_SOLVES and not self._is_slender:
                self._solve = self._by_petsc(direct=True)
            if self._solves == _MANY_SOLVES:
                self._solve = self._own_factor() or self._solve
        self._solves += 1
        return self._solve(forces)

    def _by_petsc(self, direct: bool) -> Operator:
        comm = self._nodes.comm
        matrix = sparse.to_petsc(comm, self._matrix())
        matrix.setBlockSize(3)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        matrix.setNearNullSpace(self._rigid_motions(matrix))
        defaults = _MULTIGRID
        if direct:
            defaults = direct_options(comm, "cholesky")
        if direct and has_package("mumps"):  # On one rank too, PETSc's own is too slow for this.
            defaults = {"ksp_type": "preonly", "pc_type": "cholesky"}
            defaults["pc_factor_mat_solver_type"] = "mumps"
        return Krylov("elasticity", matrix, defaults, self._options).solve

    def _rigid_motions(self, matrix: PETSc.Mat) -> PETSc.NullSpace:
        nodes = self._nodes
        arms = (nodes.positions - nodes.body.bounds.mean(axis=0)) / nodes.mesh.summary.scale
        motions: list[PETSc.Vec] = []
        for motion in six_motions(arms).transpose(2, 0, 1):
            vector = matrix.createVecLeft()
            vector.array_w[:] = motion.ravel()
            for other in motions:
                vector.axpy(-vector.dot(other), other)
            if vector.normalize() > 1e-9:
                motions.append(vector)
        return PETSc.NullSpace().create(vectors=motions, comm=nodes.comm)

    def _own_factor(self) -> Operator | None:
        nodes = self._nodes
        # Between several ranks, its rounding would outweigh what holds a free body.
        suits = nodes.size <= _MOST_FOR_OWN_FACTOR and nodes.comm.size == 1
        if not (suits and backends.current().has_factors):
            return None
        factor = Cholesky(nodes.comm, sp.csr_array(self._matrix()), 0)
        if not factor.affordable:
            return None
        factor.factor()
        return lambda forces: factor.solve(forces.ravel()).reshape(forces.shape)
