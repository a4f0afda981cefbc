"""The stiffness of some cells, with some of their nodes held, and the solves with it."""

import weakref
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.elasticity.rigid_motions import RigidMotions
from femag.elasticity.solver import Solver
from femag.linalg import sparse
from femag.linalg.complex_solver import ComplexSolver
from femag.linalg.halo import gatherer
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.operators.elastic_elements import ElasticElements

#: Each unknown is tied to its place by this share of its own stiffness. That keeps a free body, or
#: a piece that hangs on a hinge, from making the matrix singular.
_TIE = 1e-14
#: A solve is repeated until those ties hold less than this share of its energy. If that takes more
#: repeats, the body is about as soft as the ties, and rounding changes its stiffness by a per cent.
_IN_TIES = 1e-8
_MOST_REPEATS = 20


class Medium:
    """K is the map from a nodal displacement to minus the elastic forces."""

    def __init__(self, elements: ElasticElements, C: Array, held: Array, options: Options) -> None:
        """Take each cell's 6×6 stiffness, and the mask of the components of u that are held."""
        self.elements = elements
        self.nodes = elements.nodes
        self.body = elements.nodes.body
        self.comm = elements.nodes.comm
        self.C = C
        self.held = held
        self.options = options
        self._solver = Solver(elements, partial(Medium.free_matrix, weakref.proxy(self)), options)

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

    @timed("elastic solve")
    def solve(self, forces: Array) -> Array:
        """Return the displacement that balances some forces, and is zero where it is held."""
        forces = self.rigid.balanced(forces * ~self.held)
        pull = np.zeros(forces.shape)
        u = pull
        for _ in range(_MOST_REPEATS):
            change = self.rigid.taken_out(self._solver(forces + pull)) - u
            u = u + change
            pull = _TIE * self._diagonal * u
            in_ties, energy = total(
                self.comm, np.array([np.vdot(pull, change), np.vdot(forces, u)])
            )
            if in_ties <= _IN_TIES * abs(energy):
                return u
        raise InputError(
            "the elastic body yields so easily that rounding hides its stiffness. A beam or a "
            "plate may be about 1000 times as long as it is thick, and no piece may hang on a mere "
            "edge. Model a shorter piece: a uniform film gives it the same curvature"
        )

    def inverse(self, k: Array | None, blocks: Array | None = None) -> Operator:
        """Return the solve for complex forces, with a 3×3 block added to K at each unknown."""
        matrix = self.free_matrix(k).astype(complex)
        if blocks is not None:
            free = ~self.held
            blocks = blocks * (free[:, :, None] & free[:, None])
            matrix = matrix + sparse.block_diagonal(self.nodes, blocks)
        solver = ComplexSolver(self.comm, sp.csr_array(matrix), True, {})
        return lambda forces: solver((forces * ~self.held).reshape(1, -1)).reshape(forces.shape)
