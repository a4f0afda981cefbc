"""Joule heating."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from numbers import Real
from typing import Any, cast

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective, largest, total
from femag.core.types import Array, Row
from femag.discretisation import links, seams
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.fields.field import Field
from femag.fields.live import Live, Reading
from femag.mesh import selection
from femag.mesh.selection import Region, Surface
from femag.model.contribution import Contribution, Cost, Input
from femag.model.equation import StiffEquation
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.state import Derivative, State
from femag.model.term import Term
from femag.model.variable import Variable
from femag.terms.coupling import check_pair
from femag.transport import contact
from femag.transport.accumulation import SpinAccumulation
from femag.transport.heat_equation import HeatEquation, Sink
from femag.transport.spin_diffusion import SpinDiffusion

_ROOM = 300.0


def _check_transport(name: str, value: object) -> None:
    if not isinstance(value, SpinDiffusion):
        raise InputError(f"{name} must be an fm.SpinDiffusion, not {checks.show(value)}")


def _check_resistance(value: object) -> float:
    number = checks.number("a thermal resistance", value)
    if not 0 <= number < 1:
        raise InputError(f"a thermal resistance must be at least 0, and in m² K/W, not {value}")
    return number


def _sinks(given: object) -> list[tuple[Surface, CoefficientLike, float]]:
    """Return each sink's surface, temperature and resistance."""
    if given is None or given in ((), []):
        return []
    if not isinstance(given, Mapping):
        raise InputError(
            "sinks must be a dict {surface: T}, or {surface: (T, resistance)}, such as "
            f"{{'zmin': 300}}, not {checks.show(given)}"
        )
    found = []
    for surface, value in given.items():
        T, R = value if isinstance(value, tuple | list) and len(value) == 2 else (value, 0.0)
        if isinstance(T, Real) and not float(T) >= 0:
            raise InputError(f"the sink {checks.show(surface)} has T = {T}; it is in kelvin")
        found.append((surface, T, _check_resistance(R)))
    return found


def _check_resistances(name: str, value: object) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict {{(region, region): R}}, not {checks.show(value)}")
    for pair, resistance in value.items():
        check_pair(f"each key of {name}", pair)
        _check_resistance(resistance)


class JouleHeating(Term):
    """The temperature that the current causes, by the heat equation.

    The heat is -je·∇u in the conductors, and the current times the voltage at the interfaces.
    Tables get `T_max` and the magnet's mean `T_mean`, and snapshots T. It acts on m only through
    the terms that are given its `temperature`, and those bring it into their system.

    - `transport`: the `SpinDiffusion` whose current heats.
    - `conductivity` (W/(m K)): the thermal conductivity. It must cover the conductors and the
      magnet, and may cover insulators too.
    - `heat_capacity` (J/(m³ K)): that per volume. With `None`, the temperature is the steady one.
    - `sinks`: `{surface: T}` holds outer surfaces at T in K. `{surface: (T, R)}` puts a resistance
      R in m² K/W between. All other surfaces are insulated.
    - `resistances`: `{(region, region): R}` gives boundary resistances in m² K/W, between regions
      that touch or face each other.
    - `initial` (K): the temperature at the start; by default that without current, or 300.
    """

    transport = Setting(_check_transport)
    conductivity = Parameter("W/(m K)")
    heat_capacity = Parameter("J/(m^3 K)", default=None)
    sinks = Setting(lambda _, value: _sinks(value), default=None)
    resistances = Setting(_check_resistances, default=None)
    initial = Parameter("K", default=None)

    def __init__(
        self,
        transport: SpinDiffusion,
        conductivity: CoefficientLike,
        heat_capacity: CoefficientLike = None,
        sinks: Mapping[Surface, Any] | None = None,
        *,
        resistances: Mapping[tuple[Region, Region], float] | None = None,
        initial: CoefficientLike = None,
        name: str | None = None,
    ) -> None:
        super().__init__(
            transport, conductivity, heat_capacity, sinks, resistances, initial, name=name
        )
        self._temperature = Reading("temperature", self, self._present, self._ambient)

    @property
    def temperature(self) -> Live:
        """The temperature in K, as a live field: a coefficient for `Thermal`, Ms, A or K."""
        return self._temperature

    def _ambient(self) -> float:
        given = [self.initial, *(T for _, T, _ in _sinks(self.sinks)), _ROOM]
        return next(float(T) for T in given if isinstance(T, Real))

    def _present(self) -> Field | None:
        magnet = self.transport.last_magnet()
        if magnet is None or not magnet.has_m:
            return None
        return cast(_Heat, magnet.contribution(self)).temperature(magnet.m, magnet.t)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Assemble the heat equation. A new parameter does not reset the temperature."""
        spins = cast(SpinAccumulation, magnet.contribution(self.transport))
        if anywhere(magnet.comm, not spins.problem.material.C0.all()):
            raise InputError("JouleHeating needs the C0 of every conductor, half its conductivity")
        equation = self._equation(magnet, spins.conductor)
        domain = equation.domain
        heat = _Heat(magnet, spins, equation, self._ambient())
        if self.heat_capacity is not None:
            is_given = self.initial is not None
            start = self._initial(domain, magnet.t) if is_given else heat.at_rest(magnet.t)
            start = np.where(start > 0, start, self._ambient())
            heat.variable = Variable("T", "K", domain, domain.volumes, start, owner=self)
            heat.equations = [heat]
        return heat

    def _initial(self, domain: Domain, t: float) -> Array:
        """Return it at the nodes, from those of their cells for which it is given; else zero."""
        given = Coefficient("initial", self.initial, (), domain)
        values = given.nodes(t)
        share = domain.node_means(1.0 * given.given_cells())
        if anywhere(domain.comm, (values < 0).any()):
            raise InputError("initial of JouleHeating is negative; it is in kelvin")
        return values / np.where(share > 0, share, 1)

    def _cells(self, key: str, domain: Domain) -> Array:
        coefficient = Coefficient(key, getattr(self, key), (), domain)
        if coefficient.varies:
            raise InputError(f"{key} of JouleHeating cannot depend on t or on the temperature")
        values = coefficient.cells()
        with collective(domain.comm):
            if (values < 0).any():
                raise InputError(f"{key} of JouleHeating is negative ({values.min():.6g})")
        return values

    def _equation(self, magnet: Magnet, conductor: Domain) -> HeatEquation:
        mesh = magnet.mesh
        whole = Domain.everywhere(magnet.mesh)
        pairs = self.resistances or {}
        conductivity = self._cells("conductivity", whole)
        for what, needed in ("conducting", conductor), ("magnetic", magnet.domain):
            lacking = contact.regions_of(needed, conductivity[needed.parent] == 0)
            if lacking:
                raise InputError(
                    f"JouleHeating needs a conductivity in the {what} regions {lacking}"
                )
        sides = [[selection.parts(mesh, region) for region in pair] for pair in pairs]
        domain = Domain.of(mesh, conductivity > 0, seams.strictly(mesh, sides) if pairs else None)
        capacity = np.zeros(len(domain.cells))
        if self.heat_capacity is not None:
            capacity = self._cells("heat_capacity", domain)
            lacking = contact.regions_of(domain, capacity == 0)
            if lacking:
                raise InputError(
                    f"JouleHeating needs a heat_capacity in the regions {lacking}; for the steady "
                    "temperature, give None"
                )
        for (i, (a, b)), (k, (c, d)) in combinations(enumerate(sides), 2):
            if (a & c and b & d) or (a & d and b & c):
                raise InputError(
                    f"resistances: {[*pairs][i]} and {[*pairs][k]} name one interface; keep one"
                )
        boundaries = []
        for (a, b), resistance in pairs.items():
            found = links.between_cells(domain, domain.region(a), domain.region(b), True)
            if found.area == 0:
                raise InputError(
                    f"resistances: the regions {a!r} and {b!r} do not meet, or one of them has no "
                    "thermal conductivity"
                )
            boundaries.append((found, resistance))
        sinks = [_sink(domain, *given) for given in _sinks(self.sinks)]
        if anywhere(domain.comm, np.any(np.sum([sink.faces for sink in sinks], axis=0) > 1)):
            raise InputError("two sinks overlap; give each face one temperature")
        equation = HeatEquation(domain, conductivity[domain.parent], capacity, sinks, boundaries)
        if self.heat_capacity is None and (lacking := _without_sink(equation)):
            raise InputError(
                f"the heat of the regions {lacking} reaches no sink, so it has no steady "
                "temperature; give sinks={surface: T}, or a heat_capacity"
            )
        return equation


def _sink(domain: Domain, surface: Surface, T: CoefficientLike, resistance: float) -> Sink:
    faces = domain.faces.on(surface)
    what = f"the sink {checks.show(surface)}"
    if anywhere(domain.comm, (faces & ~domain.faces.outer).any()) or not anywhere(
        domain.comm, faces.any()
    ):
        raise InputError(f"{what} must lie on the outside of the cells with a thermal conductivity")
    temperature = Coefficient(f"T of {what}", T, (), domain, faces.any(axis=1))
    temperature.refuse_live()
    if anywhere(domain.comm, (faces.any(axis=1) & ~temperature.given_cells()).any()):
        raise InputError(f"T of {what} leaves out a region on that surface")
    return Sink(faces, temperature, resistance)


def _without_sink(equation: HeatEquation) -> list[str | int]:
    """Return the regions from which no heat can get to a sink."""
    domain = equation.domain
    count, body = contact.bodies(domain, equation.links, [])
    cooled = total(domain.comm, np.bincount(body, sum(equation.to_sinks, 0.0 * body), count)) > 0
    return contact.regions_of(domain, domain.cell_means(~cooled[body] * 1.0) > 0)


class _Heat(Contribution, StiffEquation):
    """A term without a field. It is there for its own equation, its columns and its snapshots."""

    cost = Cost.SLOW
    has_energy = repeatable = False
    driven = True
    built_from = Input.MAGNET
    # A step's error is weighed against the rise so far, or that of 10 ps more, or 0.01 K.
    relaxation = 1e-11
    least = 1e-2
    # Heat keeps its errors for longer than spin does.
    strictness = 10.0

    def __init__(
        self, magnet: Magnet, spins: SpinAccumulation, equation: HeatEquation, origin: float
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.magnet = magnet
        self.origin = origin
        self.sources = (spins,)
        #: Itself, if there is a heat capacity, so that T is a variable of the state.
        self.equations: list[StiffEquation] = []
        self._spins = spins
        self._equation = equation
        self._at_conductor = Transfer(equation.domain, spins.conductor)
        own = equation.domain.shared_cells(magnet.domain) / magnet.totals()[1]
        self._in_magnet = equation.domain.lump(own)
        #: The last two results, each with its m, its time and its step.
        self._known: list[tuple[Array, float, Derivative | None, Field]] = []
        self._device = spins.device

    def at_rest(self, t: float) -> Array:
        """Return the temperature without a current."""
        none = np.zeros(self._equation.domain.size)
        if _without_sink(self._equation):
            return none + self.origin
        return self.origin + self._equation.solve(none, t, self.origin, None)

    def temperature(self, m: Array, t: float) -> Field:
        """Return T for a state."""
        source = self.magnet.present.source_of(self.variable) if self.equations else None
        if isinstance(source, np.ndarray):
            return self.variable.as_field(source)
        if self._device is not self._spins.device:  # Its parameters follow the temperature.
            self._known = []
            self._device = self._spins.device
        for known_m, known_t, known_step, T in self._known:
            if known_m is m and known_t == t and known_step is source:
                return T
        T = Field(self._equation.domain, self.origin + self._rise(m, t, source), "T", "K")
        self._known = [(m, t, source, T), *self._known[:1]]
        return T

    def _rise(self, m: Array, t: float, step: Derivative | None) -> Array:
        """Return T less the origin: the steady one, or that at the end of a step."""
        domain = self._equation.domain
        in_cells, at_nodes = self._spins.power(m, t)
        densities = domain.take_cells(self._spins.conductor, in_cells) / domain.cell_volumes
        power = domain.lump(densities) + self._at_conductor.transposed(at_nodes[:, None])[:, 0]
        formula = None if step is None else (step.c, step.y - step.c * self.origin)
        return self._equation.solve(power, t, self.origin, formula)

    def solve(self, state: State) -> Array:
        return self.temperature(state.m, state.t).values

    def field(self, m: Array, t: float) -> Array:
        return np.zeros(m.shape)

    def signals(self) -> list[Signal]:
        sinks = (signal for sink in self._equation.sinks for signal in sink.temperature.signals())
        return [*self._spins.signals(), *sinks]

    def columns(self, m: Array, t: float) -> Row:
        T = self.temperature(m, t).values
        comm = self.domain.comm
        highest = largest(comm, T.max(initial=0))
        mean = total(comm, self._in_magnet @ T)
        return {"T_max": (float(highest), "K"), "T_mean": (float(mean), "K")}

    def derived(self, values: dict[str, float]) -> Row:
        return {}

    def fields(self, m: Array, t: float) -> list[Field]:
        return [self.temperature(m, t).for_snapshots()]
