"""The effective field: the sum of a magnet's terms, and its split by cost.

    H = linear + fast + slow

`linear` is one sparse matrix and a constant. It holds the linear terms, and the linear parts of
the others. The fast and the slow part are what those others have beyond that.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from femag.core.errors import InputError, warn
from femag.core.parallel import largest
from femag.core.types import Array
from femag.fields.coefficients import Signal
from femag.fields.field import Field
from femag.fields.live import Reading, readings
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model import advice
from femag.model.contribution import DEFAULT_RTOL, Contribution, Cost, Noise, Row
from femag.model.magnet import Magnet, State
from femag.model.term import Term

#: The error that rounding leaves in a field, over Ms.
_ROUNDING = 1e-15


@dataclass
class SlowValues:
    """The slow terms between their samples, by their labels.

    A term's remainder is its field, less the part that `linear` already holds.
    """

    remainders: dict[str, Array]
    #: The energy, in each remainder, of the m that goes with it.
    works: dict[str, float]
    columns: dict[str, Row]


@dataclass
class SlowSample:
    """One evaluation of the slow terms."""

    m: Array
    remainders: dict[str, Array]
    columns: dict[str, Row]
    #: The sum of the remainders.
    remainder: Array
    #: The relative error of the terms that integrate an equation of their own.
    step_error: float
    #: The error, in A/m, that iterative solvers may have left in the field.
    solver_error: float


def followed(magnet: Magnet, terms: Iterable[Term]) -> Iterator[Reading]:
    """Yield the live results that the material and some terms follow."""
    for values in [magnet.given, *(term.given_values() for term in terms)]:
        yield from readings(values)


class EffectiveField:
    """Some terms on a magnet, as they are when this is made. Each goes by its label."""

    def __init__(self, magnet: Magnet, terms: dict[str, Term]) -> None:
        self.magnet, self.terms, self.moments = magnet, terms, magnet.moments
        self.parts = {label: magnet.contribution(term) for label, term in terms.items()}
        self.contributions = parts = list(self.parts.values())
        self.slow = {label: part for label, part in self.parts.items() if part.cost is Cost.SLOW}
        self.noises = [part for part in parts if isinstance(part, Noise)]
        self._fast = [part for part in parts if part.cost is Cost.FAST]
        self._nonlinear = [part for part in parts if part.cost is not Cost.LINEAR]

    @cached_property
    def is_live(self) -> bool:
        """Whether any parameter follows a live field."""
        return any(True for _ in followed(self.magnet, self.terms.values()))

    def _showing(self, m: Array, t: float) -> AbstractContextManager[None]:
        """Let live parameters read this state."""
        return self.magnet.showing(State(m, t)) if self.is_live else nullcontext()

    def linear_part(self, parts: list[Contribution]) -> LinearField:
        """Return the sum of some terms' linear parts."""
        return LinearField.sum(self.magnet.domain, (part.linear for part in parts))

    # The whole field, and what follows from it.

    @cached_property
    def _linear_terms(self) -> LinearField:
        return self.linear_part([p for p in self.contributions if p.cost is Cost.LINEAR])

    def __call__(self, m: Array, t: float) -> Array:
        """Return H in A/m."""
        field = self._linear_terms(m)
        for part in self._nonlinear:
            field += part.field(m, t)
        return field

    def jacobian(self, m: Array, t: float) -> Operator:
        """Return the map from a small change of m to that of H."""
        others = [part.jacobian(m, t) for part in self._nonlinear]

        def apply(v: Array) -> Array:
            change = self._linear_terms.product(v)
            for other in others:
                change += other(v)
            return change

        return apply

    def energies(self, state: State, slow: SlowValues | None = None) -> dict[str, float]:
        """Return each energy in J. The `slow` values for a nearby m save their evaluation."""
        m, t = state.m, state.t
        with self._showing(m, t):
            return {
                label: part.energy_near(m, t, slow.remainders[label], slow.works[label])
                if slow is not None and label in slow.remainders
                else part.energy(m, t)
                for label, part in self.parts.items()
                if part.has_energy
            }

    def energy(self, state: State) -> float:
        """Return the sum of the energies in J."""
        return float(sum(self.energies(state).values()))

    def columns(self, state: State, slow: SlowValues | None = None) -> Row:
        """Return the terms' own columns, such as voltages."""
        row: Row = {}
        for label, part in self.parts.items():
            known = None if slow is None else slow.columns.get(label)
            own = part.columns(state.m, state.t) if known is None else known
            own = own | part.derived({name: value for name, (value, _) in own.items()})
            row |= {f"{name}_{label}" if name in row else name: v for name, v in own.items()}
        return row

    def fields(self, state: State) -> list[Field]:
        """Return m and the terms' own fields, such as the spin accumulation."""
        own = [field for part in self.contributions for field in part.fields(state.m, state.t)]
        return [self.magnet.as_field(state.m), *own]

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

    def sample_slow(
        self, m: Array, t: float, rtol: float, columns: bool = True, labels: list[str] | None = None
    ) -> SlowSample:
        """Evaluate the slow terms or some, with solvers that stop at the residual `rtol`."""
        slow = self.slow if labels is None else {label: self.slow[label] for label in labels}
        parts = slow.values()
        for part in parts:
            part.aim(rtol)
        try:
            with self._showing(m, t):
                fields = {k: part.field_beyond_damping(m, t) for k, part in slow.items()}
                rows = {k: part.columns(m, t) for k, part in slow.items() if columns}
            step_error = max(part.step_error() for part in parts)
            error = self.magnet.largest_Ms * _ROUNDING + sum(part.solver_error() for part in parts)
        finally:
            for part in parts:
                part.aim(DEFAULT_RTOL)
        for label in (label for label, part in slow.items() if part.may_be_undefined):
            faults = np.array([not np.isfinite(v).all() for v in (fields[label], m)], float)
            field_fails, m_fails = largest(self.magnet.comm, faults)
            if field_fails and not m_fails:
                raise InputError(
                    f"the field of the term {label} is NaN or infinite at t = {t:.6g} s; make its "
                    "formula finite for every m that the run meets"
                )
        for label, part in slow.items():
            if part.linear is not None:
                linear = part.linear(m)
                fields[label] = np.subtract(fields[label], linear, out=linear)
        return SlowSample(m, fields, rows, reduce(np.add, fields.values()), step_error, error)

    def commit(self, m: Array, t: float, labels: list[str] | None = None) -> None:
        """Tell the terms with an equation of their own of a state that the run has reached."""
        with self._showing(m, t):
            for label in self.slow if labels is None else labels:
                self.slow[label].commit(m, t)

    def stiffness(self, m: Array, t: float, slow_only: bool) -> float:
        """Bound the Jacobian, in A/m, of the slow part, or of all that is not `linear`."""
        parts = self.slow.values() if slow_only else self.contributions
        return sum(part.stiffness(m, t) for part in parts)

    def signals(self) -> list[Signal]:
        """Return all the user's functions of time, those of α and γ included."""
        return self.magnet.signals() + [s for part in self.contributions for s in part.signals()]

    def review(self, times: list[float]) -> None:
        """Warn of terms that will not act at these times, or not alike on all ranks."""
        sources = [source for part in self.contributions for source in part.sources]
        for label, part in self.parts.items():
            if (reason := part.idle(part in sources)) is not None:
                warn(f"the term {label} acts nowhere: {reason}")
        for signal in self.signals():
            advice.warn_if_off_target(signal, times)
            signal.coefficient.compare_ranks(signal.piece, times[:5])
