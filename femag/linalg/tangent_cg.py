"""The matrix of `tangent_matrix` for a scalar field, where it is symmetric and on one rank.

It is solved by conjugate gradients, with an incomplete Cholesky factor that changes only the
diagonal, and is modified as by Gustafsson (BIT 18, 142). In Eisenstat's form (SIAM J. Sci. Stat.
Comput. 2, 1), an iteration then costs no more than one product with the matrix.
"""

import numpy as np
import scipy.sparse as sp

from femag.codegen.jit import kernel
from femag.core.timing import timed
from femag.core.types import Array
from femag.linalg import sparse
from femag.linalg.halo import unsigned
from femag.linalg.tangent import transport_frames

_MAX_ITERATIONS = 400
#: This share of the factor's dropped entries goes to its diagonal, which is good for smooth errors.
_COMPENSATED = 0.95


class TangentCG:
    """Each node's basis is scaled so that the factor's diagonal is the identity."""

    def __init__(self, scalar: sp.csr_array, coupling: Array, precision: type) -> None:
        """Take the field's scalar part, c, and the precision of the matrix and the iteration."""
        n = scalar.shape[0]
        lower = sparse.scale_rows(sp.csr_array(sp.tril(scalar, -1)), -coupling)
        self._pattern = unsigned(lower.indptr), unsigned(lower.indices)
        self._entries = (
            lower.data.astype(precision),
            (-coupling * scalar.diagonal()).astype(precision),
            lower.sum(axis=0).astype(precision),
        )
        #: The scaled bases, the blocks below the diagonal, and those on it less twice the identity.
        self._matrix: tuple[Array, Array, Array] = (
            np.zeros((n, 2, 3), precision),
            np.empty((lower.nnz, 4), precision),
            np.empty((n, 3), precision),
        )

    def align(self, m: Array) -> Array:
        """Return (n, 2, 3) bases of the planes across m. `fill` then overwrites them."""
        transport_frames(self._matrix[0], m)
        return self._matrix[0]

    @timed("tangent matrix")
    def fill(self, diagonal: Array) -> None:
        """Set D, as (n, 2, 2) in those bases."""
        _fill(*self._pattern, *self._entries, diagonal, *self._matrix)

    @timed("tangent solve")
    def solve(self, load: Array, rtol: float) -> Array | None:
        """Turn `load` into the tangent vectors for its tangent part; `None` if that fails."""
        # Its norm of the residual gives smooth errors less weight than PETSc's does.
        return load if _solve(*self._pattern, *self._matrix, load, rtol / 2) else None


@kernel
def _fill(
    starts: Array,
    columns: Array,
    links: Array,
    own: Array,
    below: Array,
    diagonal: Array,
    bases: Array,
    lower: Array,
    rest: Array,
) -> None:
    """Factor row by row. `below` is the sum of each column's links."""
    for i in range(len(own)):
        xx = np.float64(diagonal[i, 0, 0]) + own[i]
        yy = np.float64(diagonal[i, 1, 1]) + own[i]
        xy = np.float64(diagonal[i, 0, 1])
        p, q, r = xx, xy, yy
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            a = b = c = d = 0.0
            for n in range(3):
                u, v = bases[i, 0, n], bases[i, 1, n]
                s, t = bases[j, 0, n], bases[j, 1, n]
                a, b, c, d = a + u * s, b + u * t, c + v * s, d + v * t
            link = links[k]
            lower[k, 0] = link * a
            lower[k, 1] = link * b
            lower[k, 2] = link * c
            lower[k, 3] = link * d
            weight = link * (link + _COMPENSATED * (below[j] - link))
            p -= weight * (a * a + b * b)
            q -= weight * (a * c + b * d)
            r -= weight * (c * c + d * d)
        if not (p > 1e-6 * xx and p * r - q * q > 1e-12 * xx * yy):  # Obtuse cells can do that.
            p, q, r = xx, xy, yy
        # The inverse of the pivot's Cholesky factor is [[e, 0], [f, g]].
        e, g = 1 / np.sqrt(p), 1 / np.sqrt(r - q * q / p)
        f = -g * q / p
        for n in range(3):
            bases[i, 1, n] = f * bases[i, 0, n] + g * bases[i, 1, n]
            bases[i, 0, n] *= e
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
) -> bool:
    size, own = 2 * len(load), rest.reshape(-1)
    work = np.zeros((5, size), rest.dtype)
    x, r, p, t, w = work[0], work[1], work[2], work[3], work[4]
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
    for i in range(len(load) if square <= wanted else 0):
        for n in range(3):
            load[i, n] = x[2 * i] * bases[i, 0, n] + x[2 * i + 1] * bases[i, 1, n]
    return square <= wanted
