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
from femag.core.types import Array
from femag.discretisation import links, seams
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.fields.field import Field
from femag.fields.live import Live, Reading
from femag.mesh import selection
from femag.mesh.selection import Region, Surface
from femag.model.contribution import Contribution, Cost, Row
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.term import Term
from femag.terms.coupling import check_pair
from femag.transport import contact
from femag.transport.accumulation import SpinAccumulation
from femag.transport.heat_equation import HeatEquation, Sink
from femag.transport.history import History
from femag.transport.spin_diffusion import SpinDiffusion

_ROOM = 300.0
#: A step's error is weighed against the rise so far, or against that of this many seconds more.
_AHEAD = 1e-11
#: Heat keeps its errors for longer than spin does, so they count this many times as much.
_WEIGHT = 10


def _check_transport(name: str, value: object) -> None:
    if not isinstance(value, SpinDiffusion):
        raise InputError(f"{name} must be an fm.SpinDiffusion, not {checks.show(value)}")


def _check_resistance(value: object) -> float:
    if not 0 <= (number := checks.number("a thermal resistance", value)) < 1:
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
        self._last: _Heat | None = None
        self._temperature = Reading("temperature", self, self._present, self._ambient)

    @property
    def temperature(self) -> Live:
        """The temperature in K, as a live field: a coefficient for `Thermal`, Ms, A or K."""
        return self._temperature

    def _ambient(self) -> float:
        given = [self.initial, *(T for _, T, _ in _sinks(self.sinks)), _ROOM]
        return next(float(T) for T in given if isinstance(T, Real))

    def _present(self) -> Field | None:
        if (magnet := self.transport.last_magnet()) is None or not magnet.has_m:
            return None
        return cast(_Heat, magnet.contribution(self)).temperature(magnet.m, magnet.t)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Assemble the heat equation. A new parameter does not reset the temperature."""
        spins = cast(SpinAccumulation, magnet.contribution(self.transport))
        if anywhere(magnet.comm, not spins.problem.material.C0.all()):
            raise InputError("JouleHeating needs the C0 of every conductor, half its conductivity")
        equation, last = self._equation(magnet, spins.conductor), self._last
        heat, domain = _Heat(magnet, spins, equation, self._ambient()), equation.domain
        if self.heat_capacity is not None:
            if last and last.magnet is magnet and (before := last.own_state()) is not None:
                start = before.values_on(domain, False)
            elif self.initial is not None:
                start = self._initial(domain, magnet.t)
            else:
                start = heat.at_rest(magnet.t)
            heat.restore(np.where(start > 0, start, self._ambient()), magnet.t)
        self._last = heat
        return heat

    def _initial(self, domain: Domain, t: float) -> Array:
        """Return it at the nodes, from those of their cells for which it is given; else zero."""
        given = Coefficient("initial", self.initial, (), domain)
        values, share = given.nodes(t), domain.node_means(1.0 * given.given_cells())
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
        mesh, whole, pairs = magnet.mesh, Domain.everywhere(magnet.mesh), self.resistances or {}
        conductivity = self._cells("conductivity", whole)
        for what, needed in ("conducting", conductor), ("magnetic", magnet.domain):
            if lacking := contact.regions_of(needed, conductivity[needed.parent] == 0):
                raise InputError(
                    f"JouleHeating needs a conductivity in the {what} regions {lacking}"
                )
        sides = [[selection.parts(mesh, region) for region in pair] for pair in pairs]
        domain = Domain.of(mesh, conductivity > 0, seams.strictly(mesh, sides) if pairs else None)
        capacity = np.zeros(len(domain.cells))
        if self.heat_capacity is not None:
            capacity = self._cells("heat_capacity", domain)
            if lacking := contact.regions_of(domain, capacity == 0):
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
    faces, what = domain.faces.on(surface), f"the sink {checks.show(surface)}"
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


class _Heat(Contribution):
    """A term without a field. It is there for its own equation, its columns and its snapshots."""

    cost, has_energy, driven, outlasts_Ms = Cost.SLOW, False, True, True

    def __init__(
        self, magnet: Magnet, spins: SpinAccumulation, equation: HeatEquation, base: float
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.magnet, self._spins, self._equation, self._base = magnet, spins, equation, base
        self.sources, self.repeatable = (spins,), False
        self._at_conductor = Transfer(equation.domain, spins.conductor)
        own = equation.domain.shared_cells(magnet.domain) / magnet.totals()[1]
        self._in_magnet = equation.domain.lump(own)
        self._history: History | None = None
        #: The last two states that were asked for, each with its temperature and its step's error.
        self._known: list[tuple[Array, float, Field, float]] = []
        self._error, self._device = 0.0, spins.device

    def at_rest(self, t: float) -> Array:
        """Return the temperature without a current."""
        none = np.zeros(self._equation.domain.size)
        if _without_sink(self._equation):
            return none + self._base
        return self._base + self._equation.solve(none, t, self._base, None)

    def temperature(self, m: Array, t: float) -> Field:
        """Return T for a state."""
        if self._device is not self._spins.device:  # Its parameters follow the temperature.
            self._known, self._device = [], self._spins.device
        known = next((entry for entry in self._known if entry[0] is m and entry[1] == t), None)
        if known is None:
            rise, error = self._rise(m, t)
            known = m, t, Field(self._equation.domain, self._base + rise, "T", "K"), error
        self._known = [known, *(entry for entry in self._known if entry is not known)][:2]
        self._error = known[3]
        return known[2]

    def _rise(self, m: Array, t: float) -> tuple[Array, float]:
        """Return T less the base, and the relative error of the step to there."""
        history, domain, step = self._history, self._equation.domain, None
        if history is not None:
            history.rewind(t)
            if not history.needs_step(t):
                return history.at(min(t, history.times[0]))[:, 0], 0.0
            c, known = history.formula(t)
            step = c, known[:, 0]
        in_cells, at_nodes = self._spins.power(m, t)
        power = domain.lump(
            domain.take_cells(self._spins.conductor, in_cells) / domain.cell_volumes
        )
        power += self._at_conductor.transposed(at_nodes[:, None])[:, 0]
        rise = self._equation.solve(power, t, self._base, step)
        return rise, 0.0 if history is None else _WEIGHT * history.error(t, rise[:, None], 1e-2)

    def field(self, m: Array, t: float) -> Array:
        return np.zeros(m.shape)

    def acts(self, t: float) -> bool:
        return False

    def step_error(self) -> float:
        return self._error

    def commit(self, m: Array, t: float) -> None:
        if self._history is not None and self._history.needs_step(t):
            self._history.append(t, self.temperature(m, t).values[:, None] - self._base)

    def own_state(self) -> Field | None:
        if (history := self._history) is None:
            return None
        t = min(max(self.magnet.t, history.times[-1]), history.times[0])
        latest = history.states[0] if self.magnet.t < history.times[-1] else history.at(t)
        return Field(self._equation.domain, self._base + latest[:, 0], "T", "K")

    @property
    def own_domain(self) -> Domain:
        return self._equation.domain

    def restore(self, values: Array, t: float) -> None:
        self._history = History(self.domain.comm, t, values[:, None] - self._base, _AHEAD)
        self._known.clear()

    def forget_past(self) -> None:
        if self._history is not None:
            self._history.forget()

    def signals(self) -> list[Signal]:
        sinks = (signal for sink in self._equation.sinks for signal in sink.temperature.signals())
        return [*self._spins.signals(), *sinks]

    def columns(self, m: Array, t: float) -> Row:
        T, comm = self.temperature(m, t).values, self.domain.comm
        highest, mean = largest(comm, T.max(initial=0)), total(comm, self._in_magnet @ T)
        return {"T_max": (float(highest), "K"), "T_mean": (float(mean), "K")}

    def fields(self, m: Array, t: float) -> list[Field]:
        return [self.temperature(m, t).for_snapshots()]
