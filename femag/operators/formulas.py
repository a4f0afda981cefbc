"""What can be read off a UFL formula in m."""

from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
)
from ufl.classes import Abs, Condition, MaxValue, MinValue
from ufl.core.expr import Expr
from ufl.corealg.dag_traverser import DAGTraverser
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


def release_expressions(traverser: type[DAGTraverser] = DAGTraverser) -> None:
    """Empty a cache by which early Python 3.13 keeps all of UFL's traversers (CPython gh-127750).

    They would keep every expression and each mesh, and with it communicators, of which MPI has
    about 2000.
    """
    getattr(vars(traverser).get("process"), "_method_cache", {}).clear()
    for child in traverser.__subclasses__():
        release_expressions(child)
