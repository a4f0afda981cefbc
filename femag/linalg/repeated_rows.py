"""Finding the rows of an array that differ only by rounding."""

import numpy as np

from femag.codegen.jit import kernel
from femag.codegen.splitmix import GOLDEN, scramble
from femag.core.types import Array


def distinct_rows(rows: Array, bits: int) -> tuple[Array, Array]:
    """Return the places of the distinct rows, in order, and for each row which of them it is.

    Rows count as equal if they agree to so many `bits` of their largest entry.
    """
    hashes = _hashes(np.ascontiguousarray(rows, float), bits)
    _, first, which = np.unique(hashes, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[which]


@kernel
def _hashes(rows: Array, bits: int) -> Array:
    out = np.empty(len(rows), np.uint64)
    for i in range(len(rows)):
        size = 1e-200
        for k in range(rows.shape[1]):
            size = max(size, abs(rows[i, k]))
        exponent = np.floor(np.log2(size) + 0.4142)  # The offsets avoid rounding ties.
        state, unit = np.uint64(np.int64(exponent)), np.exp2(bits - exponent)
        for k in range(rows.shape[1]):
            whole = np.int64(np.floor(rows[i, k] * unit + 0.4142))
            state = scramble(state + np.uint64(whole)) + GOLDEN
        out[i] = state
    return out
