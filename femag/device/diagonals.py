"""Sparse matrices whose entries lie on a few diagonals, as those of a grid do."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from femag.core.types import Array
from femag.device import columns
from femag.device.columns import Columns
from femag.device.forms import Form, Sparse, static

#: A matrix may have so many diagonals, which may hold so many times the entries that it has.
_MOST = 32
_MOST_FILL = 3.0


@jax.tree_util.register_dataclass
@dataclass(eq=False)
class Diagonals(Form):
    """Each diagonal has one array for each place in a block. With `kinds`, those are tables."""

    values: tuple[tuple[jax.Array, ...], ...]
    kinds: jax.Array | None
    #: The steps from a row to its columns, and the shape of a block, which is empty for numbers.
    steps: tuple[int, ...] = static()
    block: tuple[int, ...] = static()

    @classmethod
    def of(cls, matrix: Sparse, put: Callable[[Array], jax.Array]) -> "Diagonals | None":
        """Lay a matrix out on the device, if it is of this kind."""
        counts: Array = np.diff(matrix.starts.astype(np.int64))
        if matrix.origins is not None or counts.max() > _MOST:
            return None
        rows = np.repeat(np.arange(len(counts)), counts)
        steps = matrix.columns.astype(np.int64) - (rows if matrix.kinds is None else 0)
        distinct = np.unique(steps)
        filled = (counts if matrix.kinds is None else counts[matrix.kinds]).mean()
        if len(distinct) > min(_MOST, _MOST_FILL * max(filled, 1)):
            return None
        flat = matrix.values.reshape(len(rows), -1)
        size = len(counts) if matrix.kinds is None else table_size(len(counts))
        values = []
        for step in distinct:
            own = np.zeros((size, flat.shape[1]), flat.dtype)
            np.add.at(own, rows[steps == step], flat[steps == step])
            values.append(tuple(map(put, own.T)))
        kinds = (
            None if matrix.kinds is None else put(matrix.kinds.astype(np.min_scalar_type(size - 1)))
        )
        return cls(tuple(values), kinds, tuple(distinct.tolist()), matrix.values.shape[1:])

    def product(self, x: Columns) -> Columns:
        """Return the product with a nodal array."""
        rows = len(self.values[0][0] if self.kinds is None else self.kinds)
        before = max(-self.steps[0], 0)
        after = max(self.steps[-1] + rows - len(x[0]), 0)
        padded = [jnp.pad(component, (before, after)) for component in x]
        terms = []
        for step, values in zip(self.steps, self.values, strict=True):
            own = [v if self.kinds is None else columns.take(v, self.kinds) for v in values]
            shifted = [component[before + step :][:rows] for component in padded]
            terms.append(times_blocks(own, self.block, shifted))
        return [columns.added(parts) for parts in zip(*terms, strict=True)]


def table_size(count: int) -> int:
    """Return the room for so many distinct rows. Tables come in few sizes, and so do programs."""
    return 1 << max(count - 1, 255).bit_length()


def times_blocks(values: Columns, block: tuple[int, ...], x: Columns) -> Columns:
    """Multiply each node's value by a number, or by a block whose entries are given row by row."""
    values = [part.astype(x[0].dtype) for part in values]
    if not block:
        return [values[0] * component for component in x]
    return [columns.dot(values[k : k + block[1]], x) for k in range(0, len(values), block[1])]
