"""A UFL formula and its derivatives by m and ∇m, evaluated with NumPy at many points."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.renumbering import renumber_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from femag.core.errors import InputError
from femag.core.types import Array
from femag.operators.contracts import Density
from femag.operators.formulas import field_degree, has_branches, release_expressions
from femag.operators.symbols import space, symbol

#: A variable is (slot, component). Slot 0 is m, and slots 1 to 3 are ∂m/∂x, ∂m/∂y and ∂m/∂z.
type Variable = tuple[int, int]

#: So many points are evaluated together, which keeps the intermediate values in the cache.
_CHUNK = 8192


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        from scipy import special

        return getattr(special, name)(*arguments)

    return function


_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Conj: np.real,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: _special("erf"),
    classes.BesselI: _special("iv"),
    classes.BesselJ: _special("jv"),
    classes.BesselK: _special("kv"),
    classes.BesselY: _special("yv"),
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def formula_of(density: Density) -> "Formula":
    """Return a density's formula. One that comes again, as with a live Ms, is derived only once."""
    known = {"x": ufl.SpatialCoordinate(space()), "n": ufl.FacetNormal(space())}
    known |= {key: symbol(key, values.shape[1:]) for key, values in density.parameters.items()}
    expression = renumber_indices(density.formula(symbol("m", (3,), 1), known))
    return _formula(expression, tuple(known.items()), density.is_energy)


class Formula:
    """A `Density` as scalar expressions in the twelve numbers of m and its gradient."""

    def __init__(self, formula: Expr, known: tuple[tuple[str, Expr], ...], is_energy: bool) -> None:
        m = symbol("m", (3,), 1)
        self._names = {terminal: key for key, terminal in known}
        self.is_piecewise = has_branches(formula, m)
        self.degree = field_degree(formula, is_energy)
        formula = expand_derivatives(formula)
        for part in unique_pre_traversal(formula):
            if isinstance(part, classes.Grad) and part.ufl_operands[0] != m:
                raise InputError("on a Grid, a term's formula may hold only first derivatives of m")
        slots = [[symbol((slot, k), ()) for k in range(3)] for slot in range(4)]
        self._variables = {v: (s, k) for s, slot in enumerate(slots) for k, v in enumerate(slot)}
        gradient = ufl.as_matrix([[slot[k] for slot in slots[1:]] for k in range(3)])
        formula = ufl.replace(formula, {classes.Grad(m): gradient})
        formula = ufl.replace(formula, {m: ufl.as_vector(slots[0])})
        #: The energy density, if there is one.
        self.energy = expand_indices(formula) if is_energy else None
        self._formula = formula
        #: Whether the formula reads the position.
        self.has_x = bool(extract_type(formula, classes.SpatialCoordinate))
        #: The slots that the formula holds.
        self.slots = sorted({slot for slot, _ in self._held(formula).values()})
        release_expressions()

    @cached_property
    def forces(self) -> dict[Variable, Expr]:
        """An energy's derivative by each variable. A torque's field stands in slot 0."""
        if self.energy is None:
            return {(0, k): expand_indices(self._formula[k]) for k in range(3)}
        return self._derivatives(self.energy)

    @cached_property
    def slopes(self) -> dict[tuple[Variable, Variable], Expr]:
        """The derivative of each force by each variable."""
        return {
            (row, column): slope
            for row, force in self.forces.items()
            for column, slope in self._derivatives(force).items()
        }

    @property
    def is_linear(self) -> bool:
        """Whether the field is linear in m."""
        return not self.is_piecewise and not any(map(self._held, self.slopes.values()))

    def _held(self, expression: Expr) -> dict[Expr, Variable]:
        held = extract_coefficients(expression)
        return {symbol: self._variables[symbol] for symbol in held if symbol in self._variables}

    def _derivatives(self, expression: Expr) -> dict[Variable, Expr]:
        found = {
            variable: expand_indices(expand_derivatives(ufl.diff(expression, symbol)))
            for symbol, variable in self._held(expression).items()
        }
        release_expressions()
        return {key: value for key, value in found.items() if not isinstance(value, classes.Zero)}

    def evaluate(
        self, expressions: Sequence[Expr], slots: Mapping[int, Array], known: Mapping[str, Array]
    ) -> Array:
        """Return (expressions, points) values. Slots that are left out are zero.

        `known` has the parameters at the points, with their places x and, on a surface, n.
        """
        result = np.empty((len(expressions), len(known["x"])))
        for start in range(0, result.shape[1], _CHUNK):
            rows = slice(start, start + _CHUNK)
            done = dict[Expr, Any]()
            with np.errstate(all="ignore"):  # Both branches of a condition are evaluated.
                for k, expression in enumerate(expressions):
                    result[k, rows] = self._value(expression, slots, known, rows, done)
        return result

    def _value(
        self,
        node: Expr,
        slots: Mapping[int, Array],
        known: Mapping[str, Array],
        rows: slice,
        done: dict[Expr, Any],
    ) -> Any:
        value = done.get(node)
        if value is not None:
            return value
        terminal, *index = node.ufl_operands if isinstance(node, classes.Indexed) else [node]
        if type(node) in _OPERATIONS:
            operands = (self._value(part, slots, known, rows, done) for part in node.ufl_operands)
            value = _OPERATIONS[type(node)](*operands)
        elif isinstance(node, classes.Zero | classes.RealValue):
            value = np.float64(float(node))
        elif node in self._variables:
            slot, component = self._variables[node]
            value = slots[slot][rows, component] if slot in slots else np.float64(0)
        elif self._names.get(terminal) in known:
            value = known[self._names[terminal]][rows, *(map(int, index[0]) if index else ())]
        else:
            raise InputError(f"on a Grid, a term's formula cannot hold {type(terminal).__name__}")
        done[node] = value
        return value


_formula = lru_cache(maxsize=64)(Formula)
