"""The convolution of a scalar with an even kernel, by zero-padded FFTs on several ranks.

Each rank gives and takes values in a box of its own, and boxes may overlap. For the transforms, the
ranks first hold slabs across the first axis, and then a share of the wave numbers along the last.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import fft

from femag.core.parallel import Comm
from femag.core.types import Array

#: So many complex numbers are worked on together, while they are in the cache.
_BLOCK = 1 << 15


def _cuts(count: int, ranks: int) -> Array:
    return count * np.arange(ranks + 1) // ranks


def _trade(comm: Comm, parts: list[Array], shapes: list[tuple[int, ...]]) -> list[Array]:
    """Send one array to each rank, and return those that arrive, which have these shapes."""
    arrived = [np.empty(shape, parts[0].dtype) for shape in shapes]
    arrived[comm.rank] = parts[comm.rank]
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    leaving = {rank: np.ascontiguousarray(parts[rank]) for rank in others if parts[rank].size}
    requests = [comm.Irecv(arrived[rank], rank) for rank in others if arrived[rank].size]
    requests += [comm.Isend(part, rank) for rank, part in leaving.items()]
    for request in requests:
        request.Wait()
    return arrived


class EvenConvolution:
    """On a grid of some `shape`, of which this rank's box runs from `low` up to `high`.

    `kernel` returns its values for three ranges of offsets.
    """

    def __init__(
        self, comm: Comm, shape: Array, low: Array, high: Array, kernel: Callable[..., Array]
    ) -> None:
        self._comm, self._shape = comm, shape.tolist()
        # An even kernel is the same at both ends of its range, which may therefore coincide.
        halves = [fft.next_fast_len(max(n - 1, 1), True) for n in self._shape]
        self._padded = [2 * n for n in halves]
        self._planes, self._waves = _cuts(shape[0], comm.size), _cuts(halves[2] + 1, comm.size)
        first, last = self._planes[comm.rank : comm.rank + 2].tolist()
        self._slab, self._box = (last - first, *self._shape[1:]), tuple(high - low)
        #: For each rank: the planes of this box in its slab, and where its box lies in this slab.
        self._mine = [
            slice(a, b) for a, b in pairwise((self._planes - low[0]).clip(0, self._box[0]))
        ]
        self._theirs = [
            (slice(*(np.clip([a[0], b[0]], first, last) - first)), *map(slice, a[1:], b[1:]))
            for a, b in comm.allgather((low, high))
        ]
        share = range(*_cuts(halves[0] + 1, comm.size)[comm.rank : comm.rank + 2])
        values = fft.dct(kernel(share, range(halves[1] + 1), range(halves[2] + 1)), 1)
        values = np.concatenate(comm.alltoall([values[..., a:b] for a, b in pairwise(self._waves)]))
        mirrored = (np.minimum(np.arange(n), n - np.arange(n)) for n in self._padded[:2])
        spectrum = fft.dctn(values, 1, axes=(0, 1))[np.ix_(*mirrored)] if values.size else values
        width = max(4, _BLOCK // (self._padded[0] * self._padded[1]))
        self._blocks = [
            (slice(k, k + width), spectrum[..., k : k + width].copy())
            for k in range(0, values.shape[2], width)
        ]
        self.nbytes = spectrum.nbytes

    def __call__(self, box: Array) -> Array:
        """Return the sum over all ranks' values, in this rank's box."""
        comm = self._comm
        if comm.size == 1:
            return self._backward(self._filter(fft.rfft(box, self._padded[2])))
        slab = np.zeros(self._slab)
        parts = _trade(comm, [box[k] for k in self._mine], [slab[k].shape for k in self._theirs])
        for place, part in zip(self._theirs, parts, strict=True):
            slab[place] += part
        waves = fft.rfft(slab, self._padded[2])
        parts = [waves[..., a:b] for a, b in pairwise(self._waves)]
        shapes = [(n, *parts[comm.rank].shape[1:]) for n in np.diff(self._planes)]
        filtered = self._filter(np.concatenate(_trade(comm, parts, shapes)))
        back = _trade(comm, np.split(filtered, self._planes[1:-1]), [part.shape for part in parts])
        slab = self._backward(np.concatenate(back, axis=2))
        shapes = [box[k].shape for k in self._mine]
        return np.concatenate(_trade(comm, [slab[k] for k in self._theirs], shapes))

    def _filter(self, waves: Array) -> Array:
        """Transform along the first two axes, multiply by the spectrum, and transform back."""
        (planes, rows, _), padded = self._shape, self._padded
        for columns, spectrum in self._blocks:
            block = fft.fft(waves[..., columns], padded[0], axis=0)
            block = fft.fft(block, padded[1], axis=1, overwrite_x=True)
            block *= spectrum
            block = fft.ifft(block, axis=1, overwrite_x=True)[:, :rows]
            waves[..., columns] = fft.ifft(block, axis=0, overwrite_x=True)[:planes]
        return waves

    def _backward(self, waves: Array) -> Array:
        return np.ascontiguousarray(fft.irfft(waves, self._padded[2])[..., : self._shape[2]])
