"""Torques from a current with a given polarisation p: Slonczewski's, and the spin-orbit torque."""

import inspect
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import ELEMENTARY_CHARGE, HBAR, MU0
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.fem import vectors
from femag.fem.coefficients import CoefficientLike, Signal
from femag.fem.contribution import Contribution
from femag.mesh.selection import Region, Surface
from femag.system import System
from femag.terms.base import Parameter, Setting, Term, magnetic_faces
from femag.terms.link import Link, region_faces

type Law = Callable[[Array], Array]


class _Polarisation(Parameter):
    """A direction, or the region whose m it is."""

    def _check_value(self, name: str, value: Any) -> None:
        if not isinstance(value, str | Integral):
            super()._check_value(name, value)


def _check_law(name: str, value: Any) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function of m·p, not {checks.show(value)}")


class _Polarised(Term):
    def _efficiencies(self, values: dict[str, Array], cosine: Array) -> tuple[Array, Array]:
        """Return ε and ε′ for the nodal values of the parameters."""
        raise NotImplementedError

    def _bind(self, system: System) -> Contribution:
        return _Torque(self, system)


class Slonczewski(_Polarised):
    """Slonczewski's torque, as the field `(ħ j / (µ0 e Ms d)) (ε m × p + ε′ p)`.

    As in OOMMF and mumax3, `ε = P Λ² / ((Λ² + 1) + (Λ² - 1) m·p)`, d is `thickness`, and a
    positive `j` (A/m²) pulls m towards `p`. `eta` is a law of your own that stands in place of
    ε, so that `P` and `Lambda` are not used: a function of m·p, or of the angle if its parameter
    is named `theta`.

    The torque acts in a `region`, by default the whole magnet, or on a `surface`, where no
    thickness is needed. `p` is a direction, or the region of the layer whose m it follows.
    """

    j = Parameter("A/m^2")
    p = _Polarisation("1", direction=True)
    P = Parameter("1", default=None)
    thickness = Parameter("m", default=None)
    Lambda = Parameter("1")
    eps_prime = Parameter("1")
    eta = Setting(_check_law, default=None)
    region = Setting(default=None)
    surface = Setting(default=None)

    def __init__(
        self,
        j: CoefficientLike,
        p: CoefficientLike | Region,
        P: CoefficientLike = None,
        thickness: CoefficientLike = None,
        Lambda: CoefficientLike = 1,
        eps_prime: CoefficientLike = 0,
        eta: Law | None = None,
        region: Region | None = None,
        surface: Surface | None = None,
        *,
        name: str | None = None,
    ) -> None:
        if P is None and eta is None:
            raise InputError("Slonczewski needs the polarisation P, or a law eta")
        if region is not None:
            checks.one_of("Slonczewski", region=region, surface=surface)
        super().__init__(j, p, P, thickness, Lambda, eps_prime, eta, region, surface, name=name)

    @staticmethod
    def asymmetric(q_plus: float, q_minus: float, A: float, B: float) -> Law:
        """Return the law `q⁺ / (A + B m·p) + q⁻ / (A - B m·p)` of an asymmetric stack."""
        if abs(checks.number("B", B)) >= abs(checks.number("A", A)):
            raise InputError(f"|B| = {abs(B)} must lie below |A| = {abs(A)}, or the law has a pole")
        return lambda cosine: q_plus / (A + B * cosine) + q_minus / (A - B * cosine)

    def _efficiencies(self, values: dict[str, Array], cosine: Array) -> tuple[Array, Array]:
        if self.eta is None:
            square = values["Lambda"] ** 2
            return values["P"] * square / (square + 1 + (square - 1) * cosine), values["eps_prime"]
        by_angle = "theta" in inspect.signature(self.eta).parameters
        law = np.asarray(self.eta(np.arccos(cosine) if by_angle else cosine))
        if law.shape not in ((), cosine.shape) or not np.isfinite(law).all():
            raise InputError(
                f"eta must return a finite number for each m·p, not {checks.show(law)}"
            )
        return law, values["eps_prime"]


class SpinOrbitTorque(_Polarised):
    """The spin-orbit torque, as the field `(ħ j / (2 µ0 e Ms d)) (θ_dl m × p + θ_fl p)`.

    `j` is the current density in the heavy metal in A/m², and d the magnet's `thickness`. A
    positive `j * theta_dl` pulls m towards `p`. It acts in a `region`, or in the whole magnet.
    """

    j = Parameter("A/m^2")
    p = Parameter("1", direction=True)
    theta_dl = Parameter("1")
    thickness = Parameter("m")
    theta_fl = Parameter("1")
    region = Setting(default=None)

    def __init__(
        self,
        j: CoefficientLike,
        p: CoefficientLike,
        theta_dl: CoefficientLike,
        thickness: CoefficientLike,
        theta_fl: CoefficientLike = 0,
        region: Region | None = None,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(j, p, theta_dl, thickness, theta_fl, region, name=name)

    def _efficiencies(self, values: dict[str, Array], cosine: Array) -> tuple[Array, Array]:
        return values["theta_dl"] / 2, values["theta_fl"] / 2


class _Torque(Contribution):
    has_energy = False

    def __init__(self, term: _Polarised, system: System) -> None:
        super().__init__(system._domain, system._moments)
        self._term, domain, given = term, system._domain, term._values
        kind = type(term).__name__
        if given.get("surface") is None:
            cells, faces = domain.region(given["region"]), None
            if not anywhere(domain.comm, cells.any()):
                raise InputError(f"{kind}: region {given['region']!r} is not magnetic")
            if given["thickness"] is None:
                raise InputError(f"{kind} needs the layer's thickness, or a surface to act on")
            depth = term._coefficient("thickness", system)
            cells &= term._coefficient("j", system).support()
            thickness = np.where(cells, depth.cells(), 1)
            if depth.varies or anywhere(domain.comm, (thickness <= 0).any()):
                raise InputError(
                    f"thickness = {checks.show(given['thickness'])} must be a fixed, positive "
                    "length wherever the torque acts"
                )
            weights = domain.lump(cells / thickness)
        else:
            faces = magnetic_faces(system, given["surface"])
            cells, weights = faces.any(axis=1), domain.face_weights(domain.once(faces))
        self._nodes = np.flatnonzero(weights)
        self._strength = (weights / self.moments)[self._nodes] * HBAR / (MU0 * ELEMENTARY_CHARGE)
        self._live = None
        if isinstance(given["p"], str | Integral):
            own = region_faces(domain, given["region"]) if faces is None else faces & domain.outer
            self._live = self._follow(given["p"], own)
        self._coefficients = {
            key: term._coefficient(key, system, cells)
            for key, setting in term._settings().items()
            if isinstance(setting, Parameter) and given[key] is not None and key != "thickness"
            if key != "p" or self._live is None
        }
        self.driven = any(c.varies for c in self._coefficients.values())
        self._values = {key: self._evaluate(key, system.t) for key in self._coefficients}
        if "Lambda" in self._values and anywhere(domain.comm, (self._values["Lambda"] <= 0).any()):
            raise InputError("Lambda must be positive wherever the torque acts; 1 is isotropic")

    def _follow(self, layer: Any, own: Array) -> Callable[[Array], Array]:
        """Return the map from m to that of the facing layer, straight across from each node."""
        domain = self.domain
        other = region_faces(domain, layer)
        link = Link(domain, own & ~other, other)
        if link.area == 0:
            raise InputError(
                f"p = {layer!r} must be a magnetic layer that faces the torque's region or "
                "surface across a spacer"
            )
        areas = link.areas[:, None]
        pick = domain.nearest(link.spread(areas, 0 * areas)[:, 0] > 0, domain.points[self._nodes])

        def polarisation(m: Array) -> Array:
            across = link.values(m)[1] * areas
            return vectors.normalise(pick(link.spread(across, 0 * across)))

        return polarisation

    def _evaluate(self, key: str, t: float) -> Array:
        values = self._coefficients[key].nodes(t)[self._nodes]
        if key != "p":
            return values
        if anywhere(self.domain.comm, not values.any(axis=1).all()):
            raise InputError("p is the zero vector where the torque acts; give a direction there")
        return vectors.normalise(values)

    def field(self, m: Array, t: float) -> Array:
        varying = {key: self._evaluate(key, t) for key, c in self._coefficients.items() if c.varies}
        values, own = self._values | varying, m[self._nodes]
        p = values["p"] if self._live is None else self._live(m)
        with collective(self.domain.comm):
            cosine = np.clip(vectors.dots(own, p), -1, 1)
            damping, fieldlike = self._term._efficiencies(values, cosine)
        size, field = self._strength * values["j"], np.zeros(m.shape)
        field[self._nodes] = (size * damping)[:, None] * vectors.cross(own, p) + (size * fieldlike)[
            :, None
        ] * p
        return field

    def signals(self) -> list[Signal]:
        return [signal for c in self._coefficients.values() for signal in c.signals()]
