"""The right side of the LLG equation: the hot loop of the explicit schemes."""

import numpy as np

from femag.core.jit import kernel
from femag.core.triples import add_scaled, get, put
from femag.core.types import Array
from femag.fem import assemble
from femag.fem.linear import LinearField
from femag.fem.stencil import Csr, add_block_row

_ROWS = 4


class Rate:
    """A linear field, laid out for speed.

    Neighbours are stored for four rows side by side, so that their sums overlap. A node's own
    tensor is applied in a second pass that vectorises; its part along m exerts no torque.
    """

    def __init__(self, linear: LinearField) -> None:
        self._halo, (_, columns, values), (_, block_columns, blocks) = linear.compressed
        n = linear.domain.size
        row = assemble.row_numbers(linear.scalar)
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

        row, blocks = assemble.row_numbers(linear.blocks), blocks.reshape(-1, 9)
        own = block_columns == row
        self._tensors = np.zeros((5, n))
        self._tensors[:, row[own]] = (
            blocks[own][:, [0, 4, 1, 2, 5]] - np.outer(blocks[own, 8], [1, 1, 0, 0, 0])
        ).T
        starts = np.searchsorted(row[~own], np.arange(n + 1)).astype(np.uint32)
        self._blocks = (starts, block_columns[~own], blocks[~own].ravel())
        self._field = np.empty((n, 3))

    def __call__(
        self, m: Array, external: Array, alpha: Array, precession: Array, out: Array
    ) -> None:
        """Write dm/dt into `out`. `precession` is γ / (1 + α²)."""
        _neighbours(self._scalar, self._blocks, self._halo.extend(m), external, self._field)
        _turn(m, self._field, self._tensors, alpha, precession, out)


@kernel
def _neighbours(scalar: Csr, blocks: Csr, x: Array, external: Array, out: Array) -> None:
    starts, columns, values = scalar
    last, one, two, three = len(out) - 1, np.uint64(1), np.uint64(2), np.uint64(3)
    for s in range(len(starts) - 1):
        i = _ROWS * s
        j, k, q = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = get(external, i), get(external, j), get(external, k), get(external, q)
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
def _turn(
    m: Array, field: Array, tensors: Array, alpha: Array, precession: Array, out: Array
) -> None:
    u, h, v = m.reshape(-1), field.reshape(-1), out.reshape(-1)
    xx, yy, xy, xz, yz = tensors[0], tensors[1], tensors[2], tensors[3], tensors[4]
    for i in range(len(alpha)):
        p, q, r = u[3 * i], u[3 * i + 1], u[3 * i + 2]
        a = h[3 * i] + xx[i] * p + xy[i] * q + xz[i] * r
        b = h[3 * i + 1] + xy[i] * p + yy[i] * q + yz[i] * r
        c = h[3 * i + 2] + xz[i] * p + yz[i] * q
        g, damping = precession[i], alpha[i]
        a, b, c = g * (r * b - q * c), g * (p * c - r * a), g * (q * a - p * b)
        v[3 * i] = a + damping * (q * c - r * b)
        v[3 * i + 1] = b + damping * (r * a - p * c)
        v[3 * i + 2] = c + damping * (p * b - q * a)
