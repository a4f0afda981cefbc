"""The coupling of m to a strain: a given one, or that of an elastic body."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from ufl import dot, tr
from ufl.core.expr import Expr

from femag.core import checks
from femag.core.attached import Attached
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.elasticity import tensors
from femag.elasticity.coupling import Coupling
from femag.elasticity.elasticity import Elasticity, require_stable
from femag.elasticity.striction import Striction
from femag.fields.coefficients import CoefficientLike
from femag.fields.mapped import combined, real_and_imaginary
from femag.model import advice
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter
from femag.model.sublattices import Names
from femag.model.term import Term
from femag.terms.anisotropy import Axes, crystal_axes, require_orthogonal
from femag.terms.local import EnergyTerm

#: No crystal bears a strain of this size, and none has such a magnetostriction.
_BREAKS = 0.1
#: A B that is all below this, in J/m³, is rather one in MJ/m³.
_TINY = 100.0

_COUPLINGS = Attached[dict["Magnetoelastic", Coupling]]("the last coupling of each term")


def _require_strains(strains: Array) -> None:
    """Check (n, 3, 3) values."""
    most = np.abs(strains).max(initial=0)
    skew = np.abs(strains - strains.swapaxes(1, 2)).max(axis=(1, 2), initial=0)
    if skew.max(initial=0) > 1e-6 * most:
        raise InputError(
            f"strain = {checks.show(strains[skew.argmax()])} is not symmetric. A shear has both "
            "ε_xy and ε_yx, each half of the engineering strain"
        )
    if most >= _BREAKS:
        raise InputError(f"a strain of {most:.3g} looks like per cent or ppm; 0.1 % is 1e-3")


class _Strain(Parameter):
    """A tensor that may be complex, or an elastic body."""

    def _check_value(self, name: str, value: CoefficientLike) -> None:
        if isinstance(value, Elasticity):
            return
        for part in real_and_imaginary(value):
            super()._check_value(name, part)
            for own in part.values() if isinstance(part, Mapping) else [part]:
                if isinstance(own, list | np.ndarray):
                    _require_strains(np.array([own], float))


class Magnetoelastic(Term):
    """The energy `B1 Σ ε_ii (m_i² - 1/3) + 2 B2 Σ_(i<j) ε_ij m_i m_j`, in the crystal's axes.

    - `B1`, `B2` (J/m³): the coupling constants. They are equal in an isotropic magnet.
    - `strain` (1): the symmetric 3×3 tensor ε along x, y and z, or an `Elasticity`. A term with a
      complex one is a drive for `susceptibility`.
    - `axes` (1): two or three orthogonal vectors along the cube edges; by default those of the
      `Elasticity`, or x and y.
    """

    keeps_magnet = True
    B1 = Parameter("J/m^3")
    B2 = Parameter("J/m^3")
    strain = _Strain("1", (3, 3))
    axes = Axes("1", (3, 3), default=None, direction=True)

    def __init__(
        self,
        B1: CoefficientLike,
        B2: CoefficientLike,
        strain: CoefficientLike,
        axes: CoefficientLike = None,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(B1, B2, strain, axes, name=name, on=on)

    @classmethod
    def from_magnetostriction(
        cls,
        lambda_100: CoefficientLike,
        lambda_111: CoefficientLike,
        strain: CoefficientLike,
        axes: CoefficientLike = None,
        *,
        C11: CoefficientLike = None,
        C12: CoefficientLike = None,
        C44: CoefficientLike = None,
        name: str | None = None,
        on: Names = None,
    ) -> Self:
        """Return the term with B1 = -3 λ100 (C11 - C12) / 2 and B2 = -3 λ111 C44.

        - `lambda_100`, `lambda_111` (1): a free crystal's strain along m, for m along those axes.
        - `C11`, `C12`, `C44` (Pa): the moduli; by default those that the `Elasticity` has now.
        - `strain`, `axes`, `name`, `on`: as for the term.
        """
        moduli = {"C11": C11, "C12": C12, "C44": C44}
        for key in (key for key, value in moduli.items() if value is None):
            if not isinstance(strain, Elasticity):
                raise InputError(f"with a given strain, from_magnetostriction needs {key} in Pa")
            moduli[key] = getattr(strain, key)

        def checked(stretch: Array, *moduli: Array) -> Array:
            own = np.array(np.broadcast_arrays(*moduli), float).reshape(3, -1)
            require_stable(*own[:, own.any(axis=0)])
            if np.any(np.abs(stretch) >= _BREAKS):
                raise InputError(
                    f"a magnetostriction of {np.abs(stretch).max():.3g} looks like ppm or per "
                    "cent; nickel's is about -3e-5"
                )
            return stretch

        def first(stretch: Array, C11: Array, C12: Array, C44: Array) -> Array:
            return -1.5 * checked(stretch, C11, C12, C44) * (C11 - C12)

        def second(stretch: Array, C11: Array, C12: Array, C44: Array) -> Array:
            return -3 * checked(stretch, C11, C12, C44) * C44

        B1 = combined(first, {"lambda_100": lambda_100} | moduli, "J/m^3")
        B2 = combined(second, {"lambda_111": lambda_111} | moduli, "J/m^3")
        return cls(B1, B2, strain, axes, name=name, on=on)

    def companions(self) -> list[Term]:
        """Return its elastic body, if it has one."""
        return [self.strain] if isinstance(self.strain, Elasticity) else []

    def given_parameters(self) -> dict[str, Parameter]:
        """Return the settings that are coefficients."""
        found = super().given_parameters()
        return {key: own for key, own in found.items() if key != "strain" or not self.companions()}

    def bind_to_magnet(self, magnet: Magnet) -> Contribution:
        """Return an anisotropy for a given strain, and else the coupling to the body."""
        if isinstance(self.strain, Elasticity):
            coupling = self._coupling(magnet)
            return Striction(magnet, self.strain.deformation(magnet), coupling)
        real, imaginary = (self._in_strain(part) for part in real_and_imaginary(self.strain))
        if imaginary.is_strained(magnet):
            raise InputError(
                "a complex strain is a drive: pass the term to fm.susceptibility, and do not add "
                "it to the system. For evolve, give the real strain as a function of t"
            )
        return real.bind_to_magnet(magnet)

    def drive_on(self, magnet: Magnet, m: Array) -> Array:
        """Return the complex field that a given strain exerts on an m."""
        if isinstance(self.strain, Elasticity):
            raise InputError("a Magnetoelastic that is a drive needs the amplitude of its strain")
        field = np.zeros(m.shape, complex)
        for unit, part in zip((1, 1j), real_and_imaginary(self.strain), strict=True):
            term = self._in_strain(part)
            if term.is_strained(magnet):
                bound = term.bind_to_magnet(magnet)
                if bound.driven:
                    raise InputError(
                        "a strain that is a drive must not depend on t; give its amplitude"
                    )
                field += unit * bound.field(m, magnet.t)
        return field

    def _in_strain(self, strain: CoefficientLike) -> "_InGivenStrain":
        axes = np.eye(3) if self.axes is None else self.axes
        return _InGivenStrain(self.B1, self.B2, strain, axes, on=self.on)

    def coupling_to(self, elasticity: Elasticity, magnet: Magnet) -> Coupling | None:
        """Return its coupling, if it is one to that body."""
        return self._coupling(magnet) if self.strain is elasticity else None

    def _coupling(self, magnet: Magnet) -> Coupling:
        body: Elasticity = self.strain
        domain = magnet.domain
        given = [self._coefficient(key, magnet) for key in ("B1", "B2")]
        for coefficient in given:
            if coefficient.varies:
                raise InputError(f"with an Elasticity, {coefficient.name} must be constant in time")
            advice.warn_if_idle("Magnetoelastic", coefficient)
        B1, B2 = (coefficient.cells() for coefficient in given)
        _advise_size(largest(domain.comm, np.abs([B1, B2]).max(initial=0)))
        medium = body.deformation(magnet).medium
        axes = crystal_axes(body.axes if self.axes is None else self.axes, domain)
        B = tensors.coupling(B1, B2, axes)
        known = _COUPLINGS.of(medium, dict)
        last = known.get(self)
        is_same = last is not None and last.magnet is domain and np.array_equal(last.B, B)
        if anywhere(domain.comm, not is_same):
            known[self] = Coupling(medium, domain, B)
            C = domain.take_cells(medium.body, medium.C)
            is_cubic = np.abs(C[:, 0, 0] - C[:, 2, 2]) > 1e-3 * C[:, 0, 0]
            is_turned = np.abs(axes).max(axis=2).min(axis=1) < 0.999
            if body.axes is None and anywhere(domain.comm, (is_cubic & is_turned).any()):
                warn("Magnetoelastic has turned axes, and its cubic Elasticity none; give it those")
        return known[self]


def _advise_size(B: float) -> None:
    if 0 < B < _TINY:
        warn(f"B1 and B2 reach only {B:.3g} J/m^3, and look like MJ/m³ or a magnetostriction")


class _InGivenStrain(EnergyTerm):
    B1 = Parameter("J/m^3")
    B2 = Parameter("J/m^3")
    strain = Parameter("1", (3, 3))
    axes = Axes("1", (3, 3), direction=True)

    def density(self, m: Expr, B1: Expr, B2: Expr, strain: Expr, axes: Expr) -> Expr:
        third = dot(m, m) / 3
        edges = [axes[i, :] for i in range(3)]
        diagonal = sum(dot(e, strain * e) * (dot(m, e) ** 2 - third) for e in edges)
        return B2 * (dot(m, strain * m) - third * tr(strain)) + (B1 - B2) * diagonal

    def is_strained(self, magnet: Magnet) -> bool:
        """Tell whether the strain is other than zero at present."""
        return anywhere(magnet.comm, self._coefficient("strain", magnet).cells(magnet.t).any())

    def _warn_if_idle(self, *_: object) -> None:
        """Do not, since a strain may well be zero."""

    def _check(self, cells: dict[str, Array]) -> None:
        require_orthogonal(cells["axes"])
        _require_strains(cells["strain"])
        _advise_size(np.abs([cells["B1"], cells["B2"]]).max(initial=0))


_InGivenStrain.__name__ = "Magnetoelastic"  # Messages name the term that the user knows.
