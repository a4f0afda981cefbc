"""Kernels on (n, 3) arrays of nodal vectors.

Integrators and minimisers take this module as a whole, so `device/vectors.py` can stand in for it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from femag.codegen import splitmix
from femag.codegen.jit import kernel
from femag.core import threads
from femag.core.threads import Share
from femag.core.types import Array
from femag.linalg.step_sums import error_sums as error_sums
from femag.linalg.step_sums import turn_sums as turn_sums
from femag.linalg.step_sums import work_and_slope as work_and_slope

_CHUNK = 1024
#: Whether a large system keeps some of its past in 32 bits.
HAS_SINGLES = True
#: `combine` takes up to so many arrays.
_MOST_TERMS = 8
#: A thread is worth its start for so many vectors.
_LEAST_ROWS = 30_000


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
def add_scaled(target: Array, factor: float, v: Array) -> Array:
    """Return a `target` plus a multiple of other vectors. The target is used up."""
    flat = target.reshape(-1)
    for k, value in enumerate(v.reshape(-1)):
        flat[k] += factor * value
    return target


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


def tangent_step(m: Array, end: Array, start: Array, singles: bool) -> Array:
    """Return the `tangential` part of a difference, perhaps in 32 bits."""
    return _tangent_step(m, end, start, np.empty(m.shape, np.float32 if singles else float))


@kernel
def _tangent_step(m: Array, end: Array, start: Array, out: Array) -> Array:
    for i in range(len(m)):
        along = 0.0
        for k in range(3):
            along += m[i, k] * (end[i, k] - start[i, k])
        for k in range(3):
            out[i, k] = end[i, k] - start[i, k] - along * m[i, k]
    return out


def curvature(m: Array, field: Array, v: Array, change: Array) -> Array:
    """Return the Hessian on the spheres times v. The field's `change` along v is used up."""
    return tangential(m, np.subtract(dots(m, field)[:, None] * v, change, out=change))


@kernel
def inner(weights: Array, a: Array, b: Array) -> float:
    """Return the weighted sum of the dot products on this rank."""
    result, u, v = 0.0, a.ravel(), b.ravel()
    for i in range(len(a)):
        k = 3 * i
        result += weights[i] * (u[k] * v[k] + u[k + 1] * v[k + 1] + u[k + 2] * v[k + 2])
    return result


def inners(weights: Array, arrays: Sequence[Array] | Array, b: Array) -> Array:
    """Return that sum for each of several nodal arrays."""
    return np.array([inner(weights, a, b) for a in arrays])


@kernel
def squares_by_group(weights: Array, v: Array, groups: Array, count: int) -> Array:
    """Return the weighted sum of the squared lengths in each of so many groups, on this rank."""
    sums = np.zeros((4, count))  # With one row, each addition would wait for the one before.
    for i in range(len(v)):
        sums[i % 4, np.uint64(groups[i])] += weights[i] * (
            v[i, 0] ** 2 + v[i, 1] ** 2 + v[i, 2] ** 2
        )
    return sums[0] + sums[1] + sums[2] + sums[3]


@kernel
def longest(v: Array) -> float:
    """Return the length of the longest vector on this rank; infinity if any is NaN."""
    most = everything = 0.0
    for i in range(len(v)):
        square = v[i, 0] ** 2 + v[i, 1] ** 2 + v[i, 2] ** 2
        most, everything = max(most, square), everything + square
    return np.sqrt(most) if np.isfinite(everything) else np.inf


def combine(
    weights: Sequence[float] | Array, arrays: Sequence[Array] | Array, onto: Array | None = None
) -> Array:
    """Return the weighted sum of nodal arrays of one precision, perhaps added `onto` another.

    That other one is used up.
    """
    out = np.empty(arrays[0].shape) if onto is None else onto
    terms = tuple(arrays)
    terms += terms[:1] * (_MOST_TERMS - len(terms))  # So one compiled kernel serves any number.
    work = partial(_combine, np.asarray(weights, float), terms, onto is not None, out)
    threads.by_rows(work, len(out), _LEAST_ROWS)
    return out


@kernel
def _combine(
    weights: Array, terms: tuple[Array, ...], adds: bool, result: Array, share: Share
) -> None:
    out = result.reshape(-1)[: 3 * share[1]]
    used, count = np.zeros(len(weights) + 1, np.int64), 0
    for k in range(len(weights)):
        used[count] = k
        count += weights[k] != 0
    for start in range(3 * share[0], len(out), _CHUNK):
        part = out[start : start + _CHUNK]  # The sum so far stays in the nearest cache.
        if not adds:
            part[:] = 0.0
        for k in range(0, count, 3):
            p, q, r = used[k], used[min(k + 1, count - 1)], used[min(k + 2, count - 1)]
            a, b, c = weights[p], weights[q] * (q > p), weights[r] * (r > q)
            first = terms[p].reshape(-1)[start:]
            second = terms[q].reshape(-1)[start:]
            third = terms[r].reshape(-1)[start:]
            for i in range(len(part)):
                part[i] += a * first[i] + b * second[i] + c * third[i]


def get(v: Array) -> Array:
    """Return the vectors on the host, where they are already."""
    return v


def in_singles(v: Array) -> Array:
    """Return vectors in 32 bits, which the sums and the products here take as they are."""
    return v.astype(np.float32)


def random_vectors(ids: Array, seed: int) -> Array:
    """Return vectors uniform in the cube [-1, 1]³ that depend only on the ids and the seed.

    Checkpoints hold numbers that are made from these, so the formula must never change.
    """
    counters = (3 * ids[:, None] + np.arange(3)).astype(np.uint64) + np.uint64((seed + 1) << 40)
    return (splitmix.stir(counters * splitmix.GOLDEN) >> np.uint64(11)) / 2.0**52 - 1


def crossing(v: Array) -> Array:
    """Return the matrices that take any S to S × each vector."""
    return np.cross(v[:, None], np.eye(3))
