"""The magnetic field of a current."""

from typing import cast

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import largest
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.discretisation.transfer import Transfer
from femag.fields.coefficients import CoefficientLike, Signal
from femag.fields.field import Field
from femag.linalg import vectors
from femag.linalg.krylov import check_options
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model.capabilities import DEFAULT_RTOL
from femag.model.contribution import Contribution, Cost, LinearContribution, cell_work, work
from femag.model.magnet import Magnet
from femag.model.parameters import Setting
from femag.model.sublattices import Names
from femag.model.term import Term, WithMs
from femag.operators.factory import operators_on
from femag.terms.current import Current, CurrentParameter, bind_current
from femag.transport.accumulation import SpinAccumulation
from femag.transport.dropped import make_room
from femag.transport.leads import OuterCurrents


class Oersted(Term):
    """The Biot-Savart field of a current.

    A periodic mesh counts with all its images.

    - `current` (A/m²): a current density, or a `SpinDiffusion` whose current is used.
    - `leads`: whether a `SpinDiffusion`'s current counts across its barriers too, and in the
      endless leads that go straight on from its contacts, or from the faces that a prescribed
      current crosses at right angles.
    - `petsc_options`: a dict for the Poisson solvers.
    """

    keeps_magnet = True
    with_Ms = WithMs.MOMENT
    current = CurrentParameter()
    leads = Setting()
    petsc_options = Setting(lambda _, value: check_options(value))

    def __init__(
        self,
        current: CoefficientLike,
        *,
        leads: bool = True,
        petsc_options: Options | None = None,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(current, leads, petsc_options, name=name, on=on)
        self._last: _Oersted | None = None

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Set up the solver. The field of a steady current is found once."""
        make_room(magnet)
        current = bind_current("current", self.current, magnet)
        options = check_options(self.petsc_options)
        acts = magnet.domain.lump(1.0 * self.cells_in(magnet)) > 0
        self._last = solver = _Oersted(magnet, current, self.leads, options, acts)
        if solver.driven:
            return solver
        field = solver.field(np.zeros((magnet.domain.size, 3)), magnet.t)
        linear = LinearField(magnet.domain, constant=field)
        return LinearContribution(magnet.domain, magnet.moments, linear, 0.0, solver.cell_energies)

    @property
    def H(self) -> Field:
        """The field in A/m in the conductors and the magnet, for the present m and t."""
        if self._last is None:
            raise InputError("this Oersted has no field yet; add it to a system first")
        magnet = self._last.magnet
        magnet.contribution(self)
        return self._last.fields(magnet.m, magnet.t)[0]


class _Oersted(Contribution):
    cost = Cost.SLOW
    rtol = DEFAULT_RTOL
    _residual = _size = 0.0

    def __init__(
        self, magnet: Magnet, current: Current, leads: bool, options: Options, acts: Array
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.magnet = magnet
        self._current = current
        self._acts = acts[:, None]
        self.sources = (current,)
        self.driven = current.varies
        self.repeatable = current.repeatable
        self._space = current.conductor.joined(self.domain).cut(None)
        self._solver = operators_on(self._space).biot_savart(options)
        self._to_magnet = Transfer(self._space, self.domain)
        self._outer: OuterCurrents | None = None
        if leads and isinstance(current, SpinAccumulation):
            self._outer = OuterCurrents(current.device, self._space.positions)

    @timed("Oersted field")
    def _solve(self, m: Array, t: float) -> Array:
        j = self._current.current_density(m, t)
        field = self._solver(self._space.take_cells(self._current.conductor, j))
        if self._outer is None:
            return field
        spins = cast(SpinAccumulation, self._current)
        return self._outer.add_to(field, spins.device, spins.solution(m, t))

    def field(self, m: Array, t: float) -> Array:
        self._residual = self._solver.aim(self.rtol)
        field = self._to_magnet(self._solve(m, t)) * self._acts
        self._size = vectors.longest(field)
        return field

    def energy(self, m: Array, t: float) -> float:
        return work(self, m, self.field(m, t))

    def cell_energies(self, m: Array, t: float) -> Array:
        return self.magnet.Ms * cell_work(self, m, self.field(m, t))

    def energy_near(self, m: Array, t: float, remainder: Array, of_sample: float) -> float:
        return work(self, m, remainder)

    def solver_error(self) -> float:
        return self._residual * float(largest(self.domain.comm, self._size))

    def jacobian(self, m: Array, t: float) -> Operator:
        return np.zeros_like

    def signals(self) -> list[Signal]:
        return self._current.signals()

    def fields(self, m: Array, t: float) -> list[Field]:
        return [Field(self._space, self._solve(m, t), "H_oersted", "A/m")]
