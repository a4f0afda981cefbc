"""The convolution of a vector field with a tensor kernel, by zero-padded FFTs on several ranks.

Here the axes come in the slab's order: the longest, which is cut, the shortest, and the middle one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod

import numpy as np

from femag.core import memory_guard
from femag.core.parallel import even_cuts
from femag.core.types import Array
from femag.device import forms
from femag.fd.cells import CellDomain
from femag.fd.lattice_sums import Extent, Spectra
from femag.linalg.half_spectra import of_half
from femag.linalg.slab_convolution import slab_convolution
from femag.linalg.slabs import Tensor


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
        self._comm = domain.comm
        axes = list(domain.mesh.local.axes)
        extent = Extent(domain)
        low = extent.low[axes]
        self._padded = extent.padded[axes].tolist()
        self._shape = shape = extent.shape[axes].tolist()
        starts = even_cuts(domain.box.shape[axes[0]], self._comm.size)
        #: The ranks' shares of the planes.
        self._planes = (starts - low[0]).clip(0, shape[0])
        planes = np.diff(self._planes)[self._comm.rank]
        cells = float(np.prod(shape, dtype=float))
        what = f"a transform of {cells:.2g} cells"
        mend = "use larger cells"
        memory_guard.require(self._comm, 500 * cells / self._comm.size, what, mend)
        self._slabs = slab_convolution(self._comm, shape, self._padded, self._planes, 3)
        self._waves = self._slabs.waves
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
        self._slabs.use(spectrum[:, kept])
        # Each odd axis has left out a factor -i.
        entries = np.array(tensor.places)
        count = odd.sum(axis=1)
        signs = np.array(tensor.signs) * np.where(count == 2, -1.0, 1.0)[entries]
        mirrored = np.where(odd[entries], -1.0, 1.0)
        halves = mirrored[..., 0].copy(), mirrored[..., 1].copy()
        self._tensor = Tensor(new[entries], signs, True, *halves, bool(count[0] % 2))

    def _spectrum(self, domain: CellDomain, tensor: Kernel, odd: Array) -> Array:
        """Return this rank's wave numbers of the kernel, as [first, entry, second, last axis]."""
        axes = domain.mesh.local.axes
        rank = self._comm.rank
        offsets = [range(*self._planes[rank : rank + 2]), *map(range, self._shape[1:])]
        values = tensor.entries(domain.h, [offsets[axes.index(k)] for k in range(3)])
        values = values.transpose(0, *(1 + axis for axis in axes))

        def transform(values: Array, k: int) -> Array:
            parts = zip(values, odd[:, k], strict=True)
            return np.array([of_half(entry, k, self._padded[k], is_odd) for entry, is_odd in parts])

        values = transform(values, 2)
        if self._comm.size > 1:
            parts = self._comm.alltoall([values[..., a:b] for a, b in pairwise(self._waves)])
            values = np.concatenate(parts, axis=1)
        return transform(transform(values, 0), 1).transpose(1, 0, 2, 3)

    def _periodic_spectrum(self, domain: CellDomain, tensor: Kernel, extent: Extent) -> Array:
        """Return the same for the sum over all images."""
        spectra = Spectra(domain, extent, np.zeros(3))
        rank = self._comm.rank
        waves = [
            *(slice(n // 2 + 1) for n in self._padded[:2]),
            slice(*self._waves[rank : rank + 2]),
        ]
        entries = [
            spectra.octant(name, domain.mesh.local.axes, waves) for name in tensor.derivatives
        ]
        return tensor.factor * np.stack(entries, axis=1)

    def form(self) -> forms.Form:
        """Return the convolution with a real kernel, on one rank."""
        tensor = self._tensor
        assert not tensor.imaginary
        spectra = self._slabs.spectrum().transpose(1, 0, 2, 3)
        is_used = spectra.any(axis=(1, 2, 3))
        for axis, mirrored in ((1, tensor.first), (2, tensor.second)):
            waves = np.arange(self._padded[axis - 1])
            folded = np.minimum(waves, len(waves) - waves)
            signs = np.ones((len(spectra), len(waves)))
            signs[tensor.entries] = np.where(folded < waves, mirrored[..., None], 1.0)
            spectra = spectra.take(folded, axis) * np.expand_dims(signs, (3 - axis, 3))
        kept = (np.cumsum(is_used) - 1).tolist()
        rows = tuple(
            tuple((b, kept[k], float(signs[b])) for b, k in enumerate(entries) if is_used[k])
            for entries, signs in zip(tensor.entries, tensor.signs, strict=True)
        )
        shape = tuple(map(int, self._own))
        whole = forms.Convolution(spectra[is_used], shape, tuple(self._padded), rows)
        if self._places is None:
            return whole
        return forms.Take(self._places) @ whole @ forms.Sparse.adding(self._places, prod(shape))

    def __call__(self, values: Array, scale: Array | float = 1.0) -> Array:
        """Return the kernel's sum over the cells' vectors, each times its `scale`."""
        if self._places is not None:
            whole = np.zeros((np.prod(self._own), 3))
            whole[self._places] = values if np.ndim(scale) == 0 else values * scale
            values = whole
            scale = scale if np.ndim(scale) == 0 else 1.0
        elif np.ndim(scale):
            values = values * scale
            scale = 1.0
        source = values.reshape(*self._own, 3).transpose(0, 3, 1, 2)
        result = np.empty((*self._own, 3))
        tensor = self._tensor._replace(signs=self._tensor.signs * scale)
        self._slabs(source, tensor, result.transpose(0, 3, 1, 2))
        result = result.reshape(-1, 3)
        return result if self._places is None else result[self._places]
