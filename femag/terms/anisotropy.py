"""Crystalline and surface anisotropies."""

from typing import Any

from ufl import dot

from femag.core.types import Array
from femag.fem.coefficients import CoefficientLike
from femag.system import System
from femag.terms.base import Parameter
from femag.terms.energy import EnergyTerm
from femag.terms.resolution import advise_exchange_length


class UniaxialAnisotropy(EnergyTerm):
    """Uniaxial anisotropy, `-Ku1 (m·axis)² - Ku2 (m·axis)⁴`, with constants in J/m³."""

    Ku1 = Parameter("J/m^3")
    axis = Parameter("1", direction=True)
    Ku2 = Parameter("J/m^3", default=0)

    def __init__(
        self,
        Ku1: CoefficientLike,
        axis: CoefficientLike,
        Ku2: CoefficientLike = 0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(Ku1, axis, Ku2, name=name)

    def density(self, m: Any, Ku1: Any, axis: Any, Ku2: Any) -> Any:
        """Return the energy density."""
        return -Ku1 * dot(m, axis) ** 2 - Ku2 * dot(m, axis) ** 4

    def _advise(self, system: System, cells: dict[str, Array]) -> None:
        advise_exchange_length(system, K=cells["Ku1"])
