"""A convolution by FFTs, on a grid that the ranks share as slabs across its first axis.

A rank transforms its planes along the last axis. The ranks then trade, so that each has all planes
for some of those wave numbers. It takes a few at a time through the other two transforms, the
product with the kernel and back, while they are in the cache. Rows of padding are not transformed.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from femag.core.parallel import Comm, even_cuts
from femag.core.types import Array
from femag.linalg import backends

#: So many complex numbers are worked on together.
_BLOCK = 1 << 15

#: Multiplies a block of waves, as [first axis, channel, second axis, last axis], by its spectrum.
#: It works in place.
type Product = Callable[[Array, Array], None]


class SlabConvolution:
    """For values as [plane, channel, second axis, last axis], on a grid of some `shape`.

    The transforms have these `lengths`: longer than the grid for zero padding, or one period.
    `planes` are the cuts between the ranks' slabs.
    """

    def __init__(
        self,
        comm: Comm,
        shape: Sequence[int],
        lengths: Sequence[int],
        planes: Array,
        channels: int,
        real: bool = True,
    ) -> None:
        self._comm = comm
        self._shape = shape
        self._lengths = lengths
        self._channels = channels
        self._fft = fft = backends.current().transforms
        self._forth, self._back = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
        #: The cuts between the ranks' wave numbers along the last axis.
        self.waves = even_cuts(lengths[2] // 2 + 1 if real else lengths[2], comm.size)
        self._prepare_trade(planes)

    def _prepare_trade(self, planes: Array) -> None:
        """Allocate all planes of this rank's wave numbers, and its planes of the others'."""
        rank = self._comm.rank
        thicknesses = np.diff(planes)
        widths = np.diff(self.waves)
        plane = self._channels, self._shape[1]
        self._gathered = np.empty((self._shape[0], *plane, widths[rank]), complex)
        sent = thicknesses[rank] * np.prod(plane) * widths
        received = thicknesses * np.prod(plane) * widths[rank]
        sent[rank] = received[rank] = 0
        outbox = np.empty(sent.sum(), complex)
        starts = np.cumsum(sent) - sent
        self._parcels = [
            self._gathered[planes[rank] : planes[rank + 1]]
            if other == rank
            else outbox[start : start + count].reshape(thicknesses[rank], *plane, width)
            for other, (start, count, width) in enumerate(zip(starts, sent, widths, strict=True))
        ]
        places = planes[:-1] * np.prod(plane) * widths[rank]
        self._messages = [outbox, (sent, starts)], [self._gathered, (received, places)]

    def use(self, spectrum: Array) -> None:
        """Take the kernel's spectrum, whose last axis has this rank's wave numbers."""
        width = max(4, _BLOCK // (self._channels * self._lengths[0] * self._lengths[1]))
        self._blocks = [
            (slice(k, k + width), spectrum[..., k : k + width].copy())
            for k in range(0, spectrum.shape[-1], width)
        ]

    def __call__(self, slab: Array, product: Product, out: Array, pairs: bool = False) -> None:
        """Write the convolution of this rank's values into `out`.

        With `pairs`, the second axis has the length two, and `product` transforms along it itself.
        """
        length = self._lengths[2]
        step = max(1, _BLOCK // (self._channels * self._shape[1] * length))
        groups = [slice(k, k + step) for k in range(0, len(slab), step)]
        for group in groups:
            waves = self._forth(_wrapped(slab[group], 3, length), length)
            for parcel, (a, b) in zip(self._parcels, pairwise(self.waves), strict=True):
                parcel[group] = waves[..., a:b]
        if self._comm.size > 1:
            self._comm.Alltoallv(*self._messages)
        for columns, spectrum in self._blocks:
            block = self._gathered[..., columns]
            block[:] = self._filtered(block, spectrum, product, pairs)
        if self._comm.size > 1:
            self._comm.Alltoallv(*self._messages[::-1])
        for group in groups:
            parts = [parcel[group] for parcel in self._parcels]
            waves = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=3)
            out[group] = _repeated(self._back(waves, length), 3, self._shape[2])

    def _filtered(self, block: Array, spectrum: Array, product: Product, pairs: bool) -> Array:
        """Transform along the first two axes, multiply by the spectrum, and transform back."""
        fft = self._fft
        first, second, _ = self._lengths
        across = second > 1 and not pairs
        block = fft.fft(_wrapped(_wrapped(block, 0, first), 2, second), first, axis=0)
        if across:
            block = fft.fft(block, second, axis=2, overwrite_x=True)
        block = np.ascontiguousarray(block)
        product(block, spectrum)
        if across:
            block = fft.ifft(block, axis=2, overwrite_x=True)[:, :, : self._shape[1]]
        block = fft.ifft(block, axis=0, overwrite_x=True)
        return _repeated(_repeated(block, 0, self._shape[0]), 2, self._shape[1])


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
