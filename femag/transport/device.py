"""A device: its equations for the present m, and the solver that is kept for them.

A potential that floats is found by superposition: one solve with it at zero, one for the response
to it alone, and then as much of that response as gives the contact its current.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femag.core.errors import ConvergenceError, InputError
from femag.core.parallel import anywhere, largest, total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.model.capabilities import DEFAULT_RTOL
from femag.operators.factory import operators_on
from femag.operators.transport import Circuit, Excitation, Solution, Terminal, TransportProblem
from femag.transport import contact, hanle, laws
from femag.transport.embedding import Embedding, Orientation
from femag.transport.junctions import Junctions
from femag.transport.solver import KeptSolver

#: Rounding leaves this share of a load in any residual.
_ROUNDING = 1e-16
#: The residual may be this many times the tolerance on one node's share of the current.
_SLACK = 30
_MAX_NEWTON_STEPS = 40


@dataclass
class _Added:
    """What a time step, the pumping and the applied field add to the equations."""

    #: A matrix for each node.
    diagonal: Array | None
    load: Array
    #: The m to which the spin is tied, or zero, at each node.
    ties: Array


class Device:
    """The conductors around a magnet."""

    def __init__(
        self,
        problem: TransportProblem,
        embedding: Embedding,
        junctions: Junctions | None,
        options: Options,
        is_twin: bool = False,
    ) -> None:
        self._is_twin = is_twin
        self.problem, self.embedding, self.junctions = problem, embedding, junctions
        self.domain = domain = problem.material.domain
        self.equations, self._options = (
            operators_on(domain).spin_transport(problem, embedding.carrier),
            options,
        )
        self._floating = [i for i, terminal in enumerate(problem.terminals) if terminal.floats]
        capacities = problem.unit * problem.factor * self.equations.lump(problem.material.capacity)
        self._mass = capacities[:, None] * (np.arange(problem.width) < 3)
        #: The voltage across each link, at the last solve.
        self._bias = np.zeros(0 if problem.links is None else len(problem.links.areas))
        #: The currents over the loads. A barrier makes it small, and the tolerance with it.
        self._signal = 1.0
        self._contact_nodes = total(
            domain.comm, sum((c.weights > 0).sum() for c in problem.contacts)
        )
        #: With a circuit, u is tied to zero at a node of each body.
        self._grounds: Array | None = None
        if problem.circuit is not None:
            self._bodies, self._body = contact.bodies(domain, [problem.links], [])
            lowest, self._grounds = np.full(self._bodies, np.inf), np.zeros(self._mass.shape)
            np.minimum.at(lowest, self._body, domain.ids)
            self._grounds[domain.ids == -largest(domain.comm, -lowest)[self._body], 3] = 1
        #: The applied field, and the matrices by which the spin precesses in it.
        self.H: Array | None = None
        self._precession: Array | None = None
        self._m = np.empty(0), Orientation(*np.empty((3, 0)))
        self.reset_solver()

    def apply_field(self, H: Array) -> bool:
        """Let the spin precess in a field that is given in the cells. Tells if it is new."""
        if H is self.H:
            return False
        self.H, self._precession = H, hanle.precession(self.equations, H)
        return True

    def twin(self) -> "Device":
        """Return the same device, with a matrix and a solver of its own for random loads."""
        return Device(self.problem, self.embedding, self.junctions, self._options, True)

    def follow_field(self, original: "Device", sign: int) -> None:
        """Let the spin precess as in another device, or in the opposite field."""
        if original.H is not None and original.H is not self.H:
            self.H, self._precession = (
                original.H,
                hanle.precession(self.equations, sign * original.H),
            )

    @property
    def precesses(self) -> bool:
        """Whether the spin precesses anywhere: in a field, in a magnet or at an interface."""
        junctions = self.junctions.each if self.junctions else ()
        mixing = [junction.law.given_values().get("g_mix") or 0 for junction in junctions]
        inside = self.embedding.precesses
        return inside or self._precession is not None or bool(np.imag(mixing).any())

    def reset_solver(self) -> None:
        """Start without a matrix, a preconditioner or past solutions."""
        #: The m, the laws and the diagonal that the matrix has.
        self._assembled: tuple[Array, ...] = (np.array(np.nan),) * 4
        operator, matrix = self.equations.operator, self.equations.matrix
        loads = 0 if self._is_twin else max(len(self._floating), 1)
        self.solver = KeptSolver(self.domain.comm, operator, matrix, loads, self._options)

    @property
    def is_plain(self) -> bool:
        """Whether the unknowns alone make a solution: no link, and nothing that floats."""
        return not (self._floating or self.problem.circuit or self.junctions)

    def of_unknowns(self, m: Array, t: float, x: Array) -> Solution:
        """Return the solution that has these unknowns, in a plain device."""
        return Solution(self._excitation(self._spread(m), t, None, np.zeros((0, 15, 9))), x)

    def _spread(self, m: Array) -> Orientation:
        """Return m on the conductors: the same array for the same m, so that its matrix is kept."""
        if anywhere(self.domain.comm, not np.array_equal(self._m[0], m)):
            self._m = m.copy(), self.embedding.spread(m)
        return self._m[1]

    def _excitation(
        self, spread: Orientation, t: float, pumped: Array | None, law: Array
    ) -> Excitation:
        own = np.flatnonzero(np.arange(8) % 4 < self.problem.width)
        parts = law[:, own[:, None], own], law[:, own, laws.CONSTANT]
        return Excitation(
            t, spread.axis, spread.net, *parts, np.zeros(len(self.problem.terminals)), pumped=pumped
        )

    @timed("spin diffusion: update")
    def solve(
        self,
        m: Array,
        t: float,
        rtol: float,
        step: tuple[float, Array] | None = None,
        pumped: Array | None = None,
    ) -> Solution:
        """Solve in equilibrium, or with the time derivative `c x - y` for `step = (c, y)`.

        `pumped` is the spin potential, at the magnet's nodes, with which its motion is at rest.
        """
        m = self.embedding.composition.directions(m)
        problem, junctions, spread = self.problem, self.junctions, self._spread(m)
        added = self._added(m, spread, step, pumped)
        excitation = partial(self._excitation, spread, t, self.embedding.carried(pumped))
        if junctions is None:
            return self._accurate(excitation(np.zeros((0, 15, 9))), added, rtol)
        j = problem.given.cells(t) if problem.given and problem.drive == "j" else None
        for count in range(_MAX_NEWTON_STEPS):
            law = junctions.matrices(m, pumped, self._bias, j)
            solution = self._accurate(excitation(law), added, rtol)
            solution.crossing = self._crossing(law, solution)
            before, voltages = self._bias, solution.crossing[:, laws.VOLTAGE]
            self._bias = voltages if count < 6 else (before + voltages) / 2  # It may swing.
            if junctions.misses(before, voltages) <= rtol:
                return solution
        raise ConvergenceError("the tunnel barriers' voltage does not settle; check V_half and TMR")

    @timed("spin diffusion")
    def respond(self, m: Array, t: float, rtol: float, pumped: Array) -> Solution:
        """Solve for a pumped potential alone, with all the user's drives at zero."""
        spread, law = self._spread(m), np.zeros((0, 15, 9))
        if self.junctions is not None:
            j = np.zeros((len(self.domain.cells), 3)) if self.problem.drive == "j" else None
            law = self.junctions.matrices(m, pumped, 0 * self._bias, j)
        quiet = replace(self._excitation(spread, t, self.embedding.carried(pumped), law), share=0.0)
        solution = self._accurate(quiet, self._added(m, spread, None, pumped), rtol)
        if self.junctions is not None:
            solution.crossing = self._crossing(law, solution)
        return solution

    def _crossing(self, law: Array, solution: Solution) -> Array:
        """Return what the interface laws give at each link."""
        values = np.zeros((len(law), 2, 4))
        values[..., : self.problem.width] = self.equations.traces(solution)
        crossing = np.einsum("nij,nj->ni", law[..., :8], values.reshape(-1, 8))
        return np.asarray(crossing + law[..., laws.CONSTANT])

    def _added(
        self, m: Array, spread: Orientation, step: tuple[float, Array] | None, pumped: Array | None
    ) -> _Added:
        added = _Added(None, np.zeros(self._mass.shape), self.embedding.ties(spread.axis))
        further = self.embedding.beyond_the_axis(spread)
        if any(part is not None for part in (step, self._grounds, self._precession, further)):
            diagonal = self._mass * (0 if step is None else step[0])
            diagonal += 0 if self._grounds is None else self._grounds
            added.diagonal = diagonal[:, :, None] * np.eye(self.problem.width)
            added.diagonal[:, :3, :3] += 0 if self._precession is None else self._precession
            if further is not None:
                added.diagonal[:, :3, :3] += self.problem.unit * self.problem.factor * further
        if step is not None:
            added.load += self._mass * step[1]
        if pumped is not None and self.embedding.pumps:
            scale = self.problem.unit * self.problem.factor
            added.load[:, :3] += scale * self.embedding.emitted(spread, pumped)
        if self.junctions is not None and self.junctions.stiff:
            along = self.junctions.ties(m)
            length = np.linalg.norm(along, axis=1, keepdims=True)
            added.ties = np.where(length > 0, along / np.where(length > 0, length, 1), added.ties)
        return added

    def _accurate(self, given: Excitation, added: _Added, rtol: float) -> Solution:
        """Solve to a residual that is small beside the currents, however large the voltages are."""
        problem, comm = self.problem, self.domain.comm
        while True:
            used = self._signal
            solution, size = self._superposed(given, added, max(rtol * used, _ROUNDING))
            solution.rtol = rtol
            if not problem.terminals or not size:
                return solution
            sources = float(np.vdot(added.load, added.load))
            if problem.links is not None:
                spins = given.sources[:, np.arange(8) % 4 < 3]
                sources += np.sum((problem.factor * spins.T * problem.links.areas) ** 2)
            through = np.abs(self.currents(solution)).max() / np.sqrt(self._contact_nodes)
            signal = _SLACK * (problem.factor * through + np.sqrt(total(comm, sources))) / size
            self._signal = float(np.clip(signal, 1e-12, 1))
            if self._signal > used / 3 or rtol * used <= _ROUNDING:
                return solution

    def _superposed(self, given: Excitation, added: _Added, rtol: float) -> tuple[Solution, float]:
        """Return the solution, and the summed sizes of the loads that it is made of."""
        circuit, comm = self.problem.circuit, self.domain.comm
        unit = replace(given, sources=0 * given.sources, share=0.0, pumped=None)
        units = [replace(unit, potentials=np.eye(len(unit.potentials))[i]) for i in self._floating]
        if circuit is not None:
            by_current, value = circuit.drive(given.t)
            units = [replace(unit, slope=1.0)] * by_current
            given = given if by_current else replace(given, slope=given.share * value)
        loads = [self.equations.load(given) + added.load, *map(self.equations.load, units)]
        sizes = np.sqrt(total(comm, np.array([np.vdot(b, b) for b in loads])))
        levels = [
            given.share * terminal.level(given.t) for terminal in self._levelled(circuit, units)
        ]
        if not (sizes[0] or any(levels)):
            return self._centred(Solution(given, loads[0], currents=self._no_currents())), 0.0
        self._assemble(given, added.diagonal)
        parts = [
            Solution(own, self.solver.solve(b, added.ties, rtol))
            if size
            else Solution(own, b, currents=self._no_currents())
            for own, b, size in zip([given, *units], loads, sizes, strict=True)
        ]
        if not units:
            return self._centred(parts[0]), float(sizes[0])
        currents = np.array([self.currents(part) for part in parts])
        weights = np.append(1, self._weights(given, currents, levels))
        whole = (
            replace(given, slope=weights[1])
            if circuit
            else replace(given, potentials=0 * unit.potentials)
        )
        whole.potentials[self._floating] = weights[1 : 1 + len(self._floating)]
        x = np.tensordot(weights, [part.x for part in parts], 1)
        solution = Solution(whole, x, currents=weights @ currents)
        return self._centred(solution), float(np.abs(weights) @ sizes)

    def _assemble(self, given: Excitation, diagonal: Array | None) -> None:
        """Fill the matrix, unless it is the last one again."""
        inputs = (
            given.m,
            given.net,
            given.conductances,
            np.empty(0) if diagonal is None else diagonal,
        )
        if anywhere(self.domain.comm, not all(map(np.array_equal, inputs, self._assembled))):
            self.equations.assemble(given, diagonal)
            self._assembled = inputs

    def responses(self, m: Array, t: float, changes: list[tuple[Array, float]]) -> list[Solution]:
        """Return the steady response, at the present bias, to each `(potentials, slope)`."""
        biased = self.solve(m, t, DEFAULT_RTOL).excitation
        added, quiet = self._added(m, self._m[1], None, None), 0 * biased.sources
        self._assemble(biased, added.diagonal)
        found = []
        for potentials, slope in changes:
            own = replace(biased, sources=quiet, share=0.0, potentials=potentials, slope=slope)
            load = self.equations.load(own)
            self.solver.solve(load, added.ties, _ROUNDING)  # The second solve refines this one.
            found.append(Solution(own, self.solver.solve(load, added.ties, _ROUNDING)))
        return found

    def _levelled(self, circuit: Circuit | None, units: list[Excitation]) -> list[Terminal]:
        """Return the contacts whose drives set the weights of the unit responses."""
        if circuit is None:
            return [self.problem.terminals[i] for i in self._floating]
        return [terminal for terminal in circuit.terminals if units and not terminal.is_voltage]

    def _no_currents(self) -> Array | None:
        """Return the currents without a load. A circuit's ramp still drives one."""
        return None if self.problem.circuit else np.zeros(len(self.problem.contacts))

    def _weights(self, given: Excitation, currents: Array, levels: list[float]) -> Array:
        """Return the floating potentials, or the slope, from the currents of all the responses."""
        problem, circuit = self.problem, self.problem.circuit
        if circuit is None:
            currents, own = currents[:, self._floating], self._levelled(None, [])
            # A contact has either I = level, or V + R I = level.
            factors = np.array([terminal.resistance or 1.0 for terminal in own])
            matrix = (
                np.diag([1.0 * terminal.is_voltage for terminal in own])
                + (currents[1:] * factors).T
            )
            return np.linalg.solve(matrix, levels - factors * currents[0])
        free, per_slope = currents[:, circuit.upper.index(False)]
        ideal = total(self.domain.comm, 2 * problem.material.C0 @ self.domain.cell_volumes)
        if -per_slope * circuit.period < (1e-9 if problem.links is None else 1e-14) * ideal:
            raise InputError(
                f"no conductor runs through the whole cell along {'xyz'[circuit.axis]}, so no "
                "current can flow; join the conductors, or put the contacts on outer surfaces"
            )
        return np.array([(given.share * circuit.drive(given.t)[1] - free) / per_slope])

    def currents(self, solution: Solution) -> Array:
        """Return the current that enters through each contact."""
        if solution.currents is None and (circuit := self.problem.circuit) is not None:
            along = circuit.current(self.equations.current_density(solution))
            solution.currents = np.where(circuit.upper, -along, along)
        elif solution.currents is None:
            solution.currents = np.array(self.equations.contact_currents(solution))
        return solution.currents

    def _centred(self, solution: Solution) -> Solution:
        """Return it with the mean of a circuit's u zero on the joined faces of each body."""
        if (circuit := self.problem.circuit) is None:
            return solution
        weights, x = sum(terminal.weights for terminal in circuit.terminals), solution.x.copy()
        sums = [np.bincount(self._body, w, self._bodies) for w in (weights * x[:, 3], weights)]
        integral, area = total(self.domain.comm, np.array(sums, float))
        x[:, 3] -= (integral / area)[self._body]
        return replace(solution, x=x)
