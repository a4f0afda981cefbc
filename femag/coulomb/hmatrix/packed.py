"""The storage of an H-matrix's blocks, and their products.

Each entry keeps only the upper 32 bits of its float64, which is good to 5e-7. A row is padded to
whole chunks of 16 entries. Within a chunk, the first eight entries take the even places and the
last eight the odd ones. A low-rank block stores v and then u, as a product reads them.
"""

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import WIDTH, add_up, load, multiply_add, prefetch, spread, store, unpack
from femag.core.types import Array

CHUNK = 2 * WIDTH
#: Entries are fetched this far ahead, since the processor misses the pattern of short rows.
_AHEAD = 1536


@inline
def _padded(n: int) -> int:
    return (n + CHUNK - 1) // CHUNK * CHUNK


def aligned(size: int) -> Array:
    """Return room for values, in which each chunk fills one cache line."""
    room = np.empty(size + CHUNK, np.uint32)
    return room[-room.ctypes.data % (4 * CHUNK) // 4 :][:size]


def ends_of(blocks: Array) -> Array:
    """Return where each block's values start, and where the last one's end."""
    rows, columns, ranks = blocks[:, [1, 3, 4]].T.astype(np.int64)
    height, width = -(-np.array([rows, columns]) // CHUNK) * CHUNK
    return np.append(0, np.cumsum(np.where(ranks > 0, ranks * (height + width), rows * width)))


@kernel
def append(values: Array, used: int, part: Array) -> tuple[Array, int]:
    """Pack a matrix after the first `used` values. Returns them, grown if need be, and the end."""
    stride = _padded(part.shape[1])
    bits = np.ascontiguousarray(part).view(np.uint64)
    end = used + len(part) * stride
    if end > len(values):
        larger = np.zeros(2 * end, np.uint32)
        for k in range(used):
            larger[k] = values[k]
        values = larger
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            place = j - j % CHUNK + 2 * (j % WIDTH) + j % CHUNK // WIDTH
            values[used + i * stride + place] = (bits[i, j] + np.uint64(1 << 31)) >> np.uint64(32)
    return values, end


@inline
def _sweep(
    values: Array,
    at: int,
    rows: int,
    width: int,
    x: Array,
    out: Array,
    left: int,
    weights: Array,
    dots: Array,
    first: int,
    forward: bool,
    backward: bool,
) -> None:
    """For the matrix M at `at`, add M x to `dots`, and Mᵀ weights to `out`, two rows at a time.

    The last two arguments are constants that choose among these, and compile away.
    """
    for i in range(0, rows, 2):
        row = at + i * width
        paired = i + 1 < rows
        other = row + width * paired
        w0 = spread(weights[first + i])
        w1 = spread(weights[first + i + 1] * paired)
        d0 = d1 = spread(0.0)
        for j in range(0, width, CHUNK):
            a0, a1 = unpack(values, row + j)
            b0, b1 = unpack(values, other + j)
            k = left + j
            prefetch(values, row + 2 * j + _AHEAD)
            prefetch(values, row + 2 * j + _AHEAD + CHUNK)
            if forward:
                x0 = load(x, k)
                x1 = load(x, k + WIDTH)
                d0 = multiply_add(a1, x1, multiply_add(a0, x0, d0))
                d1 = multiply_add(b1, x1, multiply_add(b0, x0, d1))
            if backward:
                store(out, k, multiply_add(b0, w1, multiply_add(a0, w0, load(out, k))))
                k += WIDTH
                store(out, k, multiply_add(b1, w1, multiply_add(a1, w0, load(out, k))))
        if forward:
            dots[first + i] += add_up(d0)
            dots[first + i + 1] += add_up(d1) * paired


@kernel
def apply(blocks: Array, values: Array, x: Array, ax: Array) -> None:
    """Add A x to `ax`. Both have a chunk to spare at their end."""
    at = 0
    vx = np.zeros(len(x))
    for b in range(len(blocks)):
        first, m, left, rank = blocks[b, 0], blocks[b, 1], blocks[b, 2], blocks[b, 4]
        height = _padded(m)
        width = _padded(blocks[b, 3])
        if rank == 0:
            _sweep(values, at, m, width, x, ax, left, x, ax, first, True, False)
            at += m * width
            continue
        for k in range(rank + 1):
            vx[k] = 0.0
        _sweep(values, at, rank, width, x, ax, left, vx, vx, 0, True, False)
        _sweep(values, at + rank * width, rank, height, x, ax, first, vx, vx, 0, False, True)
        at += rank * (height + width)


@kernel
def apply_both(blocks: Array, values: Array, x: Array, y: Array, ax: Array, aty: Array) -> None:
    """Add A x to `ax` and Aᵀ y to `aty`. All four have a chunk to spare at their end."""
    at = 0
    vx = np.zeros(len(x))
    uy = np.zeros(len(x))
    for b in range(len(blocks)):
        first, m, left, rank = blocks[b, 0], blocks[b, 1], blocks[b, 2], blocks[b, 4]
        height = _padded(m)
        width = _padded(blocks[b, 3])
        if rank == 0:
            _sweep(values, at, m, width, x, aty, left, y, ax, first, True, True)
            at += m * width
            continue
        for k in range(rank + 1):
            vx[k] = uy[k] = 0.0
        _sweep(values, at, rank, width, x, aty, left, uy, vx, 0, True, False)
        _sweep(values, at + rank * width, rank, height, y, ax, first, vx, uy, 0, True, True)
        _sweep(values, at, rank, width, x, aty, left, uy, vx, 0, False, True)
        at += rank * (height + width)


@kernel
def apply_symmetric(blocks: Array, values: Array, x: Array, ax: Array) -> None:
    """Add A x to `ax`, for the blocks on and below the diagonal of a symmetric A."""
    at = 0
    vx = np.zeros(len(x))
    ux = np.zeros(len(x))
    for b in range(len(blocks)):
        first, m, left, rank = blocks[b, 0], blocks[b, 1], blocks[b, 2], blocks[b, 4]
        height = _padded(m)
        width = _padded(blocks[b, 3])
        if rank == 0:
            if first == left:
                _sweep(values, at, m, width, x, ax, left, x, ax, first, True, False)
            else:
                _sweep(values, at, m, width, x, ax, left, x, ax, first, True, True)
            at += m * width
            continue
        for k in range(rank + 1):
            vx[k] = ux[k] = 0.0
        _sweep(values, at, rank, width, x, ax, left, ux, vx, 0, True, False)
        _sweep(values, at + rank * width, rank, height, x, ax, first, vx, ux, 0, True, True)
        _sweep(values, at, rank, width, x, ax, left, ux, vx, 0, False, True)
        at += rank * (height + width)


@kernel
def apply_transposed(blocks: Array, values: Array, y: Array, aty: Array) -> None:
    """Add Aᵀ y to `aty`, for blocks that are all dense. Both have a chunk to spare at their end."""
    at = 0
    for b in range(len(blocks)):
        first = blocks[b, 0]
        m = blocks[b, 1]
        left = blocks[b, 2]
        width = _padded(blocks[b, 3])
        _sweep(values, at, m, width, y, aty, left, y, aty, first, False, True)
        at += m * width
