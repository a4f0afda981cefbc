"""The usual laws of Ms, A, K and D against the temperature."""

from collections.abc import Callable, Mapping

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.foreign_names import explains_keywords
from femag.core.types import Array
from femag.fields.coefficients import CoefficientLike
from femag.fields.mapped import mapped
from femag.terms import curie

type AtZero = float | Mapping[object, float]

_LAWS = ("mean-field", "bloch", "kuzmin", "power")


class TemperatureLaw:
    """A material's parameters at a temperature, from those at 0 K.

    Each method returns a coefficient of the same kind as `T`, so it follows a function of x and t,
    or a live temperature. All are powers of the order me = Ms(T) / Ms(0), which is zero from Tc on.

    - `T` (K): the temperature, as any coefficient.
    - `Tc` (K): the Curie point.
    - `law`: that of me, with t = T / Tc. It is "mean-field" for me = L(3 me / t), with Langevin's
      function, as in `LandauLifshitzBloch`; "bloch" for 1 - t^1.5; "kuzmin" for
      (1 - s t^1.5 - (1 - s) t^2.5)^(1/3); or "power" for (1 - t)^beta.
    - `s` (1): Kuz'min's shape parameter: about 0.35 for iron, 0.11 for cobalt and 0.15 for nickel.
    - `beta` (1): the exponent of "power".
    """

    @explains_keywords
    def __init__(
        self,
        T: CoefficientLike,
        Tc: float,
        law: str = "mean-field",
        *,
        s: float = 0.35,
        beta: float = 1 / 3,
    ) -> None:
        self._T = T
        self._Tc = checks.positive("Tc", Tc)
        if not 0 <= checks.number("s", s) <= 2.5:
            raise InputError(f"s must lie from 0 to 2.5, not at {s}")
        beta = checks.positive("beta", beta)
        laws: list[Callable[[Array], Array]] = [
            curie.order,
            lambda t: 1 - t**1.5,
            lambda t: np.cbrt(np.maximum(1 - s * t**1.5 - (1 - s) * t**2.5, 0)),
            lambda t: (1 - t) ** beta,
        ]
        self._law = laws[_LAWS.index(checks.choice("law", law, _LAWS))]
        self.scaled(1.0, 1.0)  # That checks T.

    def _order(self, T: Array) -> Array:
        if np.min(T, initial=0) < 0:
            raise InputError(f"T is negative ({np.min(T):.6g}); it is in kelvin")
        return np.where(self._Tc > T, self._law(np.minimum(T / self._Tc, 1)), 0)

    def scaled(self, value: AtZero, power: float, unit: str = "1") -> CoefficientLike:
        """Return any parameter that goes with a power of me.

        - `value`: that at 0 K, as a number or a dict of numbers by region.
        - `power` (1): the exponent.
        - `unit`: that of the value, which a `Field` keeps.
        """
        if isinstance(value, Mapping):
            return {key: self.scaled(item, power, unit) for key, item in value.items()}
        size = checks.number("the value at 0 K", value)
        power = checks.positive("power", power)
        return mapped(lambda T: np.asarray(size * self._order(T) ** power), "T", self._T, (), unit)

    def Ms(self, value: AtZero) -> CoefficientLike:
        """Return the saturation magnetisation, which goes with me.

        - `value` (A/m): that at 0 K.
        """
        return self.scaled(value, 1, "A/m")

    def A(self, value: AtZero, power: float = 2) -> CoefficientLike:
        """Return the exchange stiffness.

        - `value` (J/m): that at 0 K.
        - `power` (1): that of me. The default is the mean field's, and spin waves give about 1.7.
        """
        return self.scaled(value, power, "J/m")

    def D(self, value: AtZero, power: float = 2) -> CoefficientLike:
        """Return the constant of the DMI.

        - `value` (J/m²): that at 0 K.
        - `power` (1): that of me.
        """
        return self.scaled(value, power, "J/m^2")

    def K(self, value: AtZero, power: float = 3) -> CoefficientLike:
        """Return an anisotropy constant.

        - `value` (J/m³): that at 0 K.
        - `power` (1): that of me. Callen and Callen's law gives 3 for a uniaxial one, and 10 for a
          cubic one. FePt has about 2.1.
        """
        return self.scaled(value, power, "J/m^3")
