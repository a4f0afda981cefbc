"""A device: its equations for the present m, and the solver that is kept for them."""

from dataclasses import replace

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import anywhere, largest, total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer
from femag.discretisation.transport import Circuit, Solution, TransportProblem
from femag.transport.solver import KeptSolver


class Device:
    """The conductors around a magnet."""

    def __init__(self, magnet: Domain, problem: TransportProblem, options: Options) -> None:
        material, self.problem, self._options = problem.material, problem, options
        self.domain = domain = material.domain
        # s and u are continuous across the magnet's seams, and m is not.
        carrier = domain.cut(magnet.apart)
        self.equations = domain.spin_transport(problem, carrier)
        # The nodes of an interface layer take m from the magnet's nearest node.
        self._polarised = carrier.lump(carrier.take_cells(domain, material.polarised * 1.0)) > 0
        self._from_magnet = Transfer(magnet, carrier, nearest_for=self._polarised)
        self._one_side = np.asarray if carrier is domain else Transfer(carrier, domain)
        diffusion = domain.lump(material.D0 / np.cbrt(6 * domain.cell_volumes) ** 2)
        coupling = domain.lump(np.abs(material.precession) + material.dephasing)
        self._tied = (coupling > 20 * diffusion)[:, None]
        #: What is added to the diagonal. With a circuit, u is tied to zero at a node of each body.
        self._ties = np.zeros((domain.size, problem.width))
        if problem.circuit is not None:
            count, body = domain.bodies
            self._body, lowest = body[: domain.size], np.full(count, np.inf)
            np.minimum.at(lowest, self._body, domain.ids)
            self._ties[domain.ids == -largest(domain.comm, -lowest)[self._body], 3] = 1
        self.reset_solver()

    def reset_solver(self) -> None:
        """Start without a preconditioner, and without past solutions."""
        operator, matrix = self.equations.operator, self.equations.matrix
        self.solver = KeptSolver(
            self.domain.comm, operator, matrix, self.problem.width, self._options
        )

    def spread(self, m: Array) -> Array:
        """Return the magnet's m at the conductors' nodes."""
        return self._from_magnet(m) * self._polarised[:, None]

    @timed("spin diffusion: update")
    def solve(
        self, m: Array, t: float, rtol: float, step: tuple[float, Array] | None = None
    ) -> Solution:
        """Solve in equilibrium, or with the time derivative `c x - y` for `step = (c, y)`."""
        m, circuit = self.spread(m), self.problem.circuit
        if circuit is None:
            return self._solve(m, t, rtol, step, 0.0)
        by_current, value = circuit.drive(t)
        if not by_current:
            return self._centred(circuit, self._solve(m, t, rtol, step, value))
        # All is linear: add as much of the response to a slope as makes up the current.
        unit = self._solve(m, t, rtol, None if step is None else (step[0], 0 * step[1]), 1.0)
        free = Solution(t, m, 0 * unit.x) if step is None else self._solve(m, t, rtol, step, 0.0)
        missing = value - (0 if step is None else self._current(circuit, free))
        conductance = -self._current(circuit, unit)
        ideal = total(self.domain.comm, 2 * self.problem.material.C0 @ self.domain.cell_volumes)
        if conductance * circuit.period < 1e-9 * ideal:
            raise InputError(
                f"no conductor runs through the whole cell along {'xyz'[circuit.axis]}, so no "
                "current can flow; join the conductors, or put the contacts on outer surfaces"
            )
        slope = -missing / conductance
        return self._centred(circuit, Solution(t, m, free.x + slope * unit.x, rtol, slope))

    def of_unknowns(self, m: Array, t: float, x: Array) -> Solution:
        """Return the solution that has these unknowns, with the slope that a circuit then needs."""
        solution, circuit = Solution(t, self.spread(m), x), self.problem.circuit
        if circuit is None:
            return solution
        by_current, value = circuit.drive(t)
        if by_current:
            per_slope = self._current(circuit, replace(solution, x=0 * x, slope=1.0))
            value = (value - self._current(circuit, solution)) / per_slope
        return replace(solution, slope=value)

    def _current(self, circuit: Circuit, solution: Solution) -> float:
        return circuit.current(self.equations.current_density(solution))

    def _centred(self, circuit: Circuit, solution: Solution) -> Solution:
        """Return it with the mean of u zero on the joined faces of each body."""
        weights, x = sum(terminal.weights for terminal in circuit.terminals), solution.x.copy()
        sums = [
            np.bincount(self._body, w, self.domain.bodies[0]) for w in (weights * x[:, 3], weights)
        ]
        integral, area = total(self.domain.comm, np.array(sums, float))
        x[:, 3] -= (integral / area)[self._body]
        return replace(solution, x=x)

    def _solve(
        self, m: Array, t: float, rtol: float, step: tuple[float, Array] | None, slope: float
    ) -> Solution:
        domain, problem = self.domain, self.problem
        b = self.equations.load(m, t, slope)
        mass = np.outer(
            domain.volumes * problem.unit * problem.factor, np.arange(problem.width) < 3
        )
        if step is not None:
            b += mass * step[1]
        if not anywhere(domain.comm, b.any()):
            return Solution(t, m, b, slope=slope)
        diagonal = self._ties if step is None else self._ties + step[0] * mass
        self.equations.assemble(None if step is None and problem.circuit is None else diagonal)
        x = self.solver.solve(b, self._one_side(m) * self._tied, rtol)
        return Solution(t, m, x, rtol, slope)
