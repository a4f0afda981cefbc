"""Operations on fields, point by point, and what they do to units.

A plain number has no unit that femag could see. In a sum it takes that of the other term. In a
product it leaves the unit as it is, but marks the result as `rescaled`.
"""

from collections.abc import Callable, Sequence
from copy import copy
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.parallel import SAME_ON_ALL, differs
from femag.core.types import Array
from femag.fields import unit_algebra
from femag.fields.field_values import FieldValues, align

#: A field, or a constant.
type Operand = FieldValues | Array
#: A unit, and whether it may be stale.
type Unit = tuple[str, bool]
#: Takes an operation's name and its operands, and returns the unit of its result.
type Rule = Callable[[str, Sequence[Operand]], Unit]

_LONGEST_NAME = 40
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "^", "matmul": "·"}
_SIGNS |= {"greater": ">", "greater_equal": ">=", "less": "<", "less_equal": "<="}


def _fields(operands: Sequence[Operand]) -> list[FieldValues]:
    return [operand for operand in operands if isinstance(operand, FieldValues)]


def same_unit(what: str, operands: Sequence[Operand]) -> Unit:
    """Return the unit that the terms of a sum share."""
    fields = _fields(operands)
    # Like a plain number, Ms * m takes the unit of what it is added to.
    known = [
        field
        for field in fields
        if not unit_algebra.is_unknown(field.unit) and not (field.rescaled and field.unit == "1")
    ]
    for field in known:
        if not unit_algebra.alike(field.unit, known[0].unit):
            raise InputError(
                f"{what} needs like units, but {known[0].name} is in {known[0].unit} and "
                f"{field.name} in {field.unit}. If a plain factor has changed a unit, say so with "
                f".with_unit({known[0].unit!r})"
            )
    stale = any(field.rescaled for field in fields) or 0 < len(known) < len(fields)
    return ((known or fields)[0].unit, stale) if fields else ("1", True)


def ratio(what: str, operands: Sequence[Operand]) -> Unit:
    """Return no unit, for what compares like quantities."""
    same_unit(what, operands)
    return "1", False


def no_unit(what: str, operands: Sequence[Operand]) -> Unit:
    """Return no unit, for what any quantity has: a sign, or a phase."""
    return "1", False


def pure(what: str, operands: Sequence[Operand]) -> Unit:
    """Return no unit, for a function of pure numbers. H / H_K with a plain H_K may be one."""
    for field in _fields(operands):
        if not (field.rescaled or unit_algebra.alike(field.unit, "1")) and (
            not unit_algebra.is_unknown(field.unit)
        ):
            raise InputError(
                f"{what} needs a pure number, but {field.name} is in {field.unit}; divide it by a "
                f"scale in {field.unit} first"
            )
    return "1", False


def _only_turns(constant: Array) -> bool:
    """Tell whether a factor is a sign, a phase, a direction or a rotation."""
    if not np.isfinite(constant).all():
        return False
    sizes = np.linalg.svd(np.atleast_2d(constant), compute_uv=False)
    return bool(np.abs(sizes - 1).max() < 1e-9)


def powers(*exponents: Fraction | int) -> Rule:
    """Return the rule for a product of the operands, each to its power."""

    def rule(what: str, operands: Sequence[Operand]) -> Unit:
        pairs = list(zip(operands, exponents, strict=True))
        factors = [(o.unit, power) for o, power in pairs if isinstance(o, FieldValues)]
        stale = any(field.rescaled for field in _fields(operands))
        for constant, power in pairs:
            if isinstance(constant, FieldValues) or _only_turns(constant):
                continue
            # µ0 is known by its value, where it leads to a unit such as tesla.
            for sign in (1, -1) if constant.ndim == 0 else ():
                if abs(abs(constant.item()) / MU0**sign - 1) < 1e-8:
                    unit = unit_algebra.product(*factors, ("T m/A", sign * power))
                    if unit in unit_algebra.USUAL:
                        return unit, stale
            stale = True
        return unit_algebra.product(*factors), stale

    return rule


def _power(what: str, operands: Sequence[Operand]) -> Unit:
    base, exponent = operands
    if isinstance(exponent, np.ndarray) and exponent.ndim == 0 and exponent.dtype.kind == "f":
        fraction = Fraction(float(exponent)).limit_denominator(1000)
        return powers(fraction)(what, [base])
    return pure(what, operands)


def _first(what: str, operands: Sequence[Operand]) -> Unit:
    return same_unit(what, operands[:1])


_RULES: dict[str, Rule] = {
    name: rule
    for names, rule in (
        ("add subtract maximum minimum fmax fmin hypot remainder fmod", same_unit),
        ("negative positive absolute fabs conjugate floor ceil rint trunc copysign", _first),
        ("greater greater_equal less less_equal equal not_equal arctan2 floor_divide", ratio),
        ("sign signbit isfinite isnan isinf heaviside", no_unit),
        ("logical_and logical_or logical_xor logical_not", no_unit),
        ("multiply", powers(1, 1)),
        ("divide", powers(1, -1)),
        ("reciprocal", powers(-1)),
        ("square", powers(2)),
        ("sqrt", powers(Fraction(1, 2))),
        ("cbrt", powers(Fraction(1, 3))),
        ("power float_power", _power),
    )
    for name in names.split()
}
_LOGICAL = {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor", "invert": "not"}


def is_operand(value: object) -> bool:
    """Tell whether a value is of a kind that arithmetic takes."""
    return isinstance(value, FieldValues | int | float | complex | np.generic | np.ndarray) or (
        isinstance(value, tuple | list) and all(map(is_operand, value))
    )


def operand(value: Any) -> Operand:
    """Return a field as it is, three components as a vector field, and a constant as an array."""
    if isinstance(value, FieldValues):
        return value
    if isinstance(value, tuple | list) and any(isinstance(item, FieldValues) for item in value):
        return stack(value)
    try:
        constant = np.array(value)
    except ValueError:
        constant = np.array(None)
    if constant.dtype.kind not in "biufc" or constant.shape not in ((), (3,), (3, 3)):
        raise InputError(
            "a field combines with a field, a number, a vector of three numbers or a 3 × 3 matrix, "
            f"not with {checks.show(value)}. For its values as an array, use field.gather()"
        )
    return constant.astype(complex if constant.dtype.kind == "c" else float)


def rank(value: Operand) -> int:
    """Return 0 for a scalar, 1 for a vector and 2 for a tensor."""
    return value.values.ndim - 1 if isinstance(value, FieldValues) else value.ndim


def _name(what: str, operands: Sequence[Operand]) -> str:
    """Return a formula for files and plots. It has no spaces, which some formats refuse."""

    def word(value: Operand) -> str:
        if isinstance(value, FieldValues):
            loose = what in _SIGNS and what != "add" and any(s in value.name for s in "+-<>")
            loose |= what in ("divide", "power") and any(s in value.name for s in "*/^·")
            return f"({value.name})" if loose else value.name
        numbers = ",".join(f"{number:.4g}".replace("e+", "e") for number in value.ravel())
        return f"({numbers})" if value.ndim or "j" in numbers else "µ0" if value == MU0 else numbers

    words = [word(value) for value in operands]
    name = _SIGNS[what].join(words) if what in _SIGNS else f"{what}({','.join(words)})"
    name = {"negative": f"-({words[0]})", "absolute": f"|{words[0]}|"}.get(what, name)
    return name if len(name) <= _LONGEST_NAME else "field"


def pointwise(what: str, work: Callable[..., Any], rule: Rule, *given: Any) -> Any:
    """Return the field that `work` makes of arrays, each with one row for each point."""
    operands = [operand(value) for value in given]
    fields = _fields(operands)
    for constant in operands:
        if isinstance(constant, np.ndarray) and differs(fields[0].domain.comm, constant.ravel()):
            raise InputError(f"a number in {what} differs between the MPI ranks; {SAME_ON_ALL}")
    unit, stale = rule(what, operands)
    domain, cellwise, aligned = align(fields)
    size = len(aligned[0])
    rest = iter(aligned)
    arrays = [
        next(rest) if isinstance(o, FieldValues) else np.broadcast_to(o, (size, *o.shape))
        for o in operands
    ]
    values = work(*arrays)
    numbers = np.ascontiguousarray(values, complex if values.dtype.kind == "c" else float)
    result = type(fields[0])(domain, numbers, _name(what, operands), unit, cellwise)
    result.rescaled = stale
    result.is_mask = values.dtype.kind == "b"
    # A file's zeros are empty cells in a direction, and zeros in any other vector.
    for form in ("as_direction", "as_vector") if values.ndim == 2 else ():
        others = [getattr(value, form, None) or value for value in operands]
        if any(other is not value for other, value in zip(others, operands, strict=True)):
            setattr(result, form, pointwise(what, work, rule, *map(_bare, others)))
            result.has_empty_cells = any(field.has_empty_cells for field in fields)
    return result


def _bare(value: Operand) -> Operand:
    if not isinstance(value, FieldValues):
        return value
    bare = copy(value)
    bare.as_direction = bare.as_vector = None
    return bare


def broadcasting(function: Callable[..., Any]) -> Callable[..., Array]:
    """Let a function take a scalar at each point together with a vector or a tensor."""

    def work(*arrays: Array) -> Array:
        most = max(array.ndim for array in arrays)
        return function(*(np.expand_dims(a, tuple(range(1, 1 + most - a.ndim))) for a in arrays))

    return work


def stack(components: Sequence[Any], axis: int = 0) -> Any:
    """Return the vector field with three components, which are scalar fields or numbers."""
    operands = [operand(item) for item in components]
    if len(operands) != 3 or any(map(rank, operands)) or axis not in (0, 1, -1):
        raise InputError(
            f"a vector is made of three scalar fields or numbers, not {checks.show(components)}"
        )
    return pointwise("stack", lambda *parts: np.column_stack(parts), same_unit, *operands)


def dot(first: Any, second: Any) -> Any:
    """Contract the last index of one vector or tensor with the first of another."""
    a = operand(first)
    b = operand(second)
    if not (rank(a) and rank(b)):
        raise InputError("a dot product needs vectors or tensors; multiply by a scalar with *")
    left = "ij"[-rank(a) :]
    right = "jk"[: rank(b)]
    work = partial(np.einsum, f"n{left},n{right}->n{left[:-1]}{right[1:]}")
    return pointwise("matmul", work, powers(1, 1), a, b)


def apply_ufunc(ufunc: np.ufunc, *given: Any) -> Any:
    """Apply one of NumPy's or SciPy's functions of numbers."""
    name = ufunc.__name__
    if name == "matmul":
        return dot(*given)
    if name in _LOGICAL:
        name = f"logical_{_LOGICAL[name]}"
        ufunc = getattr(np, name)
    if ufunc.nout != 1 or ufunc.signature is not None:
        raise InputError(f"np.{name} does not take a field; give it the array field.gather()[1]")
    return pointwise(name, broadcasting(ufunc), _RULES.get(name, pure), *given)
