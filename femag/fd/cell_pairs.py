"""The mean field of one cell in another: in closed form nearby, and by quadrature further away.

The mean over two equal cuboids is the point source's field, weighted along each axis by a triangle
that is two cells wide. Gauss's rule for that weight converges geometrically, at a rate that the gap
between the cells sets. So each axis gets just the points that its side and that gap ask for.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.fd import closed_forms

#: Cells are near while their gap is below this many times their longest side.
_NEAR = 1.5
#: The quadrature's error is of the order of exp(-_EXPONENT).
_EXPONENT = 30.0
_MOST_POINTS = int(np.ceil(_EXPONENT / (2 * np.arcsinh(_NEAR))))


def demag(h: Array, offsets: Sequence[range]) -> Array:
    """Return -N, as xx, yy, zz, xy, xz and yz, for the offsets of cells along x, y and z."""
    return _both_zones(h / h.max(), offsets, current=False)


def biot_savart(h: Array, offsets: Sequence[range]) -> Array:
    """Return G in metres, for which a current density j gives the mean field j × G."""
    return h.max() * _both_zones(h / h.max(), offsets, current=True)


def _both_zones(h: Array, offsets: Sequence[range], current: bool) -> Array:
    result = np.zeros((3 if current else 6, *map(len, offsets)))
    near = [
        range(r.start, min(r.stop, int(_NEAR / d) + 2)) for r, d in zip(offsets, h, strict=True)
    ]
    if all(near):
        exact = closed_forms.biot_savart if current else closed_forms.demag
        result[:, : len(near[0]), : len(near[1]), : len(near[2])] = exact(h, near)
    _far(h, np.array([r.start for r in offsets]), *_rules(), result)
    return result


@cache
def _rules() -> tuple[Array, Array]:
    """Return the points and the weights of Gauss's rules for the weight 1 - |s|, one in each row.

    They follow from the Lanczos recurrence, as by Golub and Welsch.
    """
    s, w = np.polynomial.legendre.leggauss(_MOST_POINTS + 1)
    s, w = np.concatenate([(s - 1) / 2, (s + 1) / 2]), np.tile(w / 2, 2)
    vector, before, beside = np.sqrt(w * (1 - np.abs(s))), 0 * s, [0.0]
    points, weights = np.zeros((2, _MOST_POINTS + 1, _MOST_POINTS))
    for n in range(1, _MOST_POINTS + 1):
        points[n, :n], vectors = np.linalg.eigh(np.diag(beside[1:], -1))
        weights[n, :n] = vectors[0] ** 2
        following = s * vector - beside[-1] * before
        beside.append(float(np.linalg.norm(following)))
        vector, before = following / beside[-1], vector
    return points, weights


@kernel
def _far(h: Array, first: Array, points: Array, weights: Array, out: Array) -> None:
    """Fill in the cells that are not near: with three components for a current, else with six."""
    hx, hy, hz, current = h[0], h[1], h[2], len(out) == 3
    factor = hx * hy * hz / (4 * np.pi)
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            for k in range(out.shape[3]):
                cx, cy, cz = (first[0] + i) * hx, (first[1] + j) * hy, (first[2] + k) * hz
                gap = np.sqrt(max(cx - hx, 0) ** 2 + max(cy - hy, 0) ** 2 + max(cz - hz, 0) ** 2)
                if gap < _NEAR:
                    continue
                nx = int(np.ceil(_EXPONENT / (2 * np.arcsinh(gap / hx))))
                ny = int(np.ceil(_EXPONENT / (2 * np.arcsinh(gap / hy))))
                nz = int(np.ceil(_EXPONENT / (2 * np.arcsinh(gap / hz))))
                xx = yy = zz = xy = xz = yz = 0.0
                for a in range(nx):
                    for b in range(ny):
                        x, y = cx + hx * points[nx, a], cy + hy * points[ny, b]
                        for c in range(nz):
                            z = cz + hz * points[nz, c]
                            inverse = 1 / (x * x + y * y + z * z)
                            w = weights[nx, a] * weights[ny, b] * weights[nz, c]
                            w *= factor * inverse * np.sqrt(inverse)
                            if current:
                                xx, yy, zz = xx + w * x, yy + w * y, zz + w * z
                            else:
                                v = 3 * w * inverse
                                xx, yy, zz = (
                                    xx + v * x * x - w,
                                    yy + v * y * y - w,
                                    zz + v * z * z - w,
                                )
                                xy, xz, yz = xy + v * x * y, xz + v * x * z, yz + v * y * z
                out[0, i, j, k], out[1, i, j, k], out[2, i, j, k] = xx, yy, zz
                if not current:
                    out[3, i, j, k], out[4, i, j, k], out[5, i, j, k] = xy, xz, yz
