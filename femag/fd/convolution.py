"""The convolution of a vector field with a tensor kernel, by zero-padded FFTs on several ranks.

Here the axes come in the slab's order: the longest, which is cut, the shortest, and the middle one.
A rank transforms its planes along the last. The ranks then trade, so that each has all planes for
some of those wave numbers. It takes a few at a time through the other two transforms, the product
and back, while they are in the cache. Rows that hold only padding are never transformed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft

from femag.codegen.jit import kernel
from femag.core import memory_guard
from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.fd.lattice_sums import Extent, Spectra
from femag.mesh.slabs import even_cuts

#: So many complex numbers are worked on together.
_BLOCK = 1 << 15


@dataclass(frozen=True)
class Kernel:
    """A 3×3 tensor of the offset between two cells, whose entries are even or odd in each axis."""

    #: Returns its distinct entries, for the cells' sides and ranges of offsets along x, y and z.
    entries: Callable[[Array, Sequence[range]], Array]
    #: Each distinct entry is `factor` times the derivative of 1/4πr along these axes.
    derivatives: tuple[str, ...]
    #: For each place in the tensor, which entry stands there, and with which sign.
    places: tuple[tuple[int, ...], ...]
    signs: tuple[tuple[int, ...], ...] = ((1, 1, 1),) * 3
    factor: float = 1.0


class Convolution:
    """A kernel's spectrum on the bounding box of a domain.

    By its symmetry the spectrum is real, or imaginary, and one octant of it is kept.
    """

    def __init__(self, domain: CellDomain, tensor: Kernel) -> None:
        self._comm, axes = domain.comm, list(domain.mesh.local.axes)
        extent = Extent(domain)
        low, self._padded = extent.low[axes], extent.padded[axes].tolist()
        self._shape = shape = extent.shape[axes].tolist()
        starts = even_cuts(domain.box.shape[axes[0]], self._comm.size)
        #: The ranks' shares of the planes, and of the wave numbers along the last axis.
        self._planes = (starts - low[0]).clip(0, shape[0])
        self._waves = even_cuts(self._padded[2] // 2 + 1, self._comm.size)
        planes, waves = (np.diff(cuts)[self._comm.rank] for cuts in (self._planes, self._waves))
        cells = float(np.prod(shape, dtype=float))
        what, mend = f"a transform of {cells:.2g} cells", "use larger cells"
        memory_guard.require(self._comm, 500 * cells / self._comm.size, what, mend)
        self._own = (planes, *shape[1:])
        #: The cells' places in this rank's part of the box, unless they fill it.
        self._places: Array | None = None
        if domain.size < np.prod(self._own):
            index = extent.index[:, axes] - [self._planes[self._comm.rank], 0, 0]
            self._places = np.ravel_multi_index(tuple(index.T), self._own)
        odd = np.array(
            [[letters.count("xyz"[axis]) == 1 for axis in axes] for letters in tensor.derivatives]
        )
        if domain.lattice:
            spectrum = self._periodic_spectrum(domain, tensor, extent)
        else:
            spectrum = self._spectrum(domain, tensor, odd)
        # In a single layer, the entries that are odd across it vanish, and share one of zeros.
        vanish = (odd & (np.array(shape) == 1)).any(axis=1)
        kept, new = np.unique(
            np.where(vanish, vanish.argmax(), np.arange(len(odd))), return_inverse=True
        )
        spectrum = spectrum[:, kept]
        width = max(4, _BLOCK // (3 * self._padded[0] * self._padded[1]))
        self._blocks = [
            (slice(k, k + width), spectrum[..., k : k + width].copy())
            for k in range(0, waves, width)
        ]
        # Each odd axis has left out a factor -i.
        entries, count = np.array(tensor.places), odd.sum(axis=1)
        signs = np.array(tensor.signs) * np.where(count == 2, -1.0, 1.0)[entries]
        mirrored = np.where(odd[entries], -1.0, 1.0)
        self._table = new[entries], signs, mirrored[..., 0].copy(), mirrored[..., 1].copy()
        self._imaginary = bool(count[0] % 2)
        self._prepare_trade(planes, waves)

    def _spectrum(self, domain: CellDomain, tensor: Kernel, odd: Array) -> Array:
        """Return this rank's wave numbers of the kernel, as [first, entry, second, last axis]."""
        axes, rank = domain.mesh.local.axes, self._comm.rank
        offsets = [range(*self._planes[rank : rank + 2]), *map(range, self._shape[1:])]
        values = tensor.entries(domain.h, [offsets[axes.index(k)] for k in range(3)])
        values = values.transpose(0, *(1 + axis for axis in axes))

        def transform(values: Array, k: int) -> Array:
            parts = zip(values, odd[:, k], strict=True)
            return np.array(
                [_of_half(entry, k, self._padded[k], is_odd) for entry, is_odd in parts]
            )

        values = transform(values, 2)
        if self._comm.size > 1:
            parts = self._comm.alltoall([values[..., a:b] for a, b in pairwise(self._waves)])
            values = np.concatenate(parts, axis=1)
        return transform(transform(values, 0), 1).transpose(1, 0, 2, 3)

    def _periodic_spectrum(self, domain: CellDomain, tensor: Kernel, extent: Extent) -> Array:
        """Return the same for the sum over all images."""
        spectra, rank = Spectra(domain, extent, np.zeros(3)), self._comm.rank
        waves = [
            *(slice(n // 2 + 1) for n in self._padded[:2]),
            slice(*self._waves[rank : rank + 2]),
        ]
        entries = [
            spectra.octant(name, domain.mesh.local.axes, waves) for name in tensor.derivatives
        ]
        return tensor.factor * np.stack(entries, axis=1)

    def _prepare_trade(self, planes: int, waves: int) -> None:
        """Allocate all planes of this rank's wave numbers, and its planes of the others'."""
        rank, row = self._comm.rank, 3 * self._shape[1]
        self._gathered = np.empty((self._shape[0], 3, self._shape[1], waves), complex)
        sent, received = planes * row * np.diff(self._waves), np.diff(self._planes) * row * waves
        sent[rank] = received[rank] = 0
        outbox, starts = np.empty(sent.sum(), complex), np.cumsum(sent) - sent
        self._parcels = [
            self._gathered[slice(*self._planes[rank : rank + 2])]
            if other == rank
            else outbox[start : start + count].reshape(planes, 3, self._shape[1], width)
            for other, (start, count, width) in enumerate(
                zip(starts, sent, np.diff(self._waves), strict=True)
            )
        ]
        self._messages = (
            [outbox, (sent, starts)],
            [self._gathered, (received, self._planes[:-1] * row * waves)],
        )

    def __call__(self, values: Array, scale: Array | float = 1.0) -> Array:
        """Return the kernel's sum over the cells' vectors, each times its `scale`."""
        if self._places is not None:
            whole = np.zeros((np.prod(self._own), 3))
            whole[self._places] = values if np.ndim(scale) == 0 else values * scale
            values, scale = whole, scale if np.ndim(scale) == 0 else 1.0
        elif np.ndim(scale):
            values, scale = values * scale, 1.0
        source = values.reshape(*self._own, 3).transpose(0, 3, 1, 2)
        result = np.empty((*self._own, 3))
        (_, rows, length), padded = self._shape, self._padded
        step = max(1, _BLOCK // (3 * rows * padded[2]))
        groups = [slice(k, k + step) for k in range(0, len(source), step)]
        for group in groups:
            waves = fft.rfft(source[group], padded[2])
            for parcel, (a, b) in zip(self._parcels, pairwise(self._waves), strict=True):
                parcel[group] = waves[..., a:b]
        if self._comm.size > 1:
            self._comm.Alltoallv(*self._messages)
        for columns, spectrum in self._blocks:
            self._gathered[..., columns] = self._filter(
                self._gathered[..., columns], spectrum, scale
            )
        if self._comm.size > 1:
            self._comm.Alltoallv(*self._messages[::-1])
        for group in groups:
            parts = [parcel[group] for parcel in self._parcels]
            waves = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=3)
            result[group] = fft.irfft(waves, padded[2])[..., :length].transpose(0, 2, 3, 1)
        result = result.reshape(-1, 3)
        return result if self._places is None else result[self._places]

    def _filter(self, block: Array, spectrum: Array, scale: Array | float) -> Array:
        """Transform along the first two axes, multiply by the spectrum, and transform back."""
        (planes, rows, _), padded = self._shape, self._padded
        block = fft.fft(block, padded[0], axis=0)
        if rows > 1:
            block = fft.fft(block, padded[1], axis=2)
        entries, signs, *mirrored = self._table
        block = np.ascontiguousarray(block)
        _multiply(block, spectrum, entries, signs * scale, *mirrored)
        if rows > 1:
            block = fft.ifft(block, axis=2, overwrite_x=True)[:, :, :rows]
        block = fft.ifft(block, axis=0, overwrite_x=True)[:planes]
        return -1j * block if self._imaginary else block


def _of_half(values: Array, axis: int, period: int, odd: bool) -> Array:
    """Return the spectrum of an even sequence, or i times that of an odd one, from half of it."""
    values = np.moveaxis(values, axis, -1)
    result = np.zeros((*values.shape[:-1], period // 2 + 1))
    if period == 1 or not result.size:
        result[..., : values.shape[-1]] = 0 if odd else values
    elif odd:
        result[..., 1:-1] = fft.dst(values[..., 1:], 1, period // 2 - 1)
    else:
        result[:] = fft.dct(values, 1, period // 2 + 1)
    return np.moveaxis(result, -1, axis)


@kernel
def _multiply(
    block: Array, spectrum: Array, entries: Array, signs: Array, first: Array, second: Array
) -> None:
    """Multiply by the tensor in place. `first` and `second` are its signs in a mirrored half."""
    f = np.empty((3, 3))
    for i in range(block.shape[0]):
        for j in range(block.shape[2]):
            p, q = min(i, block.shape[0] - i), min(j, block.shape[2] - j)
            for a in range(3):
                for b in range(3):
                    f[a, b] = (
                        signs[a, b]
                        * (first[a, b] if p < i else 1.0)
                        * (second[a, b] if q < j else 1.0)
                    )
            for k in range(block.shape[3]):
                x, y, z = block[i, 0, j, k], block[i, 1, j, k], block[i, 2, j, k]
                for a in range(3):
                    u = f[a, 0] * spectrum[p, entries[a, 0], q, k]
                    v = f[a, 1] * spectrum[p, entries[a, 1], q, k]
                    w = f[a, 2] * spectrum[p, entries[a, 2], q, k]
                    block[i, a, j, k] = complex(
                        u * x.real + v * y.real + w * z.real, u * x.imag + v * y.imag + w * z.imag
                    )
