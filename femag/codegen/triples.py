"""A 3-vector in one SIMD register, for kernels that visit nodes in an irregular order.

Arrays are contiguous float64, and `get(array, i)` reads their entries 3i to 3i + 2.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from femag.codegen.jit import inline

_VECTOR, _WHOLE = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)
_MASK = ir.Constant(ir.VectorType(ir.IntType(1), 4), [1, 1, 1, 0])
_ZERO = ir.Constant(_VECTOR, None)


class Triple(types.Type):
    """Numba's type for the vector."""


_triple = Triple("femag_triple")


@register_model(Triple)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    entry = builder.gep(data, [builder.mul(index, index.type(3))])
    return builder.bitcast(entry, _VECTOR.as_pointer())


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_WHOLE, 4), order))


def _contiguous(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64)


@intrinsic
def zero(_typing: Any) -> Any:
    """Return the zero vector."""
    return _triple(), lambda *_: _ZERO


@intrinsic
def get(_typing: Any, array: Any, index: Any) -> Any:
    """Read a vector."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = _address(context, builder, array, *arguments)
        return _call(
            builder, "llvm.masked.load.v4f64.p0", _VECTOR, [pointer, _WHOLE(8), _MASK, _ZERO]
        )

    return (_triple(array, types.uint64), generate) if _contiguous(array) else None


@intrinsic
def get_padded(_typing: Any, array: Any, index: Any) -> Any:
    """Read a vector, more quickly, from an array that has a spare entry at its end."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return (_triple(array, types.uint64), generate) if _contiguous(array) else None


@intrinsic
def get_single(_typing: Any, array: Any, index: Any) -> Any:
    """Read a vector from a float32 array, which has one spare entry at its end."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        singles = ir.VectorType(ir.FloatType(), 4)
        pointer = builder.bitcast(
            _address(context, builder, array, *arguments), singles.as_pointer()
        )
        return builder.fpext(builder.load(pointer, align=4), _VECTOR)

    fits = array.layout == "C" and array.dtype == types.float32
    return (_triple(array, types.uint64), generate) if fits else None


@intrinsic
def shifted(_typing: Any, value: Any) -> Any:
    """Return (y, z, x) for (x, y, z)."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], [1, 2, 0, 3])

    return _triple(value), generate


@intrinsic
def put(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = _address(context, builder, array, *arguments[:2])
        three = ir.VectorType(ir.DoubleType(), 3)
        order = ir.Constant(ir.VectorType(_WHOLE, 3), [0, 1, 2])
        head = builder.shuffle_vector(arguments[2], arguments[2], order)
        builder.store(head, builder.bitcast(pointer, three.as_pointer()), align=8)

    return (types.void(array, types.uint64, value), generate) if _contiguous(array) else None


@intrinsic
def add_scaled(_typing: Any, base: Any, factor: Any, value: Any) -> Any:
    """Return base + factor * value."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        factors = _shuffle(builder, builder.insert_element(_ZERO, arguments[1], _WHOLE(0)), [0] * 4)
        return _call(builder, "llvm.fmuladd.v4f64", _VECTOR, [factors, arguments[2], arguments[0]])

    return _triple(base, types.float64, value), generate


@intrinsic
def add_product(_typing: Any, base: Any, a: Any, b: Any) -> Any:
    """Return base + a * b, entry by entry."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v4f64", _VECTOR, [*arguments[1:], arguments[0]])

    return _triple(base, a, b), generate


@intrinsic
def add_up(_typing: Any, value: Any) -> Any:
    """Return the sum of the three entries."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        x, y, z = (builder.extract_element(arguments[0], _WHOLE(k)) for k in range(3))
        return builder.fadd(builder.fadd(x, y), z)

    return types.float64(value), generate


@intrinsic
def entry(_typing: Any, value: Any, index: Any) -> Any:
    """Return one of the three entries."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(value, types.int64), generate


@inline
def add_to(array: Any, index: int, value: Triple) -> None:
    """Add to a vector entry by entry. A `get` just after a `put` beside it would stall."""
    at = np.uint64(index)
    array[at, 0] += entry(value, 0)
    array[at, 1] += entry(value, 1)
    array[at, 2] += entry(value, 2)
