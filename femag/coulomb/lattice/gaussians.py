"""Endless sums of the Coulomb kernel over a rectangular lattice, through Gaussians.

1/r is (2/√π) ∫ exp(-r²t²) dt, and the trapezoid rule in log t converges exponentially for that.
A Gaussian is a product of three factors, so its sum over the lattice is a product of three sums
along the axes. Each of those takes a few terms: images if the Gaussian is narrower than the
period, and by Poisson's formula waves if it is wider. So no sum is ever cut off.

A source is repeated with the factor exp(-i k·R) in the image at R.
"""

import math
from dataclasses import dataclass

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array

#: The step in log t. The rule's error is about exp(-π² / 2 step): 3e-9 of 1/r.
_STEP = 0.25
#: A Gaussian is zero to rounding this many widths out.
_TAIL = 6.5
#: The least t, times the cell's size. Wider Gaussians hold less than this share of any field.
WIDEST = 1e-9
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Gaussians:
    """1/4πr as the sum of `weights` times exp(-r² `t`²), without its sharpest terms."""

    t: Array
    weights: Array

    @classmethod
    def between(cls, least: float, most: float) -> "Gaussians":
        """Return the terms from the greatest t down to the least."""
        t = most * np.exp(-_STEP * np.arange(1 + max(np.log(most / least), 0) / _STEP))
        return cls(t, _STEP * t / (2 * np.pi**1.5))

    def each(self) -> list["Gaussians"]:
        """Return the terms one by one."""
        return [Gaussians(self.t[[j]], self.weights[[j]]) for j in range(len(self.t))]

    def without_constants(self, periods: Array, k: Array) -> "Gaussians":
        """Drop the widest terms where their sum over the lattice is zero, or a huge constant."""
        least = np.linalg.norm(k) or (2 * np.pi / periods.max() if periods.all() else 0)
        kept = self.t >= min(least / (2 * _TAIL), self.t[0])
        return Gaussians(self.t[kept], self.weights[kept])

    def along(self, x: Array, h: float, period: float, k: float, orders: int = 3) -> Array:
        """Return one axis's factors and their derivatives, as [order, term, x].

        They are averaged over a source and a target of the length h, which may be zero, and summed
        over the images. A period of zero stands for an open axis, and k lies in the first zone.
        There may be over three orders only if h is zero.
        """
        return _factors(self.t, np.asarray(x, float), float(h), float(period), float(k), orders)

    def at_points(self, x: Array, axis: int, periods: Array, k: Array) -> Array:
        """Return one axis's factors between points, as [term, x], for charges that sum to zero."""
        samples: Array = self.along(x, 0, periods[axis], k[axis])[0]
        if not (k.any() or periods[axis]) and np.count_nonzero(periods) == 2:
            # Wide Gaussians add a huge constant, which neutral charges feel only as rounding.
            wide = self.t * periods.max() < 0.5
            samples[wide] = np.expm1(-(np.outer(self.t[wide], x) ** 2))
        return samples


def first_zone(periods: Array, k: Array) -> Array:
    """Return the shortest wave vector that has the same phases on the lattice."""
    turns = k * periods / (2 * np.pi)
    turns = np.where(np.abs(turns - np.rint(turns)) < 1e-9, 0, turns - np.rint(turns))
    return 2 * np.pi * turns / np.where(periods > 0, periods, 1)


@inline
def _average(t: float, x: float, h: float, out: Array) -> None:
    """Write exp(-x²t²) and its derivatives into `out`, as means over two intervals x apart."""
    out[:] = 0.0
    if t * h < 0.5:  # The mean has a triangle as its weight, and Gauss's rule takes each half.
        for n in range(2 * len(_POINTS) if h else 1):
            s = (1 + _POINTS[n // 2]) / 2
            y = t * (x + h * s * (1 - 2 * (n % 2)))
            value = math.exp(-y * y) * ((1 - s) * _WEIGHTS[n // 2] / 2 if h else 1.0)
            before = 0.0
            for order in range(len(out)):  # Hermite's recurrence gives the derivatives.
                out[order] += value
                following = -2 * t * (y * value + order * t * before)
                before = value
                value = following
        return
    area = math.sqrt(math.pi) / (2 * t)
    out[0] = 2 * area * max(h - abs(x), 0.0) / (h * h)
    for n in range(-1, 2):  # Second differences of antiderivatives.
        y = t * (x + n * h)
        factor = (3 * abs(n) - 2) / (h * h)
        g = math.exp(-y * y)
        out[0] += factor * (g / (2 * t * t) - area * abs(y) / t * math.erfc(abs(y)))
        out[1] += factor * area * math.erf(y)
        out[2] += factor * g


@inline
def _add_waves(t: float, xs: Array, h: float, period: float, k: float, out: Array) -> None:
    """Sum a wide Gaussian over the images by Poisson's formula."""
    for n in range(-9, 10):
        q = k + 2 * math.pi * n / period
        if abs(q) >= 2 * _TAIL * t:
            continue
        mean = math.sin(q * h / 2) / (q * h / 2) if q * h else 1.0
        size = mean**2 * math.sqrt(math.pi) / (t * period) * math.exp(-((q / t) ** 2) / 4)
        for i in range(len(xs)):
            wave = size * complex(math.cos(q * xs[i]), -math.sin(q * xs[i]))
            for order in range(len(out)):
                out[order, i] += wave
                wave *= -1j * q


@kernel
def _factors(ts: Array, xs: Array, h: float, period: float, k: float, orders: int) -> Array:
    out = np.zeros((orders, len(ts), len(xs)), np.complex128)
    derivatives = np.empty(orders)
    for j in range(len(ts)):
        t = ts[j]
        if period and t * period < 4:
            _add_waves(t, xs, h, period, k, out[:, j])
            continue
        reach = h + _TAIL / t
        for i in range(len(xs)):
            first = math.ceil((xs[i] - reach) / period) if period else 0
            last = math.floor((xs[i] + reach) / period) if period else -(abs(xs[i]) > reach)
            for n in range(first, last + 1):
                _average(t, xs[i] - n * period, h, derivatives)
                phase = complex(math.cos(k * n * period), -math.sin(k * n * period))
                for order in range(orders):
                    out[order, j, i] += phase * derivatives[order]
    return out


def offsets(count: int, length: int) -> Array:
    """Return the offsets, in cells, at the places of a transform of some cells with padding."""
    places = np.arange(length)
    return np.where(places < count, places, places - length)


def combine(weights: Array, first: Array, second: Array, third: Array) -> Array:
    """Return the weighted sum over the terms of the outer products of three [term, n] factors."""
    pairs = (second[:, :, None] * third[:, None]).reshape(
        len(weights), second.shape[1] * third.shape[1]
    )
    return ((first.T * weights) @ pairs).reshape(first.shape[1], second.shape[1], third.shape[1])
