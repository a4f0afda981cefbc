"""The demagnetising energy of cuboid cells: Newell, Williams and Dunlop, JGR 98, 9551 (1993)."""

import numpy as np
from scipy.signal import fftconvolve


def _ratio(a, b):
    return a / (b + np.longdouble(1e-30))


def _f(x, y, z):
    x, y, z = np.abs(x), np.abs(y), np.abs(z)
    r = np.sqrt(x * x + y * y + z * z)
    return (
        y / 2 * (z * z - x * x) * np.arcsinh(_ratio(y, np.hypot(x, z)))
        + z / 2 * (y * y - x * x) * np.arcsinh(_ratio(z, np.hypot(x, y)))
        - x * y * z * np.arctan(_ratio(y * z, x * r))
        + (2 * x * x - y * y - z * z) * r / 6
    )


def _g(x, y, z):
    z, r = np.abs(z), np.sqrt(x * x + y * y + z * z)
    return (
        x * y * z * np.arcsinh(_ratio(z, np.hypot(x, y)))
        + y / 6 * (3 * z * z - y * y) * np.arcsinh(_ratio(x, np.hypot(y, z)))
        + x / 6 * (3 * z * z - x * x) * np.arcsinh(_ratio(y, np.hypot(x, z)))
        - z**3 / 6 * np.arctan(_ratio(x * y, z * r))
        - z * y * y / 2 * np.arctan(_ratio(x * z, y * r))
        - z * x * x / 2 * np.arctan(_ratio(y * z, x * r))
        - x * y * r / 3
    )


def energy(size, cells, m):
    """Return the energy over Kd V of the directions m(x), in a box centred on the origin."""
    h = np.divide(size, cells)
    centres = [(np.arange(n) + 0.5 - n / 2) * d for n, d in zip(cells, h, strict=True)]
    M = np.array(np.broadcast_arrays(*m(np.array(np.meshgrid(*centres, indexing="ij")))))
    M, h, total = M / np.linalg.norm(M, axis=0), h / h.max(), 0.0
    steps = [np.arange(-n, n + 1, dtype=np.longdouble) * d for n, d in zip(cells, h, strict=True)]
    x = np.meshgrid(*steps, indexing="ij")
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        for other, values, times in ((a, _f(x[a], x[b], x[c]), 1), (b, _g(x[a], x[b], x[c]), 2)):
            tensor = np.diff(np.diff(np.diff(values, 2, 0), 2, 1), 2, 2) / (-4 * np.pi * h.prod())
            total += times * (M[a] * fftconvolve(tensor.astype(float), M[other], "valid")).mean()
    return total
