"""Finding the rows of an array, or of a sparse matrix, that differ only by rounding."""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import kernel
from femag.codegen.splitmix import GOLDEN, scramble
from femag.core.types import Array
from femag.device.forms import Sparse

#: The entries of sparse rows count as equal if they agree to so many bits of the largest.
_BITS = 38


class Stencils(NamedTuple):
    """Sparse rows, of which each distinct one is kept once. On a regular mesh they fit the cache.

    Row i has the entries from `starts[kinds[i]]` to the next start. Their columns are `steps` on
    from i.
    """

    kinds: Array
    starts: Array
    steps: Array
    values: Array

    @classmethod
    def of(cls, starts: Array, steps: Array, values: Array) -> "Stencils":
        """Take rows in the CSR format, with steps in place of columns."""
        starts = starts.astype(np.int64)
        steps = steps.astype(np.int32, copy=False)
        flat = np.ascontiguousarray(values, float).ravel()
        width = len(flat) // max(len(steps), 1)
        first, kinds = distinct_sparse_rows(starts, steps, flat, width)
        if len(first) > 0.9 * len(kinds):  # As on a free mesh, where a copy would gain nothing.
            own = values.ravel()
            return cls(np.arange(len(kinds), dtype=np.uint32), starts.astype(np.uint64), steps, own)
        counts = np.diff(starts)[first]
        ends = np.append(0, np.cumsum(counts))
        kept = np.repeat(starts[first] - ends[:-1], counts) + np.arange(ends[-1])
        return cls(
            kinds.astype(np.uint32), ends.astype(np.uint64), steps[kept], values[kept].ravel()
        )

    def form(self, block: tuple[int, ...] = ()) -> Sparse:
        """Return the matrix for a device. Its entries are numbers, or blocks of some shape."""
        values = self.values.reshape(-1, *block)
        if len(self.starts) <= len(self.kinds):
            return Sparse(self.starts, self.steps, values, self.kinds)
        rows = np.repeat(
            np.arange(len(self.kinds), dtype=np.int32), np.diff(self.starts).astype(int)
        )
        return Sparse(self.starts, self.steps + rows, values)


def distinct_rows(rows: Array, bits: int = _BITS) -> tuple[Array, Array]:
    """Return the places of the distinct rows, in order, and for each row which of them it is.

    Rows count as equal if they agree to so many `bits` of their largest entry.
    """
    flat, each = np.ascontiguousarray(rows, float).ravel(), np.arange(len(rows) + 1)
    return distinct_sparse_rows(each, 0 * each, flat, rows.shape[1], bits)


def distinct_sparse_rows(
    starts: Array, steps: Array, values: Array, width: int, bits: int = _BITS
) -> tuple[Array, Array]:
    """Do the same for rows in the CSR format, whose entries are `width` of the flat values."""
    rows = starts, steps.astype(np.int32, copy=False), values, width, bits
    _, first, which = np.unique(_hashes(*rows), return_index=True, return_inverse=True)
    return np.unique(_confirmed(*rows, first[which]), return_inverse=True)


@kernel
def _confirmed(
    starts: Array, steps: Array, values: Array, width: int, bits: int, twins: Array
) -> Array:
    """Compare each row with the twin that its hash found. One that differs stands for itself."""
    for i in range(len(twins)):
        shift, size, gap = starts[twins[i]] - starts[i], 0.0, 0.0
        if starts[twins[i] + 1] - starts[i + 1] != shift:
            twins[i] = i
            continue
        for k in range(starts[i], starts[i + 1]):
            gap = gap if steps[k] == steps[k + shift] else np.inf
        for k in range(width * starts[i], width * starts[i + 1]):
            size, gap = (
                max(size, abs(values[k])),
                max(gap, abs(values[k] - values[k + width * shift])),
            )
        if not gap <= size * 2.0 ** (2 - bits):
            twins[i] = i
    return twins


@kernel
def _hashes(starts: Array, steps: Array, values: Array, width: int, bits: int) -> Array:
    out = np.empty(len(starts) - 1, np.uint64)
    for i in range(len(out)):
        size = 1e-200
        for k in range(width * starts[i], width * starts[i + 1]):
            size = max(size, abs(values[k]))
        exponent = np.floor(np.log2(size) + 0.4142)  # The offsets avoid rounding ties.
        state, unit = scramble(np.uint64(np.int64(exponent)) + GOLDEN), np.exp2(bits - exponent)
        for k in range(starts[i], starts[i + 1]):
            state = scramble(state + np.uint64(steps[k])) + GOLDEN
        for k in range(width * starts[i], width * starts[i + 1]):
            whole = np.int64(np.floor(values[k] * unit + 0.4142))
            state = scramble(state + np.uint64(whole)) + GOLDEN
        out[i] = state
    return out
