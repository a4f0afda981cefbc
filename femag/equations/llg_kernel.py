"""The LLG equation solved for dm/dt: the hot loop of the explicit schemes."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from femag.codegen.jit import inline, kernel
from femag.codegen.triples import (
    Triple,
    add_product,
    add_scaled,
    add_to,
    get,
    get_padded,
    put,
    shifted,
    zero,
)
from femag.core import threads
from femag.core.threads import Share
from femag.core.types import Array
from femag.linalg import backends, runs, sparse
from femag.linalg.linear_field import LinearField
from femag.linalg.products import LEAST_ROWS, Csr, add_block_row, entries
from femag.linalg.repeated_rows import Stencils, distinct_rows

_ROWS = 4
type _Form = Callable[[Array, Array, Array, Array, Array], None]


def explicit_form(linear: LinearField) -> _Form:
    """Return the function of m, the rest of H, α, γ / (1 + α²), and the array for dm/dt."""
    forms: list[Callable[[LinearField], _Form]] = [_Tuned, lambda own: partial(_plain, own)]
    return backends.current().choose(forms[0], forms[1])(linear)


def _plain(
    linear: LinearField, m: Array, rest: Array, alpha: Array, precession: Array, out: Array
) -> None:
    turning = -precession[:, None] * np.cross(m, linear.product(m) + rest)
    out[:] = turning + alpha[:, None] * np.cross(m, turning)


class _Tuned:
    """The same, with the linear field laid out for speed.

    A node's own symmetric tensor is applied in a second pass that vectorises. Any multiple of the
    identity in it is left out, since that exerts no torque. Between neighbours, exchange is a
    number and DMI a cross product. Only what is neither takes whole 3×3 blocks.
    """

    def __init__(self, linear: LinearField) -> None:
        self._halo, (_, columns, values), (_, block_columns, blocks) = linear.compress()
        n = linear.layout.size
        row = sparse.row_numbers(linear.blocks)
        self._tensors, axial, general = _take_apart(row, block_columns, blocks.reshape(-1, 9), n)
        starts = np.searchsorted(row[general], np.arange(n + 1)).astype(np.uint32)
        self._blocks = (starts, block_columns[general], blocks.reshape(-1, 9)[general].ravel())
        shape = n, n + self._halo.size
        scalar = sp.csr_array(
            (values, columns.view(np.int32), linear.scalar.indptr), shape, copy=True
        )
        scalar.data[scalar.indices == sparse.row_numbers(scalar)] = 0
        scalar.eliminate_zeros()
        twisted = axial.any(axis=1)
        pattern = scalar
        links = scalar.data[:, None]
        if twisted.any():
            places = row[twisted], block_columns[twisted]
            pattern, links = _with_axial(scalar, places, axial[twisted])
        self._gather = _gatherer(pattern, links)

    def __call__(self, m: Array, rest: Array, alpha: Array, precession: Array, out: Array) -> None:
        extended = self._halo.extend(m)

        def work(share: Share) -> None:
            self._gather(extended, rest, out, share)
            if len(self._blocks[1]):
                _add_blocks(self._blocks, extended, out, share)
            _landau_lifshitz(m, self._tensors, alpha, precession, out, share)

        threads.by_rows(work, len(out), LEAST_ROWS)


def _with_axial(
    scalar: sp.csr_array, places: tuple[Array, Array], axial: Array
) -> tuple[sp.csr_array, Array]:
    """Return one pattern for numbers and for vectors at some places, and its rows of all four."""
    # An entry's real and imaginary part number it in each.
    first = sp.csr_array((1.0 + np.arange(scalar.nnz), scalar.indices, scalar.indptr), scalar.shape)
    second = sp.csr_array((1j * (1 + np.arange(len(axial))), places), scalar.shape)
    pattern = sp.csr_array(first + second)
    pattern.sort_indices()
    numbers = np.append(0, scalar.data)[pattern.data.real.astype(int)]
    vectors = np.insert(axial, 0, 0, axis=0)[pattern.data.imag.astype(int)]
    return pattern, np.column_stack([numbers, vectors])


def _gatherer(pattern: sp.csr_array, links: Array) -> Callable[[Array, Array, Array, Share], None]:
    """Return what adds the neighbours' field. A link is a number, or that and a vector."""
    stencils = Stencils.of(pattern.indptr, pattern.indices - sparse.row_numbers(pattern), links)
    alike = runs.Runs.of(stencils, links.shape[1])
    if alike is not None:
        return partial(runs.add_product, alike)
    rows = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
    if links.shape[1] == 1:
        return partial(_exchange, Stencils.of(*_sliced(*rows, links.ravel())))
    kept, which = distinct_rows(links)
    table = np.zeros((len(kept) + 2, 2, 3))
    table[1:-1, 0], table[1:-1, 1] = links[kept, 1:], links[kept, :1]
    slices = Stencils.of(*_sliced(*rows, (2 * which + 2).astype(np.uint32)))
    return partial(_exchange_and_twist, (slices, table.ravel()))


@kernel
def _sliced(ends: Array, columns: Array, values: Array) -> tuple[Array, Array, Array]:
    """Store four rows side by side, so that their sums overlap: the sliced ELLPACK format."""
    counts = np.diff(ends)
    starts = np.zeros(-(-len(counts) // _ROWS) + 1, np.int64)
    for s in range(len(starts) - 1):
        starts[s + 1] = starts[s] + _ROWS * counts[_ROWS * s : _ROWS * (s + 1)].max()
    steps = np.zeros(starts[-1], np.int32)
    padded = np.zeros(starts[-1], values.dtype)
    for i, count in enumerate(counts):
        for k in range(count):
            place = starts[i // _ROWS] + _ROWS * k + i % _ROWS
            steps[place] = columns[ends[i] + k] - i // _ROWS * _ROWS
            padded[place] = values[ends[i] + k]
    return starts, steps, padded


@kernel
def _take_apart(row: Array, columns: Array, blocks: Array, n: int) -> tuple[Array, Array, Array]:
    """Return the nodes' symmetric tensors, each block's axial vector, and which blocks remain.

    The blocks are stored by columns.
    """
    tensors = np.zeros((5, n))
    axial = np.zeros((len(row), 3))
    general = np.zeros(len(row), np.bool_)
    for k in range(len(row)):
        b = blocks[k]
        i = row[k]
        size = 0.0
        for value in b:
            size = max(size, 1e-12 * abs(value))
        xy = (b[1] + b[3]) / 2
        xz = (b[2] + b[6]) / 2
        yz = (b[5] + b[7]) / 2
        if columns[k] == i:
            tensors[0, i], tensors[1, i] = b[0] - b[8], b[4] - b[8]
            tensors[2, i] = xy
            tensors[3, i] = xz
            tensors[4, i] = yz
        elif max(abs(xy), abs(xz), abs(yz), abs(b[0]), abs(b[4]), abs(b[8])) > size:
            general[k] = True
            continue
        x = (b[5] - b[7]) / 2
        y = (b[6] - b[2]) / 2
        z = (b[1] - b[3]) / 2
        if max(abs(x), abs(y), abs(z)) > size:
            axial[k, 0] = x
            axial[k, 1] = y
            axial[k, 2] = z
    return tensors, axial, general


@kernel
def _exchange(links: Stencils, x: Array, rest: Array, out: Array, share: Share) -> None:
    steps = links.steps
    values = links.values
    last = len(out) - 1
    one = np.uint64(1)
    two = np.uint64(2)
    three = np.uint64(3)
    for s in range(share[0] // _ROWS, -(-share[1] // _ROWS)):
        i = _ROWS * s
        j = min(i + 1, last)
        k = min(i + 2, last)
        q = min(i + 3, last)
        a = get(rest, i)
        b = get(rest, j)
        c = get(rest, k)
        d = get(rest, q)
        at, end = entries(links, s)
        while at < end:
            a = add_scaled(a, values[at], get(x, i + steps[at]))
            b = add_scaled(b, values[at + one], get(x, i + steps[at + one]))
            c = add_scaled(c, values[at + two], get(x, i + steps[at + two]))
            d = add_scaled(d, values[at + three], get(x, i + steps[at + three]))
            at += np.uint64(_ROWS)
        put(out, q, d)  # Backwards, so that the last row overwrites its padding.
        put(out, k, c)
        put(out, j, b)
        put(out, i, a)


type _Sums = tuple[Triple, Triple, Triple]


@inline
def _add_link(sums: _Sums, links: tuple[Stencils, Array], i: int, at: np.uint64, x: Array) -> _Sums:
    """Add a neighbour's exchange field, and both halves of its cross product, still shifted."""
    (_, _, steps, which), table = links
    m = get(x, i + steps[at])
    axial = get_padded(table, which[at])
    return (
        add_product(sums[0], get_padded(table, which[at] + np.uint32(1)), m),
        add_product(sums[1], axial, shifted(m)),
        add_product(sums[2], shifted(axial), m),
    )


@inline
def _total(sums: _Sums) -> Triple:
    return add_scaled(sums[0], 1.0, shifted(add_scaled(sums[1], -1.0, sums[2])))


@kernel
def _exchange_and_twist(
    links: tuple[Stencils, Array], x: Array, rest: Array, out: Array, share: Share
) -> None:
    last = len(out) - 1
    for s in range(share[0] // _ROWS, -(-share[1] // _ROWS)):
        i = _ROWS * s
        j = min(i + 1, last)
        k = min(i + 2, last)
        q = min(i + 3, last)
        a = (get(rest, i), zero(), zero())
        b = (get(rest, j), zero(), zero())
        c = (get(rest, k), zero(), zero())
        d = (get(rest, q), zero(), zero())
        at, end = entries(links[0], s)
        while at < end:
            a = _add_link(a, links, i, at, x)
            b = _add_link(b, links, i, at + np.uint64(1), x)
            c = _add_link(c, links, i, at + np.uint64(2), x)
            d = _add_link(d, links, i, at + np.uint64(3), x)
            at += np.uint64(_ROWS)
        put(out, q, _total(d))
        put(out, k, _total(c))
        put(out, j, _total(b))
        put(out, i, _total(a))


@kernel
def _add_blocks(blocks: Csr, x: Array, out: Array, share: Share) -> None:
    for i in range(share[0], share[1]):
        add_to(out, i, add_block_row(zero(), blocks, i, x))


@kernel
def _landau_lifshitz(
    m: Array, tensors: Array, alpha: Array, precession: Array, out: Array, share: Share
) -> None:
    """Turn the field in `out` into dm/dt."""
    rows = slice(share[0], share[1])
    u = m[rows].reshape(-1)
    v = out[rows].reshape(-1)
    xx, yy = tensors[0][rows], tensors[1][rows]
    xy, xz, yz = tensors[2][rows], tensors[3][rows], tensors[4][rows]
    alpha = alpha[rows]
    precession = precession[rows]
    for i in range(len(alpha)):
        p, q, r = u[3 * i], u[3 * i + 1], u[3 * i + 2]
        a = v[3 * i] + xx[i] * p + xy[i] * q + xz[i] * r
        b = v[3 * i + 1] + xy[i] * p + yy[i] * q + yz[i] * r
        c = v[3 * i + 2] + xz[i] * p + yz[i] * q
        g = precession[i]
        damping = alpha[i]
        a, b, c = g * (r * b - q * c), g * (p * c - r * a), g * (q * a - p * b)
        v[3 * i] = a + damping * (q * c - r * b)
        v[3 * i + 1] = b + damping * (r * a - p * c)
        v[3 * i + 2] = c + damping * (p * b - q * a)
