"""An Ms that is a function of t, within a run.

The terms keep the Ms that they were built for, and the true one is s times that. The true field is
the built one over s for most terms, since their energy does not depend on Ms. So the equation takes
γ / s for γ, and this module's term gives the other fields the factor s. That is exact for any s.
"""

import numpy as np

from femag.core.types import Array
from femag.fields.coefficients import Signal
from femag.model.capabilities import IsLinear
from femag.model.contribution import Contribution, Cost
from femag.model.magnet import Magnet
from femag.model.term import Term, WithMs


def seen_by(term: Term, magnet: Magnet, m: Array, t: float) -> Array:
    """Return the m for which a term's energy is the true one."""
    return magnet.weighted(m, t) if term.with_Ms is WithMs.MOMENT else m


def true_field(term: Term, part: Contribution, magnet: Magnet, m: Array, t: float) -> Array:
    """Return a term's field for the Ms of a time."""
    if not magnet.has_timed_Ms:
        return part.field(m, t)
    field = part.field(magnet.weighted(m, t) if isinstance(part, IsLinear) else m, t)
    return field / magnet.growth(t) if term.with_Ms is WithMs.FORCE else field


class VaryingMs(Term):
    """What `evolve` adds to a system whose Ms is a function of t."""

    makes_up_for_Ms = True

    def __init__(self) -> None:
        super().__init__(name="varying_ms")

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Find the terms whose fields do not fall as 1 / Ms."""
        terms = [term for term, _ in magnet.bound.linked if isinstance(term, Term)]
        others = [term for term in terms if term.with_Ms is not WithMs.FORCE]
        return _Remainder(magnet, [magnet.contribution(term) for term in others])


class _Remainder(Contribution):
    has_energy = False
    driven = True

    def __init__(self, magnet: Magnet, parts: list[Contribution]) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._magnet = magnet
        self._parts = parts
        self.cost = Cost.SLOW if any(part.cost.is_slow for part in parts) else Cost.FAST
        self.sources = tuple(source for part in parts for source in part.sources)

    def field(self, m: Array, t: float) -> Array:
        growth = self._magnet.growth(t)
        field = np.zeros(m.shape)
        for part in self._parts:
            field += (growth - 1) * part.field(m, t)
            if isinstance(part, IsLinear):  # Demag also has s m for its source.
                field += growth * part.jacobian(m, t)((growth - 1) * m)
        return field

    def signals(self) -> list[Signal]:
        return self._magnet.signals()
