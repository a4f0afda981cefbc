"""The collocation matrix, uncompressed."""

import numpy as np

from femag.bem import entries
from femag.bem.surface import Operator, Surface
from femag.core import memory
from femag.core.parallel import total
from femag.core.types import Array


class Dense(Operator):
    """The double or the single layer of the hat functions at the nodes. Ranks share its rows."""

    def __init__(self, surface: Surface, single: bool = False) -> None:
        self.comm = comm = surface.comm
        n = len(surface.points)
        first, last = n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size
        self._rows, self.nbytes = slice(first, last), 8 * n * (last - first)
        memory.require(
            comm,
            self.nbytes,
            f"a dense boundary operator on {n} surface nodes",
            "use bem='hmatrix', the default, which compresses it",
        )
        geometry = entries.geometry(surface.points, surface.triangles, single)
        self.matrix = entries.block(geometry, first, last, *entries.patch(geometry, 0, n), n)

    def products(self, x: Array, y: Array) -> Array:
        """Return A x and Aᵀ y."""
        result = np.zeros((2, len(x)))
        result[0, self._rows] = self.matrix @ x
        result[1] = y[self._rows] @ self.matrix
        return total(self.comm, result)
