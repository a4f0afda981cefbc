"""The strain of Rayleigh's surface wave on an isotropic solid."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.types import Array
from femag.elasticity.elasticity import require_stable


class RayleighWave:
    """A surface acoustic wave on an isotropic solid that lies below a plane of constant z.

    Its methods are strains for `Magnetoelastic`. Above the plane they are those of the surface,
    as in a thin film. It has the `speed` in m/s, the `wavelength` in m and the wave vector `k`.

    - `frequency` (Hz): that of the wave.
    - `amplitude` (1): that of the strain along its direction, at the surface.
    - `C11`, `C44` (Pa): the solid's moduli.
    - `rho` (kg/m³): its density.
    - `direction`: that in which the wave travels, normal to z.
    - `surface` (m): the plane's z.
    """

    def __init__(
        self,
        frequency: float,
        amplitude: float,
        C11: float,
        C44: float,
        rho: float,
        direction: Sequence[float] = (1, 0, 0),
        surface: float = 0.0,
    ) -> None:
        self.frequency = checks.positive("frequency", frequency)
        if frequency < 1e4:
            warn(f"frequency = {frequency:g} is in Hz, and looks like GHz or MHz")
        self._amplitude = checks.number("amplitude", amplitude)
        C11, C44 = checks.number("C11", C11), checks.number("C44", C44)
        require_stable(*np.array([[C11], [C11 - 2 * C44], [C44]]))
        if checks.positive("rho", rho) < 30:
            raise InputError(f"rho = {rho:.4g} looks like g/cm³; it is in kg/m³")
        self._along = checks.direction("direction", direction)
        if abs(self._along[2]) > 1e-9:
            raise InputError(f"direction = {checks.show(direction)} must be normal to z")
        self._surface = checks.number("surface", surface)

        def decays(square: float) -> Array:
            """Return those of the longitudinal and the shear part over k, for (speed / c_t)²."""
            return np.sqrt(1 - square * np.array([C44 / C11, 1]))

        square = brentq(lambda x: (2 - x) ** 2 - 4 * decays(x).prod(), 0.1, 1)
        self._decays = decays(square)
        self.speed = float(np.sqrt(square * C44 / rho))
        self.wavelength = self.speed / self.frequency
        self.k = 2 * np.pi / self.wavelength * self._along

    def profile(self, x: Array) -> Array:
        """Return the complex strain without the factor exp(-i k·x), for a drive with `k=`.

        - `x` (m): points of the shape (3, n).
        """
        q, s = self._decays
        height = np.minimum(x[2] - self._surface, 0) * 2 * np.pi / self.wavelength
        first, second = np.exp(q * height), np.exp(s * height)
        share = 2 * q * s / (1 + s**2)
        normal = np.eye(3)[2]
        shear = np.outer(self._along, normal)
        parts = [
            (np.outer(self._along, self._along), first - share * second),
            (np.outer(normal, normal), share * second - q**2 * first),
            (shear + shear.T, 1j * q * (first - second)),
        ]
        strain = sum(np.multiply.outer(tensor, values) for tensor, values in parts)
        return np.asarray(self._amplitude / (1 - share) * strain)

    def phasor(self, x: Array) -> Array:
        """Return the complex strain, whose real part times exp(iωt) is the strain.

        - `x` (m): points of the shape (3, n).
        """
        return np.asarray(self.profile(x) * np.exp(-1j * np.tensordot(self.k, x, 1)))

    def strain(self, x: Array, t: float) -> Array:
        """Return the strain.

        - `x` (m): points of the shape (3, n).
        - `t` (s): the time.
        """
        return np.asarray((self.phasor(x) * np.exp(2j * np.pi * self.frequency * t)).real)
