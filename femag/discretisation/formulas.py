"""What can be read off a UFL formula in m."""

from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
)
from ufl.classes import Abs, Condition, MaxValue, MinValue
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal


def field_degree(formula: Expr, is_energy: bool) -> int:
    """Return a bound on the degree of the field as a polynomial in m, if it is one."""
    return int(estimate_total_polynomial_degree(expand_derivatives(formula))) - is_energy


def has_branches(formula: Expr, m: Expr) -> bool:
    """Tell whether a formula has branches in m, which no trial state is sure to find."""
    return any(
        isinstance(part, Abs | Condition | MaxValue | MinValue) and m in extract_coefficients(part)
        for part in unique_pre_traversal(formula)
    )
