"""Solving with the minimiser's stand-in for the Hessian, by conjugate gradients on a device.

The host's incomplete factor works through the nodes one after another. Here each node's own 2×2
block takes its place, so there are more iterations, but all nodes do them at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from femag.device import columns
from femag.device.columns import Columns, combine, cross, dot, stored, tangential
from femag.device.evaluation import evaluate, vector_field
from femag.device.forms import Form
from femag.device.vectors import Vectors

#: A stand-in need not be solved well, so the iteration then ends with what it has.
_MAX_ITERATIONS = 2000

type _Iterate = tuple[jax.Array, Columns, Columns, Columns, jax.Array]


class StandIn(NamedTuple):
    """Placed forms of what `optimize/preconditioner.py` has assembled."""

    exchange: Form
    #: The size of that matrix's diagonal, and each node's own tensor as xx, yy, zz, xy, yz, zx.
    diagonal: Form
    tensors: Form
    #: The weights under which all is symmetric, and 1 where m is free to turn, or else 0.
    weights: Form
    free: Form


def solve(
    given: StandIn, m: Vectors, field: Vectors, load: Vectors, shift: float, rtol: float
) -> Vectors:
    """Solve for the tangent part of a load, at m and its `field`, with `shift` A/m added."""
    return Vectors(_solve(given, m.array, field.array, load.array, np.array([shift, rtol])))


def _own_curvature(given: StandIn, m: Columns, field: Columns) -> tuple[Columns, Columns]:
    """Return the direction in which m·H − B curves most, and both curvatures, raised to zero."""
    along = dot(m, combine([1, -1], [field, vector_field(given.exchange, m)]))
    is_polar = jnp.abs(m[2]) > 0.7
    first = columns.normalise(cross(m, [1.0 * is_polar, jnp.zeros(()), 1.0 - is_polar]))
    second = cross(m, first)
    xx, yy, zz, xy, yz, zx = evaluate(given.tensors, m)
    tensor = [xx, xy, zx], [xy, yy, yz], [zx, yz, zz]
    images = [[dot(row, v) for row in tensor] for v in (first, second)]
    mean = along - (dot(first, images[0]) + dot(second, images[1])) / 2
    half = (dot(second, images[1]) - dot(first, images[0])) / 2
    off = -dot(first, images[1])
    radius = jnp.hypot(half, off)
    angle = jnp.arctan2(off, half) / 2
    axis = combine([jnp.cos(angle), jnp.sin(angle)], [first, second])
    return axis, [jnp.maximum(mean + radius, 0), jnp.maximum(mean - radius, 0)]


@jax.jit
def _solve(
    given: StandIn, state: jax.Array, field: jax.Array, load: jax.Array, numbers: jax.Array
) -> jax.Array:
    shift, rtol = numbers
    m = list(state)
    axis, curvatures = map(stored, _own_curvature(given, m, list(field)))
    high, low = (curvature + shift for curvature in curvatures)
    diagonal, weights, free = (evaluate(f, m)[0] for f in (given.diagonal, *given[3:]))

    def on_site(v: Columns, along: jax.Array, across: jax.Array) -> Columns:
        return combine([across, (along - across) * dot(axis, v)], [v, axis])

    def inner(a: Columns, b: Columns) -> jax.Array:
        return (weights * dot(a, b)).sum()

    def smoothed(residual: Columns) -> Columns:
        return on_site(residual, free / (high + diagonal), free / (low + diagonal))

    def iterate(last: _Iterate) -> _Iterate:
        count, solution, residual, direction, square = last
        pull = tangential(m, vector_field(given.exchange, direction))
        image = stored(combine([1, -1], [on_site(direction, high, low), pull]))
        length = square / inner(direction, image)
        solution = combine([1, length], [solution, direction])
        residual = combine([1, -length], [residual, image])
        correction = smoothed(residual)
        new = inner(residual, correction)
        direction = combine([1, new / square], [correction, direction])
        return count + 1, solution, residual, direction, new

    residual = tangential(m, list(load))
    direction = smoothed(residual)
    square = inner(residual, direction)

    def goes_on(last: _Iterate) -> jax.Array:
        return (last[0] < _MAX_ITERATIONS) & (last[4] > rtol**2 * square)

    start = jnp.zeros((), int), list(jnp.zeros_like(state)), residual, direction, square
    return jnp.stack(lax.while_loop(goes_on, iterate, start)[1])
