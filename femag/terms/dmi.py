"""The Dzyaloshinskii-Moriya interaction. Its boundary conditions arise from the energy."""

from ufl import cross, curl, div, dot, grad
from ufl.core.expr import Expr

from femag.core import checks
from femag.core.errors import InputError
from femag.fields.coefficients import CoefficientLike
from femag.model.parameters import Parameter
from femag.model.sublattices import Names
from femag.terms.local import EnergyTerm

_PRESETS = {
    "T": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "O": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "Cnv": ((0, 1, 0), (-1, 0, 0), (0, 0, 0)),
    "D2d": ((-1, 0, 0), (0, 1, 0), (0, 0, 0)),
}


class InterfaceDMI(EnergyTerm):
    """Interface DMI, `D [m·∇(n·m) - (∇·m)(n·m)]`.

    - `D` (J/m²): the constant. Its sign is that of Ubermag, and opposite to mumax3's `Dind`.
    - `normal` (1): the interface's normal n.
    """

    D = Parameter("J/m^2")
    normal = Parameter("1", direction=True)

    def __init__(
        self,
        D: CoefficientLike,
        normal: CoefficientLike = (0, 0, 1),
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        super().__init__(D, normal, name=name, on=on)

    def density(self, m: Expr, D: Expr, normal: Expr) -> Expr:
        """Return the energy density."""
        return D * (dot(normal, grad(m) * m) - div(m) * dot(normal, m))


class BulkDMI(EnergyTerm):
    """Bulk DMI, `D m·(∇ × m)`.

    - `D` (J/m²): the constant.
    """

    D = Parameter("J/m^2")

    def __init__(self, D: CoefficientLike, *, name: str | None = None, on: Names = None) -> None:
        super().__init__(D, name=name, on=on)

    def density(self, m: Expr, D: Expr) -> Expr:
        """Return the energy density."""
        return D * dot(m, curl(m))


class _Tensor(Parameter):
    def prepare(self, value: CoefficientLike) -> CoefficientLike:
        return (
            _PRESETS[checks.choice("DMI preset", value, _PRESETS)]
            if isinstance(value, str)
            else value
        )


class DMI(EnergyTerm):
    """DMI of any symmetry, `D Σ tensor[j, k] (∂_j m × m)_k`.

    - `tensor` (J/m²): 3×3 values, or a preset, as in `DMI("D2d", D=3e-3)`. "T" and "O" are the
      identity, which is `BulkDMI`; "Cnv" is `InterfaceDMI` along z; "D2d" is diag(-1, 1, 0).
    - `D` (1, or J/m² with a preset): a factor on the tensor.
    """

    tensor = _Tensor("J/m^2", (3, 3))
    D = Parameter("1")

    def __init__(
        self,
        tensor: CoefficientLike,
        D: CoefficientLike = None,
        *,
        name: str | None = None,
        on: Names = None,
    ) -> None:
        if isinstance(tensor, str):
            checks.one_of(f"DMI({tensor!r})", D=D)
        elif isinstance(tensor, int | float):
            raise InputError(
                f"tensor must be of shape (3, 3) or a preset, not {tensor}; for one constant, "
                "write fm.InterfaceDMI(D) or fm.BulkDMI(D)"
            )
        super().__init__(tensor, 1 if D is None else D, name=name, on=on)

    def _scale(self) -> float:
        return abs(self.D) if isinstance(self.D, int | float) else 0.0

    def density(self, m: Expr, tensor: Expr, D: Expr) -> Expr:
        """Return the energy density."""
        return D * sum(dot(tensor[j, :], cross(m.dx(j), m)) for j in range(3))
