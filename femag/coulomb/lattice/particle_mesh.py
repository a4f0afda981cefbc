"""The smooth part of the potential of periodic charges, by B-splines on a coarse grid and FFTs.

That is the smooth particle-mesh Ewald method (Essmann et al., J. Chem. Phys. 103, 8577), with a
sum of Gaussians as its smooth kernel, which serves one, two and three periodic directions alike.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.coulomb.lattice import gaussians
from femag.coulomb.lattice.gaussians import Gaussians
from femag.coulomb.lattice.splines import FILTER, ORDER, Splines, unsmoothing
from femag.device.forms import Form
from femag.linalg.convolution import Convolution, bloch_convolution
from femag.linalg.half_spectra import fast_length


def layout(sides: Array, periods: Array, spacing: float) -> tuple[Array, Array, Array]:
    """Return each axis's step, its points that charges reach, and the length of its transform.

    A transform that is not twice as long as those points spans one period.
    """
    whole = np.ceil(periods / spacing)
    reached = np.floor(sides / spacing) + ORDER
    closed = (periods > 0) & (whole <= 2 * reached)
    lengths = np.array([fast_length(n) for n in np.where(closed, whole, 2 * reached)])
    steps = np.where(closed, periods / lengths, spacing)
    return steps, np.floor(sides / steps).astype(int) + ORDER, lengths * np.where(closed, -1, 1)


class ParticleMesh:
    """The interaction of the ranks' `Clouds` and all their images through some Gaussians.

    The clouds lie between two `corners`, and their axes are in the order that suits `Convolution`.
    """

    def __init__(
        self,
        comm: Comm,
        values: Array,
        corners: Array,
        periods: Array,
        terms: Gaussians,
        spacing: float,
    ) -> None:
        self._comm = comm
        self._periods = periods
        self._terms = terms
        self._steps, self._reached, lengths = layout(corners[1] - corners[0], periods, spacing)
        self._closed = lengths < 0
        self._lengths = np.abs(lengths)
        self._splines = splines = Splines(values, corners[0], self._steps, self._reached)
        self._grid = self._reached, self._lengths.tolist(), splines.low, splines.high

    def _spectrum(self, k: Array, waves: range) -> Array:
        """Return the kernel's transform, with the smoothing by the two splines taken out."""
        terms = self._terms.without_constants(self._periods, k)
        factors = []
        undo = unsmoothing()
        for axis, (step, length) in enumerate(zip(self._steps, self._lengths, strict=True)):
            count = length if self._closed[axis] else self._reached[axis]
            steps = gaussians.offsets(count, length)
            x = step * np.arange(steps.min() - FILTER, steps.max() + FILTER + 1)
            samples = terms.at_points(x, axis, self._periods, k)
            samples = (sliding_window_view(samples, len(undo), axis=1) @ undo)[
                :, steps - steps.min()
            ]
            phases = np.exp(1j * k[axis] * step * steps) * (np.abs(steps) < count)
            factors.append(np.fft.fft(samples * phases))
        if not k.any():
            factors = [factor.real for factor in factors]
        factors[2] = factors[2][:, waves.start : waves.stop]
        return gaussians.combine(terms.weights, *factors).real

    def operator(self, k: Array) -> Callable[[Array], Array]:
        """Return the map from this rank's charges to their potentials.

        They are real for k = 0, and complex for any other k in the first zone.
        """
        spectrum = partial(self._spectrum, k)
        convolve = bloch_convolution(self._comm, *self._grid, spectrum, k * self._steps)
        return self._splines.around(convolve)

    def form(self) -> Form:
        """Return that map for real charges on a device, on one rank."""
        convolve = Convolution(self._comm, *self._grid, partial(self._spectrum, np.zeros(3)))
        return self._splines.form(convolve.form())
