"""The convolution of a scalar on a grid, by FFTs on several ranks.

Each rank gives and takes values in a box of its own, and boxes may overlap. The boxes are added
up into slabs, which `slab_convolution.py` transforms.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from femag.core.parallel import Comm, even_cuts
from femag.core.types import Array
from femag.device import forms
from femag.linalg.half_spectra import fast_length, of_half
from femag.linalg.slab_convolution import slab_convolution
from femag.linalg.slabs import SCALAR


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
        self._comm = comm
        self._shape = shape.tolist()
        self._planes = even_cuts(shape[0], comm.size)
        self._lengths = lengths = list(map(int, lengths))
        self._slabs = slab_convolution(comm, self._shape, lengths, self._planes, 1, real)
        self._type = float if real else complex
        first, last = self._planes[comm.rank : comm.rank + 2].tolist()
        self._slab = (last - first, *self._shape[1:])
        self._box = tuple(high - low)
        #: For each rank: the planes of this box in its slab, and where its box lies in this slab.
        self._mine = [
            slice(a, b) for a, b in pairwise((self._planes - low[0]).clip(0, self._box[0]))
        ]
        self._theirs = [
            (slice(*(np.clip([a[0], b[0]], first, last) - first)), *map(slice, a[1:], b[1:]))
            for a, b in comm.allgather((low, high))
        ]
        values = spectrum(range(*self._slabs.waves[comm.rank : comm.rank + 2]))
        self._slabs.use(values[:, None])
        self.nbytes = values.nbytes

    def __call__(self, box: Array) -> Array:
        """Return the sum over all ranks' values, in this rank's box."""
        comm = self._comm
        if comm.size == 1 and self._box == self._slab:
            return self._convolved(box)
        slab = np.zeros(self._slab, box.dtype)
        parts = _trade(comm, [box[k] for k in self._mine], [slab[k].shape for k in self._theirs])
        for place, part in zip(self._theirs, parts, strict=True):
            slab[place] += part
        slab = self._convolved(slab)
        shapes = [box[k].shape for k in self._mine]
        return np.concatenate(_trade(comm, [slab[k] for k in self._theirs], shapes))

    def form(self) -> forms.Form:
        """Return the same for a flat box on one rank. Where it lies in the grid does not matter."""
        spectra = self._slabs.spectrum().transpose(1, 0, 2, 3)
        shape = tuple(map(int, self._box))
        return forms.Convolution(spectra, shape, tuple(self._lengths), (((0, 0, 1.0),),))

    def _convolved(self, slab: Array) -> Array:
        out = np.empty(slab.shape, self._type)
        self._slabs(slab[:, None], SCALAR, out[:, None])
        return out


def even_convolution(
    comm: Comm, shape: Array, low: Array, high: Array, even: Callable[..., Array]
) -> Convolution:
    """Return that with an `even` kernel, which gives its values for three ranges of offsets."""
    # An even kernel is the same at both ends of its range, which may therefore coincide.
    halves = [fast_length(n - 1) for n in shape.tolist()]

    def spectrum(waves: range) -> Array:
        share = range(*even_cuts(halves[0] + 1, comm.size)[comm.rank : comm.rank + 2])
        values = of_half(even(share, range(halves[1] + 1), range(halves[2] + 1)), 2, 2 * halves[2])
        parts = [values[..., a:b] for a, b in pairwise(even_cuts(halves[2] + 1, comm.size))]
        values = np.concatenate(comm.alltoall(parts))
        mirrored = (np.minimum(np.arange(2 * n), 2 * n - np.arange(2 * n)) for n in halves[:2])
        values = of_half(of_half(values, 0, 2 * halves[0]), 1, 2 * halves[1])
        return values[np.ix_(*mirrored)]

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
