"""What heat does to one magnet: its temperatures as variables of the state."""

import weakref
from typing import cast

import numpy as np

from femag.core.parallel import largest, total
from femag.core.types import Array, Row
from femag.discretisation.stack import footprint
from femag.discretisation.transfer import Transfer
from femag.fields.coefficients import Coefficient, Signal
from femag.fields.field import Field
from femag.model.contribution import Contribution, Cost, Input
from femag.model.equation import StiffEquation
from femag.model.magnet import Magnet
from femag.model.state import Derivative, State
from femag.model.variable import Variable
from femag.transport import heat_sinks
from femag.transport.accumulation import SpinAccumulation
from femag.transport.heat_equation import HeatEquation


class _Temperature(StiffEquation):
    """That of the lattice, which has the number 0, or that of the electrons."""

    # A step's error is weighed against the rise so far, or that of 10 ps more, or 0.01 K.
    relaxation = 1e-11
    least = 1e-2
    # Heat keeps its errors for longer than spin does.
    strictness = 10.0

    def __init__(self, heat: "Heat", number: int, variable: Variable) -> None:
        self._heat = weakref.proxy(heat)
        self._number = number
        self.variable = variable
        self.origin = heat.origin
        if heat.has_electrons:  # Those follow a pulse within femtoseconds.
            self.relaxation = 1e-13

    def solve(self, state: State) -> Array:
        return cast(Heat, self._heat).temperatures(state.m, state.t)[self._number].values


class Heat(Contribution):
    """A term without a field. It is there for its equations, its columns and its snapshots."""

    cost = Cost.SLOW
    has_energy = repeatable = False
    driven = True
    built_from = Input.MAGNET

    def __init__(
        self,
        magnet: Magnet,
        equation: HeatEquation,
        origin: float,
        spins: SpinAccumulation | None,
        source: Coefficient | None,
    ) -> None:
        """Take the heat of the current of `spins`, and that of a `source` in W/m³."""
        super().__init__(magnet.domain, magnet.moments)
        self.magnet = magnet
        self.origin = origin
        self.sources = () if spins is None else (spins,)
        self.has_electrons = equation.electrons is not None
        #: There are none without a heat capacity, since T is then no variable of the state.
        self.equations: list[StiffEquation] = []
        self._spins = spins
        self._source = source
        self._equation = equation
        domain = equation.domain
        self._at_conductor = None if spins is None else Transfer(domain, spins.conductor)
        own = domain.shared_cells(footprint(magnet.domain)) / magnet.totals()[1]
        self._in_magnet = domain.lump(own)
        #: The last two results, each with its m, its time and its step.
        self._known: list[tuple[Array, float, object, list[Field]]] = []
        self._device = spins and spins.device
        if equation.electrons is not None:
            metal = equation.electrons.domain
            self._in_metal = Transfer(domain, metal)
            self._from_metal = Transfer(metal, domain)

    def start_from(self, T: Array, owner: object) -> None:
        """Make the temperatures variables of the state, which begin with the lattice's T."""
        domain = self._equation.domain
        variables = [Variable("T", "K", domain, domain.volumes, T, owner=owner)]
        if self._equation.electrons is not None:
            metal = self._equation.electrons.domain
            T = self._in_metal(T)
            variables.append(Variable("Te", "K", metal, metal.volumes, T, owner=owner))
        self.equations = [_Temperature(self, k, own) for k, own in enumerate(variables)]

    def at_rest(self, t: float) -> Array:
        """Return the lattice's temperature without any heat."""
        equation = self._equation
        if heat_sinks.without_sink(equation):
            return np.full(equation.domain.size, self.origin)
        none = np.zeros(len(equation.domain.cells)), np.zeros(equation.domain.size)
        return equation.solve(*none, t, self.origin, None)[0]

    def temperatures(self, m: Array, t: float) -> list[Field]:
        """Return the lattice's T for a state, and then the electrons' if they have their own."""
        variables = [equation.variable for equation in self.equations]
        sources = [self.magnet.present.source_of(variable) for variable in variables]
        steps = [source for source in sources if isinstance(source, Derivative)]
        if variables and not steps:
            return [variable.as_field(self.magnet.present[variable]) for variable in variables]
        if self._spins and self._device is not self._spins.device:
            self._known = []  # Its parameters follow the temperature.
            self._device = self._spins.device
        step = steps[0] if steps else None
        for known_m, known_t, known_step, fields in self._known:
            if known_m is m and known_t == t and known_step is step:
                return fields
        equation = self._equation
        values = equation.solve(*self._power(m, t), t, self.origin, steps or None)
        fields = [Field(equation.domain, values[0], "T", "K")]
        fields += [
            variable.as_field(T) for variable, T in zip(variables[1:], values[1:], strict=True)
        ]
        self._known = [(m, t, step, fields), *self._known[:1]]
        return fields

    def of_electrons(self, m: Array, t: float) -> Field:
        """Return the electrons' temperature, and the lattice's where they have none."""
        lattice, *electrons = self.temperatures(m, t)
        if not electrons:
            return lattice
        values = self._from_metal(electrons[0].values)
        return Field(
            lattice.domain, np.where(self._from_metal.found, values, lattice.values), "Te", "K"
        )

    def _power(self, m: Array, t: float) -> tuple[Array, Array]:
        """Return the heat in each cell in W/m³, and that of the interfaces at each node in W."""
        domain = self._equation.domain
        densities = np.zeros(len(domain.cells)) if self._source is None else self._source.cells(t)
        if self._spins is None or self._at_conductor is None:
            return densities, np.zeros(domain.size)
        in_cells, at_nodes = self._spins.power(m, t)
        densities += domain.take_cells(self._spins.conductor, in_cells) / domain.cell_volumes
        return densities, self._at_conductor.transposed(at_nodes[:, None])[:, 0]

    def field(self, m: Array, t: float) -> Array:
        """Return zero."""
        return np.zeros(m.shape)

    def signals(self) -> list[Signal]:
        """Return the functions of time in the drives, the sinks and the source."""
        given = [self._spins, *(sink.temperature for sink in self._equation.sinks), self._source]
        return [signal for own in given if own is not None for signal in own.signals()]

    def columns(self, m: Array, t: float) -> Row:
        """Return each temperature's highest value, and its mean in the magnet."""
        comm = self.domain.comm
        row: Row = {}
        for T in [self.temperatures(m, t)[0], self.of_electrons(m, t)][: 1 + self.has_electrons]:
            row[f"{T.name}_max"] = float(largest(comm, T.values.max(initial=0))), "K"
            row[f"{T.name}_mean"] = float(total(comm, self._in_magnet @ T.values)), "K"
        return row

    def derived(self, values: dict[str, float]) -> Row:
        """Return no further columns."""
        return {}

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return the temperatures."""
        return [T.for_snapshots() for T in self.temperatures(m, t)]
