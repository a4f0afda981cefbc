"""Heat conduction, with sinks and boundary resistances, as a PETSc system."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from femag.core.errors import InputError
from femag.core.parallel import anywhere
from femag.core.timing import timed
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.links import Pairs
from femag.fields.coefficients import Coefficient
from femag.linalg import sparse
from femag.linalg.krylov import Krylov, direct_options
from femag.operators.factory import operators_on

#: A perfect thermal contact gets this share of the resistance of the cell behind it.
_PERFECT = 1e-6
#: Up to this many nodes the preconditioner is a factor.
_MAX_DIRECT_NODES = 30_000


@dataclass
class Sink:
    """Some outer faces, behind a resistance in m² K/W from a temperature."""

    faces: Array
    temperature: Coefficient
    resistance: float


class HeatEquation:
    """C ∂T/∂t = ∇·(κ ∇T) + q, with the heat capacity lumped at the nodes."""

    @timed("set-up: heat")
    def __init__(
        self,
        domain: Domain,
        conductivity: Array,
        capacity: Array,
        sinks: list[Sink],
        boundaries: list[tuple[Pairs, float]],
    ) -> None:
        self.domain, self.sinks, self._capacities = domain, sinks, domain.lump(capacity)
        self.links = [pairs.links for pairs, _ in boundaries]
        #: The conductance, in W/K, from each node to each sink.
        self.to_sinks = []
        for sink in sinks:
            cell = domain.faces.heights(sink.faces) / conductivity[np.nonzero(sink.faces)[0]]
            resistance = sink.resistance + cell * max(domain.node_depth, _PERFECT)
            self.to_sinks.append(domain.faces.weights(sink.faces, 1 / resistance))
        self._lost = sum(self.to_sinks, np.zeros(domain.size))
        matrix = operators_on(domain).conduction(conductivity)
        for pairs, given in boundaries:
            cells = (
                pairs.links.values(1 / domain.node_means(conductivity)).sum(axis=1) * pairs.heights
            )
            values = pairs.links.areas / (given + cells * max(domain.node_depth, _PERFECT))
            a, b = pairs.links.numbers.T
            entries = np.outer([1, 1, -1, -1], values).reshape(-1, 1, 1)
            places = np.concatenate([a, b, a, b]), np.concatenate([a, b, b, a])
            matrix = matrix + sp.csr_array(sparse.from_blocks(domain, *places, entries))
        # A lone cell has no entry yet.
        matrix += sp.csr_array(sparse.block_diagonal(domain, np.full((domain.size, 1, 1), 1e-300)))
        self._matrix = sparse.to_petsc(domain.comm, matrix)
        self._diagonal = self._matrix.getDiagonal()
        self._conducted = self._diagonal.array_r + self._lost
        small = domain.global_size <= _MAX_DIRECT_NODES
        options = direct_options(domain.comm, "cholesky") if small else {"pc_type": "gamg"}
        options |= {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_atol": 1e-300}
        options |= {"pc_factor_zeropivot": 1e-300}  # The entries are in W/K, and tiny.
        self._solver = Krylov("the heat equation", self._matrix, options, {})
        #: The c for which the preconditioner was made.
        self._kept = -1.0

    @timed("heat equation")
    def solve(self, power: Array, t: float, base: float, step: tuple[float, Array] | None) -> Array:
        """Return T - `base` for each node's heat in W: steady, or with ∂T/∂t = c (T - base) - y."""
        c, load = (0.0, power) if step is None else (step[0], power + self._capacities * step[1])
        for sink, conductance in zip(self.sinks, self.to_sinks, strict=True):
            held = sink.temperature.nodes(t)
            if anywhere(self.domain.comm, (held < 0).any()):
                raise InputError(f"a sink's T is negative at t = {t:.6g} s; it is in kelvin")
            load = load + conductance * (held - base)
        self._diagonal.array_w[:] = self._conducted + c * self._capacities
        self._matrix.setDiagonal(self._diagonal)
        fits = self._kept / 2 <= c <= 2 * self._kept
        self._kept = self._kept if fits else c
        self._solver.ksp.pc.setReusePreconditioner(fits)
        return self._solver.solve(load)
