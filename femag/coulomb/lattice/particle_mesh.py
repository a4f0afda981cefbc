"""The smooth part of the potential of periodic charges, by B-splines on a coarse grid and FFTs.

That is the smooth particle-mesh Ewald method (Essmann et al., J. Chem. Phys. 103, 8577), with a
sum of Gaussians as its smooth kernel, which serves one, two and three periodic directions alike.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import WIDTH, add_up, load, multiply_add, spread, store
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.coulomb.clouds import SPREAD
from femag.coulomb.lattice import gaussians
from femag.coulomb.lattice.gaussians import Gaussians
from femag.linalg.convolution import bloch_convolution, by_parts, strides_of

#: A charge is spread over so many points along each axis.
ORDER = 6
#: The filter that undoes the spreading has died away after so many points.
_FILTER = 48


def _spline(x: Array, derivative: int = 0) -> Array:
    """Return the B-spline that spans 0 to `ORDER`, or a derivative, from its truncated powers."""
    degree = ORDER - 1 - derivative
    knots = np.arange(ORDER + 1)
    signed = np.array([(-1) ** n * math.comb(ORDER, n) for n in range(ORDER + 1)])
    return np.asarray((x[..., None] - knots).clip(0) ** degree @ signed / math.factorial(degree))


def layout(sides: Array, periods: Array, spacing: float) -> tuple[Array, Array, Array]:
    """Return each axis's step, its points that charges reach, and the length of its transform.

    A transform that is not twice as long as those points spans one period.
    """
    whole = np.ceil(periods / spacing)
    reached = np.floor(sides / spacing) + ORDER + 1
    closed = (periods > 0) & (whole <= 2 * reached)
    lengths = np.array(
        [fft.next_fast_len(int(n), True) for n in np.where(closed, whole, 2 * reached)]
    )
    steps = np.where(closed, periods / lengths, spacing)
    return steps, np.floor(sides / steps).astype(int) + ORDER + 1, lengths * np.where(closed, -1, 1)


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
        x = (values[:3].T - corners[0]) / self._steps
        index = np.minimum(x.astype(int), self._reached - ORDER - 1)
        #: This rank's box of the grid.
        self._low = self._high = np.zeros(3, int)
        if len(x):
            self._low = index.min(axis=0)
            self._high = index.max(axis=0) + ORDER + 1
        first = index - self._low
        within = x - index
        places = within[..., None] + np.arange(ORDER)[::-1]
        #: Each cloud's splines and their two derivatives, as [cloud, derivative, axis, point].
        self._splines = np.zeros((len(first), 3, 3, WIDTH))
        for n in range(3):
            self._splines[:, n, :, :ORDER] = _spline(places, n) / self._steps[:, None] ** n
        #: Its first point, as an index into the flattened box.
        self._first = first @ strides_of(self._high - self._low)
        self._excess = values[SPREAD:].T.copy()
        self.nbytes = self._splines.nbytes

    def _spectrum(self, k: Array, waves: range) -> Array:
        """Return the kernel's transform, with the smoothing by the two splines taken out."""
        terms = self._terms.without_constants(self._periods, k)
        factors = []
        smoothing = fft.rfft(_spline(np.arange(1.0, ORDER)), 4 * _FILTER)
        undo = np.roll(fft.irfft(np.abs(smoothing) ** -2), _FILTER)[: 2 * _FILTER + 1]
        for axis, (step, length) in enumerate(zip(self._steps, self._lengths, strict=True)):
            count = length if self._closed[axis] else self._reached[axis]
            steps = gaussians.offsets(count, length)
            x = step * np.arange(steps.min() - _FILTER, steps.max() + _FILTER + 1)
            samples = terms.at_points(x, axis, self._periods, k)
            samples = (sliding_window_view(samples, len(undo), axis=1) @ undo)[
                :, steps - steps.min()
            ]
            phases = np.exp(1j * k[axis] * step * steps) * (np.abs(steps) < count)
            factors.append(fft.fft(samples * phases))
        if not k.any():
            factors = [factor.real for factor in factors]
        factors[2] = factors[2][:, waves.start : waves.stop]
        return gaussians.combine(terms.weights, *factors).real

    def operator(self, k: Array) -> Callable[[Array], Array]:
        """Return the map from this rank's charges to their potentials.

        They are real for k = 0, and complex for any other k in the first zone.
        """
        grid = self._reached, self._lengths.tolist(), self._low, self._high
        convolve = bloch_convolution(self._comm, *grid, partial(self._spectrum, k), k * self._steps)
        shape = self._high - self._low
        clouds = self._first, self._splines, self._excess, shape
        deposit, gather = partial(_spread, *clouds), partial(_gather, *clouds)
        return lambda q: by_parts(gather, convolve(by_parts(deposit, q).reshape(shape)).ravel())


@inline
def _across(splines: Array, excess: Array, i: int, b: int, scale: float) -> tuple[Any, Any, Any]:
    """Return a cloud's weights along z in its row b, as factors of x's spline and its derivatives.

    They are those of a point, less half the excess covariance times their second derivatives.
    """
    y0 = scale * splines[i, 0, 1, b]
    y1 = scale * splines[i, 1, 1, b]
    y2 = scale * splines[i, 2, 1, b]
    at = (9 * i + 2) * WIDTH
    zero = spread(0.0)
    z0 = load(splines, at)
    z1 = load(splines, at + 3 * WIDTH)
    z2 = load(splines, at + 6 * WIDTH)
    plain = multiply_add(spread(y0 - excess[i, 1] / 2 * y2), z0, zero)
    plain = multiply_add(spread(-excess[i, 4] * y1), z1, plain)
    plain = multiply_add(spread(-excess[i, 2] / 2 * y0), z2, plain)
    slope = multiply_add(spread(-excess[i, 3] * y1), z0, zero)
    slope = multiply_add(spread(-excess[i, 5] * y0), z1, slope)
    return plain, slope, multiply_add(spread(-excess[i, 0] / 2 * y0), z0, zero)


@inline
def _row(splines: Array, i: int, a: int, across: tuple[Any, Any, Any], onto: Any) -> Any:
    onto = multiply_add(spread(splines[i, 0, 0, a]), across[0], onto)
    onto = multiply_add(spread(splines[i, 1, 0, a]), across[1], onto)
    return multiply_add(spread(splines[i, 2, 0, a]), across[2], onto)


@kernel
def _spread(first: Array, splines: Array, excess: Array, shape: Array, charges: Array) -> Array:
    grid = np.zeros(shape[0] * shape[1] * shape[2] + WIDTH)
    for i in range(len(first)):
        for b in range(ORDER):
            across = _across(splines, excess, i, b, charges[i])
            for a in range(ORDER):
                at = first[i] + (a * shape[1] + b) * shape[2]
                store(grid, at, _row(splines, i, a, across, load(grid, at)))
    return grid[:-WIDTH]


@kernel
def _gather(first: Array, splines: Array, excess: Array, shape: Array, values: Array) -> Array:
    out = np.empty(len(first))
    grid = np.append(values, np.zeros(WIDTH))
    for i in range(len(first)):
        value = spread(0.0)
        for b in range(ORDER):
            across = _across(splines, excess, i, b, 1.0)
            for a in range(ORDER):
                at = first[i] + (a * shape[1] + b) * shape[2]
                value = multiply_add(
                    _row(splines, i, a, across, spread(0.0)), load(grid, at), value
                )
        out[i] = add_up(value)
    return out
