"""The magnetic field of a current."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from femag.core.errors import InputError
from femag.core.parallel import largest
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.fem import assemble, vectors
from femag.fem.coefficients import CoefficientLike, Signal
from femag.fem.contribution import Contribution, Cost, LinearContribution
from femag.fem.domain import Domain
from femag.fem.field import Field
from femag.fem.krylov import check_options
from femag.fem.linear import LinearField
from femag.system import System
from femag.terms.base import Setting, Term
from femag.terms.current import CurrentParameter, bind_current
from femag.terms.demag.boundary import DEFAULT_TOL
from femag.terms.demag.fredkin_koehler import FredkinKoehler


class Oersted(Term):
    """The Biot-Savart field of a `current`: a density in A/m², or a `SpinDiffusion`.

    Only the current inside the mesh counts, not that in the leads which close the circuit.
    `petsc_options` go to the Poisson solvers.
    """

    current = CurrentParameter()
    petsc_options = Setting(lambda _, value: check_options(value))

    def __init__(
        self,
        current: CoefficientLike,
        *,
        petsc_options: Options | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(current, petsc_options, name=name)
        self._last: _Oersted | None = None

    def _bind(self, system: System) -> Contribution:
        self._last = solver = _Oersted(self, system)
        if solver.driven:
            return solver
        field = solver.field(np.zeros((system._domain.size, 3)), system.t)
        return LinearContribution(LinearField(system._domain, constant=field), system._moments)

    @property
    def H(self) -> Field:
        """The field in A/m in the conductors and the magnet, for the present m and t."""
        if self._last is None:
            raise InputError("this Oersted has no field yet; add it to a system first")
        system = self._last.system
        system._contribution(self)
        return self._last.fields(system._m, system.t)[0]


class _Oersted(Contribution):
    """Each component obeys ΔH = -∇ × j: a potential that Fredkin and Koehler's method finds."""

    cost = Cost.SLOW
    _residual = _size = 0.0

    def __init__(self, term: Oersted, system: System) -> None:
        super().__init__(system._domain, system._moments)
        self.system, self._current = system, bind_current("current", term.current, system)
        self.driven, self.repeatable = (
            self._current.varies,
            getattr(self._current, "repeatable", True),
        )
        cells = np.zeros(len(system.mesh._cells), bool)
        cells[np.append(self._current.conductor.parent, self.domain.parent)] = True
        self._space = space = Domain.of(system.mesh, cells)
        self._solver = FredkinKoehler(
            space, "hmatrix", DEFAULT_TOL, check_options(term.petsc_options)
        )
        self._pick = space.nearest(
            np.ones(space.size, bool), self.domain.points[: self.domain.size]
        )
        self._j = dolfinx.fem.Function(space.space((3,), "DG"))
        load = ufl.dot(self._j, ufl.curl(ufl.TestFunction(space.space((3,))))) * space.dx()
        self._load = assemble.compile_form(load, space.comm)

    @timed("Oersted field")
    def _solve(self, m: Array, t: float) -> Array:
        j = self._space.take_cells(self._current.conductor, self._current.current_density(m, t))
        self._space.cell_function(j, self._j)
        loads = np.ascontiguousarray(assemble.vector(self._space, self._load).T)
        return np.column_stack([self._solver.potential(load) for load in loads])

    def field(self, m: Array, t: float) -> Array:
        self._residual = max(poisson.aim(self.tolerance) for poisson in self._solver.poissons)
        field = self._pick(self._solve(m, t))
        self._size = vectors.longest(field)
        return field

    def energy(self, m: Array, t: float) -> float:
        return self.work(m, self.field(m, t))

    def energy_near(self, m: Array, t: float, near: Array, field: Array) -> float:
        return self.work(m, field)

    def noise(self) -> float:
        return self._residual * float(largest(self.domain.comm, self._size))

    def response(self, m: Array, t: float) -> Any:
        return np.zeros_like

    def signals(self) -> list[Signal]:
        return self._current.signals()

    def fields(self, m: Array, t: float) -> list[Field]:
        return [Field(self._space, self._solve(m, t), "H_oersted", "A/m")]
