"""Sparse matrices on a device.

Rows are cut into *chunks* of one width, which are summed side by side. A second, narrow matrix then
adds up each row's chunks. No two threads write to one place, so a run repeats bit for bit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from femag.core.types import Array
from femag.device import columns
from femag.device.columns import Columns, take
from femag.device.diagonals import Diagonals, table_size, times_blocks
from femag.device.forms import Chain, Form, Sparse, static

#: Up to this width, each thread sums a row by itself. Beyond, several threads share a chunk.
_NARROW = 8
#: Chunks have the greater of these widths if the rows are long enough to fill three of them.
_WIDTHS = (16, 32)


@jax.tree_util.register_dataclass
@dataclass(eq=False)
class Chunks(Form):
    """A matrix whose rows have one width. Its arrays are [row, slot], or if narrow [slot, row].

    `values` has one such array for each place in a block. With `kinds` and `origins`, they are
    tables as in `Sparse`.
    """

    places: jax.Array
    values: tuple[jax.Array, ...]
    kinds: jax.Array | None
    origins: jax.Array | None
    #: The shape of a block, which is empty for numbers.
    block: tuple[int, ...] = static()
    width: int = static()


def placed(matrix: Sparse, put: Callable[[Array], jax.Array]) -> Form:
    """Lay a matrix out on the device."""
    diagonals = Diagonals.of(matrix, put)
    if diagonals is not None:
        return diagonals
    starts = matrix.starts.astype(np.int64)
    counts = np.diff(starts)
    own = counts if matrix.kinds is None else counts[matrix.kinds]
    width = _width(own)
    stored = np.maximum(-(-counts // width), 1)  # The chunks of each stored row.
    row, number = _numbered(stored)
    firsts = starts[row] + width * number
    ends = starts[row + 1]
    kinds = origins = None
    if matrix.kinds is not None:
        spare = table_size(len(row)) - len(row)
        firsts = np.pad(firsts, (0, spare))
        ends = np.pad(ends, (0, spare))
        row, number = _numbered(stored[matrix.kinds])
        kinds = (np.cumsum(stored) - stored)[matrix.kinds][row] + number
        kinds = put(kinds.astype(np.min_scalar_type(len(firsts) - 1)))
        if matrix.origins is not None or len(row) > len(own):
            origins = put((row if matrix.origins is None else matrix.origins[row]).astype(np.int32))
    entries = firsts[:, None] + np.arange(width)
    is_used = entries < ends[:, None]
    # A spare slot has the value zero, and reads the column of its chunk's first slot.
    entries = np.where(is_used, entries, firsts[:, None] * is_used[:, :1])
    has_entries = is_used[:, :1]
    if width <= _NARROW:
        entries, is_used, has_entries = entries.T, is_used.T, has_entries.T
    places = matrix.columns.astype(np.int32, copy=False)[entries] * has_entries
    flat = matrix.values.reshape(len(matrix.values), -1)
    values = tuple(put(part[entries] * is_used) for part in flat.T)
    chunks = Chunks(put(places), values, kinds, origins, matrix.values.shape[1:], width)
    if len(row) == len(own):
        return chunks
    return Chain((chunks, placed(Sparse.adding(row, len(own)), put)))


def _width(counts: Array) -> int:
    """Return the width of the chunks for rows with so many entries."""
    longest = int(counts.max())
    if longest <= _NARROW:
        return 1 << (longest - 1).bit_length()
    if counts.mean() < _NARROW / 2:
        return _NARROW // 2
    return _WIDTHS[bool(counts.mean() > 3 * _WIDTHS[1])]


def _numbered(counts: Array) -> tuple[Array, Array]:
    """Return each item's group and its place in that, for groups of so many items."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def product(matrix: Chunks, x: Columns) -> Columns:
    """Return the product with a nodal array."""
    if matrix.width > _NARROW:
        return columns.sums(_terms(matrix, x, None), axis=1)
    terms = [_terms(matrix, x, slot) for slot in range(matrix.width)]
    return [columns.added(parts) for parts in zip(*terms, strict=True)]


def _terms(matrix: Chunks, x: Columns, slot: int | None) -> Columns:
    """Return the products of the entries in one slot, or in all, with their columns' values."""

    def read(array: jax.Array) -> jax.Array:
        array = array if slot is None else array[slot]
        return array if matrix.kinds is None else take(array, matrix.kinds)

    places = read(matrix.places)
    if matrix.kinds is not None:
        own = jnp.arange(len(matrix.kinds), dtype=jnp.int32)
        origins = own if matrix.origins is None else matrix.origins
        places = places + (origins[:, None] if slot is None else origins)
    x = [take(component, places) for component in x]
    return times_blocks([read(part) for part in matrix.values], matrix.block, x)
