"""Several numbers as one value, for kernels whose loops are too short to vectorise by themselves.

There are eight lanes of float64, or sixteen of float32. LLVM maps them onto whatever vector
registers the processor has. Lanes take part in `+`, `-`, `*`, `/`, `min` and `max`, also together
with plain numbers, which are then rounded to the lanes' precision.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from femag.codegen.jit import kernel
from femag.core.types import Array

#: The number of lanes of float64.
WIDTH = 8
_BYTES = 8 * WIDTH
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    """Numba's type for the lanes."""

    def __init__(self, dtype: types.Float) -> None:
        super().__init__(f"femag_lanes_{dtype}")
        self.dtype = dtype
        self.vector = _DOUBLES
        if dtype == types.float32:
            self.vector = ir.VectorType(ir.FloatType(), 2 * WIDTH)


_lanes = Lanes(types.float64)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = Lanes(kind.dtype).vector
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def lanes_of(_typing: Any, array: Any) -> Any:
    """Return the number of lanes for an array's precision, as a constant."""
    count = Lanes(array.dtype).vector.count
    return types.int64(array), lambda *_: ir.IntType(64)(count)


@kernel
def aligned_zeros(size: int, like: Array) -> Array:
    """Return zeros of another array's precision, which start on a cache line."""
    room = np.zeros(size + lanes_of(like), like.dtype)
    start = np.int64(-room.ctypes.data % _BYTES // like.itemsize)
    return room[start : start + size]


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """Fill the lanes from a contiguous array, from `index` on."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return Lanes(array.dtype)(array, types.uint64), generate


@intrinsic
def load_singles(_typing: Any, array: Any, index: Any) -> Any:
    """Read eight entries of a contiguous float32 array into lanes of float64."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        singles = ir.VectorType(ir.FloatType(), WIDTH).as_pointer()
        pointer = builder.bitcast(_address(context, builder, array, *arguments), singles)
        return builder.fpext(builder.load(pointer, align=4), _DOUBLES)

    return (_lanes(array, types.uint64), generate) if array.dtype == types.float32 else None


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
    """Write the lanes into a contiguous array of their precision."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.uint64, Lanes(array.dtype)), generate


@intrinsic
def spread(_typing: Any, value: Any) -> Any:
    """Put one number in every lane of float64."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _in_all_lanes(builder, arguments[0], _DOUBLES)

    return _lanes(types.float64), generate


def _in_all_lanes(builder: Any, value: Any, vector: Any) -> Any:
    if value.type == vector:
        return value
    empty = ir.Constant(vector, ir.Undefined)
    whole = ir.IntType(32)
    first = builder.insert_element(empty, value, whole(0))
    order = ir.Constant(ir.VectorType(whole, vector.count), None)
    return builder.shuffle_vector(first, empty, order)


def _define(operation: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Teach numba an operation on two operands, of which one or both are lanes."""

    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, Lanes) else b

        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_in_all_lanes(builder, x, lanes.vector) for x in arguments))

        kinds = (lanes if isinstance(kind, Lanes) else lanes.dtype for kind in (a, b))
        return lanes(*kinds), generate

    @overload(operation, jit_options={"forceinline": True, "_nrt": False})
    def choose(a, b):  # type: ignore[no-untyped-def]
        has_lanes = isinstance(a, Lanes) or isinstance(b, Lanes)
        return (lambda a, b: apply(a, b)) if has_lanes else None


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
        kind = ir.FunctionType(value.vector, [value.vector])
        name = f"llvm.sqrt.v{value.vector.count}f{value.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return value(value), generate


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose a square by perfect shuffles."""
    count = len(rows)
    half = count // 2
    kind = ir.VectorType(ir.IntType(32), count)
    orders = [[start + k // 2 + k % 2 * count for k in range(count)] for start in (0, half)]
    for _ in range(half.bit_length()):
        rows = [
            builder.shuffle_vector(rows[k], rows[k + half], ir.Constant(kind, order))
            for k in range(half)
            for order in orders
        ]
    return rows


@intrinsic
def transposed(_typing: Any, rows: Any) -> Any:
    """Return the transpose of a square, which is given as a tuple of eight rows."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = _transpose(builder, cgutils.unpack_tuple(builder, arguments[0]))
        return context.make_tuple(builder, rows, values)

    return rows(rows), generate


@intrinsic
def copy_transposed(_typing: Any, source: Any, first: Any, target: Any, to: Any) -> Any:
    """Transpose a square of lanes from one matrix into another. It starts at two flat indices."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def rows(kind: Any, array: Any, start: Any) -> list[Any]:
            stride = builder.extract_value(
                context.make_array(kind)(context, builder, array).shape, 1
            )
            steps = range(Lanes(kind.dtype).vector.count)
            starts = (builder.add(start, builder.mul(stride, stride.type(k))) for k in steps)
            return [_address(context, builder, kind, array, index) for index in starts]

        values = [builder.load(row, align=4) for row in rows(source, *arguments[:2])]
        for value, row in zip(
            _transpose(builder, values), rows(target, *arguments[2:]), strict=True
        ):
            builder.store(value, row, align=4)

    return types.void(source, types.int64, target, types.int64), generate


@intrinsic
def positive(_typing: Any, value: Any) -> Any:
    """Return a number whose bit k tells whether lane k is above zero."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        above = builder.fcmp_ordered(">", arguments[0], ir.Constant(value.vector, None))
        bits = builder.bitcast(above, ir.IntType(value.vector.count))
        return builder.zext(bits, ir.IntType(64))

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
