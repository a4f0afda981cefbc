"""Nodal arrays within a compiled program: a list with one array for each component.

A GPU reads neighbouring nodes together, so the components are best kept apart.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

type Columns = list[jax.Array]


def added(terms: Iterable[Any]) -> jax.Array:
    """Return the sum of at least one array."""
    return reduce(add, terms)


def take(values: jax.Array, places: jax.Array) -> jax.Array:
    """Return the values at some places, all of which lie within the array."""
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def dot(a: Columns, b: Columns) -> jax.Array:
    """Return the dot products."""
    return added(p * q for p, q in zip(a, b, strict=True))


def cross(a: Columns, b: Columns) -> Columns:
    """Return the cross products."""
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def combine(weights: Sequence[Any], terms: Sequence[Columns]) -> Columns:
    """Return the weighted sum of some vectors. A weight may be given for each node."""
    pairs = list(zip(weights, terms, strict=True))
    return [added(weight * term[k] for weight, term in pairs) for k in range(len(terms[0]))]


def tangential(m: Columns, v: Columns) -> Columns:
    """Return the part of v that is perpendicular to the unit vectors m."""
    return combine([1, -dot(m, v)], [v, m])


def normalise(m: Columns) -> Columns:
    """Scale each vector to length one."""
    return combine([1 / jnp.sqrt(dot(m, m))], [m])


def stored(v: Columns) -> Columns:
    """Have the values written to memory. The compiler might else work them out at each use."""
    return list(lax.optimization_barrier(v))


def stacked(v: Columns) -> jax.Array:
    """Return them as one array, as [component, node], in which form they leave a program."""
    return jnp.stack(stored(v))


def sums(terms: Sequence[jax.Array], axis: int = 0) -> Columns:
    """Return the sums of several arrays along an axis, which are taken in one pass."""
    zeros = (terms[0].dtype.type(0),) * len(terms)
    return list(lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(add, a, b)), (axis,)))
