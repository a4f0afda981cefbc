"""The interaction of two equal cuboids in closed form, for cells that are near each other.

Each is the second difference, along all three axes, of an antiderivative. Those of the
demagnetising tensor are by Newell, Williams and Dunlop, J. Geophys. Res. 98, 9551 (1993), and that
of a current by Krüger, PhD thesis, Hamburg (2011). The differences lose digits as the sixth power
of the distance, so they are taken in extended precision.
"""

from collections.abc import Callable, Sequence

import numpy as np

from femag.core.types import Array

#: It keeps 0/0 away, where the factor in front is zero anyway.
_TINY = 1e-30


def _asinh(a: Array, b: Array, c: Array) -> Array:
    return np.arcsinh(a / (np.sqrt(b * b + c * c) + _TINY))


def _atan(a: Array, b: Array, c: Array, r: Array) -> Array:
    return np.arctan(b * c / (a * r + _TINY))


def _newell_f(x: Array, y: Array, z: Array) -> Array:
    r = np.sqrt(x * x + y * y + z * z)
    return (
        y / 2 * (z * z - x * x) * _asinh(y, x, z)
        + z / 2 * (y * y - x * x) * _asinh(z, x, y)
        - x * y * z * _atan(x, y, z, r)
        + (2 * x * x - y * y - z * z) * r / 6
    )


def _newell_g(x: Array, y: Array, z: Array) -> Array:
    r = np.sqrt(x * x + y * y + z * z)
    return (
        x * y * z * _asinh(z, x, y)
        + y / 6 * (3 * z * z - y * y) * _asinh(x, y, z)
        + x / 6 * (3 * z * z - x * x) * _asinh(y, x, z)
        - z * z * z / 6 * _atan(z, x, y, r)
        - z * y * y / 2 * _atan(y, x, z, r)
        - z * x * x / 2 * _atan(x, y, z, r)
        - x * y * r / 3
    )


def _integral_of_f(x: Array, y: Array, z: Array) -> Array:
    """Return the integral of Newell's f along x."""
    r, yy, zz = np.sqrt(x * x + y * y + z * z), y * y, z * z
    return (
        x * y * (zz / 2 - x * x / 6) * _asinh(y, x, z)
        + x * z * (yy / 2 - x * x / 6) * _asinh(z, x, y)
        - (yy * yy - 6 * yy * zz + zz * zz) / 24 * _asinh(x, y, z)
        - y
        * z
        * (3 * x * x * _atan(x, y, z, r) + yy * _atan(y, x, z, r) + zz * _atan(z, x, y, r))
        / 6
        + x * r * (x * x / 12 - (yy + zz) / 8)
    )


def _differences(
    antiderivative: Callable[[Array, Array, Array], Array],
    order: Sequence[int],
    odd: int,
    h: Array,
    offsets: Sequence[range],
) -> Array:
    """Return the differences of a function of the axes in `order`, odd in the first `odd` ones."""
    x = np.ix_(
        *(
            np.arange(r.start - 1, r.stop + 1, dtype=np.longdouble) * d
            for r, d in zip(offsets, h, strict=True)
        )
    )
    values = antiderivative(*(np.abs(x[axis]) for axis in order))
    for axis in order[:odd]:
        values = values * np.sign(x[axis])
    for axis in range(3):
        values = np.diff(values, 2, axis)
    return (values / (4 * np.pi * h.prod())).astype(float)


def demag(h: Array, offsets: Sequence[range]) -> Array:
    """Return -N, as xx, yy, zz, xy, xz and yz, for the offsets of cells along each axis."""
    diagonal = [
        _differences(_newell_f, o, 0, h, offsets) for o in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    ]
    others = [_differences(_newell_g, o, 2, h, offsets) for o in ((0, 1, 2), (0, 2, 1), (1, 2, 0))]
    return np.array(diagonal + others)


def biot_savart(h: Array, offsets: Sequence[range]) -> Array:
    """Return G, for which a cell's current density j gives the mean field j × G in another."""
    orders = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    return -np.array([_differences(_integral_of_f, order, 1, h, offsets) for order in orders])
