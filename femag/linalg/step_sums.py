"""The sums over this rank's nodes by which integrators and minimisers judge a step."""

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.triples import Triple, add_product, add_scaled, add_up, get, zero
from femag.core.types import Array


@kernel
def error_sums(shares: Array, alpha: Array, error: Array, change: Array) -> Array:
    """Return the sums from which the norms of a step's error follow, and its largest square."""
    e = error.reshape(-1)
    d = change.reshape(-1)
    a = b = c = squares = weighted = moved = overlap = most = 0.0
    for i in range(len(shares)):
        x = e[3 * i]
        y = e[3 * i + 1]
        z = e[3 * i + 2]
        share = shares[i]
        p, q, r = d[3 * i], d[3 * i + 1], d[3 * i + 2]
        square = x * x + y * y + z * z
        a = a + share * x
        b = b + share * y
        c = c + share * z
        squares = squares + share * square
        weighted += share * square / (alpha[i] + 1e-7) ** 2
        moved += share * (p * p + q * q + r * r)
        overlap += share * (x * p + y * q + z * r)
        most = max(most, square)
    return np.array([a, b, c, squares, weighted, moved, overlap, most])


@kernel
def turn_sums(
    count: int,
    body: Array,
    shares: Array,
    alpha: Array,
    error: Array,
    earlier: Array,
    change: Array,
) -> Array:
    """Return each body's share, the squares of its error, that's turn and its change, and α."""
    sums = np.zeros((5, count))
    for i in range(len(shares)):
        size = turned = moved = 0.0
        for k in range(3):
            size += error[i, k] ** 2
            turned += (error[i, k] - earlier[i, k]) ** 2
            moved += change[i, k] ** 2
        for row, value in enumerate((1.0, size, turned, moved, size * alpha[i])):
            sums[row, body[i]] += shares[i] * value
    return sums


@kernel
def work_and_slope(
    shares: Array, start: Array, before: Array, m: Array, field: Array, direction: Array
) -> tuple[float, float]:
    """Return the work along the arcs from a `start` to m, and the energy's slope at m."""
    work = 0.0
    slope = 0.0
    for i in range(len(m)):
        chord = add_scaled(get(m, i), -1.0, get(start, i))
        middle = add_scaled(get(m, i), 1.0, get(start, i))
        both = add_scaled(get(field, i), 1.0, get(before, i))
        work += shares[i] * _across(middle, chord, both) / 2
        slope -= shares[i] * _across(get(m, i), get(direction, i), get(field, i))
    return work, slope


@inline
def _across(axis: Triple, a: Triple, b: Triple) -> float:
    """Return the dot product of a with the part of b that is perpendicular to an axis."""
    along = add_up(add_product(zero(), axis, b)) / add_up(add_product(zero(), axis, axis))
    return float(add_up(add_product(zero(), a, add_scaled(b, -along, axis))))
