"""The potential of `Clouds` in open space, split into a smooth part and one of short range.

The smooth part equals 1/r beyond that range, and is summed on a grid by FFTs. It is the potential
of a charge with the profile of Kaiser's window, which has nearly the fewest short waves that its
range allows. As long as the clouds fill their box evenly, the cost follows their number.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, legendre

from femag.core.parallel import Comm, largest, total
from femag.core.types import Array
from femag.coulomb.clouds import DEGREE, Clouds, corners_of, turned
from femag.coulomb.lattice.short_range import ShortRange
from femag.coulomb.lattice.splines import FILTER, ORDER, Splines, unsmoothing
from femag.device.forms import Form
from femag.linalg.convolution import best_order, even_convolution

#: The grid has at most so many points for each cloud.
_POINTS_PER_CLOUD = 5
#: The short range in steps of the grid, and the parameter of the window that suits it.
_STEPS = 5.5
_SHARPNESS = 13.5
#: The short range spans at least so many of the largest core. Beyond it, the grid has a term with
#: both clouds' spreads, which the near field does not expect. That falls with the fourth power.
_CORES = 2.5
#: A `tol` below this one asks for an H-matrix, which can be made finer.
_LEAST_TOL = 1e-5
#: With fewer clouds, or with more partners for each, an H-matrix is quicker. So it is for a film
#: with few steps across, unless that has very many clouds.
_LEAST_CLOUDS = 10_000
_MOST_PARTNERS = 1000
_LEAST_STEPS = 12
_MANY_CLOUDS = 100_000


class Split(NamedTuple):
    """The corners of the box around the clouds, and the step of the grid."""

    corners: Array
    spacing: float

    @classmethod
    def of(cls, comm: Comm, points: Array, core: float, tol: float) -> "Split | None":
        """Return that for the ranks' (3, n) points, unless an H-matrix is quicker or finer."""
        count = total(comm, points.shape[1])
        if count < _LEAST_CLOUDS or tol < _LEAST_TOL:
            return None
        corners = corners_of(comm, points)
        sides = corners[1] - corners[0]
        spacing = _spacing(sides, _POINTS_PER_CLOUD * count)
        spacing = max(spacing, _CORES * largest(comm, core) / _STEPS)
        if sides.min() < _LEAST_STEPS * spacing and count < _MANY_CLOUDS:
            return None
        reach = _STEPS * spacing
        edges = [
            low + reach * np.arange(side // reach + 2)
            for low, side in zip(corners[0], sides, strict=True)
        ]
        crowds = total(comm, np.histogramdd(points.T, edges)[0])
        partners = 4 * np.pi / 3 * (crowds**2).sum() / count
        return cls(corners, spacing) if partners < _MOST_PARTNERS else None


class SplitClouds:
    """The interaction of the clouds that the ranks own."""

    def __init__(self, comm: Comm, values: Array, split: Split) -> None:
        corners, spacing = split
        axes = best_order(corners[1] - corners[0])
        low, high = corners[:, axes]
        values = turned(values, axes)
        smooth = _smooth_kernel(_STEPS * spacing)
        self._short = _short_range(comm, values, smooth)
        cells = np.ceil((high - low) / spacing).astype(int)
        points = cells + ORDER - 1
        splines = Splines(values, (low + high - cells * spacing) / 2, np.full(3, spacing), points)
        on_grid = partial(_on_grid, smooth, spacing)
        convolve = even_convolution(comm, points, splines.low, splines.high, on_grid)
        self._splines = splines
        self._convolve = convolve
        self._long = splines.around(convolve)
        self.nbytes = self._short.nbytes + convolve.nbytes

    def form(self) -> Form:
        """Return the product for a device, on one rank."""
        return self._splines.form(self._convolve.form()) + self._short.form()

    def product(self, charges: Array) -> Array:
        """Return the potential of the charges at the nodes."""
        return self._long(charges) + self._short.product(charges)


def _spacing(sides: Array, points: float) -> float:
    """Return the step at which a grid over a box, with the splines' margin, has so many points."""
    x, y, z = (Polynomial([ORDER, side]) for side in sides)
    return float(1 / (x * y * z - points).roots().real.max())


def _smooth_kernel(reach: float) -> Chebyshev:
    """Return the smooth part within its reach, as a polynomial in r²."""
    t, weights = legendre.leggauss(2 * DEGREE)

    def mean_window(squares: Array) -> Array:
        return np.i0(_SHARPNESS * np.sqrt(1 - np.outer(squares / reach**2, t**2))) @ weights

    series = Chebyshev.interpolate(mean_window, DEGREE, domain=[0, reach**2])
    return series / (4 * np.pi * reach * series(reach**2))


def _powers(series: list[Chebyshev]) -> Array:
    """Return polynomials in the form of `Clouds.screen`."""
    powers = np.zeros((len(series), DEGREE + 1))
    for row, one in zip(powers, series, strict=True):
        coefficients = chebyshev.cheb2poly(one.truncate(DEGREE + 1).coef)
        row[DEGREE + 1 - len(coefficients) :] = coefficients[::-1]
    return powers


def _short_range(comm: Comm, values: Array, smooth: Chebyshev) -> ShortRange:
    """Return what the grid lacks of the clouds' interaction."""
    square = smooth.domain[1]
    screen = np.append(np.sqrt(square), _powers([smooth.deriv(n) for n in (0, 1, 2)]))
    # The term with both spreads is small at the end of the range, and must not jump there.
    taper = 1 - (Chebyshev.identity(smooth.domain) / square) ** 4
    both_spreads = _powers([taper * smooth.deriv(n) for n in (2, 3, 4)])
    return ShortRange(comm, Clouds(values, screen), both_spreads)


def _on_grid(smooth: Chebyshev, spacing: float, *offsets: range) -> Array:
    """Return the kernel between the grid's points, for three ranges of offsets."""
    taps = unsmoothing()
    filters = []
    squares = []
    for wanted in offsets:
        around = np.abs(np.add.outer(np.array(wanted, int), np.arange(-FILTER, FILTER + 1)))
        needed, columns = np.unique(around, return_inverse=True)
        matrix = np.zeros((len(wanted), len(needed)))
        np.add.at(matrix, (np.arange(len(wanted))[:, None], columns), taps)
        filters.append(matrix)
        squares.append((spacing * needed) ** 2)
    x, y, z = np.ix_(*squares)
    square = x + y + z
    is_near = square < smooth.domain[1]
    values = 1 / (4 * np.pi * np.sqrt(np.maximum(square, smooth.domain[1])))
    values[is_near] = smooth(square[is_near])
    for matrix in filters:
        values = np.tensordot(values, matrix, (0, 1))
    return np.asarray(values)
