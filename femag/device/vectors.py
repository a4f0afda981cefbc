"""The operations of `linalg/vectors.py`, for vectors on a device.

Integrators and minimisers run on the host with either module, and see only sums of the nodal
values. Weights and groups are given as arrays of the host, which are copied once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from femag.core.types import Array
from femag.device import columns
from femag.device.cards import Card, card_of
from femag.device.columns import Columns, dot, stacked
from femag.device.evaluation import evaluate
from femag.device.forms import Form, Sparse

#: All that is kept of the past has 64 bits here.
HAS_SINGLES = False
#: `combine` and `inners` take up to so many arrays.
_MOST_TERMS = 8


class Vectors:
    """A vector at each node. It cannot be changed, and never goes to the host by itself."""

    __array_ufunc__ = None  # A NumPy number then leaves its product with this to `__rmul__`.

    def __init__(self, array: jax.Array) -> None:
        #: The values, as [component, node].
        self.array = array

    def __len__(self) -> int:
        return self.array.shape[1]

    def __add__(self, other: Vectors) -> Vectors:
        return Vectors(_plus(self.array, other.array))

    def __sub__(self, other: Vectors) -> Vectors:
        return Vectors(_minus(self.array, other.array))

    def __mul__(self, factor: float) -> Vectors:
        return combine([factor], [self])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Vectors:
        return self * (1 / divisor)

    def __neg__(self) -> Vectors:
        return self * -1

    def copy(self) -> Vectors:
        """Return itself."""
        return self


_plus = jax.jit(jnp.add)
_minus = jax.jit(jnp.subtract)
_transposed = jax.jit(jnp.transpose)


def put(card: Card, values: Array) -> Vectors:
    """Copy (n, 3) values to a card."""
    return Vectors(_transposed(card.put(values)))


def get(v: Vectors) -> Array:
    """Copy vectors to the host."""
    return card_of(v.array).get(_transposed(v.array))


def beside(v: Vectors, weights: Array) -> jax.Array:
    """Return the copy of some weights on the card that holds v."""
    card = card_of(v.array)
    return card.kept(weights, "weights", lambda: card.put(weights))


def combine(weights: Sequence[float] | Array, arrays: Sequence[Vectors]) -> Vectors:
    """Return the weighted sum."""
    return Vectors(_combine(np.asarray(weights, float), *(v.array for v in arrays)))


@jax.jit
def _combine(weights: jax.Array, *arrays: jax.Array) -> jax.Array:
    return columns.added(weights[k] * array for k, array in enumerate(arrays))


def add_scaled(target: Vectors, factor: float, v: Vectors) -> Vectors:
    """Return a `target` plus a multiple of other vectors."""
    return combine([1, factor], [target, v])


def normalise(m: Vectors) -> Vectors:
    """Scale each vector to length one."""
    return Vectors(_normalise(m.array))


@jax.jit
def _normalise(m: jax.Array) -> jax.Array:
    return m / jnp.sqrt(dot(list(m), list(m)))


def tangential(m: Vectors, v: Vectors) -> Vectors:
    """Return the part of `v` that is perpendicular to the unit vectors `m`."""
    return Vectors(_tangential(m.array, v.array))


@jax.jit
def _tangential(m: jax.Array, v: jax.Array) -> jax.Array:
    return v - dot(list(m), list(v)) * m


def tangent_step(m: Vectors, end: Vectors, start: Vectors, singles: bool) -> Vectors:
    """Return the `tangential` part of a difference."""
    return tangential(m, end - start)


def curvature(m: Vectors, field: Vectors, v: Vectors, change: Vectors) -> Vectors:
    """Return the Hessian on the spheres times v, given the `change` of the field along v."""
    return Vectors(_curvature(m.array, field.array, v.array, change.array))


@jax.jit
def _curvature(m: jax.Array, field: jax.Array, v: jax.Array, change: jax.Array) -> jax.Array:
    whole = columns.combine([dot(list(m), list(field)), -1], [list(v), list(change)])
    return stacked(columns.tangential(list(m), whole))


def inner(weights: Array, a: Vectors, b: Vectors) -> float:
    """Return the weighted sum of the dot products."""
    return float(inners(weights, [a], b)[0])


def inners(weights: Array, arrays: Sequence[Vectors], b: Vectors) -> Array:
    """Return that sum for each of several arrays."""
    return np.asarray(_inners(beside(b, weights), b.array, *(a.array for a in arrays)))


@jax.jit
def _inners(weights: jax.Array, b: jax.Array, *arrays: jax.Array) -> jax.Array:
    return jnp.stack(columns.sums([weights * dot(list(a), list(b)) for a in arrays]))


def longest(v: Vectors) -> float:
    """Return the length of the longest vector; infinity if any is NaN."""
    return float(_longest(v.array))


@jax.jit
def _longest(v: jax.Array) -> jax.Array:
    squares = dot(list(v), list(v))
    return jnp.sqrt(jnp.where(jnp.isnan(squares), jnp.inf, squares).max())


def _adder(v: Vectors, groups: Array, count: int) -> Form | None:
    """Return the map from nodal values to each group's sum, unless there is just one group."""
    card = card_of(v.array)
    if count == 1:
        return None
    return card.kept(groups, "groups", lambda: card.place(Sparse.adding(groups[: len(v)], count)))


def _by_group(adder: Form | None, terms: Columns) -> jax.Array:
    if adder is None:
        return jnp.stack(columns.sums(terms))[:, None]
    return jnp.stack(evaluate(adder, columns.stored(terms)))


def squares_by_group(weights: Array, v: Vectors, groups: Array, count: int) -> Array:
    """Return the weighted sum of the squared lengths in each of so many groups."""
    return np.asarray(_squares(_adder(v, groups, count), beside(v, weights), v.array))


@jax.jit
def _squares(adder: Form | None, weights: jax.Array, v: jax.Array) -> jax.Array:
    return _by_group(adder, [weights * dot(list(v), list(v))])[0]


def error_sums(shares: Array, alpha: Array, error: Vectors, change: Vectors) -> Array:
    """Return the sums from which the norms of a step's error follow."""
    weights = beside(error, shares), beside(error, alpha)
    return np.asarray(_error_sums(*weights, error.array, change.array))


def sums_of_error(shares: jax.Array, alpha: jax.Array, e: Columns, d: Columns) -> Columns:
    """Return the same within a program."""
    squares = dot(e, e)
    terms = [*e, squares, squares / (alpha + 1e-7) ** 2, dot(d, d), dot(e, d)]
    return [*columns.sums([shares * term for term in terms]), squares.max()]


@jax.jit
def _error_sums(shares: jax.Array, alpha: jax.Array, e: jax.Array, d: jax.Array) -> jax.Array:
    return jnp.stack(sums_of_error(shares, alpha, list(e), list(d)))


def turn_sums(
    count: int,
    body: Array,
    shares: Array,
    alpha: Array,
    error: Vectors,
    earlier: Vectors,
    change: Vectors,
) -> Array:
    """Return each body's share, the squares of its error, that's turn and its change, and α."""
    given = _adder(error, body, count), beside(error, shares), beside(error, alpha)
    return np.asarray(_turn_sums(*given, error.array, earlier.array, change.array))


@jax.jit
def _turn_sums(
    adder: Form | None, shares: jax.Array, alpha: jax.Array, *arrays: jax.Array
) -> jax.Array:
    error, earlier, change = arrays
    size, turned, moved = (dot(list(v), list(v)) for v in (error, error - earlier, change))
    return _by_group(adder, [shares * term for term in (1, size, turned, moved, size * alpha)])


def work_and_slope(shares: Array, *arrays: Vectors) -> Array:
    """Return the work along the arcs from a start to m, and the energy's slope at m."""
    return np.asarray(_work_and_slope(beside(arrays[0], shares), *(v.array for v in arrays)))


@jax.jit
def _work_and_slope(shares: jax.Array, *arrays: jax.Array) -> jax.Array:
    start, before, m, field, direction = arrays
    work = _across(list(m + start), list(m - start), list(field + before)) / 2
    slope = -_across(list(m), list(direction), list(field))
    return jnp.stack(columns.sums([shares * work, shares * slope]))


def _across(axis: Columns, a: Columns, b: Columns) -> jax.Array:
    """Return the dot product of a with the part of b that is perpendicular to an axis."""
    return dot(a, columns.combine([1, -dot(axis, b) / dot(axis, axis)], [b, axis]))


def compile_all(v: Vectors, shares: Array, body: Array, count: int) -> None:
    """Run each operation once, so that none has to be compiled in the middle of a run."""
    card_of(v.array).kept(shares, "compiled", partial(_run_all, v, shares, body, count))


def _run_all(v: Vectors, shares: Array, body: Array, count: int) -> None:
    for size in range(1, _MOST_TERMS + 1):
        combine(np.ones(size), [v] * size)
        inners(shares, [v] * size, v)
    longest(tangential(normalise(v + v), v - v))
    curvature(v, v, v, v)
    squares_by_group(shares, v, body, count)
    error_sums(shares, shares, v, v)
    turn_sums(count, body, shares, shares, v, v, v)
    work_and_slope(shares, v, v, v, v, v)
    _transposed(v.array)
