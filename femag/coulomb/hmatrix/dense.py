"""The matrices of `hmatrix`, uncompressed."""

import numpy as np

from femag.core import memory_guard
from femag.core.parallel import Comm, total
from femag.core.types import Array
from femag.coulomb.clouds import WEIGHT, Clouds
from femag.coulomb.hmatrix import matrices
from femag.coulomb.hmatrix.surface import Operator, Surface
from femag.coulomb.integrals import entries
from femag.device import forms
from femag.linalg import backends


class Dense(Operator):
    """The double or the single layer of the hat functions at the nodes. Ranks share its rows."""

    def __init__(self, surface: Surface, single: bool = False) -> None:
        self.comm = surface.comm
        geometry = entries.geometry(surface.points, surface.triangles, single)
        n = len(surface.points)
        self._rows, self.matrix = _share(self.comm, geometry, n, n, "surface nodes")
        self._forward, self._backward = backends.current().dense_products(self.matrix)
        self.nbytes = self.matrix.nbytes

    def products(self, x: Array, y: Array) -> Array:
        """Return A x and Aᵀ y."""
        result = np.zeros((2, len(x)))
        result[0, self._rows] = self._forward(x)
        result[1] = self._backward(y[self._rows])
        return total(self.comm, result)


class DenseClouds:
    """The interaction of the first `own` `Clouds` with all. Ranks share its rows."""

    def __init__(self, comm: Comm, clouds: Clouds, own: int) -> None:
        self.comm = comm
        self._own = own
        values = clouds.values.copy()
        values[WEIGHT] = 1
        plain = clouds._replace(values=values)
        self._rows, self.matrix = _share(comm, plain, own, values.shape[1], "nodes")
        self._forward = backends.current().dense_products(self.matrix)[0]
        self.nbytes = self.matrix.nbytes

    def form(self) -> forms.Form:
        """Return the product for a device, on one rank."""
        whole = np.zeros((self.matrix.shape[1],) * 2)
        whole[:, : self._own] = self.matrix.T
        whole[: self._own] = self.matrix
        return forms.Dense(whole)

    def product(self, charges: Array) -> Array:
        """Return the potential of the charges at the nodes."""
        result = np.zeros(len(charges))
        result[self._rows] = self._forward(np.ascontiguousarray(charges))
        result[self._own :] = charges[self._rows] @ self.matrix[:, self._own :]
        return total(self.comm, result)


def _share(
    comm: Comm, matrix: matrices.Matrix, height: int, n: int, what: str
) -> tuple[slice, Array]:
    first = height * comm.rank // comm.size
    last = height * (comm.rank + 1) // comm.size
    memory_guard.require(
        comm,
        8 * n * (last - first),
        f"a dense operator on {n} {what}",
        "use bem='hmatrix', the default, which compresses it",
    )
    rows = matrices.block(matrix, first, last, *matrices.patch(matrix, 0, n), n)
    return slice(first, last), rows
