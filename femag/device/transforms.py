"""Convolutions by FFTs on a device, and the B-splines that take charges to their grid and back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from femag.core.types import Array
from femag.device import columns
from femag.device.columns import Columns
from femag.device.forms import Convolution, Form, OnSplines, static

#: Charges are added up as whole numbers, of which this stands for the sum of their sizes.
_WHOLE = 2.0**56


def in_order_of_use(form: Convolution) -> Convolution:
    """Return it with the spectra's axes as the transforms leave them."""
    return replace(form, spectra=form.spectra.transpose(0, 2, 3, 1))


def convolved(form: Convolution, x: Columns) -> Columns:
    """Transform one axis at a time, so that the rows of padding are left out."""
    first, second, last = form.lengths
    values = jnp.stack(x).reshape(len(x), *form.shape)
    waves = jnp.fft.rfft(_wrapped(values, last), last)
    for axis, length in ((2, second), (1, first)):
        waves = _wrapped(waves.swapaxes(axis, 3), length)
        waves = jnp.fft.fft(waves, length) if length > 1 else waves
    spectra = form.spectra.astype(values.dtype)
    waves = jnp.stack(
        [columns.added(sign * spectra[k] * waves[b] for b, k, sign in row) for row in form.rows]
    )
    for axis, length in ((1, first), (2, second)):
        waves = jnp.fft.ifft(waves) if length > 1 else waves
        waves = _repeated(waves, form.shape[axis - 1]).swapaxes(axis, 3)
    values = _repeated(jnp.fft.irfft(waves, last), form.shape[2])
    return list(values.reshape(len(x), -1))


def _wrapped(values: jax.Array, length: int) -> jax.Array:
    """Add what lies beyond a `length` along the last axis onto its start."""
    if values.shape[3] <= length:
        return values
    padded = jnp.pad(values, [(0, 0)] * 3 + [(0, -values.shape[3] % length)])
    return padded.reshape(*values.shape[:3], -1, length).sum(axis=3)


def _repeated(values: jax.Array, count: int) -> jax.Array:
    """Return so many values of a sequence that is periodic along the last axis."""
    return jnp.tile(values, -(-count // values.shape[3]))[..., :count]


@jax.tree_util.register_dataclass
@dataclass(eq=False)
class Splines(Form):
    """A charge's weights are a sum of three products, of one factor `along` x and one `across`."""

    between: Form
    first: jax.Array
    along: jax.Array
    across: jax.Array
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, form: OnSplines, between: Form, put: Callable[[Array], jax.Array]) -> "Splines":
        """Work out the factors on the device."""
        along, across = _factors(put(form.within), put(form.excess), put(form.pieces))
        return cls(between, put(form.first.astype(np.int32)), along, across, form.shape)

    def _places(self) -> jax.Array:
        steps = jnp.arange(self.along.shape[2], dtype=jnp.int32)
        around = (steps[:, None, None] * self.shape[1] + steps[:, None]) * self.shape[2] + steps
        return self.first[:, None, None, None] + around

    def _weights(self, along: jax.Array) -> jax.Array:
        across = self.across.astype(along.dtype)
        return columns.added(along[k][:, :, None, None] * across[k][:, None] for k in range(3))

    def spread(self, charges: jax.Array) -> jax.Array:
        """Return the charges on the grid. Whole numbers give the same sum in any order."""
        size = jnp.maximum(jnp.abs(charges).sum(), jnp.finfo(charges.dtype).tiny)
        along = self.along.astype(charges.dtype) * (charges / size * _WHOLE)[:, None]
        parts = self._weights(along).astype(jnp.int64)
        grid = lax.scatter_add(
            jnp.zeros(np.prod(self.shape), jnp.int64),
            self._places().reshape(-1, 1),
            parts.reshape(-1),
            lax.ScatterDimensionNumbers((), (0,), (0,)),
            mode="promise_in_bounds",
        )
        return grid.astype(charges.dtype) / _WHOLE * size

    def read(self, grid: jax.Array) -> jax.Array:
        """Return the potential at the charges."""
        weights = self._weights(self.along.astype(grid.dtype))
        return (columns.take(grid, self._places()) * weights).sum(axis=(1, 2, 3))


@jax.jit
def _factors(within: jax.Array, excess: jax.Array, pieces: jax.Array) -> tuple[jax.Array, ...]:
    """Return a point's weights, less half the excess covariance times their second derivatives."""
    x, y, z = (
        [jnp.polyval(piece[::-1], within[:, axis, None]) for piece in pieces] for axis in range(3)
    )
    xx, yy, zz, xy, yz, zx = excess.T[..., None, None]

    def outer(a: int, b: int) -> jax.Array:
        return y[a][:, :, None] * z[b][:, None]

    plain = outer(0, 0) - yy / 2 * outer(2, 0) - yz * outer(1, 1) - zz / 2 * outer(0, 2)
    slope = -xy * outer(1, 0) - zx * outer(0, 1)
    return jnp.stack(x), jnp.stack([plain, slope, -xx / 2 * outer(0, 0)])
