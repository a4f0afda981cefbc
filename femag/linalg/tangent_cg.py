"""The matrix of `tangent_matrix` for a scalar field, where it is symmetric and on one rank.

It is solved by conjugate gradients, with an incomplete Cholesky factor that changes only the
diagonal. In Eisenstat's form (SIAM J. Sci. Stat. Comput. 2, 1), an iteration then costs no more
than one product with the matrix.
"""

import numpy as np
import scipy.sparse as sp

from femag.codegen.jit import kernel
from femag.core.timing import timed
from femag.core.types import Array

_MAX_ITERATIONS = 400


class TangentCG:
    """Each node's basis is scaled so that the factor's diagonal is the identity."""

    def __init__(self, scalar: sp.csr_array) -> None:
        lower, n = sp.csr_array(sp.tril(scalar, -1)), scalar.shape[0]
        self._pattern = lower.indptr.astype(np.uint64), lower.indices.astype(np.uint32)
        self._entries = lower.data, scalar.diagonal()
        #: The scaled bases, the blocks below the diagonal, and those on it less twice the identity.
        self._matrix = np.empty((n, 2, 3)), np.empty((lower.nnz, 4)), np.empty((n, 3))

    @timed("tangent matrix")
    def fill(self, frames: Array, diagonal: Array, coupling: Array) -> None:
        """Set the (n, 2, 3) bases, D as (n, 2, 2), and c."""
        _fill(*self._pattern, *self._entries, frames, diagonal, coupling, *self._matrix)

    @timed("tangent solve")
    def solve(self, load: Array, rtol: float) -> Array | None:
        """Return the tangent vectors for the tangent part of `load`; `None` if that fails."""
        # Its norm of the residual gives smooth errors less weight than PETSc's does.
        solution = np.empty(load.shape)
        return solution if _solve(*self._pattern, *self._matrix, load, rtol / 2, solution) else None


@kernel
def _fill(
    starts: Array,
    columns: Array,
    scalars: Array,
    own: Array,
    frames: Array,
    diagonal: Array,
    coupling: Array,
    bases: Array,
    lower: Array,
    rest: Array,
) -> None:
    for i in range(len(own)):
        shift, xy = -coupling[i] * own[i], diagonal[i, 0, 1]
        xx, yy = diagonal[i, 0, 0] + shift, diagonal[i, 1, 1] + shift
        p, q, r = xx, xy, yy
        for k in range(starts[i], starts[i + 1]):
            a = b = c = d = 0.0
            for n in range(3):
                u, v = frames[i, 0, n], frames[i, 1, n]
                s, t = bases[columns[k], 0, n], bases[columns[k], 1, n]
                a, b, c, d = a + u * s, b + u * t, c + v * s, d + v * t
            weight = -coupling[i] * scalars[k]
            a, b, c, d = weight * a, weight * b, weight * c, weight * d
            lower[k, 0], lower[k, 1], lower[k, 2], lower[k, 3] = a, b, c, d
            p, q, r = p - a * a - b * b, q - a * c - b * d, r - c * c - d * d
        if not (p > 1e-6 * xx and p * r - q * q > 1e-12 * xx * yy):  # Obtuse cells can do that.
            p, q, r = xx, xy, yy
        # The inverse of the pivot's Cholesky factor is [[e, 0], [f, g]].
        e, g = 1 / np.sqrt(p), 1 / np.sqrt(r - q * q / p)
        f = -g * q / p
        for n in range(3):
            bases[i, 0, n] = e * frames[i, 0, n]
            bases[i, 1, n] = f * frames[i, 0, n] + g * frames[i, 1, n]
        for k in range(starts[i], starts[i + 1]):
            for n in range(2):
                lower[k, n], lower[k, n + 2] = (
                    e * lower[k, n],
                    f * lower[k, n] + g * lower[k, n + 2],
                )
        rest[i, 0], rest[i, 1] = e * e * xx - 2, e * (f * xx + g * xy)
        rest[i, 2] = f * f * xx + 2 * f * g * xy + g * g * yy - 2


@kernel
def _forward(starts: Array, columns: Array, lower: Array, x: Array) -> None:
    blocks, one = lower.reshape(-1), np.uint64(1)
    for i in range(len(starts) - 1):
        a, b, k = x[2 * i], x[2 * i + 1], starts[i]
        while k < starts[i + 1]:
            j, at = np.uint64(2 * columns[k]), np.uint64(4) * k
            a -= blocks[at] * x[j] + blocks[at + one] * x[j + one]
            b -= blocks[at + np.uint64(2)] * x[j] + blocks[at + np.uint64(3)] * x[j + one]
            k += one
        x[2 * i], x[2 * i + 1] = a, b


@kernel
def _backward(starts: Array, columns: Array, lower: Array, x: Array) -> None:
    blocks, one = lower.reshape(-1), np.uint64(1)
    for n in range(len(starts) - 1):
        i = np.uint64(len(starts) - 2 - n)
        a, b, k = x[i + i], x[i + i + one], starts[i]
        while k < starts[i + one]:
            j, at = np.uint64(2 * columns[k]), np.uint64(4) * k
            x[j] -= blocks[at] * a + blocks[at + np.uint64(2)] * b
            x[j + one] -= blocks[at + one] * a + blocks[at + np.uint64(3)] * b
            k += one


@kernel
def _solve(
    starts: Array,
    columns: Array,
    bases: Array,
    lower: Array,
    rest: Array,
    load: Array,
    rtol: float,
    out: Array,
) -> bool:
    size, own = 2 * len(load), rest.reshape(-1)
    x, r, p, t, w = np.zeros(size), np.zeros(size), np.zeros(size), np.empty(size), np.empty(size)
    for i in range(len(load)):
        for n in range(3):
            r[2 * i] += bases[i, 0, n] * load[i, n]
            r[2 * i + 1] += bases[i, 1, n] * load[i, n]
    _forward(starts, columns, lower, r)
    square, before = 0.0, np.inf
    for i in range(size):
        square += r[i] * r[i]
    wanted = rtol * rtol * square
    for _ in range(_MAX_ITERATIONS):
        if not square > wanted:
            break
        for i in range(size):
            t[i] = p[i] = r[i] + square / before * p[i]
        _backward(starts, columns, lower, t)
        for i in range(len(load)):
            w[2 * i] = p[2 * i] + own[3 * i] * t[2 * i] + own[3 * i + 1] * t[2 * i + 1]
            w[2 * i + 1] = p[2 * i + 1] + own[3 * i + 1] * t[2 * i] + own[3 * i + 2] * t[2 * i + 1]
        _forward(starts, columns, lower, w)
        curvature = 0.0
        for i in range(size):
            curvature += p[i] * (w[i] + t[i])
        step, before, square = square / curvature, square, 0.0
        for i in range(size):
            x[i] += step * t[i]
            r[i] -= step * (w[i] + t[i])
            square += r[i] * r[i]
    for i in range(len(load)):
        for n in range(3):
            out[i, n] = x[2 * i] * bases[i, 0, n] + x[2 * i + 1] * bases[i, 1, n]
    return square <= wanted
