"""A device: its equations for the present m, and the solver that is kept for them."""

import numpy as np

from femag.core.parallel import anywhere
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer
from femag.discretisation.transport import Solution, TransportProblem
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
        domain, problem, m = self.domain, self.problem, self.spread(m)
        b = self.equations.load(m, t)
        mass = np.outer(
            domain.volumes * problem.unit * problem.factor, np.arange(problem.width) < 3
        )
        if step is not None:
            b += mass * step[1]
        if not anywhere(domain.comm, b.any()):
            return Solution(t, m, b)
        self.equations.assemble(None if step is None else step[0] * mass)
        return Solution(t, m, self.solver.solve(b, self._one_side(m) * self._tied, rtol), rtol)
