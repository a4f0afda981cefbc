"""Python's operators and NumPy's functions on fields. Whatever reduces does so over all ranks."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import concatenate, total
from femag.core.types import Array
from femag.fields import arithmetic
from femag.fields.arithmetic import broadcasting, operand, pointwise, rank, same_unit
from femag.fields.field_values import FieldValues

_GATHER = "for all ranks' values as an array, use field.gather()[1]"


def _over_components(what: str, field: FieldValues, axis: int | None) -> bool:
    """Tell whether an axis runs over a field's components. Axis 0 runs over space."""
    count = field.values.ndim
    if axis is not None and (not isinstance(axis, int) or not -count <= axis < count):
        raise InputError(
            f"axis = {checks.show(axis)} does not suit {what} of {field!r}: axis=0 runs over "
            "space, and axis=-1 over the components of a vector"
        )
    return axis is not None and axis % count != 0


def _extreme(function: Callable[..., Any], start: float, a: Any, axis: int | None = None) -> Any:
    """Return the largest or the smallest value, as NumPy would on all ranks' values."""
    what = function.__name__
    if a.values.dtype.kind == "c":
        raise InputError(f"{a.name} is complex, so it has no {what}; take abs() or .real first")
    if _over_components(what, a, axis):
        return pointwise(what, partial(function, axis=axis), same_unit, a)
    own = function(a.values, axis=0, initial=start)
    found = function(concatenate(a.domain.comm, np.array([own])), axis=None if axis is None else 0)
    return found if np.ndim(found) else float(found)


_max = partial(_extreme, np.max, -np.inf)
_min = partial(_extreme, np.min, np.inf)


def _truth(function: Callable[..., Any], a: Any, axis: int | None = None) -> Any:
    if _over_components(function.__name__, a, axis):
        return pointwise(function.__name__, partial(function, axis=axis), arithmetic.no_unit, a)
    own = np.array([function(a.values, axis=0)])
    found = function(concatenate(a.domain.comm, own), axis=None if axis is None else 0)
    return found if np.ndim(found) else bool(found)


def _mean(a: Any, axis: int | None = None) -> Any:
    if _over_components("mean", a, axis):
        return pointwise("mean", partial(np.mean, axis=axis), same_unit, a)
    return a.average()


def _variance(a: Any, axis: int | None = None) -> Any:
    if _over_components("the variance", a, axis):
        raise InputError("the variance of a field is taken over space; leave out axis=")
    weights = a.domain.cell_volumes if a.cellwise else a.domain.volumes
    squares = np.tensordot(weights, np.abs(a.values - a.average()) ** 2, 1)
    found = total(a.domain.comm, squares) / total(a.domain.comm, weights.sum())
    return found if np.ndim(found) else float(found)


def _sum(a: Any, axis: int | None = None) -> Any:
    if not _over_components("sum", a, axis):
        raise InputError(
            "a sum over a field's points would depend on the mesh; use field.integral() or "
            "field.average(), or axis=-1 to add up a vector's components"
        )
    return pointwise("sum", partial(np.sum, axis=axis), same_unit, a)


def _norm(x: Any, ord: float | None = None, axis: int | None = None, keepdims: bool = False) -> Any:
    """Return the length at each point. `keepdims` changes nothing, since scalars broadcast."""
    if not rank(x) or (axis is not None and not _over_components("norm", x, axis)):
        raise InputError(
            "the norm of a field is the length of its vector at each point; for one number, take "
            "np.max(abs(field)) or np.mean(abs(field) ** 2) ** 0.5"
        )
    axes = tuple(range(1, x.values.ndim)) if axis is None else axis
    return pointwise("norm", partial(np.linalg.norm, ord=ord, axis=axes), same_unit, x)


def _cross(a: Any, b: Any) -> Any:
    a = operand(a)
    if (rank(a), rank(b := operand(b))) != (1, 1):
        raise InputError("a cross product needs two vectors")
    return pointwise("cross", np.cross, arithmetic.powers(1, 1), a, b)


def _where(condition: Any, x: Any, y: Any) -> Any:
    def rule(what: str, operands: Any) -> arithmetic.Unit:
        return same_unit(what, operands[1:])

    # A nodal condition holds in a cell if it does at half of the cell's corners.
    choose = broadcasting(lambda c, a, b: np.where(c >= 0.5, a, b))
    return pointwise("where", choose, rule, operand(condition) != 0, x, y)


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


def _close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    close = broadcasting(partial(np.isclose, rtol=rtol, atol=atol))
    return pointwise("isclose", close, arithmetic.ratio, a, b)


def _keeping_unit(function: Callable[..., Array]) -> Callable[..., Any]:
    def apply(a: Any, *options: Any, **named: Any) -> Any:
        return pointwise(function.__name__, lambda v: function(v, *options, **named), same_unit, a)

    return apply


_FUNCTIONS: dict[object, Callable[..., Any]] = {
    **dict.fromkeys((np.max, np.amax), _max),
    **dict.fromkeys((np.min, np.amin), _min),
    np.ptp: lambda a, axis=None: _max(a, axis) - _min(a, axis),
    np.any: partial(_truth, np.any),
    np.all: partial(_truth, np.all),
    **dict.fromkeys((np.mean, np.average), _mean),
    np.var: _variance,
    np.std: lambda a, axis=None: _variance(a, axis) ** 0.5,
    np.sum: _sum,
    np.linalg.norm: _norm,
    **dict.fromkeys((np.cross, np.linalg.cross), _cross),
    np.dot: arithmetic.dot,
    np.vdot: lambda a, b: arithmetic.dot(np.conj(a), b),
    np.where: _where,
    np.clip: _clip,
    **dict.fromkeys((np.stack, np.column_stack), arithmetic.stack),
    np.isclose: _close,
    np.allclose: lambda a, b, rtol=1e-5, atol=1e-8: np.all(_close(a, b, rtol, atol)),
    np.angle: lambda z, deg=False: pointwise(
        "angle", partial(np.angle, deg=deg), arithmetic.no_unit, z
    ),
    **{f: _keeping_unit(f) for f in (np.real, np.imag, np.round, np.nan_to_num, np.copy)},
    np.iscomplexobj: lambda x: x.values.dtype.kind == "c",
    # To code that tells arrays from single values, a field is one object.
    np.ndim: lambda a: 0,
    np.shape: lambda a: (),
}


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(self: FieldValues, *other: Any) -> Any:
        if not all(map(arithmetic.is_operand, other)):
            return NotImplemented
        return arithmetic.apply_ufunc(ufunc, *((*other, self) if reflected else (self, *other)))

    return method


def _both(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(ufunc), _operator(ufunc, reflected=True)


class Operators(FieldValues):
    """The special methods of a field. None changes it, so `a += b` makes a new one."""

    #: For the result of == or !=: whether `np.all` or `np.any` of it is its truth.
    _truth_by: Callable[[Any], Any] | None = None

    __add__, __radd__ = _both(np.add)
    __sub__, __rsub__ = _both(np.subtract)
    __mul__, __rmul__ = _both(np.multiply)
    __truediv__, __rtruediv__ = _both(np.divide)
    __floordiv__, __rfloordiv__ = _both(np.floor_divide)
    __mod__, __rmod__ = _both(np.remainder)
    __pow__, __rpow__ = _both(np.power)
    __matmul__, __rmatmul__ = _both(np.matmul)
    __and__, __rand__ = _both(np.logical_and)
    __or__, __ror__ = _both(np.logical_or)
    __xor__, __rxor__ = _both(np.logical_xor)
    __lt__ = _operator(np.less)
    __gt__ = _operator(np.greater)
    __le__ = _operator(np.less_equal)
    __ge__ = _operator(np.greater_equal)
    __neg__ = _operator(np.negative)
    __pos__ = _operator(np.positive)
    __abs__ = _operator(np.absolute)
    __invert__ = _operator(np.logical_not)
    __hash__ = object.__hash__

    def _compare(self, ufunc: np.ufunc, truth: Callable[[Any], Any], other: object) -> Any:
        """Fields that cannot be compared are unequal, so that `field in fields` always works."""
        try:
            result = _operator(ufunc)(self, other)
        except InputError:
            return NotImplemented
        if result is not NotImplemented:
            vars(result)["_truth_by"] = truth
        return result

    def __eq__(self, other: object) -> Any:
        return self._compare(np.equal, np.all, other)

    def __ne__(self, other: object) -> Any:
        return self._compare(np.not_equal, np.any, other)

    def __bool__(self) -> bool:
        if self._truth_by is not None:
            return bool(self._truth_by(self))
        if self.is_mask:
            raise InputError(
                f"{self.name} may be true in one place and false in another; use np.all or np.any, "
                "and join conditions with &, | and ~"
            )
        return True

    def __getitem__(self, index: int | str | tuple[int | str, ...]) -> Self:
        given = index if isinstance(index, tuple) else (index,)
        given = tuple("xyz".index(k) if isinstance(k, str) and k in [*"xyz"] else k for k in given)
        if not 0 < len(given) <= rank(self) or not all(
            isinstance(k, int | np.integer) and -3 <= k < 3 for k in given
        ):
            raise InputError(
                f"{self!r} has no component {checks.show(index)}; a vector has 0, 1 and 2, or .x, "
                ".y and .z. For values at places, use .at(points) or .gather()"
            )
        part: Self = pointwise("component", lambda v: v[:, *given], same_unit, self)
        stem = self.name if self.name.isidentifier() else f"({self.name})"
        part.name = f"{stem}_{''.join('xyz'[int(k)] for k in given)}"
        part.is_mask = self.is_mask
        return part

    def __iter__(self) -> Iterator[Self]:
        if not rank(self):
            raise TypeError(f"{self!r} has no components to unpack; {_GATHER}")
        return iter([self[k] for k in range(3)])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if dtype is not None and np.dtype(dtype).kind == "O":
            (holder := np.empty((), object))[()] = self
            return holder
        raise InputError(
            f"{self!r} is spread over the ranks, and is no array; {_GATHER}. np.stack makes a "
            "vector of three scalar fields"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            what = f"{next(iter(options))}=" if method == "__call__" else f".{method}"
            raise InputError(f"np.{ufunc.__name__} takes no field with {what}; {_GATHER}")
        return arithmetic.apply_ufunc(ufunc, *given)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        ours = _FUNCTIONS.get(function)
        if ours is None:
            raise InputError(f"np.{function.__name__} does not take a field; {_GATHER}")
        try:
            inspect.signature(ours).bind(*given, **options)
        except TypeError as error:
            raise InputError(f"np.{function.__name__} of a field: {error}; {_GATHER}") from None
        return ours(*given, **options)
