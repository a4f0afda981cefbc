"""Symbols for formulas in UFL that belong to no mesh, and so need no library of elements."""

from dataclasses import dataclass
from functools import cache

import ufl
from ufl.core.expr import Expr


@dataclass(frozen=True)
class _Element(ufl.AbstractFiniteElement):
    """It only tells UFL a symbol's shape, and whether the symbol is constant in a cell."""

    shape: tuple[int, ...]
    degree: int

    cell = ufl.tetrahedron
    pullback = ufl.identity_pullback
    sobolev_space = ufl.H1
    sub_elements = ()

    def __str__(self) -> str:
        return repr(self)

    @property
    def reference_value_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def embedded_superdegree(self) -> int:
        return self.degree

    @property
    def embedded_subdegree(self) -> int:
        return self.degree


@cache
def space() -> ufl.Mesh:
    """Return the domain of all the symbols."""
    return ufl.Mesh(_Element((3,), 1))


@cache
def symbol(name: object, shape: tuple[int, ...], degree: int = 0) -> Expr:
    """Return the symbol of a name. With the degree 0, its gradient vanishes."""
    return ufl.Coefficient(ufl.FunctionSpace(space(), _Element(shape, degree)))
