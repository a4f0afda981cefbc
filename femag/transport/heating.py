"""The terms that heat a device: by a given source, such as a laser, or by its current."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, cast

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import footprint
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.field import Field
from femag.fields.live import Live, Reading
from femag.mesh.selection import Surface
from femag.model import advice
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.transport import contact, heat_sinks
from femag.transport.accumulation import SpinAccumulation
from femag.transport.dropped import make_room
from femag.transport.heat import Heat
from femag.transport.heat_equation import Electrons, HeatEquation
from femag.transport.heat_sinks import Resistances
from femag.transport.spin_diffusion import SpinDiffusion

_ROOM = 300.0


def _check_transport(name: str, value: object) -> None:
    if not isinstance(value, SpinDiffusion):
        raise InputError(f"{name} must be an fm.SpinDiffusion, not {checks.show(value)}")


class Heating(Term):
    """The temperature that a given source causes, such as a laser, by the heat equation.

    Tables get `T_max` and the magnet's mean `T_mean`, and snapshots T. It acts on m only through
    the terms that are given its `temperature`, and those bring it into their system.

    With `sommerfeld` and `electron_phonon`, a metal's electrons have a temperature Te of their own,
    and take up the heat. The other parameters are then those of the lattice, and tables get
    `Te_max` and `Te_mean` too.

    - `source` (W/m³): the heat that is absorbed.
    - `conductivity` (W/(m K)): the thermal conductivity. It must cover the magnet, and may cover
      other regions too.
    - `heat_capacity` (J/(m³ K)): that per volume. With `None`, the temperature is the steady one.
    - `sinks`: `{surface: T}` holds outer surfaces at T in K. `{surface: (T, R)}` puts a resistance
      R in m² K/W between. All other surfaces are insulated.
    - `resistances`: `{(region, region): R}` gives boundary resistances in m² K/W, between regions
      that touch or face each other. No electron crosses those.
    - `initial` (K): the temperature at the start; by default that without any heat, or 300.
    - `sommerfeld` (J/(m³ K²)): the electrons' heat capacity over Te; zero in an insulator.
    - `electron_phonon` (W/(m³ K)): the heat that they give to the lattice, over Te - T.
    - `electron_conductivity` (W/(m K)): their thermal conductivity; by default zero.
    """

    keeps_magnet = True
    source = Parameter("W/m^3", default=None)
    conductivity = Parameter("W/(m K)")
    heat_capacity = Parameter("J/(m^3 K)", default=None)
    sinks = Setting(lambda _, value: heat_sinks.listed(value), default=None)
    resistances = Setting(heat_sinks.check_resistances, default=None)
    initial = Parameter("K", default=None)
    sommerfeld = Parameter("J/(m^3 K^2)", default=None)
    electron_phonon = Parameter("W/(m^3 K)", default=None)
    electron_conductivity = Parameter("W/(m K)", default=None)

    def __init__(
        self,
        source: CoefficientLike,
        conductivity: CoefficientLike,
        heat_capacity: CoefficientLike = None,
        sinks: Mapping[Surface, Any] | None = None,
        *,
        resistances: Resistances | None = None,
        initial: CoefficientLike = None,
        sommerfeld: CoefficientLike = None,
        electron_phonon: CoefficientLike = None,
        electron_conductivity: CoefficientLike = None,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        lattice = conductivity, heat_capacity, sinks, resistances, initial
        electrons = sommerfeld, electron_phonon, electron_conductivity
        self._set_up(source, *lattice, *electrons, name=name, on=on)

    def _set_up(self, *values: object, **named: Any) -> None:
        super().__init__(*values, **named)
        self._magnet: Magnet | None = None
        self._temperature = Reading("temperature", self, self._of_lattice, self._ambient)
        self._electrons = Reading("electron temperature", self, self._of_electrons, self._ambient)

    @property
    def temperature(self) -> Live:
        """The temperature in K, as a live field: a coefficient for `Thermal`, Ms, A or K."""
        return self._temperature

    @property
    def electron_temperature(self) -> Live:
        """That of the electrons, to which a metal's spins couple. Elsewhere it is the lattice's."""
        return self._electrons

    def _ambient(self) -> float:
        given = [self.initial, *(T for _, T, _ in heat_sinks.listed(self.sinks)), _ROOM]
        return next(float(T) for T in given if isinstance(T, Real))

    def report_on(self, part: Contribution) -> None:
        """Give the results of that one's system from now on."""
        self._magnet = cast(Heat, part).magnet

    def _last_magnet(self) -> Magnet | None:
        return self._magnet

    def _heat(self) -> Heat | None:
        magnet = self._last_magnet()
        if magnet is None or not magnet.has_m:
            return None
        return cast(Heat, magnet.contribution(self))

    def _of_lattice(self) -> Field | None:
        heat = self._heat()
        return None if heat is None else heat.temperatures(heat.magnet.m, heat.magnet.t)[0]

    def _of_electrons(self) -> Field | None:
        heat = self._heat()
        return None if heat is None else heat.of_electrons(heat.magnet.m, heat.magnet.t)

    def _spins(self, magnet: Magnet) -> SpinAccumulation | None:
        """Return the current that heats, if there is one."""
        make_room(magnet)
        self._magnet = magnet
        return None

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Assemble the heat equation. A new parameter does not reset the temperature."""
        spins = self._spins(magnet)
        equation = self._equation(magnet, spins)
        domain = equation.domain
        source = None
        if self.source is not None:
            source = Coefficient("source", self.source, (), domain)
            source.refuse_live()
            advice.warn_if_idle(type(self).__name__, source)
        heat = Heat(magnet, equation, self._ambient(), spins, source)
        if self.heat_capacity is not None:
            is_given = self.initial is not None
            start = self._initial(domain, magnet.t) if is_given else heat.at_rest(magnet.t)
            heat.start_from(np.where(start > 0, start, self._ambient()), self)
        return heat

    def _initial(self, domain: Domain, t: float) -> Array:
        """Return it at the nodes, from those of their cells for which it is given; else zero."""
        given = Coefficient("initial", self.initial, (), domain)
        values = given.nodes(t)
        share = domain.node_means(1.0 * given.given_cells())
        if anywhere(domain.comm, (values < 0).any()):
            raise InputError(f"initial of {type(self).__name__} is negative; it is in kelvin")
        return values / np.where(share > 0, share, 1)

    def _cells(self, key: str, domain: Domain) -> Array:
        kind = type(self).__name__
        coefficient = Coefficient(key, getattr(self, key), (), domain)
        if coefficient.varies:
            raise InputError(f"{key} of {kind} cannot depend on t or on the temperature")
        values = coefficient.cells()
        with collective(domain.comm):
            if (values < 0).any():
                raise InputError(f"{key} of {kind} is negative ({values.min():.6g})")
        return values

    def _require(self, what: str, domain: Domain, lacks: Array, where: str = "") -> None:
        lacking = contact.regions_of(domain, lacks)
        if lacking:
            raise InputError(f"{type(self).__name__} needs {what} regions {lacking}{where}")

    def _equation(self, magnet: Magnet, spins: SpinAccumulation | None) -> HeatEquation:
        mesh = magnet.mesh
        resistances = self.resistances or {}
        conductivity = self._cells("conductivity", Domain.everywhere(mesh))
        needed = {} if spins is None else {"conducting": spins.conductor}
        for what, own in (needed | {"magnetic": footprint(magnet.domain)}).items():
            self._require(f"a conductivity in the {what}", own, conductivity[own.parent] == 0)
        domain = Domain.of(mesh, conductivity > 0, heat_sinks.parts_apart(mesh, resistances))
        capacity = np.zeros(len(domain.cells))
        if self.heat_capacity is not None:
            capacity = self._cells("heat_capacity", domain)
            mend = "; for the steady temperature, give None"
            self._require("a heat_capacity in the", domain, capacity == 0, mend)
        equation = HeatEquation(
            domain,
            conductivity[domain.parent],
            capacity,
            heat_sinks.placed(domain, self.sinks),
            heat_sinks.boundaries(domain, resistances),
            self._metal(domain),
        )
        if self.heat_capacity is None and (lacking := heat_sinks.without_sink(equation)):
            raise InputError(
                f"the heat of the regions {lacking} reaches no sink, so it has no steady "
                "temperature; give sinks={surface: T}, or a heat_capacity"
            )
        return equation

    def _metal(self, lattice: Domain) -> Electrons | None:
        """Return the electrons, if they have a temperature of their own."""
        given = self.given_parameters().keys()
        if not given & {"sommerfeld", "electron_phonon", "electron_conductivity"}:
            return None
        for key in ("sommerfeld", "electron_phonon", "heat_capacity"):
            if key not in given:
                raise InputError(f"for two temperatures, {type(self).__name__} needs {key} too")
        cells = np.zeros(len(lattice.mesh.local.ids), bool)
        cells[lattice.parent] = self._cells("sommerfeld", lattice) > 0
        if not anywhere(lattice.comm, cells.any()):
            raise InputError("sommerfeld is zero wherever there is a conductivity; leave it out")
        domain = Domain.of(lattice.mesh, cells, lattice.apart)
        coupling = self._cells("electron_phonon", domain)
        self._require("an electron_phonon in the", domain, coupling == 0)
        conductivity = np.zeros(len(coupling))
        if "electron_conductivity" in given:
            conductivity = self._cells("electron_conductivity", domain)
        return Electrons(domain, conductivity, self._cells("sommerfeld", domain), coupling)


class JouleHeating(Heating):
    """The temperature that the current causes. It is a `Heating`, and has the results of one.

    The heat is -je·∇u in the conductors, and the current times the voltage at the interfaces.

    - `transport`: the `SpinDiffusion` whose current heats.
    - `conductivity` (W/(m K)): the thermal conductivity. It must cover the conductors and the
      magnet, and may cover insulators too.
    - `source` (W/m³): any further heat.
    - `heat_capacity` (J/(m³ K)): as for `Heating`, like all that follow.
    - `sinks`: the surfaces that take heat away.
    - `resistances`: those between regions.
    - `initial` (K): the temperature at the start.
    - `sommerfeld` (J/(m³ K²)): the electrons' heat capacity over Te.
    - `electron_phonon` (W/(m³ K)): the heat that they give to the lattice, over Te - T.
    - `electron_conductivity` (W/(m K)): their thermal conductivity.
    """

    keeps_magnet = False
    transport = Setting(_check_transport)

    def __init__(
        self,
        transport: SpinDiffusion,
        conductivity: CoefficientLike,
        heat_capacity: CoefficientLike = None,
        sinks: Mapping[Surface, Any] | None = None,
        *,
        resistances: Resistances | None = None,
        initial: CoefficientLike = None,
        source: CoefficientLike = None,
        sommerfeld: CoefficientLike = None,
        electron_phonon: CoefficientLike = None,
        electron_conductivity: CoefficientLike = None,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        lattice = conductivity, heat_capacity, sinks, resistances, initial
        electrons = sommerfeld, electron_phonon, electron_conductivity
        self._set_up(source, *lattice, *electrons, transport, name=name, on=on)

    def _last_magnet(self) -> Magnet | None:
        return cast(SpinDiffusion, self.transport).last_magnet()

    def _spins(self, magnet: Magnet) -> SpinAccumulation:
        spins = cast(SpinAccumulation, magnet.contribution(self.transport))
        if anywhere(magnet.comm, not spins.problem.material.C0.all()):
            raise InputError("JouleHeating needs the C0 of every conductor, half its conductivity")
        return spins
