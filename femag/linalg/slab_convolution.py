"""A convolution by FFTs on `Slabs`, and its form by the transforms of the back end.

A rank takes a few of its wave numbers at a time through the first two transforms, the product with
the kernel and back, while they are in the cache. Rows of padding are not transformed.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.linalg import backends
from femag.linalg.lane_convolution import LaneConvolution
from femag.linalg.lane_fft import Plan
from femag.linalg.slabs import Slabs, Tensor

#: So many complex numbers are worked on together.
_BLOCK = 1 << 15


def slab_convolution(
    comm: Comm,
    shape: Sequence[int],
    lengths: Sequence[int],
    planes: Array,
    channels: int,
    real: bool = True,
) -> Slabs:
    """Return one with transforms of these `lengths`: longer than the grid, or one period."""
    plans = [plan for plan in map(Plan.of, lengths) if plan is not None]
    if real and len(plans) == 3 and backends.current().choose(tuned=True, plain=False):
        return LaneConvolution(comm, shape, plans, planes, channels)
    return LibraryConvolution(comm, shape, lengths, planes, channels, real)


class LibraryConvolution(Slabs):
    """For any lengths, and for complex values too."""

    def __init__(
        self,
        comm: Comm,
        shape: Sequence[int],
        lengths: Sequence[int],
        planes: Array,
        channels: int,
        real: bool,
    ) -> None:
        super().__init__(
            comm, shape, lengths[2] // 2 + 1 if real else lengths[2], planes, channels, 1
        )
        self._shape = shape
        self._lengths = lengths
        self._channels = channels
        self._fft = fft = backends.current().transforms
        self._forth, self._back = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
        rows = np.diff(planes)[comm.rank], channels, shape[1]
        self._parcels = [
            self.store[start : start + np.prod(rows) * width].reshape(*rows, width)
            for start, width in zip(self.starts, self.widths, strict=True)
        ]

    def use(self, spectrum: Array) -> None:
        """Take the kernel's spectrum, whose last axis has this rank's wave numbers."""
        width = max(4, _BLOCK // (self._channels * self._lengths[0] * self._lengths[1]))
        self._blocks = [
            (slice(k, k + width), spectrum[..., k : k + width].copy())
            for k in range(0, spectrum.shape[-1], width)
        ]

    def spectrum(self) -> Array:
        """Return what `use` has taken."""
        return np.concatenate([block for _, block in self._blocks], axis=3)

    def __call__(self, slab: Array, tensor: Tensor, out: Array) -> None:
        """Write the convolution of this rank's values into `out`."""
        length = self._lengths[2]
        step = max(1, _BLOCK // (self._channels * self._shape[1] * length))
        groups = [slice(k, k + step) for k in range(0, len(slab), step)]
        for group in groups:
            waves = self._forth(_wrapped(slab[group], 3, length), length)
            for parcel, (a, b) in zip(self._parcels, pairwise(self.waves), strict=True):
                parcel[group] = waves[..., a:b]
        self.gather()
        for columns, spectrum in self._blocks:
            block = self.gathered[..., columns]
            block[:] = self._filtered(block, spectrum, tensor)
        self.scatter()
        for group in groups:
            parts = [parcel[group] for parcel in self._parcels]
            waves = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=3)
            out[group] = _repeated(self._back(waves, length), 3, self._shape[2])

    def _filtered(self, block: Array, spectrum: Array, tensor: Tensor) -> Array:
        """Transform along the first two axes, multiply by the spectrum, and transform back."""
        fft = self._fft
        first, second, _ = self._lengths
        block = fft.fft(_wrapped(_wrapped(block, 0, first), 2, second), first, axis=0)
        if second > 1:
            block = fft.fft(block, second, axis=2, overwrite_x=True)
        block = _product(np.ascontiguousarray(block), spectrum, tensor)
        if second > 1:
            block = fft.ifft(block, axis=2, overwrite_x=True)[:, :, : self._shape[1]]
        block = fft.ifft(block, axis=0, overwrite_x=True)
        return _repeated(_repeated(block, 0, self._shape[0]), 2, self._shape[1])


@kernel
def _product(block: Array, spectrum: Array, tensor: Tensor) -> Array:
    """Multiply waves, as [first axis, channel, second axis, last axis], by the kernel."""
    out = np.zeros_like(block)
    first, channels, second, last = block.shape
    for i in range(first):
        p = min(i, first - i) if tensor.folded else i
        for a, b in np.ndindex(channels, channels):
            for j in range(second):
                q = min(j, second - j) if tensor.folded else j
                sign = tensor.signs[a, b] * (tensor.first[a, b] if p < i else 1.0)
                sign *= tensor.second[a, b] if q < j else 1.0
                factor = -1j * sign if tensor.imaginary else sign + 0j
                entry = spectrum[p, tensor.entries[a, b], q]
                for k in range(last):
                    out[i, a, j, k] += factor * entry[k] * block[i, b, j, k]
    return out


def _wrapped(values: Array, axis: int, length: int) -> Array:
    """Add what lies beyond a `length` along an axis onto its start."""
    if values.shape[axis] <= length:
        return values
    first, *others = np.split(values, range(length, values.shape[axis], length), axis)
    first = first.copy()
    for part in others:
        first[tuple(map(slice, part.shape))] += part
    return first


def _repeated(values: Array, axis: int, count: int) -> Array:
    """Return so many values of a periodic sequence along an axis."""
    if values.shape[axis] >= count:
        return values[(slice(None),) * axis + (slice(count),)]
    return values.take(range(count), axis, mode="wrap")
