"""The smooth part of the potential of periodic charges, by B-splines on a coarse grid and FFTs.

That is the smooth particle-mesh Ewald method (Essmann et al., J. Chem. Phys. 103, 8577), with a
sum of Gaussians as its smooth kernel, which serves one, two and three periodic directions alike.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.interpolate import BSpline
from scipy.signal import fftconvolve

from femag.bem import gaussians
from femag.bem.clouds import SPREAD
from femag.bem.gaussians import Gaussians
from femag.codegen.jit import kernel
from femag.core.parallel import Comm, total
from femag.core.types import Array

#: A charge is spread over so many points along each axis.
ORDER = 6
#: The filter that undoes the spreading has died away after so many points.
_FILTER = 48
_SPLINE = BSpline.basis_element(np.arange(ORDER + 1.0))


def layout(sides: Array, periods: Array, spacing: float) -> tuple[Array, Array, Array]:
    """Return each axis's step, its points that charges reach, and the length of its transform.

    A transform that is not twice as long as those points spans one period.
    """
    whole, reached = np.ceil(periods / spacing), np.floor(sides / spacing) + ORDER + 1
    closed = (periods > 0) & (whole <= 2 * reached)
    lengths = np.array(
        [fft.next_fast_len(int(n), True) for n in np.where(closed, whole, 2 * reached)]
    )
    steps = np.where(closed, periods / lengths, spacing)
    return steps, np.floor(sides / steps).astype(int) + ORDER + 1, lengths * np.where(closed, -1, 1)


class ParticleMesh:
    """The interaction of `Clouds` and all their images through some Gaussians. Ranks share them."""

    def __init__(
        self, comm: Comm, values: Array, periods: Array, terms: Gaussians, spacing: float
    ) -> None:
        self._comm, self._periods, self._terms = comm, periods, terms
        x, count = values[:3].T - values[:3].min(axis=1), values.shape[1]
        self._steps, self._reached, lengths = layout(x.max(axis=0), periods, spacing)
        self._closed, self._lengths = lengths < 0, np.abs(lengths)
        self._own = own = slice(
            count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size
        )
        first, within = np.divmod(x[own] / self._steps, 1)
        places = within[..., None] + np.arange(ORDER)[::-1]
        splines = np.array([_SPLINE(places, n) / self._steps[:, None] ** n for n in range(3)])
        columns, weights = _spread(
            splines, np.ascontiguousarray(values[SPREAD:, own].T), first.astype(int), self._reached
        )
        parts = weights.ravel(), columns.ravel(), ORDER**3 * np.arange(len(first) + 1)
        self._gather = sp.csr_array(parts, (len(first), self._reached.prod()))
        self.nbytes = weights.nbytes + columns.nbytes

    def _spectrum(self, k: Array) -> Array:
        """Return the kernel's transform, with the smoothing by the two splines taken out."""
        terms, factors = self._terms.without_constants(self._periods, k), []
        smoothing = fft.rfft(_SPLINE(np.arange(1.0, ORDER)), 4 * _FILTER)
        undo = np.roll(fft.irfft(np.abs(smoothing) ** -2), _FILTER)[: 2 * _FILTER + 1]
        for axis, (step, length) in enumerate(zip(self._steps, self._lengths, strict=True)):
            count = length if self._closed[axis] else self._reached[axis]
            steps = gaussians.offsets(count, length)
            x = step * np.arange(steps.min() - _FILTER, steps.max() + _FILTER + 1)
            samples = terms.along(x, 0, self._periods[axis], k[axis])[0]
            samples = fftconvolve(samples, undo[None], "valid", axes=1)[:, steps - steps.min()]
            phases = np.exp(1j * k[axis] * step * steps) * (np.abs(steps) < count)
            factors.append(fft.fft(samples * phases))
        if not k.any():
            factors = [factor.real for factor in factors]
            factors[2] = factors[2][:, : self._lengths[2] // 2 + 1]
        return gaussians.combine(terms.weights, *factors).real

    def operator(self, k: Array) -> Callable[[Array], Array]:
        """Return the map from all charges to this rank's share of their potentials.

        They are real for k = 0, and complex for any other k in the first zone.
        """
        spectrum, shape = self._spectrum(k), tuple(self._lengths)
        index = np.indices(self._reached.tolist()).reshape(3, -1).T
        places = np.ravel_multi_index(tuple((index % shape).T), shape)
        phases = np.exp(-1j * index @ (k * self._steps)) if k.any() else np.ones(len(index))
        unfold = sp.csr_array(
            (phases, places, np.arange(len(index) + 1)), (len(index), np.prod(shape))
        )
        fold, spread = unfold.T.conj(), self._gather.T
        forward, back = (fft.fftn, fft.ifftn) if k.any() else (fft.rfftn, fft.irfftn)

        def apply(charges: Array) -> Array:
            grid = fold @ _by_parts(spread, charges[self._own])
            grid = total(self._comm, grid.view(float)).view(grid.dtype).reshape(shape)
            grid = unfold @ back(forward(grid) * spectrum, shape).ravel()
            result = np.zeros_like(charges)
            result[self._own] = _by_parts(self._gather, grid)
            return result

        return apply


def _by_parts(matrix: sp.sparray, x: Array) -> Array:
    """Return a real matrix times a vector, without a complex copy of the matrix."""
    return matrix @ x if np.isrealobj(x) else matrix @ x.real + 1j * (matrix @ x.imag)


@kernel
def _spread(splines: Array, excess: Array, first: Array, shape: Array) -> tuple[Array, Array]:
    """Return each cloud's points and weights: the spline, less its excess covariance's part."""
    columns = np.empty((len(first), ORDER**3), np.int32)
    weights = np.empty((len(first), ORDER**3))
    for i in range(len(first)):
        s, e, n = splines[:, i], excess[i], 0
        for a in range(ORDER):
            for b in range(ORDER):
                row = ((first[i, 0] + a) * shape[1] + first[i, 1] + b) * shape[2] + first[i, 2]
                x, y = s[0, 0, a], s[0, 1, b]
                plane = x * y - e[3] * s[1, 0, a] * s[1, 1, b]
                plane -= (e[0] * s[2, 0, a] * y + e[1] * x * s[2, 1, b]) / 2
                tilt = e[4] * x * s[1, 1, b] + e[5] * s[1, 0, a] * y
                for c in range(ORDER):
                    value = plane * s[0, 2, c] - tilt * s[1, 2, c] - e[2] / 2 * x * y * s[2, 2, c]
                    columns[i, n], weights[i, n] = row + c, value
                    n += 1
    return columns, weights
