"""Heat conduction, with sinks and boundary resistances, as a PETSc system."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from femag.core.errors import ConvergenceError, InputError
from femag.core.parallel import anywhere, largest
from femag.core.timing import timed
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.links import Pairs
from femag.discretisation.stack import Stack
from femag.fields.coefficients import Coefficient
from femag.linalg import sparse
from femag.linalg.krylov import Krylov, direct_options
from femag.linalg.layout import Layout
from femag.model.state import Derivative
from femag.operators.factory import operators_on

#: A perfect thermal contact gets this share of the resistance of the cell behind it.
_PERFECT = 1e-6
#: Up to this many nodes the preconditioner is a factor.
_MAX_DIRECT_NODES = 30_000
#: A conductivity in W/(m K) that stands for none.
_LEAST = 1e-12
#: Newton's method for Te ends at this relative change. Its error is then about the square.
_SETTLED = 1e-3
_NEWTON_STEPS = 30
#: Electrons have at least this temperature, in K, so that they keep a heat capacity.
_COLDEST = 1e-3


@dataclass
class Sink:
    """Some outer faces, behind a resistance in m² K/W from a temperature."""

    faces: Array
    temperature: Coefficient
    resistance: float


@dataclass
class Electrons:
    """Those that have a temperature Te of their own. The values are given in their cells."""

    domain: Domain
    conductivity: Array
    #: Their heat capacity over Te, and the G of the heat G (Te - T) that they give to the lattice.
    sommerfeld: Array
    coupling: Array


class HeatEquation:
    """C ∂T/∂t = ∇·(κ ∇T) + q, with the heat capacity lumped at the nodes.

    With `electrons`, the unknowns are those of a stack of two layers, and q heats those.
    """

    @timed("set-up: heat")
    def __init__(
        self,
        domain: Domain,
        conductivity: Array,
        capacity: Array,
        sinks: list[Sink],
        boundaries: list[tuple[Pairs, float]],
        electrons: Electrons | None,
    ) -> None:
        self.domain, self.sinks, self._capacities = domain, sinks, domain.lump(capacity)
        self.electrons = electrons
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
            matrix = matrix + _links(domain, pairs.links.numbers, values)
        unknowns = domain
        if electrons is not None:
            metal = electrons.domain
            unknowns = stack = Stack({"lattice": domain, "electrons": metal})
            own = operators_on(metal).conduction(np.maximum(electrons.conductivity, _LEAST))
            ends = np.column_stack([stack.unknowns_on(metal, k)[0] for k in (0, 1)])
            matrix = stack.block_diagonal([sp.csr_array(matrix), own])
            matrix = matrix + _links(stack, ends, metal.lump(electrons.coupling))
            self._lost = np.append(self._lost, np.zeros(metal.size))
            self._sommerfeld = metal.lump(electrons.sommerfeld)
        # A lone cell has no entry yet.
        tiny = np.full((unknowns.size, 1, 1), 1e-300)
        matrix += sp.csr_array(sparse.block_diagonal(unknowns, tiny))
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
    def solve(
        self, densities: Array, power: Array, t: float, base: float, steps: list[Derivative] | None
    ) -> list[Array]:
        """Return T, and Te if there is one: steady, or at the end of a step of each.

        The heat is given in the cells in W/m³, and at the nodes in W. The unknowns count from the
        temperature `base`, which keeps small rises out of the rounding.
        """
        domain = self.domain
        metal = None if self.electrons is None else self.electrons.domain
        load = power + domain.lump(
            densities * (1 if metal is None else ~domain.shared_cells(metal))
        )
        c = 0.0
        if steps is not None:
            c = steps[0].c
            load += self._capacities * (steps[0].y - c * base)
        for sink, conductance in zip(self.sinks, self.to_sinks, strict=True):
            held = sink.temperature.nodes(t)
            if anywhere(self.domain.comm, (held < 0).any()):
                raise InputError(f"a sink's T is negative at t = {t:.6g} s; it is in kelvin")
            load = load + conductance * (held - base)
        if metal is None:
            return [self._above_zero(base + self._solved(c, c * self._capacities, load), t)]
        own = metal.lump(metal.take_cells(domain, densities))
        y = np.zeros(metal.size) if steps is None else steps[1].y
        Te = np.full(metal.size, base) if steps is None else np.maximum(y / c, _COLDEST)
        for _ in range(_NEWTON_STEPS):  # The electrons store γ Te (c Te - y).
            slope = self._sommerfeld * (2 * c * Te - y)
            right = own + self._sommerfeld * c * Te**2 - slope * base
            self._above_zero(np.where(slope < 0, -np.inf, Te), t)
            diagonal = np.append(c * self._capacities, slope)
            T, new = np.split(base + self._solved(c, diagonal, np.append(load, right)), [len(load)])
            new = np.maximum(self._above_zero(new, t), _COLDEST)
            change = largest(domain.comm, np.abs(new / Te - 1).max(initial=0))
            Te = new
            if change < _SETTLED:
                return [T, Te]
        raise ConvergenceError(f"the electrons' temperature does not settle at t = {t:.6g} s")

    def _above_zero(self, T: Array, t: float) -> Array:
        if anywhere(self.domain.comm, (T < -1).any()):  # Less may be the error of a step.
            raise InputError(f"the source has cooled the body below 0 K at t = {t:.6g} s")
        return T

    def _solved(self, c: float, stored: Array, load: Array) -> Array:
        """Solve with some more on the diagonal, for a step with the factor c."""
        self._diagonal.array_w[:] = self._conducted + stored
        self._matrix.setDiagonal(self._diagonal)
        fits = self._kept / 2 <= c <= 2 * self._kept
        self._kept = self._kept if fits else c
        self._solver.ksp.pc.setReusePreconditioner(fits)
        return self._solver.solve(load)


def _links(layout: Layout, ends: Array, conductances: Array) -> sp.csr_array:
    """Return the row matrix of conductances between the unknowns with (n, 2) numbers."""
    first, second = ends.T
    entries = np.outer([1, 1, -1, -1], conductances).reshape(-1, 1, 1)
    rows = np.concatenate([first, second, first, second])
    columns = np.concatenate([first, second, second, first])
    return sp.csr_array(sparse.from_blocks(layout, rows, columns, entries))
