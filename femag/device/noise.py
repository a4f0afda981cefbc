"""The random field on a device. It has the very numbers that `terms/thermal.py` draws."""

import jax
import jax.numpy as jnp
import numpy as np

from femag.core.types import Array
from femag.device import columns, vectors
from femag.device.evaluation import evaluate
from femag.device.forms import Form
from femag.device.maps import Field
from femag.device.vectors import Vectors


def with_noise(
    field: Vectors, strength: Field, ids: Array, seed: int, step: int, t: float, dt: float
) -> Vectors:
    """Return a field with the noise of one step, whose variance is the `strength` over dt."""
    # Two halves of a counter are exact as floats, so all numbers travel in one array.
    halves = [half for counter in (seed, step) for half in divmod(counter % 2**64, 2**32)]
    numbers = np.array([*halves, dt, *strength.numbers(t)], float)
    return Vectors(_with_noise(field.array, strength.form, vectors.beside(field, ids), numbers))


def _mix(z: jax.Array) -> jax.Array:
    """Return the next number of SplitMix64."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


@jax.jit
def _with_noise(field: jax.Array, strength: Form, ids: jax.Array, numbers: jax.Array) -> jax.Array:
    halves = numbers[:4].astype(jnp.uint64)
    seed, step = halves[0::2] << 32 | halves[1::2]
    z = _mix(_mix(seed) ^ step) ^ _mix(ids.astype(jnp.uint64))
    uniform = []
    for _ in range(4):
        z = _mix(z)
        uniform.append(((z >> 11).astype(float) + 0.5) / 2.0**53)
    radii = [jnp.sqrt(-2 * jnp.log(u)) for u in uniform[0::2]]  # Box and Muller's method.
    angles = [2 * np.pi * u for u in uniform[1::2]]
    normal = [radii[0] * jnp.cos(angles[0]), radii[0] * jnp.sin(angles[0])]
    normal.append(radii[1] * jnp.cos(angles[1]))
    size = jnp.sqrt(evaluate(strength, list(field), numbers[5:])[0] / numbers[4])
    return columns.stacked(columns.combine([1, size], [list(field), normal]))
