"""A current density as a term's parameter: a coefficient, or the current of a transport model."""

from typing import Any, Protocol

from femag.core.types import Array
from femag.fem import advice
from femag.fem.coefficients import Coefficient, Signal
from femag.fem.domain import Domain
from femag.system import System
from femag.terms.base import Parameter, Term


class Current(Protocol):
    """A current density in A/m² on the cells of a domain."""

    conductor: Domain
    #: Whether it changes with m or t.
    varies: bool

    def current_density(self, m: Array, t: float) -> Array:
        """Return it."""

    def signals(self) -> list[Signal]:
        """Return the functions of time that drive it."""


class CurrentParameter(Parameter):
    """A vector coefficient, or a term whose contribution is a `Current`."""

    def __init__(self) -> None:
        super().__init__("A/m^2", (3,))

    def _check_value(self, name: str, value: Any) -> None:
        if not (isinstance(value, Term) and hasattr(type(value), "current_density")):
            super()._check_value(name, value)


def bind_current(name: str, value: Any, system: System) -> Current:
    """Return the current that a `CurrentParameter` stands for."""
    if isinstance(value, Term):
        source: Any = system._contribution(value)
        return source
    return _Given(name, value, system)


class _Given:
    def __init__(self, name: str, value: Any, system: System) -> None:
        whole = Domain.everywhere(system.mesh)
        self._coefficient = Coefficient(name, value, (3,), whole)
        flows = self._coefficient.support()
        if name == "current":
            advice.warn_if_idle("Oersted", self._coefficient)
        flows[system._domain.parent] = True
        self.conductor, self.varies = Domain.of(system.mesh, flows), self._coefficient.varies

    def current_density(self, m: Array, t: float) -> Array:
        return self._coefficient.cells(t)[self.conductor.parent]

    def signals(self) -> list[Signal]:
        return self._coefficient.signals()
