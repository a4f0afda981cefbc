"""The interface laws that users give: Valet and Fert's, and the tunnel barrier."""

from __future__ import annotations

import cmath
from collections.abc import Callable
from numbers import Complex, Real

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.fields.coefficients import CoefficientLike
from femag.fields.field import Field
from femag.fields.live import Live, Reading
from femag.mesh.selection import Region
from femag.model.parameters import Parameter, Setting, Settings
from femag.terms.coupling import check_pair

#: For each parameter: what its values must satisfy, and how to say that.
_RANGES: dict[str, tuple[Callable[[Array], Array], str]] = {
    "r_b": (
        lambda v: (v > 0) & (v < 1e-6),
        "be positive, and in Ω m²: 0.5 fΩ m² is 5e-16. Leave it out for no resistance",
    ),
    "gamma": (lambda v: np.abs(v) < 1, "lie between -1 and 1"),
    "delta": (lambda v: v >= 0, "be at least 0"),
    "RA": (lambda v: (v > 0) & (v < 1e-2), "be positive, and in Ω m²: 10 Ω µm² is 1e-11"),
    "TMR": (lambda v: (v >= 0) & (v <= 30), "lie from 0 to 30. It is a ratio: 150 % is 1.5"),
    "V_half": (lambda v: v > 0, "be positive; leave it out for no dependence on the bias"),
}


def check_range(key: str, values: Array) -> None:
    """Refuse values of an interface's parameter that make no sense."""
    allowed, wanted = _RANGES[key]
    if len(bad := values[~allowed(values)]):
        raise InputError(f"{key} = {bad[0]:.6g} must {wanted}")


def _check_mixing(name: str, value: object) -> None:
    number = complex(value) if isinstance(value, Complex) else cmath.nan
    if not (cmath.isfinite(number) and number.real >= 0):
        raise InputError(
            f"{name} must be a number in 1/(Ω m²), which may be complex, with a real part of at "
            f"least 0, not {checks.show(value)}"
        )
    if 0 < abs(number) < 1e6:
        raise InputError(
            f"{name} = {value} is tiny; it is in 1/(Ω m²), where g↑↓ = 15/nm² is 5.8e14"
        )
    if abs(number) > 2e17:
        raise InputError(
            f"{name} = {value:.3g} looks like g↑↓ in 1/m²; it is in 1/(Ω m²), so multiply by "
            "e²/h = 3.874e-5"
        )


class InterfaceLaw(Settings):
    """What the laws share: two regions, and a name for the table's columns."""

    between = Setting(check_pair)

    def __init__(self, *values: object, name: str | None) -> None:
        super().__init__(*values)
        self.name = name
        for key in self.given_parameters():
            if isinstance(value := getattr(self, key), Real):
                check_range(key, np.array([value]))


class ValetFertInterface(InterfaceLaw):
    """An interface at which the potential and the spin potential jump.

    Coefficients are read in the cells of the first region that conducts.

    - `between`: two regions that touch. One may be a magnetic insulator: a magnet that is not
      among the conductors.
    - `r_b` (Ω m²): the resistance r*; by default none.
    - `gamma` (1): its spin asymmetry.
    - `g_mix` (1/(Ω m²)): the mixing conductance, a number that may be complex. The magnet then
      absorbs the spin across m at the interface. Without it, that spin passes into the magnet,
      whose `lambda_J` or `lambda_phi` must absorb it.
    - `delta` (1): the spin memory loss.
    - `name`: a label, with which tables get its voltage and current.
    """

    r_b = Parameter("Ω m^2", default=None)
    gamma = Parameter("1", default=0)
    g_mix = Setting(_check_mixing, default=None)
    delta = Parameter("1", default=0)

    def __init__(
        self,
        between: tuple[Region, Region],
        r_b: CoefficientLike = None,
        gamma: CoefficientLike = 0,
        g_mix: complex | None = None,
        delta: CoefficientLike = 0,
        *,
        name: str | None = None,
    ) -> None:
        r_b = None if isinstance(r_b, Real) and r_b == 0 else r_b
        super().__init__(between, r_b, gamma, g_mix, delta, name=name)


class TunnelBarrier(InterfaceLaw):
    """A tunnel barrier between two magnetic conductors, with its spin current and its torques.

    Its conductance per area is `G0 (1 + P² cos ϑ)` at the local angle ϑ, with
    `P² = TMR / (TMR + 2)`. Coefficients are read in the first region's cells.

    - `between`: two regions that face each other across an insulator or a gap, or that touch and
      are `separate` in the system.
    - `RA` (Ω m²): the parallel state's resistance times the area.
    - `TMR` (1): `(R_ap - R_p) / R_p` at zero bias.
    - `V_half` (V): the bias at which that has halved, as `TMR / (1 + V² / V_half²)`.
    - `field_like`: `(a1, a2)` of the coupling `a1 V + a2 V²` in J/m², with the sign of `RKKY`'s J.
      V is the local potential of the first region less that of the second.
    - `name`: its label in the table's columns; by default "barrier".
    """

    RA = Parameter("Ω m^2")
    TMR = Parameter("1")
    V_half = Parameter("V", default=None)
    field_like = Setting(lambda name, value: checks.array(name, value, (2,)), default=None)

    def __init__(
        self,
        between: tuple[Region, Region],
        RA: CoefficientLike,
        TMR: CoefficientLike,
        V_half: CoefficientLike = None,
        *,
        field_like: tuple[float, float] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(between, RA, TMR, V_half, field_like, name=name)
        self._read: Callable[[TunnelBarrier], Field | None] = lambda _: None
        self._voltage = Reading("voltage", self, lambda: self._read(self), lambda: 0.0)

    @property
    def voltage(self) -> Live:
        """The first region's potential less the second's in V, as a live field on the magnet.

        Each cell has that of the barrier's nearest point. So an anisotropy can follow it.
        """
        return self._voltage

    def read_by(self, read: Callable[[TunnelBarrier], Field | None]) -> None:
        """Learn how to get the present voltage."""
        self._read = read
