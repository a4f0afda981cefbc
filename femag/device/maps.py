"""Forms as maps of vectors on a device: fields of m and t, and linear maps in two precisions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from femag.core.types import Array
from femag.device import vectors
from femag.device.cards import Card, Signals
from femag.device.columns import stacked
from femag.device.evaluation import vector_field
from femag.device.forms import Form
from femag.device.vectors import Vectors

#: With fewer nodes, a GPU waits for the host, and 32 bits would gain nothing.
_LEAST_FOR_SINGLES = 200_000
#: The error of 32 bits is taken as this many times the one that has been measured.
_SAFETY = 2.0


class Field:
    """A form as a function of m and t."""

    def __init__(self, card: Card, form: Form) -> None:
        self._signals: Signals = []
        self.form = card.place(form, self._signals)

    def numbers(self, t: float) -> Array:
        """Return the values of its signals."""
        return np.concatenate([np.empty(0), *(np.ravel(signal(t)) for signal in self._signals)])

    def __call__(self, m: Vectors, t: float = 0.0) -> Vectors:
        """Return its value."""
        return Vectors(_value(self.form, m.array, self._numbers_if_any(t)))

    def change(self, m: Vectors, t: float, v: Vectors) -> Vectors:
        """Return its derivative along v."""
        return Vectors(_change(self.form, m.array, self._numbers_if_any(t), v.array))

    def _numbers_if_any(self, t: float) -> Array | None:
        return self.numbers(t) if self._signals else None


@jax.jit
def _value(form: Form, m: jax.Array, numbers: jax.Array | None) -> jax.Array:
    return stacked(vector_field(form, list(m), numbers))


@jax.jit
def _change(form: Form, m: jax.Array, numbers: jax.Array | None, v: jax.Array) -> jax.Array:
    along = jax.jvp(partial(vector_field, form, numbers=numbers), [list(m)], [list(v)])
    return stacked(along[1])


@jax.jit
def _in_singles(form: Form, v: jax.Array) -> jax.Array:
    size = jnp.maximum(jnp.abs(v).max(), 1e-300)  # Tiny values would leave the range of 32 bits.
    return stacked(vector_field(form, list((v / size).astype(jnp.float32)))).astype(float) * size


class LinearMap:
    """A costly linear form, of which no image is longer than `norm` times its vector."""

    def __init__(self, card: Card, form: Form, shares: Array, norm: float) -> None:
        self._card = card
        self._shares = shares
        self.exact = Field(card, form)
        #: The error of a product in 32 bits, over the longest that the product could be.
        self.roughness = np.inf
        if len(shares) >= _LEAST_FOR_SINGLES:
            # Smooth states have large potentials, of whose rounding a gradient makes the most.
            noise = np.random.default_rng(0).normal(size=(len(shares), 3))
            probes = (vectors.put(card, noise * share + [0.48, 0.6, 0.64]) for share in (1e-3, 1))
            errors = [self.length(self.rough(v) - self.exact(v)) / self.length(v) for v in probes]
            self.roughness = float(np.nan_to_num(_SAFETY * np.max(errors) / norm, nan=np.inf))

    def length(self, v: Vectors) -> float:
        """Return the root mean square."""
        return float(np.sqrt(vectors.inner(self._shares, v, v)))

    def rough(self, v: Vectors) -> Vectors:
        """Return the product in 32 bits."""
        return Vectors(_in_singles(self.exact.form, v.array))

    def within(self, rtol: float, v: Vectors) -> Vectors:
        """Return the product in the least precision that keeps a relative error."""
        return self.rough(v) if self.roughness <= rtol else self.exact(v)

    def of_host(self, v: Array) -> Array:
        """Return the exact product for an array of the host."""
        return vectors.get(self.exact(vectors.put(self._card, v)))


class Follower:
    """The product of a linear map with a state that moves.

    The product with an *anchor* is known in 64 bits, and only the state's difference from that goes
    through 32. So the error shrinks with the motion, however tiny that is. Where it would be too
    large, the state becomes the new anchor.
    """

    def __init__(self, linear: LinearMap) -> None:
        self._linear = linear
        self._anchor: tuple[Vectors, Vectors] | None = None

    def forget(self) -> None:
        """Let the next product be exact."""
        self._anchor = None

    def __call__(self, m: Vectors, rtol: float) -> tuple[Vectors, float]:
        """Return the product and its error, which is at most `rtol`. Both count in the norm."""
        linear = self._linear
        if self._anchor is not None:
            difference = m - self._anchor[0]
            error = linear.roughness * linear.length(difference)
            if error <= rtol:
                return self._anchor[1] + linear.rough(difference), error
        product = linear.exact(m)
        self._anchor = (m, product) if linear.roughness < np.inf else None
        return product, 0.0
