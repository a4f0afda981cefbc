"""The applied field."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import warn
from femag.core.parallel import largest
from femag.core.types import Array
from femag.device import forms
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.linalg import vectors
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model import advice
from femag.model.contribution import (
    Contribution,
    LinearContribution,
    Linearisation,
    cell_work,
    work,
)
from femag.model.magnet import Magnet
from femag.model.parameters import Alternative, Settings
from femag.model.sublattices import Names
from femag.model.term import Term, WithMs

#: The factor from each way to give a field to A/m.
TO_H = {"H": 1.0, "B": 1 / MU0}
UNITS = {"H": "A/m", "B": "T"}


#: No field in tesla is larger than this: for one sublattice, and against the exchange of several.
_STRONGEST = 100.0, 3000.0


def advise_units(key: str, size: float, magnet: Magnet) -> None:
    """Warn if the largest value of an applied `H` or `B` looks like the other one's."""
    if key == "H" and 0 < size <= 10:
        warn(f"H = {size:.3g} A/m is tiny and looks like tesla; for tesla, pass B= in place of H=")
    if key == "B" and size > _STRONGEST[len(magnet.names) > 1]:
        warn(f"B = {size:.3g} T is huge and looks like A/m; for A/m, pass H= in place of B=")


class _Applied(Alternative):
    """H or B. Reading the one that was not given converts a constant."""

    def __get__(self, term: Settings | None, owner: type | None = None) -> Any:
        if term is None or term.given_values()[self.name] is not None:
            return super().__get__(term, owner)
        other = "B" if self.name == "H" else "H"
        value = term.given_values()[other]
        if isinstance(value, tuple | np.ndarray):
            return tuple(float(part) * TO_H[other] / TO_H[self.name] for part in value)
        return None


class Zeeman(Term):
    """An applied field, `-µ0 Ms m·H`.

    - `H` (A/m): the field.
    - `B` (T): the same as µ0 H, in place of `H`.
    """

    with_Ms = WithMs.MOMENT
    H = _Applied("A/m", (3,), others=("H", "B"))
    B = _Applied("T", (3,), others=("H", "B"))

    def __init__(
        self,
        H: CoefficientLike = None,
        B: CoefficientLike = None,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        checks.one_of("Zeeman", H=H, B=B)
        super().__init__(H, B, name=name, on=on)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Return the field at the nodes."""
        key = "B" if self.given_values()["H"] is None else "H"
        coefficient = self._coefficient(key, magnet)
        values = coefficient.nodes(magnet.t)
        advice.warn_if_idle("Zeeman", coefficient, nodal=True)
        if key == "B" or not coefficient.varies:  # A pulse's tail may well be tiny.
            advise_units(key, largest(magnet.comm, vectors.longest(values)), magnet)
        domain = magnet.domain
        Ms = magnet.Ms

        def by_cell(m: Array, t: float) -> Array:
            return -MU0 * TO_H[key] * Ms * domain.cell_volumes * coefficient.dot_in_cells(m, t)

        if coefficient.varies:
            signals = coefficient.signals(nodal=True)
            part = _Varying(magnet, lambda t: coefficient.nodes(t) * TO_H[key], signals, by_cell)
            part.form = partial(_scaled_form, coefficient, TO_H[key])
            return part
        linear = LinearField(magnet.domain, constant=values * TO_H[key])
        return LinearContribution(magnet.domain, magnet.moments, linear, 0.0, by_cell)

    def in_cells_of(self, domain: Domain) -> Callable[[float], Array]:
        """Return H in any cells, such as those of conductors, as a function of t."""
        key = "B" if self.given_values()["H"] is None else "H"
        coefficient = Coefficient(key, self.given_values()[key], (3,), domain)
        in_cells = lru_cache(1)(lambda t: coefficient.cells(t) * TO_H[key])
        return lambda t: in_cells(t if coefficient.varies else 0.0)


def _scaled_form(coefficient: Coefficient, factor: float) -> forms.Form | None:
    form = coefficient.nodal_form()
    return None if form is None else forms.Constant.of(factor) * form


class DriversField(Term):
    """A field that a driver adds while it runs: one vector, or one for each node.

    The driver assigns `H` as it goes. That is no parameter, so no operator goes stale.
    """

    with_Ms = WithMs.MOMENT
    H: Array = np.zeros(3)

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Return the field at the nodes."""
        shape = magnet.domain.size, 3
        return _Varying(magnet, lambda _: np.broadcast_to(self.H, shape).copy(), [], None)


class Sweep(DriversField):
    """The uniform field of a loop."""

    def __init__(self) -> None:
        super().__init__(name="sweep")

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Return the field at the nodes. A device is sent just its three numbers."""
        part = cast(_Varying, super().bind_to_magnet(magnet))
        part.form = lambda: forms.Signal(lambda _: self.H, 3)
        return part

    def in_cells_of(self, domain: Domain) -> Callable[[float], Array]:
        """Return H in any cells, as a function of t."""
        return lambda _: np.broadcast_to(self.H, (len(domain.cells), 3))


class _Varying(Contribution):
    driven = True

    def __init__(
        self,
        magnet: Magnet,
        H: Callable[[float], Array],
        signals: list[Signal],
        by_cell: Callable[[Array, float], Array] | None,
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._H = H
        self._signals = signals
        self._by_cell = by_cell
        self._Ms = magnet.Ms
        self.form: Callable[[], forms.Form | None] = lambda: None

    def field(self, m: Array, t: float) -> Array:
        return self._H(t)

    def energy(self, m: Array, t: float) -> float:
        return work(self, m, self._H(t))

    def cell_energies(self, m: Array, t: float) -> Array:
        if self._by_cell is None:
            return self._Ms * cell_work(self, m, self._H(t))
        return self._by_cell(m, t)

    def jacobian(self, m: Array, t: float) -> Operator:
        return np.zeros_like

    def linearise(self, m: Array, t: float) -> Linearisation:
        return Linearisation()

    def signals(self) -> list[Signal]:
        return self._signals
