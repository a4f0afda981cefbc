"""The LLG equation solved for dm/dt: the hot loop of the explicit schemes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from femag.codegen.jit import kernel
from femag.codegen.triples import add_scaled, get, put
from femag.core.types import Array
from femag.linalg import sparse
from femag.linalg.backend import is_petsc_only
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Csr, add_block_row

_ROWS = 4


def explicit_form(linear: LinearField) -> Callable[[Array, Array, Array, Array, Array], None]:
    """Return the function of m, the rest of H, α, γ / (1 + α²), and the array for dm/dt."""
    return partial(_plain, linear) if is_petsc_only() else _Tuned(linear)


def _plain(
    linear: LinearField, m: Array, rest: Array, alpha: Array, precession: Array, out: Array
) -> None:
    turning = -precession[:, None] * np.cross(m, linear.product(m) + rest)
    out[:] = turning + alpha[:, None] * np.cross(m, turning)


class _Tuned:
    """The same, with the linear field laid out for speed.

    Neighbours are stored for four rows side by side (the sliced ELLPACK format), so that their
    sums overlap. A node's own tensor, if it is symmetric, is applied in a second pass that
    vectorises. Any multiple of the identity in it is left out, since that exerts no torque.
    """

    def __init__(self, linear: LinearField) -> None:
        self._halo, (_, columns, values), (_, block_columns, blocks) = linear.compress()
        n = linear.layout.size
        row = sparse.row_numbers(linear.scalar)
        other = columns != row
        row, columns, values = row[other], columns[other], values[other]
        counts = np.bincount(row, minlength=n + -n % _ROWS)
        starts = _ROWS * np.append(0, np.cumsum(counts.reshape(-1, _ROWS).max(axis=1)))
        within = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        place = starts[row // _ROWS] + _ROWS * within + row % _ROWS
        self._scalar = (
            starts.astype(np.uint64),
            np.zeros(starts[-1], np.uint32),
            np.zeros(starts[-1]),
        )
        self._scalar[1][place], self._scalar[2][place] = columns, values

        row, blocks = sparse.row_numbers(linear.blocks), blocks.reshape(-1, 9)
        skew = np.abs(blocks[:, [1, 2, 5]] - blocks[:, [3, 6, 7]]).max(axis=1)
        own = (block_columns == row) & (skew <= 1e-13 * np.abs(blocks).max(axis=1))
        self._tensors = np.zeros((5, n))
        self._tensors[:, row[own]] = (
            blocks[own][:, [0, 4, 1, 2, 5]] - np.outer(blocks[own, 8], [1, 1, 0, 0, 0])
        ).T
        starts = np.searchsorted(row[~own], np.arange(n + 1)).astype(np.uint32)
        self._blocks = (starts, block_columns[~own], blocks[~own].ravel())

    def __call__(self, m: Array, rest: Array, alpha: Array, precession: Array, out: Array) -> None:
        _neighbours(self._scalar, self._blocks, self._halo.extend(m), rest, out)
        _landau_lifshitz(m, self._tensors, alpha, precession, out)


@kernel
def _neighbours(scalar: Csr, blocks: Csr, x: Array, rest: Array, out: Array) -> None:
    starts, columns, values = scalar
    last, one, two, three = len(out) - 1, np.uint64(1), np.uint64(2), np.uint64(3)
    for s in range(len(starts) - 1):
        i = _ROWS * s
        j, k, q = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = get(rest, i), get(rest, j), get(rest, k), get(rest, q)
        at = starts[s]
        while at < starts[s + 1]:
            a = add_scaled(a, values[at], get(x, columns[at]))
            b = add_scaled(b, values[at + one], get(x, columns[at + one]))
            c = add_scaled(c, values[at + two], get(x, columns[at + two]))
            d = add_scaled(d, values[at + three], get(x, columns[at + three]))
            at += np.uint64(_ROWS)
        put(out, q, d)  # Backwards, so that the last row overwrites its padding.
        put(out, k, c)
        put(out, j, b)
        put(out, i, a)
    for i in range(len(out) if len(blocks[1]) else 0):
        put(out, i, add_block_row(get(out, i), blocks, i, x))


@kernel
def _landau_lifshitz(m: Array, tensors: Array, alpha: Array, precession: Array, out: Array) -> None:
    """Turn the field in `out` into dm/dt."""
    u, v = m.reshape(-1), out.reshape(-1)
    xx, yy, xy, xz, yz = tensors[0], tensors[1], tensors[2], tensors[3], tensors[4]
    for i in range(len(alpha)):
        p, q, r = u[3 * i], u[3 * i + 1], u[3 * i + 2]
        a = v[3 * i] + xx[i] * p + xy[i] * q + xz[i] * r
        b = v[3 * i + 1] + xy[i] * p + yy[i] * q + yz[i] * r
        c = v[3 * i + 2] + xz[i] * p + yz[i] * q
        g, damping = precession[i], alpha[i]
        a, b, c = g * (r * b - q * c), g * (p * c - r * a), g * (q * a - p * b)
        v[3 * i] = a + damping * (q * c - r * b)
        v[3 * i + 1] = b + damping * (r * a - p * c)
        v[3 * i + 2] = c + damping * (p * b - q * a)
