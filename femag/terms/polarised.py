"""Torques from a current with a given polarisation p: Slonczewski's, and the spin-orbit torque."""

import inspect
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import ELEMENTARY_CHARGE, HBAR, MU0
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.fem import advice, vectors
from femag.fem.coefficients import Coefficient, CoefficientLike, Signal
from femag.fem.contribution import Contribution
from femag.fem.quadrature import Quadrature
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
    def _amplitudes(self) -> tuple[str | None, str]:
        """Name the parameters that multiply j in the damping-like and the field-like torque."""
        raise NotImplementedError

    def _angular(self, Lambda: Array | None, cosine: Array) -> tuple[Array | float, float]:
        """Return the factors that make ε and ε′ of those parameters."""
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
    eps_prime = Parameter("1", default=0)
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

    def _amplitudes(self) -> tuple[str | None, str]:
        return "P" if self.eta is None else None, "eps_prime"

    def _angular(self, Lambda: Array | None, cosine: Array) -> tuple[Array | float, float]:
        if self.eta is None and Lambda is not None:
            return Lambda**2 / (Lambda**2 + 1 + (Lambda**2 - 1) * cosine), 1.0
        by_angle = "theta" in inspect.signature(self.eta).parameters
        argument = np.arccos(cosine) if by_angle else cosine
        try:
            law = np.asarray(self.eta(argument))
        except (TypeError, ValueError):  # It is written for one number at a time.
            law = np.array([self.eta(value) for value in argument.tolist()])
        if law.shape not in ((), cosine.shape) or not np.isfinite(law).all():
            raise InputError(
                f"eta must return a finite number for each m·p, not {checks.show(law)}"
            )
        return law, 1.0


class SpinOrbitTorque(_Polarised):
    """The spin-orbit torque, as the field `(ħ j / (2 µ0 e Ms d)) (θ_dl m × p + θ_fl p)`.

    `j` is the current density in the heavy metal in A/m², and d the magnet's `thickness`. A
    positive `j * theta_dl` pulls m towards `p`. It acts in a `region`, or in the whole magnet.
    Every parameter is read in the magnet: the heavy metal need not be meshed.
    """

    j = Parameter("A/m^2")
    p = Parameter("1", direction=True)
    theta_dl = Parameter("1")
    thickness = Parameter("m")
    theta_fl = Parameter("1", default=0)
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

    def _amplitudes(self) -> tuple[str | None, str]:
        return "theta_dl", "theta_fl"

    def _angular(self, Lambda: Array | None, cosine: Array) -> tuple[Array | float, float]:
        return 0.5, 0.5


class _Torque(Contribution):
    has_energy = False

    def __init__(self, term: _Polarised, system: System) -> None:
        super().__init__(system._domain, system._moments)
        self._term, domain, given = term, system._domain, term._values
        kind = type(term).__name__
        self._j = j = term._coefficient("j", system)
        if given.get("surface") is None:
            region, faces = domain.region(given["region"]), None
            if not anywhere(domain.comm, region.any()):
                raise InputError(f"{kind}: region {given['region']!r} is not magnetic")
            if given["thickness"] is None:
                raise InputError(f"{kind} needs the layer's thickness, or a surface to act on")
            depth, cells = term._coefficient("thickness", system), region & j.support()
            thickness = np.where(cells, depth.cells(), 1)
            if depth.varies or anywhere(domain.comm, (thickness <= 0).any()):
                raise InputError(
                    f"thickness = {checks.show(given['thickness'])} must be a fixed, positive "
                    "length wherever the torque acts"
                )
            self._rule = Quadrature.on_cells(domain, cells, 1 / thickness)
        else:
            faces = magnetic_faces(system, given["surface"])
            region = cells = faces.any(axis=1)
            self._rule = Quadrature.on_faces(domain, faces)
        self._factors = [term._coefficient(k, system) if k else None for k in term._amplitudes()]
        self._nodes = np.flatnonzero(self._rule.integrate(self._rule.values(None, 0)[:, None]))
        self._strength = HBAR / (MU0 * ELEMENTARY_CHARGE * self.moments[self._nodes, None])
        self._drive = self._rule.in_time(j, self._factor_values(system.t))
        self._advise(kind, region, faces is not None)
        self._live = None
        if isinstance(given["p"], str | Integral):
            own = region_faces(domain, given["region"]) if faces is None else faces & domain.outer
            self._live = self._follow(given["p"], own)
        self._coefficients: dict[str, Coefficient] = {
            key: term._coefficient(key, system, cells)
            for key in ("p", "Lambda")
            if key in given and (key != "p" or self._live is None)
        }
        self._sources = [j, *filter(None, self._factors), *self._coefficients.values()]
        self.driven = any(c.varies for c in self._sources)
        self._values = {key: self._evaluate(key, system.t) for key in self._coefficients}
        if "Lambda" in self._values and anywhere(domain.comm, (self._values["Lambda"] <= 0).any()):
            raise InputError("Lambda must be positive wherever the torque acts; 1 is isotropic")

    def _factor_values(self, t: float) -> Array:
        return np.column_stack([self._rule.values(factor, t) for factor in self._factors])

    def _advise(self, kind: str, cells: Array, on_faces: bool) -> None:
        j, comm = self._j, self.domain.comm
        if on_faces and not j.varies and anywhere(comm, self._drive(0.0).any()):
            return  # A function of x may single out the surface, and miss the cells' centres.
        for factors in ([j], *([j, factor] for factor in self._factors if factor)):
            if advice.warn_if_idle(kind, *factors, cells=cells):
                return
        for piece in j.pieces if kind == "SpinOrbitTorque" else ():
            unread = not anywhere(comm, piece.cells.any())
            if unread and (not isinstance(piece.value, np.ndarray) or piece.value.any()):
                warn(
                    "SpinOrbitTorque reads j in the magnet, so its value for a region with Ms = 0 "
                    "is not used. Give the heavy metal's current density for the magnet's region"
                )
                return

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
            damping, fieldlike = self._term._angular(values.get("Lambda"), cosine)
        drive = self._drive
        if any(factor is not None and factor.varies for factor in self._factors):
            drive = self._rule.in_time(self._j, self._factor_values(t))
        size, field = self._strength * drive(t)[self._nodes], np.zeros(m.shape)
        damping_like = (size[:, 0] * damping)[:, None] * vectors.cross(own, p)
        field[self._nodes] = damping_like + size[:, 1:] * fieldlike * p
        return field

    def signals(self) -> list[Signal]:
        return [signal for c in self._sources for signal in c.signals()]
