"""Eight Fourier transforms at once, one in each SIMD lane, by Stockham's algorithm.

A library transforms one array along one axis in each call. These kernels run within others, so that
a convolution keeps its data in the cache from the first transform to the last.

A *line* is a flat array of points. Each has eight real parts, and then eight imaginary ones.
Exchanging the two parts before and after a transform makes it the inverse, times the length.
"""

from typing import Any, NamedTuple

import numpy as np

from femag.codegen.jit import helper, inline
from femag.codegen.lanes import WIDTH, load, store
from femag.core.types import Array

#: The numbers in one point.
POINT = 2 * WIDTH
type Point = tuple[Any, Any]

_SIN_3 = np.sin(2 * np.pi / 3)
_COS_5, _COS_25 = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
_SIN_5, _SIN_25 = np.sin(2 * np.pi / 5), np.sin(4 * np.pi / 5)


class Plan(NamedTuple):
    """A length, its factors, and its roots of unity as rows of a real and an imaginary part."""

    length: int
    factors: Array
    roots: Array

    @classmethod
    def of(cls, length: int) -> "Plan | None":
        """Return the plan, unless the length has a prime factor above five."""
        factors = []
        rest = length
        for factor in (4, 2, 3, 5):
            while rest % factor == 0:
                factors.append(factor)
                rest //= factor
        roots = np.exp(-2j * np.pi * np.arange(length) / length).view(float).reshape(-1, 2)
        return cls(length, np.array(factors, np.int64), roots) if rest == 1 else None


@inline
def get(line: Array, k: int) -> Point:
    """Read point k."""
    return load(line, k * POINT), load(line, k * POINT + WIDTH)


@inline
def put(line: Array, k: int, z: Point) -> None:
    """Write point k."""
    store(line, k * POINT, z[0])
    store(line, k * POINT + WIDTH, z[1])


@inline
def plus(a: Point, b: Point) -> Point:
    """Return a + b."""
    return a[0] + b[0], a[1] + b[1]


@inline
def _minus(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1]


@inline
def _mix(u: float, a: Point, v: float, b: Point) -> Point:
    return u * a[0] + v * b[0], u * a[1] + v * b[1]


@inline
def _either_way(a: Point, b: Point) -> tuple[Point, Point]:
    """Return a - i b and a + i b."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inline
def _turned(z: Point, roots: Array, k: int) -> Point:
    c = roots[np.uint64(k), 0]
    s = roots[np.uint64(k), 1]
    return c * z[0] - s * z[1], c * z[1] + s * z[0]


@inline
def _pass(factor: int, count: int, stride: int, roots: Array, x: Array, y: Array) -> None:
    """Split each of `stride` interleaved transforms into `factor` of the length `count`."""
    step = count * stride
    for p in range(count):
        turn = p * stride
        for q in range(stride):
            at = turn + q
            to = factor * turn + q
            a = get(x, at)
            b = get(x, at + step)
            if factor == 2:
                put(y, to, plus(a, b))
                put(y, to + stride, _turned(_minus(a, b), roots, turn))
                continue
            c = get(x, at + 2 * step)
            if factor == 3:
                put(y, to, plus(a, plus(b, c)))
                even = _mix(1.0, a, -0.5, plus(b, c))
                second, third = _either_way(even, _mix(_SIN_3, b, -_SIN_3, c))
            elif factor == 4:
                d = get(x, at + 3 * step)
                put(y, to, plus(plus(a, c), plus(b, d)))
                third = _minus(plus(a, c), plus(b, d))
                second, fourth = _either_way(_minus(a, c), _minus(b, d))
                put(y, to + 3 * stride, _turned(fourth, roots, 3 * turn))
            else:
                d = get(x, at + 3 * step)
                e = get(x, at + 4 * step)
                put(y, to, plus(a, plus(plus(b, e), plus(c, d))))
                even = plus(a, _mix(_COS_5, plus(b, e), _COS_25, plus(c, d)))
                second, fifth = _either_way(even, _mix(_SIN_5, _minus(b, e), _SIN_25, _minus(c, d)))
                even = plus(a, _mix(_COS_25, plus(b, e), _COS_5, plus(c, d)))
                odd = _mix(_SIN_25, _minus(b, e), -_SIN_5, _minus(c, d))
                third, fourth = _either_way(even, odd)
                put(y, to + 3 * stride, _turned(fourth, roots, 3 * turn))
                put(y, to + 4 * stride, _turned(fifth, roots, 4 * turn))
            put(y, to + stride, _turned(second, roots, turn))
            put(y, to + 2 * stride, _turned(third, roots, 2 * turn))


@helper
def transform(plan: Plan, x: Array, y: Array) -> tuple[Array, Array]:
    """Transform the line x, with y as room. Returns the one with the result, and the other."""
    count = plan.length
    stride = 1
    for factor in plan.factors:
        count //= factor
        if factor == 4:  # A constant factor compiles to a loop of its own.
            _pass(4, count, stride, plan.roots, x, y)
        else:
            _pass(factor, count, stride, plan.roots, x, y)
        stride *= factor
        x, y = y, x
    return x, y
