"""The stiffness of some cells, with some of their nodes held, and the solves with it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.parallel import anywhere, total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.elasticity.rigid_motions import RigidMotions, six_motions
from femag.linalg import sparse
from femag.linalg.complex_solver import ComplexSolver
from femag.linalg.halo import gatherer
from femag.linalg.krylov import Krylov, direct_options, has_package
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.operators.elastic_elements import ElasticElements

#: Each unknown is tied to its place by this share of its own stiffness. That keeps a free body, or
#: a piece that hangs on a hinge, from making the matrix singular.
_TIE = 1e-14
#: A solve is repeated until those ties hold less than this share of its energy.
_IN_TIES = 1e-8
_MOST_REPEATS = 30
#: A factor is kept if it is expected to have fewer entries than this.
_MOST_ENTRIES = 2e8
_MULTIGRID: Options = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-9,
    "ksp_atol": 1e-300,
    "ksp_max_it": 5000,
    "pc_type": "gamg",
    "mg_coarse_pc_type": "svd",
}


class Medium:
    """K is the map from a nodal displacement to minus the elastic forces."""

    def __init__(self, elements: ElasticElements, C: Array, held: Array, options: Options) -> None:
        """Take the 6×6 stiffness in each cell, and the mask of the components of u that are held."""
        self.elements = elements
        self.nodes = elements.nodes
        self.body = elements.nodes.body
        self.comm = elements.nodes.comm
        self.C = C
        self.held = held
        self.options = options

    def suits(self, elements: ElasticElements, C: Array, held: Array, options: Options) -> bool:
        """Tell whether it has been made of the same."""
        is_same = elements is self.elements and options == self.options
        is_same = is_same and np.array_equal(C, self.C) and np.array_equal(held, self.held)
        return not anywhere(self.comm, not is_same)

    def lumped(self, density: Array | float) -> Array:
        """Return each unknown's share of the integral of a density in the cells."""
        amounts = np.outer(density * self.body.cell_volumes, self.elements.mass_shares)
        return self.nodes.gather_sum(self.nodes.cells, amounts)

    @cached_property
    def _between_nodes(self) -> sp.bsr_array:
        return timed("set-up: elasticity")(self.elements.stiffness)(self.C)

    @cached_property
    def _rows(self) -> sp.bsr_array:
        return self.nodes.folded(self._between_nodes)

    @cached_property
    def K(self) -> Operator:
        """The product with it, for all components, held or not."""
        return LinearField(self.nodes, blocks=self._rows).product

    def K_of_wave(self, u: Array, k: Array | None) -> Array:
        """Return the product with a complex displacement, which may be a Bloch wave."""
        phases = self.nodes.phases(k)[:, None]
        wave = (self.nodes.halo.extend(u) * phases).ravel()
        forces = self._between_nodes @ wave.real + 1j * (self._between_nodes @ wave.imag)
        return self.nodes.halo.accumulate(forces.reshape(-1, 3) / phases)

    @cached_property
    def rigid(self) -> RigidMotions:
        """The motions that nothing holds."""
        return RigidMotions(self.nodes, self.held, self.lumped(1.0))

    def free_matrix(self, k: Array | None = None) -> sp.bsr_array:
        """Return K, perhaps for a Bloch wave, with the held components cut off from all others."""
        whole = self._rows if k is None else self.nodes.folded(self._between_nodes, k)
        free = ~self.held
        rows = sparse.row_numbers(whole)
        columns = gatherer(self.nodes, whole.indices)(free)
        blocks = whole.data * (free[rows, :, None] & columns[:, None])
        is_own = whole.indices == rows + self.nodes.offset
        blocks[is_own] += (self._diagonal * (_TIE + self.held))[:, None] * np.eye(3)
        return sp.bsr_array((blocks, whole.indices, whole.indptr), whole.shape, blocksize=(3, 3))

    @cached_property
    def _diagonal(self) -> Array:
        """That of K, but without what periodic images of a node take off it."""
        return self.nodes.halo.accumulate(self._between_nodes.diagonal().reshape(-1, 3))

    def _can_factor(self) -> bool:
        """Judge the factor's size by the unknowns in the cross-section through the middle."""
        nodes = self.nodes
        axis = np.ptp(self.body.bounds, axis=0).argmax()
        middle = total(self.comm, nodes.positions[:, axis].sum()) / nodes.global_size
        beyond = nodes.points[nodes.cells, axis] > middle
        cut = beyond.any(axis=1) & ~beyond.all(axis=1)
        section = 3 * total(self.comm, len(np.unique(nodes.cells[cut]))) / (self.elements.order + 1)
        return bool(0.3 * section * 3 * nodes.global_size < _MOST_ENTRIES)

    @cached_property
    def _solver(self) -> Krylov:
        matrix = sparse.to_petsc(self.comm, self.free_matrix())
        matrix.setBlockSize(3)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        arms = self.nodes.positions - self.body.bounds.mean(axis=0)
        motions: list[PETSc.Vec] = []
        for motion in six_motions(arms / self.nodes.mesh.summary.scale).transpose(2, 0, 1):
            vector = matrix.createVecLeft()
            vector.array_w[:] = motion.ravel()
            for other in motions:
                vector.axpy(-vector.dot(other), other)
            if vector.normalize() > 1e-9:
                motions.append(vector)
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=motions, comm=self.comm))
        defaults = _MULTIGRID
        if self._can_factor() and "pc_type" not in self.options:
            defaults = direct_options(self.comm, "cholesky")
            if has_package("mumps"):
                defaults = defaults | {"pc_factor_mat_solver_type": "mumps"}
                defaults.pop("pc_factor_mat_ordering_type", None)
        return Krylov("elasticity", matrix, defaults, self.options)

    @timed("elastic solve")
    def solve(self, forces: Array) -> Array:
        """Return the displacement that balances some forces, and is zero where it is held."""
        forces = self.rigid.balanced(forces * ~self.held)
        pull = np.zeros(forces.shape)
        u = pull
        for _ in range(_MOST_REPEATS):
            change = self.rigid.taken_out(self._solver.solve(forces + pull)) - u
            u = u + change
            pull = _TIE * self._diagonal * u
            in_ties, energy = total(
                self.comm, np.array([np.vdot(pull, change), np.vdot(forces, u)])
            )
            if in_ties <= _IN_TIES * abs(energy):
                break
        return u

    def inverse(self, k: Array | None, blocks: Array | None = None) -> Operator:
        """Return the solve for complex forces, with a 3×3 block added to K at each unknown."""
        matrix = self.free_matrix(k).astype(complex)
        if blocks is not None:
            free = ~self.held
            blocks = blocks * (free[:, :, None] & free[:, None])
            matrix = matrix + sparse.block_diagonal(self.nodes, blocks)
        solver = ComplexSolver(self.comm, sp.csr_array(matrix), True, {})
        return lambda forces: solver((forces * ~self.held).reshape(1, -1)).reshape(forces.shape)
