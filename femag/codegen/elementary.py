"""Elementary functions without branches or calls, so that loops over them vectorise."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from femag.codegen.jit import inline


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _to_bits(_context: Any, _value: Any) -> Any:
    return types.int64(types.float64), _bitcast


@intrinsic
def _from_bits(_context: Any, _value: Any) -> Any:
    return types.float64(types.int64), _bitcast


@inline
def _odd_series(z: float) -> float:
    """Return the sum of z^k / (2k + 1), to 1e-12 for |z| < 0.04."""
    return 1 + z * (
        1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * (1 / 11 + z * (1 / 13 + z / 15)))))
    )


@inline
def log_ratio(a: float, b: float) -> float:
    """Return log(a / b) for positive a and b, with a single division."""
    bits = _to_bits(b)
    exponent = (_to_bits(a) - bits + (1 << 51)) >> 52
    near = _from_bits(bits + (exponent << 52))  # b times the power of two that brings it near a
    s = (a - near) / (a + near)
    return 2 * s * _odd_series(s * s) + np.float64(np.int32(exponent)) * 0.6931471805599453


@inline
def atan2(y: float, x: float) -> float:
    """Return the angle of (x, y), and zero at the origin."""
    low, high = min(abs(x), abs(y)), max(abs(x), abs(y))
    # Turn by the nearest of 0, π/8 and π/4, which leaves an angle below π/16.
    far, middle = low > 0.6681786379192989 * high, low > 0.198912367379658 * high
    tangent = 1.0 if far else (0.41421356237309503 if middle else 0.0)
    angle = np.pi / 4 if far else (np.pi / 8 if middle else 0.0)
    s = (low - tangent * high) / (high + tangent * low + 1e-300)
    angle += s * _odd_series(-s * s)
    angle = np.pi / 2 - angle if abs(y) > abs(x) else angle
    angle = np.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle


@inline
def cos_and_sin(turns: float) -> tuple[float, float]:
    """Return those of the angle 2π `turns`, for turns from 0 to 1."""
    x = np.pi / 2 * (turns - 0.5)  # A quarter of the angle from π, which is then doubled twice.
    z, c, s = x * x, 1.0, 1.0
    for k in (14, 12, 10, 8, 6, 4, 2):
        c, s = 1 - c * z * (1 / (k * (k - 1))), 1 - s * z * (1 / (k * (k + 1)))
    c, s = c * c - z * s * s, 2 * c * s * x
    return s * s - c * c, -2 * c * s


@inline
def ramp(x: Any) -> Any:
    """Limit a number, or SIMD lanes, to the range from 0 to 1."""
    return min(max(x, 0.0), 1.0)


@inline
def smoothstep(x: Any, ends: tuple[float, float]) -> Any:
    """Rise from 0 to 1 between two values of x, which is a number or SIMD lanes."""
    s = ramp((x - ends[0]) * (1 / (ends[1] - ends[0])))
    return s * s * (3 - 2 * s)
