"""Eight float64 lanes as one value, for kernels whose loops are too short to vectorise by
themselves. LLVM maps the lanes onto whatever vector registers the processor has.

Lanes take part in `+`, `-`, `*`, `/`, `min` and `max`, also together with plain numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    """Numba's type for the lanes."""


_lanes = Lanes("femag_lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """Read eight entries of a contiguous float64 array, from `index` on."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _lanes(array, types.uint64), generate


@intrinsic
def unpack(_typing: Any, array: Any, index: Any) -> Any:
    """Read sixteen numbers from a uint32 array that holds the upper halves of float64s.

    Returns those at the even and those at the odd places. That takes a shift and a mask, which
    cost much less than a conversion from float32.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), WIDTH)
        pairs = builder.load(_address(context, builder, array, *arguments), align=4)
        pairs = builder.bitcast(pairs, words)
        even = builder.shl(pairs, ir.Constant(words, [32] * WIDTH))
        odd = builder.and_(pairs, ir.Constant(words, [-1 << 32] * WIDTH))
        halves = [builder.bitcast(half, _DOUBLES) for half in (even, odd)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_lanes, 2)(array, types.uint64), generate


@intrinsic
def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write eight entries of a contiguous float64 array."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.uint64, value), generate


@intrinsic
def spread(_typing: Any, value: Any) -> Any:
    """Put one number in every lane."""
    return _lanes(types.float64), lambda _, builder, __, given: _in_all_lanes(builder, given[0])


def _in_all_lanes(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    empty = ir.Constant(_DOUBLES, ir.Undefined)
    whole = ir.IntType(32)
    first = builder.insert_element(empty, value, whole(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(whole, WIDTH), None))


def _define(operation: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Teach numba an operation on two operands, of which one or both are lanes."""

    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_in_all_lanes(builder, value) for value in arguments))

        return _lanes(*(kind if kind == _lanes else types.float64 for kind in (a, b))), generate

    @overload(operation, jit_options={"forceinline": True, "_nrt": False})
    def choose(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: apply(a, b)) if _lanes in (a, b) else None


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=("contract",)))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=("contract",)))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=("contract",)))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def root(_typing: Any, value: Any) -> Any:
    """Return the square roots."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v8f64")
        return builder.call(function, arguments)

    return _lanes(value), generate


@intrinsic
def transposed(_typing: Any, rows: Any) -> Any:
    """Return the transpose of a square, which is given as a tuple of eight rows."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        half = WIDTH // 2
        kind = ir.VectorType(ir.IntType(32), WIDTH)
        orders = [[start + k // 2 + k % 2 * WIDTH for k in range(WIDTH)] for start in (0, half)]
        for _ in range(3):  # Three perfect shuffles.
            values = [
                builder.shuffle_vector(values[k], values[k + half], ir.Constant(kind, order))
                for k in range(half)
                for order in orders
            ]
        return context.make_tuple(builder, rows, values)

    return rows(rows), generate


@intrinsic
def positive(_typing: Any, value: Any) -> Any:
    """Return a number whose bit k tells whether lane k is above zero."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        above = builder.fcmp_ordered(">", arguments[0], ir.Constant(_DOUBLES, None))
        return builder.zext(builder.bitcast(above, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(value), generate


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f64")
        return builder.call(function, arguments)

    return _lanes(a, b, c), generate


@intrinsic
def add_up(_typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double, _DOUBLES])
        name = "llvm.vector.reduce.fadd.v8f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [double(-0.0), arguments[0]], fastmath=("reassoc",))

    return types.float64(value), generate


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Ask for an entry to be cached. The index may lie past the end."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        byte, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        pointer = builder.bitcast(_address(context, builder, array, *arguments), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, whole(0), whole(3), whole(1)])

    return types.void(array, types.uint64), generate
