"""Spreading `Clouds` over a coarse grid by B-splines, and reading their potentials from it."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import WIDTH, add_up, load, spread, store
from femag.core import threads
from femag.core.threads import Share
from femag.core.types import Array
from femag.coulomb.clouds import SPREAD, TENSOR
from femag.device.forms import Form, OnSplines, Take
from femag.linalg.convolution import by_parts, strides_of

#: A charge is spread over so many points along each axis. They fill the SIMD lanes.
ORDER = WIDTH
#: The filter that undoes the spreading has died away after so many points.
FILTER = 48
#: A thread is worth its start for so many clouds.
_LEAST_CLOUDS = 3000


@cache
def _pieces() -> Array:
    """Return a cloud's weights and their two derivatives, as polynomials in its place.

    They are given as [derivative, power, point], and follow from the spline's truncated powers.
    """
    pieces = np.zeros((3, ORDER, ORDER))
    for point in range(ORDER):
        piece = Polynomial([0.0])
        for knot in range(ORDER - point):
            power = Polynomial([ORDER - 1.0 - point - knot, 1.0]) ** (ORDER - 1)
            piece += (-1) ** knot * math.comb(ORDER, knot) / math.factorial(ORDER - 1) * power
        for n in range(3):
            pieces[n, : ORDER - n, point] = piece.deriv(n).coef
    return pieces


def unsmoothing() -> Array:
    """Return the filter that undoes the smoothing by a source's and a target's spline."""
    smoothing = np.fft.rfft(_pieces()[0, 0], 4 * FILTER)
    return np.roll(np.fft.irfft(np.abs(smoothing) ** -2), FILTER)[: 2 * FILTER + 1]


class _Clouds(NamedTuple):
    """The clouds in the order of their first points. Lengths are in steps of the grid."""

    numbers: Array
    #: The first point as an index into the flattened box, and the place within its cell.
    first: Array
    within: Array
    excess: Array
    pieces: Array
    shape: Array


class Splines:
    """A rank's clouds on a grid with some `steps`, of which all clouds reach so many `points`."""

    def __init__(self, values: Array, corner: Array, steps: Array, points: Array) -> None:
        x = (values[:3].T - corner) / steps
        index = np.minimum(x.astype(int), points - ORDER)
        #: This rank's box of the grid.
        self.low = self.high = np.zeros(3, int)
        if len(x):
            self.low = index.min(axis=0)
            self.high = index.max(axis=0) + ORDER
        shape = self.high - self.low
        first = (index - self.low) @ strides_of(shape)
        order = np.argsort(first, kind="stable")
        units = np.empty(6)
        units[TENSOR] = np.outer(steps, steps)
        excess = values[SPREAD:].T[order] / units
        self._clouds = _Clouds(order, first[order], (x - index)[order], excess, _pieces(), shape)

    def around(self, convolve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Return the map from charges to potentials, given that between values in the box."""
        return lambda q: by_parts(self._read, convolve(by_parts(self._deposit, q)))

    def form(self, convolve: Form) -> Form:
        """Return that for a device."""
        order, first, within, excess, pieces, shape = self._clouds
        in_order = OnSplines(convolve, first, within, excess, pieces, tuple(shape.tolist()))
        return Take(np.argsort(order)) @ in_order @ Take(order)

    def _deposit(self, charges: Array) -> Array:
        grid = np.zeros(self._clouds.shape)
        shares = threads.shares(len(charges), _LEAST_CLOUDS)
        threads.summed(partial(_spread, self._clouds, charges), shares, grid)
        return grid

    def _read(self, grid: Array) -> Array:
        out = np.empty(len(self._clouds.numbers))
        threads.by_rows(partial(_gather, self._clouds, grid, out), len(out), _LEAST_CLOUDS)
        return out


@inline
def _weights(clouds: _Clouds, i: int, out: Array) -> None:
    """Write a cloud's splines as [axis, derivative, point]."""
    for axis in range(3):
        x = clouds.within[i, axis]
        for n in range(3):
            value = spread(0.0)
            for power in range(ORDER - 1 - n, -1, -1):
                value = value * x + load(clouds.pieces, (n * ORDER + power) * WIDTH)
            store(out, (3 * axis + n) * WIDTH, value)


@inline
def _across(splines: Array, excess: Array, b: int, scale: float) -> tuple[Any, Any, Any]:
    """Return a cloud's weights along z in its row b, as factors of x's spline and its derivatives.

    They are those of a point, less half the excess covariance times their second derivatives.
    """
    y0 = scale * splines[1, 0, b]
    y1 = scale * splines[1, 1, b]
    y2 = scale * splines[1, 2, b]
    z0 = load(splines, 6 * WIDTH)
    z1 = load(splines, 7 * WIDTH)
    z2 = load(splines, 8 * WIDTH)
    plain = (y0 - excess[1] / 2 * y2) * z0 - excess[4] * y1 * z1 - excess[2] / 2 * y0 * z2
    slope = -excess[3] * y1 * z0 - excess[5] * y0 * z1
    return plain, slope, -excess[0] / 2 * y0 * z0


@kernel
def _spread(clouds: _Clouds, charges: Array, share: Share, grid: Array) -> None:
    splines = np.empty((3, 3, WIDTH))
    for i in range(share[0], share[1]):
        _spread_one(clouds, i, charges[clouds.numbers[i]], splines, grid)


@inline
def _spread_one(clouds: _Clouds, i: int, charge: float, splines: Array, grid: Array) -> None:
    _weights(clouds, i, splines)
    x = splines[0]
    for b in range(ORDER):
        plain, slope, bend = _across(splines, clouds.excess[i], b, charge)
        for a in range(ORDER):
            at = clouds.first[i] + (a * grid.shape[1] + b) * grid.shape[2]
            store(grid, at, load(grid, at) + x[0, a] * plain + x[1, a] * slope + x[2, a] * bend)


@kernel
def _gather(clouds: _Clouds, grid: Array, out: Array, share: Share) -> None:
    splines = np.empty((3, 3, WIDTH))
    for i in range(share[0], share[1]):
        out[clouds.numbers[i]] = _gather_one(clouds, i, splines, grid)


@inline
def _gather_one(clouds: _Clouds, i: int, splines: Array, grid: Array) -> float:
    _weights(clouds, i, splines)
    x = splines[0]
    value = spread(0.0)
    for b in range(ORDER):
        plain = slope = bend = spread(0.0)
        for a in range(ORDER):
            row = load(grid, clouds.first[i] + (a * grid.shape[1] + b) * grid.shape[2])
            plain = plain + x[0, a] * row
            slope = slope + x[1, a] * row
            bend = bend + x[2, a] * row
        weights = _across(splines, clouds.excess[i], b, 1.0)
        value = value + (weights[0] * plain + weights[1] * slope + weights[2] * bend)
    return float(add_up(value))
