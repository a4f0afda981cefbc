"""Undoing the smoothing of linear elements.

Between two nodes, a linear m is shorter than one. Its squared length is given by the mass matrix
M, where the nodes' own is given by the lumped one, M_L. So a demagnetising energy comes out too
low by about the factor µ = M_L⁻¹M, which lies between 1/5 and 1. Here m is multiplied by a power
of µ beforehand, and the field afterwards, which keeps the operator symmetric. Uniform states are
left as they are.
"""

import scipy.sparse as sp

from femag.core.types import Array
from femag.device.forms import IDENTITY, Form
from femag.fem import hat_matrices
from femag.fem.p1 import P1Domain
from femag.linalg import sparse
from femag.linalg.products import SparseOperator

#: Coefficients in 1 - µ. The parabola for 1/√µ gives m back its norm, and at most 0.1 % more, so
#: the exact operator's eigenvalues stay from 0 to 1. A linear potential smooths once more.
INVERSE_ROOT, INVERSE = (0.5, 0.45), (1.0,)


class Sharpening:
    """The polynomial 1 + a (1 - µ) + b (1 - µ)² + … of a `series` of coefficients."""

    def __init__(
        self, domain: P1Domain, Ms: Array, moments: Array, series: tuple[float, ...]
    ) -> None:
        self._stages: list[SparseOperator] = []
        if series:
            mass = hat_matrices.rows(domain, Ms, hat_matrices.Integral.MASS).tocsr()
            identity = sp.eye_array(*mass.shape, k=domain.offset, format="csr")
            loss = identity - sparse.scale_rows(mass, 1 / moments)
            ratios = [b / a for a, b in zip((1, *series), series, strict=False)]
            self._stages = [SparseOperator(domain, ratio * loss) for ratio in reversed(ratios)]

    def __call__(self, m: Array) -> Array:
        """Apply it by Horner's rule."""
        result = m
        for stage in self._stages:
            result = stage.added_to(m, result)
        return result

    def form(self) -> Form:
        """Return it for a device."""
        result: Form = IDENTITY
        for stage in self._stages:
            result = IDENTITY + stage.form() @ result
        return result
