"""Torques from a current with a given polarisation p: Slonczewski's, and the spin-orbit torque."""

import inspect
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from femag.codegen.jit import kernel
from femag.core import checks
from femag.core.constants import ELEMENTARY_CHARGE, HBAR, MU0
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.device import forms
from femag.discretisation.mixture import Mixture
from femag.discretisation.stack import Stack
from femag.discretisation.transfer import nearest
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.fields.quadrature import Integral as NodalIntegral
from femag.fields.quadrature import Quadrature
from femag.linalg import vectors
from femag.linalg.products import Operator
from femag.mesh.selection import Region, Surface
from femag.model import advice
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.sublattices import Names
from femag.model.term import Term

type Law = Callable[[Array], Array]
#: Those of the damping-like and of the field-like torque.
type Factors = tuple[Array | float, Array | float]
#: One of those from Λ and m·p, by arithmetic alone, so that a device can evaluate it too.
type PlainLaw = Callable[[Any, Any], Any]


class _Polarisation(Parameter):
    """A direction, or the region whose m it is."""

    def _check_value(self, name: str, value: CoefficientLike) -> None:
        if not isinstance(value, str | Integral):
            super()._check_value(name, value)


def _check_law(name: str, value: CoefficientLike) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function of m·p, not {checks.show(value)}")


class _SpinTorque(Term):
    """A torque `(ħ j / (µ0 e Ms d)) (ε m × p + ε′ p)`, in a region or on a surface."""

    def _amplitudes(self) -> tuple[str | None, str | None]:
        """Name the parameters that multiply j in the damping-like and the field-like torque."""
        raise NotImplementedError

    def _angular(self, Lambda: Array | None, cosine: Array) -> Factors:
        """Return the factors that make ε and ε′ of those parameters."""
        laws = self._laws()
        assert laws is not None
        return laws[0](Lambda, cosine), laws[1](Lambda, cosine)

    def _laws(self) -> tuple[PlainLaw, PlainLaw] | None:
        """Return the laws of those factors, unless one is the user's."""
        raise NotImplementedError

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Integrate the current over the cells or the faces on which the torque acts."""
        domain, given, kind = magnet.domain, self.given_values(), type(self).__name__
        j = self._coefficient("j", magnet)
        if given.get("surface") is None:
            region, outer = (
                domain.region(given["region"]),
                domain.region(given["region"])[:, None] & domain.faces.outer,
            )
            if not anywhere(domain.comm, region.any()):
                raise InputError(f"{kind}: region {given['region']!r} is not magnetic")
            cells = region & j.support()
            rule = Quadrature.on_cells(domain, cells, 1 / self._thickness(magnet, cells))
        else:
            faces = magnet.faces(given["surface"]) & self.cells_in(magnet)[:, None]
            region = cells = faces.any(axis=1)
            rule, outer = Quadrature.on_faces(domain, faces), faces & domain.faces.outer
        factors = [self._coefficient(key, magnet) if key else None for key in self._amplitudes()]
        drive = _Drive(rule, j, factors, magnet.t)
        # A function of x may single out the surface, and miss the cells' centres.
        on_surface = given.get("surface") is not None and not j.varies
        if not (on_surface and anywhere(domain.comm, drive(0.0).any())):
            self._warn_if_idle(j, factors, region)
        layer = cast(Region, given["p"]) if isinstance(given["p"], str | Integral) else None
        keys = ["p"] * (layer is None) + ["Lambda"] * ("Lambda" in given)
        coefficients = {key: self._coefficient(key, magnet, cells) for key in keys}
        follow = None if layer is None else _facing_layer(magnet, layer, outer, drive.nodes)
        return _Torque(magnet, drive, coefficients, follow, self._angular, self._laws())

    def _thickness(self, magnet: Magnet, cells: Array) -> Array:
        if (given := self.given_values()["thickness"]) is None:
            raise InputError(
                f"{type(self).__name__} needs the layer's thickness, or a surface to act on"
            )
        coefficient = self._coefficient("thickness", magnet)
        thickness = np.where(cells, coefficient.cells(), 1)
        if coefficient.varies or anywhere(magnet.comm, (thickness <= 0).any()):
            raise InputError(
                f"thickness = {checks.show(given)} must be a fixed, positive length wherever the "
                "torque acts"
            )
        return thickness

    def _warn_if_idle(
        self, j: Coefficient, factors: list[Coefficient | None], cells: Array
    ) -> bool:
        products = [[j], *([j, factor] for factor in factors if factor)]
        return any(advice.warn_if_idle(type(self).__name__, *p, cells=cells) for p in products)


class Slonczewski(_SpinTorque):
    """Slonczewski's torque, as the field `(ħ j / (µ0 e Ms d)) (ε m × p + ε′ p)`.

    As in OOMMF and mumax3, `ε = P Λ² / ((Λ² + 1) + (Λ² - 1) m·p)`.

    - `j` (A/m²): the current density. A positive one pulls m towards p.
    - `p` (1): the polarisation's direction, or the region of the layer whose m it follows.
    - `P` (1): the degree of polarisation.
    - `thickness` (m): the d of the layer on which it acts.
    - `Lambda` (1): the asymmetry Λ; with 1, ε does not depend on the angle.
    - `eps_prime` (1): the field-like ε′.
    - `eta`: a law of your own for ε, in place of `P` and `Lambda`: a function of m·p, or of the
      angle if its parameter is named `theta`.
    - `region`: where it acts; by default the whole magnet.
    - `surface`: a surface on which it acts instead, with no thickness.
    - `eta_prime`: such a law for ε′, in place of `eps_prime`.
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
    eta_prime = Setting(_check_law, default=None)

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
        eta_prime: Law | None = None,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        if P is None and eta is None:
            raise InputError("Slonczewski needs the polarisation P, or a law eta")
        if region is not None:
            checks.one_of("Slonczewski", region=region, surface=surface)
        if eta_prime is not None and not (isinstance(eps_prime, Real) and eps_prime == 0):
            raise InputError("Slonczewski takes the constant eps_prime or the law eta_prime")
        further = eta, region, surface, eta_prime
        super().__init__(j, p, P, thickness, Lambda, eps_prime, *further, name=name, on=on)

    @staticmethod
    def symmetric(P: float, Lambda: float) -> Law:
        """Return the law `P Λ² / ((Λ² + 1) + (Λ² - 1) m·p)` of a symmetric stack.

        - `P`, `Lambda` (1): its polarisation and its asymmetry.
        """
        return partial(_symmetric, checks.number("P", P), checks.positive("Lambda", Lambda))

    @staticmethod
    def asymmetric(q_plus: float, q_minus: float, A: float, B: float) -> Law:
        """Return the law `q⁺ / (A + B m·p) + q⁻ / (A - B m·p)` of an asymmetric stack.

        - `q_plus`, `q_minus`, `A`, `B` (1): its constants, with |B| < |A|.
        """
        if abs(checks.number("B", B)) >= abs(checks.number("A", A)):
            raise InputError(f"|B| = {abs(B)} must lie below |A| = {abs(A)}, or the law has a pole")
        return lambda cosine: q_plus / (A + B * cosine) + q_minus / (A - B * cosine)

    def _amplitudes(self) -> tuple[str | None, str | None]:
        return "P" if self.eta is None else None, "eps_prime" if self.eta_prime is None else None

    def _angular(self, Lambda: Array | None, cosine: Array) -> Factors:
        damping = (
            _of_a_stack(Lambda, cosine) if self.eta is None else _by_law("eta", self.eta, cosine)
        )
        field_like = 1.0 if self.eta_prime is None else _by_law("eta_prime", self.eta_prime, cosine)
        return damping, field_like

    def _laws(self) -> tuple[PlainLaw, PlainLaw] | None:
        return (_of_a_stack, _one) if self.eta is None and self.eta_prime is None else None


def _of_a_stack(Lambda: Any, cosine: Any) -> Array:
    return _symmetric(1.0, Lambda, cosine)


def _one(Lambda: Any, cosine: Any) -> float:
    return 1.0


def _half(Lambda: Any, cosine: Any) -> float:
    return 0.5


def _symmetric(P: float, Lambda: Array | float, cosine: Array) -> Array:
    return P * Lambda**2 / (Lambda**2 + 1 + (Lambda**2 - 1) * cosine)


def _by_law(name: str, law: Law, cosine: Array) -> Array:
    """Return the values of a user's law, which takes m·p or the angle."""
    argument = np.arccos(cosine) if "theta" in inspect.signature(law).parameters else cosine
    try:
        values = np.asarray(law(argument))
    except (TypeError, ValueError):  # It is written for one number at a time.
        values = np.array([law(value) for value in argument.tolist()])
    if values.shape not in ((), cosine.shape) or not np.isfinite(values).all():
        raise InputError(
            f"{name} must return a finite number for each m·p, not {checks.show(values)}"
        )
    return values


class SpinOrbitTorque(_SpinTorque):
    """The spin-orbit torque, as the field `(ħ j / (2 µ0 e Ms d)) (θ_dl m × p + θ_fl p)`.

    Every parameter is read in the magnet: the heavy metal need not be meshed.

    - `j` (A/m²): the current density in the heavy metal.
    - `p` (1): the spin polarisation. A positive `j * theta_dl` pulls m towards it.
    - `theta_dl`, `theta_fl` (1): the damping-like and the field-like efficiency.
    - `thickness` (m): the magnet's d.
    - `region`: where it acts; by default the whole magnet.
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
        on: Names = None,
    ) -> None:
        super().__init__(j, p, theta_dl, thickness, theta_fl, region, name=name, on=on)

    def _amplitudes(self) -> tuple[str | None, str | None]:
        return "theta_dl", "theta_fl"

    def _laws(self) -> tuple[PlainLaw, PlainLaw]:
        return _half, _half

    def _warn_if_idle(
        self, j: Coefficient, factors: list[Coefficient | None], cells: Array
    ) -> bool:
        if super()._warn_if_idle(j, factors, cells):
            return True
        for piece in j.pieces:
            unread = not anywhere(j.domain.comm, len(piece.cells) > 0)
            if unread and (not isinstance(piece.value, np.ndarray) or piece.value.any()):
                warn(
                    "SpinOrbitTorque reads j in the magnet, so its value for a region with Ms = 0 "
                    "is not used. Give the heavy metal's current density for the magnet's region"
                )
                return True
        return False


class _Drive:
    """The integrals of j times the two amplitudes over each node's share of the torque."""

    def __init__(
        self, rule: Quadrature, j: Coefficient, factors: list[Coefficient | None], t: float
    ) -> None:
        self._rule, self._j, self._factors = rule, j, factors
        self.coefficients = [j, *filter(None, factors)]
        #: The nodes on which the torque acts.
        self.nodes = np.flatnonzero(rule.integrate(rule.values(None, 0)[:, None]))
        self._steady = not any(factor.varies for factor in filter(None, factors))
        self._integral = self._with_factors_at(t)

    def _with_factors_at(self, t: float) -> NodalIntegral:
        values = np.column_stack([self._rule.values(factor, t) for factor in self._factors])
        return self._rule.in_time(self._j, values)

    def form(self, k: int) -> forms.Form | None:
        """Return one of them at all nodes, if only j changes, and alike in each of its regions."""
        if not self._steady or self._j.waveforms() is None:
            return None
        integral = self._integral
        parts = [(pattern[:, k], forms.Signal(value, 1)) for value, pattern in integral.waveforms]
        return forms.waveforms(integral.steady[:, k], parts)

    def __call__(self, t: float) -> Array:
        return (self._integral if self._steady else self._with_factors_at(t))(t)[self.nodes]


def _facing_layer(magnet: Magnet, layer: Region, own: Array, nodes: Array) -> Operator:
    """Return the map from m to that of another layer, straight across from some nodes.

    Of a layer with several sublattices, it takes the direction of the net moment.
    """
    domain = magnet.domain
    positions = domain.positions[nodes]
    net: Operator = np.asarray
    if isinstance(domain, Stack):
        mixture = Mixture(domain, magnet.Ms)
        own = mixture.body.take_cells(domain.footprint, domain.summed(own)) > 0
        domain = mixture.body
        net = mixture.mean
    other = domain.region(layer)[:, None] & domain.faces.outer
    overlap = domain.overlap(own & ~other, other)
    if overlap.area == 0:
        raise InputError(
            f"p = {layer!r} must be a magnetic layer that faces the torque's region or "
            "surface across a spacer"
        )
    areas = overlap.areas[:, None]
    pick = nearest(domain, overlap.spread(areas, 0 * areas)[:, 0] > 0, positions)

    none = np.zeros((len(areas), 4))

    def polarisation(m: Array) -> Array:
        p = overlap.values(net(m))[1]
        if magnet.has_free_length:  # A layer that has lost its order polarises nothing.
            sums = pick(overlap.spread(np.column_stack([p, np.ones(len(p))]) * areas, none))
            return magnet.for_torques(np.ascontiguousarray(sums[:, :3] / sums[:, 3:]))[0]
        if net is not np.asarray and anywhere(domain.comm, (vectors.dots(p, p) < 1e-6).any()):
            raise InputError(f"the layer p = {layer!r} has no net moment; give p as a direction")
        across = p * areas
        return vectors.normalise(pick(overlap.spread(across, 0 * across)))

    return polarisation


class _Torque(Contribution):
    has_energy = False

    def __init__(
        self,
        magnet: Magnet,
        drive: _Drive,
        coefficients: dict[str, Coefficient],
        follow: Operator | None,
        angular: Callable[[Array | None, Array], Factors],
        laws: tuple[PlainLaw, PlainLaw] | None,
    ) -> None:
        """`coefficients` holds Λ, and p unless that follows another layer's m."""
        super().__init__(magnet.domain, magnet.moments)
        self._drive, self._nodes, self._follow, self._angular = drive, drive.nodes, follow, angular
        self._laws = laws
        self._magnet = magnet
        self._strength = HBAR / (MU0 * ELEMENTARY_CHARGE * self.moments[self._nodes, None])
        self._coefficients, self._inputs = (
            coefficients,
            [*drive.coefficients, *coefficients.values()],
        )
        self.driven = any(coefficient.varies for coefficient in self._inputs)
        self._size: Array | None = None
        self._values = {key: self._evaluate(key, magnet.t) for key in coefficients}
        if "Lambda" in self._values and anywhere(magnet.comm, (self._values["Lambda"] <= 0).any()):
            raise InputError("Lambda must be positive wherever the torque acts; 1 is isotropic")

    def _evaluate(self, key: str, t: float) -> Array:
        values = self._coefficients[key].nodes(t)[self._nodes]
        if key != "p":
            return values
        if anywhere(self.domain.comm, not values.any(axis=1).all()):
            raise InputError("p is the zero vector where the torque acts; give a direction there")
        return vectors.normalise(values)

    def field(self, m: Array, t: float) -> Array:
        varying = {key: self._evaluate(key, t) for key, c in self._coefficients.items() if c.varies}
        values = self._values | varying
        p = values["p"] if self._follow is None else self._follow(m)
        m, factor = self._magnet.for_torques(m)
        with collective(self.domain.comm):
            damping, fieldlike = self._angular(values.get("Lambda"), _cosines(m, self._nodes, p))
        if self.driven or self._size is None:
            self._size = self._strength * self._drive(t)
        field = _field(m, self._nodes, p, self._size[:, 0] * damping, self._size[:, 1] * fieldlike)
        return field * factor if self._magnet.has_free_length else field

    def form(self) -> forms.Form | None:
        drives = self._drive.form(0), self._drive.form(1)
        varies = any(coefficient.varies for coefficient in self._coefficients.values())
        if self._follow or varies or self._laws is None or drives[0] is None or drives[1] is None:
            return None

        def everywhere(values: Array, elsewhere: float) -> forms.Form:
            whole = np.full((self.domain.size, *values.shape[1:]), elsewhere)
            whole[self._nodes] = values
            return forms.Constant.of(whole)

        p = everywhere(self._values["p"], 0.0)
        Lambda = everywhere(self._values.get("Lambda", np.ones(len(self._nodes))), 1.0)
        given = Lambda, forms.Dot(forms.IDENTITY, p)
        damping = drives[0] * forms.Law(given, self._laws[0]) * forms.Cross(forms.IDENTITY, p)
        field_like = drives[1] * forms.Law(given, self._laws[1]) * p
        return everywhere(self._strength, 0.0) * (damping + field_like)

    def signals(self) -> list[Signal]:
        return [signal for coefficient in self._inputs for signal in coefficient.signals()]


@kernel
def _cosines(m: Array, nodes: Array, p: Array) -> Array:
    out = np.empty(len(nodes))
    for k, i in enumerate(nodes):
        out[k] = min(max(m[i, 0] * p[k, 0] + m[i, 1] * p[k, 1] + m[i, 2] * p[k, 2], -1.0), 1.0)
    return out


@kernel
def _field(m: Array, nodes: Array, p: Array, damping_like: Array, field_like: Array) -> Array:
    out = np.zeros(m.shape)
    for k, i in enumerate(nodes):
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            across = m[i, b] * p[k, c] - m[i, c] * p[k, b]
            out[i, a] = damping_like[k] * across + field_like[k] * p[k, a]
    return out
