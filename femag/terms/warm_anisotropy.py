"""An anisotropy while the length of m is free, by Callen and Callen's law.

The energy is a sum of spherical harmonics. That of the degree l falls as me^(l (l + 1) / 2), of
which the l factors m bring me^l. Each has a multiple of |m|^l added, so that it vanishes along the
easy direction, and does not stretch m there.
"""

from copy import copy

import numpy as np

from femag.core.types import Array
from femag.fields.coefficients import Signal
from femag.linalg import sparse
from femag.linalg.linear_field import LinearField
from femag.model.contribution import (
    Contribution,
    Input,
    LinearContribution,
    cell_work,
    work,
)
from femag.model.magnet import Magnet
from femag.terms.bloch import Ordering
from femag.terms.local import EnergyTerm


class Anisotropy(EnergyTerm):
    """An energy whose `density` gives just one harmonic while `_degree` is set."""

    _degree = 0

    def _degrees(self) -> list[int]:
        """Return those of the harmonics that it has."""
        raise NotImplementedError

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Bind each harmonic on its own, if the length of m is free."""
        if magnet.bound.ordering is None:
            part = super().bind_to_magnet(magnet)
        else:
            ordering = magnet.contribution(magnet.bound.ordering[0])
            assert isinstance(ordering, Ordering)
            harmonics = {}
            for degree in self._degrees():
                twin = copy(self)
                vars(twin)["_degree"] = degree
                harmonics[degree] = EnergyTerm.bind_to_magnet(twin, magnet)
            part = _Harmonics(magnet, harmonics, ordering).simplest(magnet.t)
        part.built_from |= Input.ORDER
        return part


class _Harmonics(Contribution):
    def __init__(self, magnet: Magnet, each: dict[int, Contribution], ordering: Ordering) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._Ms = magnet.Ms
        self._each = each
        self._ordering = ordering
        self.driven = ordering.driven or any(part.driven for part in each.values())

    def simplest(self, t: float) -> Contribution:
        """Return a matrix, if the field is linear and constant."""
        linear = self._each[2].linear if list(self._each) == [2] else None
        if linear is None or self.driven:
            return self
        order = self._ordering.at(t).order
        parts = (sparse.scale_rows(part.copy(), order) for part in (linear.scalar, linear.blocks))
        scaled = LinearField(self.domain, *parts)
        return LinearContribution(self.domain, self.moments, scaled, 0.0, self.cell_energies)

    def _fields(self, m: Array, t: float) -> dict[int, Array]:
        order = self._ordering.at(t).order[:, None]
        return {
            degree: order ** (degree * (degree - 1) // 2) * part.field(m, t)
            for degree, part in self._each.items()
        }

    def field(self, m: Array, t: float) -> Array:
        return sum(self._fields(m, t).values(), np.zeros(m.shape))

    def energy(self, m: Array, t: float) -> float:
        return sum(work(self, m, field) / degree for degree, field in self._fields(m, t).items())

    def cell_energies(self, m: Array, t: float) -> Array:
        each = (cell_work(self, m, field) / degree for degree, field in self._fields(m, t).items())
        return sum(each, np.zeros(len(self._Ms))) * self._Ms

    def stiffness(self, m: Array, t: float) -> float:
        each = self._each.values()
        linear = (part.linear.bound() for part in each if part.linear is not None)
        return sum(linear) + sum(part.stiffness(m, t) for part in each)

    def signals(self) -> list[Signal]:
        return [signal for part in self._each.values() for signal in part.signals()]
