"""Low-rank blocks by adaptive cross approximation. A block is `u.T @ v`."""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb.hmatrix.matrices import Matrix, column, row

#: This many rows in succession must be within the tolerance before a block counts as done.
_PROBES = 4


@kernel
def _subtract(line: Array, weights: Array, index: int, basis: Array, rank: int) -> float:
    """Take the approximation so far out of a row or a column, and return the squared rest."""
    n = basis.shape[1]
    for k in range(rank):
        weight = weights[k, index]
        vector = basis[k]
        for j in range(n):
            line[j] -= weight * vector[j]
    square = 0.0
    for j in range(n):
        square += line[j] * line[j]
    return square


@kernel
def _peak(line: Array, n: int, used: Array) -> int:
    best = -1
    most = -1.0
    for i in range(n):
        if not used[i] and abs(line[i]) > most:
            best = i
            most = abs(line[i])
    return best


@kernel
def cross(
    g: Matrix,
    first: int,
    last: int,
    left: int,
    right: int,
    corners: Array,
    places: Array,
    tol: float,
) -> tuple[Array, Array, bool]:
    """Approximate a far block to `tol` in the Frobenius norm. Also tells whether that worked.

    The double layer vanishes between coplanar faces, so a block may fall into unconnected
    parts, of which plain pivoting would find only one. So the end is confirmed on the rows and
    the column that the crosses have touched least, and on rows spread over the cluster.
    """
    m = last - first
    n = right - left
    limit = min(m * n // (m + n), 120)
    u = np.empty((limit, m))
    v = np.empty((limit, n))
    line = np.empty(n + 1)
    upright = np.empty(m)
    row_used = np.zeros(m, np.bool_)
    column_used = np.zeros(n, np.bool_)
    row_touch = np.zeros(m)
    column_touch = np.zeros(n)
    rank = 0
    passed = 0
    i = m // 2
    draws = 0
    while i >= 0:
        row(g, first + i, corners, places, line)
        row_used[i] = True
        row_touch[i] = np.inf
        rest = _subtract(line, u, i, v, rank)
        j = _peak(line, n, column_used)
        if m * rest > tol * tol and j >= 0 and line[j] != 0:
            if rank == limit:
                return u, v, False
            column(g, left + j, first, last, upright)
            _subtract(upright, v, j, u, rank)
            column_used[j] = True
            column_touch[j] = np.inf
            for k in range(m):
                u[rank, k] = upright[k]
                row_touch[k] += abs(upright[k])
            for k in range(n):
                v[rank, k] = line[k] / line[j]
                column_touch[k] += abs(line[k])
            rank = rank + 1
            passed = 0
            i = _peak(upright, m, row_used)
            continue
        passed += 1
        if passed > _PROBES:
            break
        if passed == 1:
            i = int(np.argmin(row_touch))
        elif passed == 2:
            j = int(np.argmin(column_touch))
            column(g, left + j, first, last, upright)
            _subtract(upright, v, j, u, rank)
            column_touch[j] = np.inf
            i = _peak(upright, m, row_used)
        else:
            draws += 1
            i = int(m * (draws * 0.6180339887498949 % 1))
    return u[:rank], v[:rank], True


@kernel
def full_cross(block: Array, tol: float) -> tuple[Array, Array, bool]:
    """Approximate a block whose entries are all known. Also tells whether that saves memory."""
    m, n = block.shape
    rest = block.copy()
    limit = m * n // (m + n)
    u = np.empty((limit, m))
    v = np.empty((limit, n))
    squares = np.zeros(m)
    unused = np.zeros(n, np.bool_)
    for rank in range(limit + 1):
        for i in range(m):
            line = rest[i]
            square = 0.0
            weight = u[rank - 1, i] if rank else 0.0
            other = v[rank - 1] if rank else block[0]
            for j in range(n):
                line[j] -= weight * other[j]
                square += line[j] * line[j]
            squares[i] = square
        if squares.sum() <= tol * tol:
            return u[:rank], v[:rank], True
        if rank < limit:
            i = int(np.argmax(squares))
            j = _peak(rest[i], n, unused)
            for k in range(m):
                u[rank, k] = rest[k, j]
            for k in range(n):
                v[rank, k] = rest[i, k] / rest[i, j]
    return u, v, False


@kernel
def recompress(u: Array, v: Array, tol: float) -> tuple[Array, Array]:
    """Cut a low-rank block to its singular values above `tol`.

    Gram matrices square the condition number, which is harmless at a float32's precision.
    """
    if len(u) == 0:
        return u, v
    weights, basis = np.linalg.eigh(v @ v.T)
    weights = np.sqrt(np.maximum(weights, 1e-15 * weights[-1]))
    into = np.empty(basis.shape)
    back = np.empty(basis.shape)
    for i in range(len(u)):
        for j in range(len(u)):
            into[i, j], back[i, j] = basis[j, i] * weights[i], basis[j, i] / weights[i]
    scaled = into @ u
    squares, turn = np.linalg.eigh(scaled @ scaled.T)
    small = 0
    while small < len(u) and squares[small] <= tol * tol:
        small += 1
    if small == len(u):
        return u[:0], v[:0]
    keep = np.ascontiguousarray(turn.T)[small:]
    return keep @ scaled, (keep @ back) @ v
