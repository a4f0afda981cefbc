"""Sparse maps that remember which periodic image of a node each entry reads."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array
from femag.linalg import sparse
from femag.linalg.layout import Layout
from femag.linalg.linear_field import LinearField


class ImageBlocks(NamedTuple):
    """3×3 blocks in the rows that a rank owns. Those at the same place add up.

    A period may be one cell long, so a row may read one unknown in several images. For a Bloch
    wave, each block is multiplied by exp(-i k·shift).
    """

    #: Each block's row among the rank's own, and the number of its column.
    rows: Array
    columns: Array
    #: The lattice vector from the row's cell to the one in which it reads the column.
    shifts: Array
    blocks: Array

    @classmethod
    def collect(
        cls, layout: Layout, rows: Array, columns: Array, shifts: Array, blocks: Array
    ) -> ImageBlocks:
        """Send blocks at global numbers, which any rank may give, to the owners of their rows."""
        used = blocks.any(axis=(1, 2))
        parts = [part[used] for part in (rows, columns, shifts, blocks)]
        if layout.comm.size > 1:
            owner = layout.owners(parts[0])
            sent = [[part[owner == rank] for part in parts] for rank in range(layout.comm.size)]
            parts = [np.concatenate(part) for part in zip(*layout.comm.alltoall(sent), strict=True)]
        return cls(parts[0] - layout.offset, *parts[1:])

    @classmethod
    def between_nodes(
        cls, layout: Layout, numbers: Array, offsets: Array, matrix: sp.bsr_array
    ) -> ImageBlocks:
        """Take a matrix over a rank's nodes, which lie at `offsets` from the unknowns `numbers`."""
        row, column = sparse.row_numbers(matrix), matrix.indices
        shifts = offsets[column] - offsets[row]
        return cls.collect(layout, numbers[row], numbers[column], shifts, matrix.data)

    @classmethod
    def of(cls, linear: LinearField) -> ImageBlocks:
        """Return a map's entries, all as if they lay in one cell."""
        scalar, blocks = linear.scalar, linear.blocks
        rows = np.append(sparse.row_numbers(scalar), sparse.row_numbers(blocks))
        values = np.concatenate([np.multiply.outer(scalar.data, np.eye(3)), blocks.data])
        columns = np.append(scalar.indices, blocks.indices)
        return cls(rows, columns, np.zeros((len(rows), 3)), values)

    @classmethod
    def sum(cls, parts: Iterable[ImageBlocks | None]) -> ImageBlocks:
        """Return the sum of several maps."""
        empty = cls(np.empty(0, int), np.empty(0, int), np.empty((0, 3)), np.empty((0, 3, 3)))
        return cls(*map(np.concatenate, zip(empty, *filter(None, parts), strict=True)))

    def scale_rows(self, factors: Array) -> ImageBlocks:
        """Return the map with each row multiplied by its factor."""
        return self._replace(blocks=self.blocks * factors[self.rows, None, None])
