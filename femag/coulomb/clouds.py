"""The Coulomb interaction between charges that are lumped at the nodes of a mesh.

Moving a cell's charge to its corners keeps its total and its dipole moment, but spreads it out too
far. To make up for that, each node carries a *cloud*: a point charge with a quadrupole moment that
cancels the excess spread. Within a distance of about one cell, called the *core*, the potential
1/r is replaced by a polynomial, so that it stays finite.
"""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.parallel import Comm, largest
from femag.core.types import Array

#: The rows of `Clouds.values`, after the three coordinates.
WEIGHT = 3
CORE = 4
SPREAD = 5
#: The degree of the polynomials in `Clouds.screen`.
DEGREE = 18


class Clouds(NamedTuple):
    """One column for each node: x, y, z, a weight, the core's radius, and the excess covariance
    as xx, yy, zz, xy, yz, zx. The matrix is the interaction times both weights.
    """

    values: Array
    #: An Ewald sum subtracts a smooth kernel from 1/r, so that the rest has a finite range. This
    #: array holds that range, and then the kernel and its two derivatives by r². Each is a
    #: polynomial in r², scaled to run from -1 to 1. The array is empty for the plain 1/r.
    screen: Array = np.zeros(0)


#: Where the entries of the covariance lie, after `SPREAD`.
TENSOR = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])


def corners_of(comm: Comm, values: Array) -> Array:
    """Return the lowest and the highest corner of the box around all ranks' clouds."""
    ends = np.stack([-values[:3], values[:3]]).max(axis=2, initial=-np.inf)
    return np.asarray(largest(comm, ends) * [[-1], [1]])


def turned(values: Array, axes: Array) -> Array:
    """Return clouds with their axes in another order."""
    spreads = SPREAD + TENSOR[axes[[0, 1, 2, 0, 1, 2]], axes[[0, 1, 2, 1, 2, 0]]]
    return values[[*axes, WEIGHT, CORE, *spreads]]


@kernel
def interactions(values: Array, i: int, first: int, last: int, out: Array) -> None:
    """Write the potential of cloud i at a range of clouds, times both weights."""
    x, y, z = values[0, first:last], values[1, first:last], values[2, first:last]
    weights = values[WEIGHT, first:last]
    cores = values[CORE, first:last]
    xx, yy, zz = values[5, first:last], values[6, first:last], values[7, first:last]
    xy, yz, zx = values[8, first:last], values[9, first:last], values[10, first:last]
    px, py, pz, weight, core = values[0, i], values[1, i], values[2, i], values[3, i], values[4, i]
    sxx, syy, szz = values[5, i], values[6, i], values[7, i]
    sxy, syz, szx = values[8, i], values[9, i], values[10, i]
    for j in range(last - first):
        dx = x[j] - px
        dy = y[j] - py
        dz = z[j] - pz
        a = xx[j] + sxx
        b = yy[j] + syy
        c = zz[j] + szz
        mixed = dx * dy * (xy[j] + sxy) + dy * dz * (yz[j] + syz) + dz * dx * (zx[j] + szx)
        along = a * dx * dx + b * dy * dy + c * dz * dz + 2 * mixed
        f, slope, bend = softened(dx * dx + dy * dy + dz * dz, (cores[j] + core) / 2)
        out[j] = (f - slope * (a + b + c) - 2 * bend * along) * weights[j] * weight / (4 * np.pi)


@kernel
def screened(clouds: Clouds, i: int, first: int, last: int, out: Array) -> None:
    """Write the `interactions` with their screen taken off."""
    values, screen = clouds
    interactions(values, i, first, last, out)
    if not len(screen):
        return
    own = values[:, i].copy()
    rows = values[:, first:last]
    n = last - first
    sums = np.zeros((6, n))
    for k in range(3):  # As there: r², the covariance's trace, and its part along r.
        a = values[k, first:last]
        b = values[(k + 1) % 3, first:last]
        diagonal = values[SPREAD + k, first:last]
        mixed = values[SPREAD + 3 + k, first:last]
        for j in range(n):
            d = a[j] - own[k]
            e = b[j] - own[(k + 1) % 3]
            s = diagonal[j] + own[SPREAD + k]
            sums[0, j] += d * d
            sums[1, j] += s
            sums[2, j] += d * (d * s + 2 * e * (mixed[j] + own[SPREAD + 3 + k]))
    u = np.minimum(2 * sums[0] / screen[0] ** 2 - 1, 1.0)
    for k in range(3):
        line = sums[3 + k]
        for coefficient in screen[1 + k * (DEGREE + 1) : 1 + (k + 1) * (DEGREE + 1)]:
            for j in range(n):
                line[j] = line[j] * u[j] + coefficient
    for j in range(n):
        smooth = sums[3, j] - sums[4, j] * sums[1, j] - 2 * sums[5, j] * sums[2, j]
        out[j] = (out[j] - smooth * rows[WEIGHT, j] * own[WEIGHT]) * (u[j] < 1)


@kernel
def add_both_spreads(clouds: Clouds, polynomials: Array, out: Array) -> None:
    """Take off the screen's term with the spreads of both the last cloud and each of the others.

    A grid has that term, and `interactions` has not. It holds the smooth kernel's second to fourth
    derivatives by r², which are given as polynomials like those of the screen.
    """
    values, screen = clouds
    n = len(out)
    x, y, z = values[0], values[1], values[2]
    xx, yy, zz, xy, yz, zx = values[5], values[6], values[7], values[8], values[9], values[10]
    sxx, syy, szz, sxy, syz, szx = xx[n], yy[n], zz[n], xy[n], yz[n], zx[n]
    u = np.minimum(
        2 * ((x - x[n]) ** 2 + (y - y[n]) ** 2 + (z - z[n]) ** 2) / screen[0] ** 2 - 1, 1
    )
    slopes = np.zeros((3, n))
    for k in range(3):
        line = slopes[k]
        for coefficient in polynomials[k]:
            for j in range(n):
                line[j] = line[j] * u[j] + coefficient
    for j in range(n):
        dx, dy, dz = x[j] - x[n], y[j] - y[n], z[j] - z[n]
        # Each of the two covariances times r.
        ax = sxx * dx + sxy * dy + szx * dz
        ay = sxy * dx + syy * dy + syz * dz
        az = szx * dx + syz * dy + szz * dz
        bx = xx[j] * dx + xy[j] * dy + zx[j] * dz
        by = xy[j] * dx + yy[j] * dy + yz[j] * dz
        bz = zx[j] * dx + yz[j] * dy + zz[j] * dz
        along_a = ax * dx + ay * dy + az * dz
        along_b = bx * dx + by * dy + bz * dz
        trace_a = sxx + syy + szz
        trace_b = xx[j] + yy[j] + zz[j]
        inner = sxx * xx[j] + syy * yy[j] + szz * zz[j]
        inner += 2 * (sxy * xy[j] + syz * yz[j] + szx * zx[j])
        mixed = trace_a * along_b + trace_b * along_a + 4 * (ax * bx + ay * by + az * bz)
        term = (trace_a * trace_b + 2 * inner) * slopes[0, j] + 2 * mixed * slopes[1, j]
        out[j] -= (term + 4 * along_a * along_b * slopes[2, j]) * (u[j] < 1)


@inline
def softened(square: float, core: float) -> tuple[float, float, float]:
    """Return 1/r and two derivatives by r². Within the core it is its cubic Taylor polynomial."""
    edge = max(square, core * core)
    f = 1 / np.sqrt(edge)
    inverse = f * f
    d = (square - edge) * inverse
    return (
        f * (1 + d * (-1 / 2 + d * (3 / 8 - d * 5 / 16))),
        f * inverse * (-1 / 2 + d * (3 / 4 - d * 15 / 16)),
        f * inverse * inverse * (3 / 4 - d * 15 / 8),
    )
