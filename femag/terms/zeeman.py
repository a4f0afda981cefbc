"""The applied field."""

from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import warn
from femag.core.parallel import largest
from femag.core.types import Array
from femag.fem import advice, vectors
from femag.fem.coefficients import Coefficient, CoefficientLike, Signal
from femag.fem.contribution import Contribution, LinearContribution
from femag.fem.linear import LinearField
from femag.system import System
from femag.terms.base import Alternative, Term

#: The factor from each way to give a field to A/m.
TO_H = {"H": 1.0, "B": 1 / MU0}


def advise_units(key: str, size: float) -> None:
    """Warn if the largest value of an applied `H` or `B` looks like the other one's."""
    if key == "H" and 0 < size <= 10:
        warn(f"H = {size:.3g} A/m is tiny and looks like tesla; for tesla, pass B= in place of H=")
    if key == "B" and size > 100:
        warn(f"B = {size:.3g} T is huge and looks like A/m; for A/m, pass H= in place of B=")


class _Applied(Alternative):
    """H or B. Reading the one that was not given converts a constant."""

    def __get__(self, term: Any, owner: type | None = None) -> Any:
        if term is None or term._values[self.name] is not None:
            return super().__get__(term, owner)
        other = "B" if self.name == "H" else "H"
        if isinstance(value := term._values[other], tuple | np.ndarray):
            return tuple(float(part) * TO_H[other] / TO_H[self.name] for part in value)
        return None


class Zeeman(Term):
    """An applied field, `-µ0 Ms m·H`: either `H` in A/m or `B` (µ0 H) in tesla."""

    H = _Applied("A/m", (3,), others=("H", "B"))
    B = _Applied("T", (3,), others=("H", "B"))

    def __init__(
        self, H: CoefficientLike = None, B: CoefficientLike = None, *, name: str | None = None
    ) -> None:
        checks.one_of("Zeeman", H=H, B=B)
        super().__init__(H, B, name=name)

    def _bind(self, system: System) -> Contribution:
        key = "B" if self._values["H"] is None else "H"
        coefficient = self._coefficient(key, system)
        values = coefficient.nodes(system.t)
        advice.warn_if_idle("Zeeman", coefficient, nodal=True)
        if key == "B" or not coefficient.varies:  # A pulse's tail may well be tiny.
            advise_units(key, largest(system.mesh.comm, vectors.longest(values)))
        if coefficient.varies:
            return _Varying(system, coefficient, TO_H[key])
        linear = LinearField(system._domain, constant=values * TO_H[key])
        return LinearContribution(linear, system._moments)


class _Varying(Contribution):
    driven = True

    def __init__(self, system: System, coefficient: Coefficient, factor: float) -> None:
        super().__init__(system._domain, system._moments)
        self._coefficient, self._factor = coefficient, factor

    def field(self, m: Array, t: float) -> Array:
        return self._coefficient.nodes(t) * self._factor

    def energy(self, m: Array, t: float) -> float:
        return self.work(m, self.field(m, t))

    def response(self, m: Array, t: float) -> Any:
        return np.zeros_like

    def signals(self) -> list[Signal]:
        return self._coefficient.signals()
