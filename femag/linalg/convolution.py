"""The convolution of a scalar on a grid, by FFTs on several ranks.

Each rank gives and takes values in a box of its own, and boxes may overlap. For the transforms, the
ranks first hold slabs across the first axis, and then a share of the wave numbers along the last.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import fft

from femag.codegen.jit import kernel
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


class Convolution:
    """On a grid of some `shape`, of which this rank's box runs from `low` up to `high`.

    The transforms have these `lengths`: longer than the grid for zero padding, or one period.
    `spectrum` returns the kernel's, which is real, for a range of the last axis's wave numbers.
    """

    def __init__(
        self,
        comm: Comm,
        shape: Array,
        lengths: Sequence[int],
        low: Array,
        high: Array,
        spectrum: Callable[[range], Array],
        real: bool = True,
    ) -> None:
        self._comm, self._shape, self._lengths = comm, shape.tolist(), list(map(int, lengths))
        self._transforms = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
        self._planes = _cuts(shape[0], comm.size)
        self._waves = _cuts(lengths[2] // 2 + 1 if real else lengths[2], comm.size)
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
        values = spectrum(range(*self._waves[comm.rank : comm.rank + 2]))
        width = max(4, _BLOCK // (lengths[0] * lengths[1]))
        self._blocks = [
            (slice(k, k + width), values[..., k : k + width].copy())
            for k in range(0, values.shape[2], width)
        ]
        self.nbytes = values.nbytes

    def __call__(self, box: Array) -> Array:
        """Return the sum over all ranks' values, in this rank's box."""
        comm = self._comm
        if comm.size == 1 and self._box == self._slab:
            return self._backward(self._filter(self._forward(box)))
        slab = np.zeros(self._slab, box.dtype)
        parts = _trade(comm, [box[k] for k in self._mine], [slab[k].shape for k in self._theirs])
        for place, part in zip(self._theirs, parts, strict=True):
            slab[place] += part
        waves = self._forward(slab)
        parts = [waves[..., a:b] for a, b in pairwise(self._waves)]
        shapes = [(n, *parts[comm.rank].shape[1:]) for n in np.diff(self._planes)]
        filtered = self._filter(np.concatenate(_trade(comm, parts, shapes)))
        back = _trade(comm, np.split(filtered, self._planes[1:-1]), [part.shape for part in parts])
        slab = self._backward(np.concatenate(back, axis=2))
        shapes = [box[k].shape for k in self._mine]
        return np.concatenate(_trade(comm, [slab[k] for k in self._theirs], shapes))

    def _forward(self, values: Array) -> Array:
        length = self._lengths[2]
        return np.asarray(self._transforms[0](_wrapped(values, 2, length), length))

    def _filter(self, waves: Array) -> Array:
        """Transform along the first two axes, multiply by the spectrum, and transform back."""
        (planes, rows, _), (first, second, _) = self._shape, self._lengths
        for columns, spectrum in self._blocks:
            block = _wrapped(_wrapped(waves[..., columns], 0, first), 1, second)
            block = fft.fft(block, first, axis=0)
            if (
                second == 2 and block.shape[1] == 2
            ):  # A film of one layer: the sum and the difference.
                _filter_pairs(block, spectrum)
            else:
                block = fft.fft(block, second, axis=1, overwrite_x=True)
                block *= spectrum
                block = fft.ifft(block, axis=1, overwrite_x=True)[:, :rows]
            block = fft.ifft(block, axis=0, overwrite_x=True)
            waves[..., columns] = _repeated(_repeated(block, 0, planes), 1, rows)
        return waves

    def _backward(self, waves: Array) -> Array:
        values = self._transforms[1](waves, self._lengths[2])
        return np.ascontiguousarray(_repeated(values, 2, self._shape[2]))


@kernel
def _filter_pairs(block: Array, spectrum: Array) -> None:
    for i in range(block.shape[0]):
        for k in range(block.shape[2]):
            a, b = block[i, 0, k], block[i, 1, k]
            even, odd = (a + b) * (spectrum[i, 0, k] / 2), (a - b) * (spectrum[i, 1, k] / 2)
            block[i, 0, k], block[i, 1, k] = even + odd, even - odd


def even_convolution(
    comm: Comm, shape: Array, low: Array, high: Array, even: Callable[..., Array]
) -> Convolution:
    """Return that with an `even` kernel, which gives its values for three ranges of offsets."""
    # An even kernel is the same at both ends of its range, which may therefore coincide.
    halves = [fft.next_fast_len(max(n - 1, 1), True) for n in shape.tolist()]

    def spectrum(waves: range) -> Array:
        share = range(*_cuts(halves[0] + 1, comm.size)[comm.rank : comm.rank + 2])
        values = fft.dct(even(share, range(halves[1] + 1), range(halves[2] + 1)), 1)
        parts = [values[..., a:b] for a, b in pairwise(_cuts(halves[2] + 1, comm.size))]
        values = np.concatenate(comm.alltoall(parts))
        mirrored = (np.minimum(np.arange(2 * n), 2 * n - np.arange(2 * n)) for n in halves[:2])
        return np.asarray(fft.dctn(values, 1, axes=(0, 1))[np.ix_(*mirrored)]) if waves else values

    return Convolution(comm, shape, [2 * n for n in halves], low, high, spectrum)


def bloch_convolution(
    comm: Comm,
    shape: Array,
    lengths: Sequence[int],
    low: Array,
    high: Array,
    spectrum: Callable[[range], Array],
    turns: Array,
) -> Callable[[Array], Array]:
    """Return that of a wave whose phase falls by these `turns` in one step along each axis.

    With its phases taken off, the wave is periodic. `spectrum` is the kernel's for what remains.
    """
    convolve = Convolution(comm, shape, lengths, low, high, spectrum, not turns.any())
    if not turns.any():
        return convolve
    x, y, z = np.ix_(*map(np.arange, low, high))
    phases = np.exp(1j * (turns[0] * x + turns[1] * y + turns[2] * z))
    return lambda box: convolve(box * phases) * phases.conj()


def by_parts(operator: Callable[[Array], Array], x: Array) -> Array:
    """Apply a real, linear map to an array that may be complex."""
    if np.isrealobj(x):
        return operator(np.ascontiguousarray(x))
    return operator(x.real.copy()) + 1j * operator(x.imag.copy())


def strides_of(shape: Array) -> Array:
    """Return the steps in a flattened array along its three axes."""
    return np.array([shape[1] * shape[2], shape[2], 1])


def best_order(sides: Array) -> Array:
    """Return the longest axis, the shortest and the third. Ranks share the first and the last."""
    return np.argsort(-sides, kind="stable")[[0, 2, 1]]
