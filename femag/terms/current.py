"""A current density as a term's parameter: a coefficient, or the current of a transport model."""

from collections.abc import Callable
from typing import Protocol, cast, runtime_checkable

import numpy as np

from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.model import advice
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter
from femag.model.term import Term


class Current(Protocol):
    """A current density in A/m² on the cells of a domain."""

    conductor: Domain
    #: Whether it changes with m or t.
    varies: bool
    #: Whether it is a function of m and t alone.
    repeatable: bool

    def current_density(self, m: Array, t: float) -> Array:
        """Return it."""

    def signals(self) -> list[Signal]:
        """Return the functions of time that drive it."""


@runtime_checkable
class ExertsTorque(Protocol):
    """A current whose own model turns a texture."""

    @property
    def efficiency_on_textures(self) -> Array:
        """The P / (1 - iξ) of the Zhang-Li torque to which that tends, in the magnet's cells."""


class CurrentParameter(Parameter):
    """A vector coefficient, or a term whose contribution is a `Current`."""

    def __init__(self) -> None:
        super().__init__("A/m^2", (3,))

    def _check_value(self, name: str, value: CoefficientLike) -> None:
        if not (isinstance(value, Term) and hasattr(type(value), "current_density")):
            super()._check_value(name, value)


def bind_current(name: str, value: CoefficientLike, magnet: Magnet) -> Current:
    """Return the current that a `CurrentParameter` stands for."""
    if isinstance(value, Term):
        return cast(Current, magnet.contribution(value))
    return GivenCurrent(name, value, magnet)


class GivenCurrent:
    """A `Current` that is a coefficient."""

    repeatable = True

    def __init__(self, name: str, value: CoefficientLike, magnet: Magnet) -> None:
        whole = Domain.everywhere(magnet.mesh)
        self._coefficient = Coefficient(name, value, (3,), whole)
        flows = self._coefficient.support()
        if name == "current":
            advice.warn_if_idle("Oersted", self._coefficient)
        flows[magnet.domain.parent] = True
        self.conductor, self.varies = Domain.of(magnet.mesh, flows), self._coefficient.varies

    def current_density(self, m: Array, t: float) -> Array:
        """Return it."""
        return self._coefficient.cells(t)[self.conductor.parent]

    def waveforms(self) -> tuple[Array, list[tuple[Array, Callable[[float], Array]]]] | None:
        """Return its steady part, and the masks of the cells that have a function of t alone."""
        waveforms = self._coefficient.waveforms()
        if waveforms is None:
            return None
        steady = self._coefficient.cells()
        parts = []
        for piece, function in waveforms:
            mask = np.zeros(len(steady), bool)
            mask[piece.cells] = True
            steady[mask] = 0
            parts.append((mask[self.conductor.parent], function))
        return steady[self.conductor.parent], parts

    def signals(self) -> list[Signal]:
        """Return the functions of time that drive it."""
        return self._coefficient.signals()
