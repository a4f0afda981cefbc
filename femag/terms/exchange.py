"""Exchange."""

from collections.abc import Mapping

import numpy as np
from ufl import grad, inner
from ufl.core.expr import Expr

from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.types import Array
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.functions import ISOTROPIC_OR_TENSOR
from femag.model.magnet import Magnet
from femag.model.parameters import Parameter
from femag.model.sublattices import Names
from femag.terms.local import EnergyTerm


class Exchange(EnergyTerm):
    """Exchange, `A |∇m|²`, or `A_jk ∂_j m · ∂_k m` for a tensor.

    - `A` (J/m): the exchange stiffness, a number or a symmetric 3×3 tensor.
    """

    A = Parameter("J/m", ISOTROPIC_OR_TENSOR)
    _stiffness_name = "A"

    def __init__(self, A: CoefficientLike, *, name: str | None = None, on: Names = None) -> None:
        super().__init__(A, name=name, on=on)

    def density(self, m: Expr, A: Expr) -> Expr:
        """Return the energy density."""
        return inner(grad(m) * A, grad(m))

    def stiffness_on(self, magnet: Magnet) -> Array:
        """Return the diagonal of A."""
        given = self._only_on(self.A, magnet)
        A = Coefficient("A", given, ISOTROPIC_OR_TENSOR, magnet.domain)
        if not isinstance(given, Mapping) and isinstance(value := A.pieces[0].value, np.ndarray):
            return value.diagonal()
        return np.einsum("cii->ci", A.cells(magnet.t)).copy()

    def _claimed_cells(self, coefficients: dict[str, Coefficient]) -> Array:
        return coefficients["A"].support()

    def _check(self, cells: dict[str, Array]) -> None:
        A = cells["A"]
        diagonal = np.einsum("cii->ci", A)
        if (diagonal < 0).any():
            raise InputError(
                f"A is negative ({diagonal.min():.6g} J/m); give a value of at least 0"
            )
        A = A[np.count_nonzero(A, axis=(1, 2)) > np.count_nonzero(diagonal, axis=1)]
        slack = 1e-9 * np.abs(A).max(axis=(1, 2))
        skew = np.abs(A - A.transpose(0, 2, 1)).max(axis=(1, 2)) > slack
        if len(bad := A[skew | (np.linalg.eigvalsh(A)[:, 0] < -slack)]):
            raise InputError(
                f"the tensor A = {show(bad[0])} must be symmetric and positive definite"
            )
