"""Crystalline and surface anisotropies."""

from collections.abc import Mapping
from functools import wraps

import numpy as np
from ufl import conditional, dot, gt
from ufl.core.expr import Expr

from femag.core import checks
from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.parallel import collective
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.field import Field
from femag.mesh.selection import Surface
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter, Setting
from femag.model.sublattices import Names
from femag.model.term import is_zero
from femag.terms.warm_anisotropy import Anisotropy


class UniaxialAnisotropy(Anisotropy):
    """Uniaxial anisotropy, `-Ku1 (m·axis)² - Ku2 (m·axis)⁴`.

    - `Ku1`, `Ku2` (J/m³): the constants; positive ones make the axis easy.
    - `axis` (1): its direction.
    """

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
        on: Names = None,
    ) -> None:
        super().__init__(Ku1, axis, Ku2, name=name, on=on)

    def density(self, m: Expr, Ku1: Expr, axis: Expr, Ku2: Expr) -> Expr:
        """Return the energy density."""
        along = dot(m, axis) ** 2
        if not self._degree:
            return -Ku1 * along - Ku2 * dot(m, axis) ** 4
        square = dot(m, m)
        easy = _if_positive(Ku1 + Ku2)
        if self._degree == 2:
            return (Ku1 + 6 / 7 * Ku2) * (easy * square - along)
        return Ku2 * (easy * square**2 / 7 + 6 / 7 * along * square - along**2)

    def _degrees(self) -> list[int]:
        return [2] if is_zero(self.Ku2) else [2, 4]


def _if_positive(value: Expr) -> Expr:
    return conditional(gt(value, 0), 1, 0)


def require_orthogonal(axes: Array) -> None:
    """Check (n, k, 3) sets of unit vectors."""
    products = np.triu(axes @ axes.transpose(0, 2, 1), 1)
    if len(bad := axes[np.abs(products).max(axis=(1, 2)) > 1e-3]):
        raise InputError(
            f"the cubic axes {show(bad[0].round(4))} are not orthogonal; give two or three "
            "vectors at right angles"
        )


class Axes(Parameter):
    """Two or three axes, one in each row. The third follows from the first two."""

    def prepare(self, value: CoefficientLike) -> CoefficientLike:
        """Add the third axis."""
        if isinstance(value, Mapping):
            return {region: self.prepare(item) for region, item in value.items()}
        if callable(value):
            return wraps(value)(lambda *x, **named: self._complete(value(*x, **named)))
        if isinstance(value, Field):
            return value
        axes = checks.array(self.name, value, (-1, 3))
        require_orthogonal(np.array([[checks.direction("one of the axes", e) for e in axes]]))
        return self._complete(axes)

    @staticmethod
    def _complete(axes: CoefficientLike) -> CoefficientLike:
        if not hasattr(axes, "__len__") or len(axes) != 2:
            return axes
        a, b = axes
        return [a, b, [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]]


def crystal_axes(given: CoefficientLike, domain: Domain) -> Array:
    """Return three unit vectors in each cell. Where none are given, they are x, y and z."""
    if given is None:
        return np.tile(np.eye(3), (len(domain.cells), 1, 1))
    parameter = Axes("1", (3, 3))
    parameter.name = "axes"
    coefficient = Coefficient("axes", parameter.prepare(given), (3, 3), domain)
    if coefficient.varies:
        raise InputError("the axes of an elastic crystal cannot depend on t")
    axes = coefficient.cells()
    axes[~axes.any(axis=(1, 2))] = np.eye(3)
    with collective(domain.comm):
        if not axes.any(axis=2).all():
            raise InputError("one of the axes is the zero vector, or two are parallel")
        axes /= np.linalg.norm(axes, axis=2, keepdims=True)
        require_orthogonal(axes)
    return axes


class CubicAnisotropy(Anisotropy):
    """Cubic anisotropy, `Kc1 (m1² m2² + m2² m3² + m3² m1²) + Kc2 m1² m2² m3²`.

    - `Kc1`, `Kc2` (J/m³): the constants.
    - `axes` (1): two or three orthogonal vectors, along which m has the components m1, m2 and m3.
    """

    Kc1 = Parameter("J/m^3")
    axes = Axes("1", (3, 3), direction=True)
    Kc2 = Parameter("J/m^3", default=0)

    def __init__(
        self,
        Kc1: CoefficientLike,
        axes: CoefficientLike = ((1, 0, 0), (0, 1, 0)),
        Kc2: CoefficientLike = 0,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(Kc1, axes, Kc2, name=name, on=on)

    def density(self, m: Expr, Kc1: Expr, axes: Expr, Kc2: Expr) -> Expr:
        """Return the energy density."""
        a, b, c = (dot(m, axes[i, :]) ** 2 for i in range(3))
        pairs = a * b + b * c + c * a
        if not self._degree:
            return Kc1 * pairs + Kc2 * a * b * c
        square = dot(m, m)
        diagonal = _if_positive(-9 * Kc1 - Kc2)  # Whether the body diagonals are easier than edges.
        if self._degree == 4:
            return (Kc1 + Kc2 / 11) * (pairs - diagonal * square**2 / 3)
        return Kc2 * (a * b * c - pairs * square / 11 - diagonal * square**3 * (1 / 27 - 1 / 33))

    def _degrees(self) -> list[int]:
        return [4] if is_zero(self.Kc2) else [4, 6]

    def _check(self, cells: dict[str, Array]) -> None:
        require_orthogonal(cells["axes"])


class SurfaceAnisotropy(Anisotropy):
    """Anisotropy on outer faces or on interfaces, `-Ks (m·axis)²` per area.

    Parameters take the value of the magnetic cell at each face, and the mean of the two where both
    sides are magnetic.

    - `Ks` (J/m²): the constant.
    - `surface`: a name, a tag, a tuple of them, an interface, or a predicate on x.
    - `axis` (1): its direction; by default the surface's normal.
    """

    Ks = Parameter("J/m^2")
    surface = Setting()
    axis = Parameter("1", direction=True, default=None)

    def __init__(
        self,
        Ks: CoefficientLike,
        surface: Surface,
        axis: CoefficientLike = None,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(Ks, surface, axis, name=name, on=on)

    def density(self, m: Expr, Ks: Expr, axis: Expr, n: Expr) -> Expr:
        """Return the energy per area."""
        along = dot(m, n if axis is None else axis) ** 2
        return Ks * (_if_positive(Ks) * dot(m, m) - along) if self._degree else -Ks * along

    def _degrees(self) -> list[int]:
        return [2]

    def _faces_of_term(self, magnet: Magnet) -> Array:
        return magnet.faces(self.surface)
