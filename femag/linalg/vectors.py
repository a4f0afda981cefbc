"""Kernels on (n, 3) arrays of nodal vectors."""

import numpy as np

from femag.codegen import splitmix
from femag.codegen.jit import kernel
from femag.core.types import Array

_CHUNK = 1024


@kernel
def normalise(m: Array) -> Array:
    """Scale each vector to length one, in place."""
    v = m.reshape(-1)  # A stride that the compiler knows lets it vectorise.
    for i in range(len(m)):
        x, y, z = v[3 * i], v[3 * i + 1], v[3 * i + 2]
        factor = 1 / np.sqrt(x * x + y * y + z * z)
        v[3 * i], v[3 * i + 1], v[3 * i + 2] = x * factor, y * factor, z * factor
    return m


@kernel
def cross(a: Array, b: Array) -> Array:
    """Return the cross products."""
    out = np.empty(a.shape)
    for i in range(len(a)):
        out[i, 0] = a[i, 1] * b[i, 2] - a[i, 2] * b[i, 1]
        out[i, 1] = a[i, 2] * b[i, 0] - a[i, 0] * b[i, 2]
        out[i, 2] = a[i, 0] * b[i, 1] - a[i, 1] * b[i, 0]
    return out


@kernel
def dots(a: Array, b: Array) -> Array:
    """Return the dot products."""
    out = np.empty(len(a))
    for i in range(len(a)):
        out[i] = a[i, 0] * b[i, 0] + a[i, 1] * b[i, 1] + a[i, 2] * b[i, 2]
    return out


@kernel
def tangential(m: Array, v: Array) -> Array:
    """Return the part of `v` that is perpendicular to the unit vectors `m`."""
    out = np.empty(m.shape)
    for i in range(len(m)):
        along = m[i, 0] * v[i, 0] + m[i, 1] * v[i, 1] + m[i, 2] * v[i, 2]
        for k in range(3):
            out[i, k] = v[i, k] - along * m[i, k]
    return out


@kernel
def inner(weights: Array, a: Array, b: Array) -> float:
    """Return the weighted sum of the dot products on this rank."""
    result, u, v = 0.0, a.ravel(), b.ravel()
    for i in range(len(a)):
        k = 3 * i
        result += weights[i] * (u[k] * v[k] + u[k + 1] * v[k + 1] + u[k + 2] * v[k + 2])
    return result


@kernel
def inners(weights: Array, stack: Array, b: Array) -> Array:
    """Return that sum for each of a stack of nodal arrays."""
    out = np.empty(len(stack))
    for k in range(len(stack)):
        out[k] = inner(weights, stack[k], b)
    return out


@kernel
def longest(v: Array) -> float:
    """Return the length of the longest vector on this rank; infinity if any is NaN."""
    most = everything = 0.0
    for i in range(len(v)):
        square = v[i, 0] ** 2 + v[i, 1] ** 2 + v[i, 2] ** 2
        most, everything = max(most, square), everything + square
    return np.sqrt(most) if np.isfinite(everything) else np.inf


@kernel
def combine(weights: Array, stack: Array) -> Array:
    """Return the weighted sum of a stack of nodal arrays."""
    size = stack.shape[1] * 3
    rows, out = stack.reshape(len(stack), size), np.empty(size)
    used, count = np.zeros(len(weights) + 1, np.int64), 0
    for k in range(len(weights)):
        used[count] = k
        count += weights[k] != 0
    for start in range(0, size, _CHUNK):  # The sum so far stays in the nearest cache.
        part = out[start : start + _CHUNK]
        part[:] = 0.0
        for k in range(0, count, 3):
            p, q, r = used[k], used[min(k + 1, count - 1)], used[min(k + 2, count - 1)]
            a, b, c = weights[p], weights[q] * (q > p), weights[r] * (r > q)
            first, second, third = rows[p, start:], rows[q, start:], rows[r, start:]
            for i in range(len(part)):
                part[i] += a * first[i] + b * second[i] + c * third[i]
    return out.reshape(-1, 3)


def random_vectors(ids: Array, seed: int) -> Array:
    """Return vectors uniform in the cube [-1, 1]³ that depend only on the ids and the seed.

    Checkpoints hold numbers that are made from these, so the formula must never change.
    """
    counters = (3 * ids[:, None] + np.arange(3)).astype(np.uint64) + np.uint64((seed + 1) << 40)
    return (splitmix.stir(counters * splitmix.GOLDEN) >> np.uint64(11)) / 2.0**52 - 1


def crossing(v: Array) -> Array:
    """Return the matrices that take any S to S × each vector."""
    return np.cross(v[:, None], np.eye(3))
