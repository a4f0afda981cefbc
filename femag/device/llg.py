"""The Landau-Lifshitz-Gilbert equation on a device: its rate, and whole explicit steps."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from femag.core.types import Array
from femag.device import columns, vectors
from femag.device.columns import Columns, combine, cross, dot, stacked, stored
from femag.device.evaluation import evaluate, vector_field
from femag.device.forms import Form, Pair
from femag.device.vectors import Vectors


class Precession(NamedTuple):
    """Placed forms: the part of H that each stage evaluates, α, and γ / (1 + α²)."""

    field: Form
    alpha: Form
    speed: Form


def _rate(llg: Precession, m: Columns, rest: Columns, numbers: jax.Array | None) -> Columns:
    field = combine([1, 1], [vector_field(llg.field, m, numbers), rest])
    turning = combine([-evaluate(llg.speed, m)[0]], [cross(m, field)])
    return combine([1, evaluate(llg.alpha, m)[0]], [turning, cross(m, turning)])


def rate(llg: Precession, m: Vectors, rest: Vectors, numbers: Array) -> Vectors:
    """Return dm/dt, given the `rest` of H and the `numbers` of the signals."""
    return Vectors(_rate_alone(llg, m.array, rest.array, numbers if len(numbers) else None))


@jax.jit
def _rate_alone(
    llg: Precession, m: jax.Array, rest: jax.Array, numbers: jax.Array | None
) -> jax.Array:
    return stacked(_rate(llg, list(m), list(rest), numbers))


def _slowed(means: Form, v: Columns, factor: jax.Array) -> Columns:
    v = stored(v)
    return combine([factor, 1 - factor], [v, evaluate(means, v)])


def slow_down(means: Form, v: Vectors, factor: float) -> Vectors:
    """Multiply each velocity's difference from its column's mean by a factor."""
    return Vectors(_slow_down(means, v.array, np.float64(factor)))


@jax.jit
def _slow_down(means: Form, v: jax.Array, factor: jax.Array) -> jax.Array:
    return stacked(_slowed(means, list(v), factor))


def twist(means: Form, shares: Array, leaks: Array, v: Vectors) -> Array:
    """Return the sums of v², of that difference squared, and of its leak; and the largest."""
    return np.asarray(_twist(means, vectors.beside(v, shares), vectors.beside(v, leaks), v.array))


@jax.jit
def _twist(means: Form, shares: jax.Array, leaks: jax.Array, v: jax.Array) -> jax.Array:
    apart = combine([1, -1], [list(v), evaluate(means, list(v))])
    squares = dot(apart, apart)
    terms = [dot(list(v), list(v)), squares, squares * leaks**2]
    return jnp.stack([*columns.sums([shares * term for term in terms]), squares.max()])


class Stages(NamedTuple):
    """What a step takes from the host. There are `rests` and `numbers` for each later stage."""

    size: float
    rests: Sequence[Vectors]
    numbers: Sequence[Array]
    #: The means over the columns, and the factor that slows the motion within them.
    means: Form | None = None
    factor: float = 1.0

    def arguments(self) -> tuple[Form | None, Array, list[jax.Array]]:
        """Return them with all numbers in one array, since each array takes long to send."""
        numbers = np.array([[self.size, self.factor, *own] for own in self.numbers])
        return self.means, numbers, [rest.array for rest in self.rests]


def step_alone(pair: Pair, llg: Precession, m: Vectors, first: Vectors, given: Stages) -> Vectors:
    """Return m after a step that begins with the rate `first`."""
    return Vectors(_step(pair, llg, m.array, first.array, *given.arguments(), None)[0])


def step(
    pair: Pair,
    llg: Precession,
    m: Vectors,
    first: Vectors,
    given: Stages,
    weights: tuple[Array, Array],
) -> tuple[Vectors, Vectors, list[Vectors], Array]:
    """Return the same, with the error, the later rates, and the sums for the error's norms.

    The `weights` are the nodes' shares and α. After those sums comes that of the rate's change.
    """
    placed = [vectors.beside(m, own) for own in weights]
    *arrays, sums = _step(pair, llg, m.array, first.array, *given.arguments(), placed)
    end, error, *rates = map(Vectors, arrays)
    return end, error, rates, np.asarray(sums)


def _stages(
    pair: Pair,
    llg: Precession,
    m: Columns,
    first: Columns,
    means: Form | None,
    numbers: jax.Array,
    rests: list[jax.Array],
) -> tuple[Columns, list[Columns]]:
    """Return the new m, and the rates of as many stages as there are `rests` for."""
    size, factor = numbers[0, :2]
    rates = [first]
    for k, row in enumerate(pair.rows):
        used = [j for j, weight in enumerate(row) if weight]
        x = combine([1, *(size * row[j] for j in used)], [m, *(rates[j] for j in used)])
        x = stored(columns.normalise(x) if k == len(pair.rows) - 1 else x)
        if k < len(rests):
            own = _rate(llg, x, list(rests[k]), numbers[k, 2:])
            rates.append(own if means is None else _slowed(means, own, factor))
    return x, rates


@partial(jax.jit, static_argnums=0)
def _step(
    pair: Pair,
    llg: Precession,
    m: jax.Array,
    first: jax.Array,
    means: Form | None,
    numbers: jax.Array,
    rests: list[jax.Array],
    weights: list[jax.Array] | None,
) -> list[jax.Array]:
    """Return the new m. With `weights`, all that the step's control needs comes after it."""
    end, rates = _stages(pair, llg, list(m), list(first), means, numbers, rests)
    if weights is None:
        return [jnp.stack(end)]
    shares, alpha = weights
    rates[-1] = stored(rates[-1])
    used = [j for j, weight in enumerate(pair.error) if weight]
    error = combine([numbers[0, 0] * pair.error[j] for j in used], [rates[j] for j in used])
    error = stored(error)
    sums = vectors.sums_of_error(shares, alpha, error, combine([1, -1], [end, list(m)]))
    turn = combine([1, -1], [rates[-1], rates[0]])
    sums.append((shares * dot(turn, turn)).sum())
    kept = rates[1:] if pair.keeps_rates else rates[-1:]
    return [jnp.stack(v) for v in (end, error, *kept, sums)]
