"""The spectra of a periodic grid's kernels: each cell's mean field from another and its images."""

from collections.abc import Sequence

import numpy as np
import scipy

from femag.core.parallel import concatenate, largest
from femag.core.types import Array
from femag.coulomb.lattice import gaussians
from femag.coulomb.lattice.gaussians import Gaussians
from femag.fd.cells import CellDomain
from femag.linalg.half_spectra import fast_length

#: What lies beyond these values of t, times the box or a cell, is below 1e-9 of the field.
_WIDEST, _SHARPEST = 1e-9, 1e9


class Extent:
    """The block of cells that is transformed, along x, y and z.

    Along an axis that closes on itself it is the whole period, and needs no padding.
    """

    def __init__(self, domain: CellDomain) -> None:
        index, closed = domain.box.indices(domain.ids), domain.lattice.closes(domain.box.bounds)
        ends = np.array([-index, index]).max(axis=1, initial=-(2**40))
        low, high = largest(domain.comm, ends).astype(int) * [[-1], [1]]
        self.closed = closed & (2 * (high - low + 1) > domain.box.shape)
        self.low = low * ~self.closed
        self.shape = np.where(self.closed, domain.box.shape, high - low + 1)
        doubled = [1 if n == 1 else 2 * fast_length(n) for n in self.shape]
        self.padded = np.where(self.closed, self.shape, doubled)
        #: The indices of the rank's cells in the block.
        self.index = index - self.low


class Spectra:
    """The transforms of the derivatives of the Coulomb kernel, for Bloch's wave vector k.

    They act on a field's periodic part: its values times exp(i k·x).
    """

    def __init__(self, domain: CellDomain, extent: Extent, k: Array) -> None:
        periods, h = domain.lattice.periods, domain.h
        size = max(periods.max(), domain.box.size.max())
        self.k = k = gaussians.first_zone(periods, k)
        terms = Gaussians.between(_WIDEST / size, _SHARPEST / h.min()).without_constants(periods, k)
        self._weights, self._factors = terms.weights * h.prod(), []
        for axis, (count, length) in enumerate(zip(extent.shape, extent.padded, strict=True)):
            steps = gaussians.offsets(count, length)
            x = steps * h[axis]
            factors = terms.along(x, h[axis], periods[axis], k[axis]) * np.exp(1j * k[axis] * x)
            self._factors.append(np.fft.fft(factors * (np.abs(steps) < count)))

    def whole(self, derivatives: str) -> Array:
        """Return the spectrum of the derivative along the named axes, such as "xy"."""
        factors = (f[derivatives.count(name)] for f, name in zip(self._factors, "xyz", strict=True))
        return gaussians.combine(self._weights, *factors)

    def octant(self, derivatives: str, axes: Sequence[int], waves: Sequence[slice]) -> Array:
        """Return some wave numbers of that for k = 0, as a real array whose axes are `axes`.

        Each axis in which it is odd leaves out a factor -i.
        """
        factors = []
        for axis, chosen in zip(axes, waves, strict=True):
            factor = self._factors[axis][order := derivatives.count("xyz"[axis])][:, chosen]
            factors.append(-factor.imag if order % 2 else factor.real)
        return gaussians.combine(self._weights, *factors)


class BlochField:
    """The demagnetising field of a Bloch wave. Every rank transforms the whole cell."""

    def __init__(self, domain: CellDomain, Ms: Array | float, k: Array) -> None:
        self._domain, extent = domain, Extent(domain)
        spectra = Spectra(domain, extent, k)
        self._tensor = np.array([[spectra.whole(a + b) for b in "xyz"] for a in "xyz"])
        self._phases = np.exp(1j * domain.positions @ spectra.k)[:, None]
        self._sources = self._phases * Ms
        self._own = np.ravel_multi_index(tuple(extent.index.T), extent.padded)
        self._places = concatenate(domain.comm, self._own)

    def __call__(self, m: Array) -> Array:
        """Return the complex field in A/m."""
        block = np.zeros(self._tensor.shape[1:], complex)
        block.reshape(3, -1)[:, self._places] = concatenate(self._domain.comm, m * self._sources).T
        waves = np.einsum("ab...,b...->a...", self._tensor, scipy.fft.fftn(block, axes=(1, 2, 3)))
        return scipy.fft.ifftn(waves, axes=(1, 2, 3)).reshape(3, -1)[:, self._own].T / self._phases
