"""The effective field: the sum of a magnet's terms, and its split by cost.

    H = linear + fast + slow

`linear` is one sparse matrix and a constant. It holds the linear terms, and the linear parts of
the others. The fast and the slow part are what those others have beyond that.
"""

from collections.abc import Container, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import cast

from femag.core.errors import warn
from femag.core.types import Array, Row
from femag.fields.coefficients import Signal
from femag.fields.field import Field
from femag.fields.live import Reading, readings
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model import advice
from femag.model.capabilities import Evolves, HasColumns, HasFields, InterpolatesEnergy, MayIdle
from femag.model.contribution import Contribution, Cost
from femag.model.equation import Equation, StiffEquation
from femag.model.magnet import Magnet
from femag.model.noise import Noise
from femag.model.slow_forces import SlowValues
from femag.model.state import State
from femag.model.term import Term
from femag.model.varying_ms import seen_by


def followed(magnet: Magnet, terms: Iterable[Term]) -> Iterator[Reading]:
    """Yield the live results that the material and some terms follow."""
    for values in [magnet.given, *(term.given_values() for term in terms)]:
        yield from readings(values)


class EffectiveField:
    """Some terms on a magnet, as they are when this is made. Each goes by its label."""

    def __init__(self, magnet: Magnet, terms: dict[str, Term]) -> None:
        self.magnet = magnet
        self.terms = terms
        self.moments = magnet.moments
        self.parts = {label: magnet.contribution(term) for label, term in terms.items()}
        self.contributions = parts = list(self.parts.values())
        self.slow = {label: part for label, part in self.parts.items() if part.cost.is_slow}
        self.noises = [part for part in parts if isinstance(part, Noise)]
        self._fast = [part for part in parts if part.cost is Cost.FAST]
        self._nonlinear = [part for part in parts if part.cost is not Cost.LINEAR]
        #: The equations of the variables besides m.
        self.equations: list[Equation | StiffEquation] = []
        #: All variables, by the names under which checkpoints hold them.
        self.variables = {"m": magnet.variable}
        for label, part in self.parts.items():
            for k, equation in enumerate(part.equations if isinstance(part, Evolves) else ()):
                suffix = f": {equation.variable.name}" if k else ""
                self.variables[f"memory of {label}{suffix}"] = equation.variable
                self.equations.append(equation)
        self._reporting = {k: p for k, p in self.parts.items() if isinstance(p, HasColumns)}

    @cached_property
    def is_live(self) -> bool:
        """Whether any parameter follows a live field."""
        return any(True for _ in followed(self.magnet, self.terms.values()))

    def _showing(self, state: State) -> AbstractContextManager[None]:
        """Let the terms read a state's live fields, and its other variables."""
        return self.magnet.showing(state) if self.is_live or self.equations else nullcontext()

    def showing_m(self, m: Array, t: float) -> AbstractContextManager[None]:
        """Let live parameters read this m and this time."""
        return self.magnet.showing(self.magnet.state_with(m, t)) if self.is_live else nullcontext()

    def linear_part(self, parts: list[Contribution]) -> LinearField:
        """Return the sum of some terms' linear parts."""
        return LinearField.sum(self.magnet.domain, (part.linear for part in parts))

    # The whole field, and what follows from it.

    @cached_property
    def linear_terms(self) -> LinearField:
        """The sum of the terms that are wholly linear."""
        return self.linear_part([p for p in self.contributions if p.cost is Cost.LINEAR])

    def __call__(self, m: Array, t: float, without: Container[object] = ()) -> Array:
        """Return H in A/m, perhaps `without` some of the contributions that are not cheap."""
        field = self.linear_terms(m)
        for part in self._nonlinear:
            if part not in without:
                field += part.field(m, t)
        return field

    def jacobian(self, m: Array, t: float) -> Operator:
        """Return the map from a small change of m to that of H."""
        others = [part.jacobian(m, t) for part in self._nonlinear]

        def apply(v: Array) -> Array:
            change = self.linear_terms.product(v)
            for other in others:
                change += other(v)
            return change

        return apply

    def energies(self, state: State, slow: SlowValues | None = None) -> dict[str, float]:
        """Return each energy in J. The `slow` values for a nearby m save their evaluation."""
        m = state.m
        t = state.t
        energies = {}
        with self._showing(state):
            for label, part in self.parts.items():
                if self.magnet.has_timed_Ms and part.has_energy:
                    energies[label] = part.energy(seen_by(self.terms[label], self.magnet, m, t), t)
                elif slow is not None and label in slow.remainders:
                    near = cast(InterpolatesEnergy, part).energy_near
                    energies[label] = near(m, t, slow.remainders[label], slow.works[label])
                elif part.has_energy:
                    energies[label] = part.energy(m, t)
        return energies

    def energy(self, state: State) -> float:
        """Return the sum of the energies in J."""
        return float(sum(self.energies(state).values()))

    def columns(self, state: State, slow: SlowValues | None = None) -> Row:
        """Return the terms' own columns, such as voltages."""
        row: Row = {}
        with self._showing(state):
            for label, part in self._reporting.items():
                known = None if slow is None else slow.columns.get(label)
                own = part.columns(state.m, state.t) if known is None else known
                own = own | part.derived({name: value for name, (value, _) in own.items()})
                row |= {f"{name}_{label}" if name in row else name: v for name, v in own.items()}
        return row

    def fields(self, state: State) -> list[Field]:
        """Return m, the terms' own fields such as currents, and all further variables."""
        fields = self.magnet.as_field(state.m).plain_fields()
        with self._showing(state):
            for part in self.contributions:
                if isinstance(part, HasFields):
                    fields += part.fields(state.m, state.t)
        shown = {"m", *(field.name for field in fields)}
        further = (variable for variable in self.variables.values() if variable.name not in shown)
        return fields + [variable.as_field(state[variable]).for_snapshots() for variable in further]

    # The split, for the integrators.

    @cached_property
    def linear(self) -> LinearField:
        """The linear part."""
        return self.linear_part(self.contributions)

    def plus_fast(self, field: Array, m: Array, t: float) -> Array:
        """Return a field with the fast part added."""
        for part in self._fast:
            own = part.field(m, t)
            field = field + (own if part.linear is None else own - part.linear(m))
        return field

    def stiffness(self, m: Array, t: float) -> float:
        """Bound the Jacobian, in A/m, of all that is not `linear`."""
        return sum(part.stiffness(m, t) for part in self.contributions)

    def signals(self) -> list[Signal]:
        """Return all the user's functions of time, those of α and γ included."""
        return self.magnet.signals() + [s for part in self.contributions for s in part.signals()]

    def review(self, times: list[float]) -> None:
        """Warn of terms that will not act at these times, or not alike on all ranks."""
        sources = [source for part in self.contributions for source in part.sources]
        for label, part in self.parts.items():
            reason = part.idle(part in sources) if isinstance(part, MayIdle) else None
            if reason is not None:
                warn(f"the term {label} acts nowhere: {reason}")
        for signal in self.signals():
            advice.warn_if_off_target(signal, times)
            signal.coefficient.compare_ranks(signal.piece, times[:5])
