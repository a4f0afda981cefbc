"""Moving the vectors of eight scattered nodes into SIMD lanes, and back.

The vectors lie in a float64 array with four entries for each node, of which the last is spare.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from femag.codegen.lanes import WIDTH, Lanes

_LANES = Lanes(types.float64)
_NODE = ir.VectorType(ir.DoubleType(), 4)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    kind = ir.VectorType(ir.IntType(32), len(order))
    return builder.shuffle_vector(a, b, ir.Constant(kind, order))


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return where the vectors lie whose numbers follow an index in the second array."""
    vectors, numbers = (
        context.make_array(kind)(context, builder, array).data
        for kind, array in zip(signature.args[:2], arguments[:2], strict=True)
    )
    vectors = builder.bitcast(vectors, _NODE.as_pointer())
    numbers = builder.gep(numbers, [arguments[2]])
    nodes = (builder.load(cgutils.gep(builder, numbers, k)) for k in range(WIDTH))
    return [builder.gep(vectors, [builder.zext(node, ir.IntType(64))]) for node in nodes]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the two 4×4 squares that lie side by side in four rows."""
    pairs = [
        _shuffle(
            builder, rows[first], rows[first + 1], [k + odd for k in (0, 8, 2, 10, 4, 12, 6, 14)]
        )
        for first in (0, 2)
        for odd in (0, 1)
    ]
    return [
        _shuffle(
            builder, pairs[odd], pairs[odd + 2], [k + shift for k in (0, 1, 8, 9, 4, 5, 12, 13)]
        )
        for shift in (0, 2)
        for odd in (0, 1)
    ]


@intrinsic
def gather(_typing: Any, vectors: Any, numbers: Any, first: Any) -> Any:
    """Return the x, y and z of the nodes whose 32-bit numbers start at an index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _addresses(context, builder, signature, arguments)
        nodes = [builder.load(place, align=8) for place in places]
        rows = [_shuffle(builder, nodes[k], nodes[k + 4], list(range(WIDTH))) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, rows)[:3])

    return types.UniTuple(_LANES, 3)(vectors, numbers, types.int64), generate


@intrinsic
def scatter_add(_typing: Any, vectors: Any, numbers: Any, first: Any, lanes: Any) -> Any:
    """Add a tuple of x, y and z to the vectors of the same nodes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y, z = cgutils.unpack_tuple(builder, arguments[3])
        rows = _transposed(builder, [x, y, z, z])
        for k, place in enumerate(_addresses(context, builder, signature, arguments)):
            half = [k // 4 * 4 + axis for axis in range(4)]
            part = _shuffle(builder, rows[k % 4], rows[k % 4], half)
            builder.store(builder.fadd(builder.load(place, align=8), part), place, align=8)

    return types.void(vectors, numbers, types.int64, lanes), generate
