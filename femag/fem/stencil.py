"""Products of row matrices with nodal arrays, in kernels made for their block shapes."""

from typing import Any

import numpy as np

from femag.core.jit import inline, kernel
from femag.core.triples import add_product, add_scaled, add_up, get, put, zero
from femag.core.types import Array
from femag.fem.domain import Domain
from femag.fem.halo import Halo

#: Row starts, columns in the halo's extension, and flat values.
type Csr = tuple[Array, Array, Array]


def localise(domain: Domain, *columns: Array) -> tuple[Halo, list[Array]]:
    """Return the halo that global columns need, and the columns as indices into its extension."""
    mine = [(c >= domain.offset) & (c < domain.offset + domain.size) for c in columns]
    ghosts = np.unique(np.concatenate([c[~own] for c, own in zip(columns, mine, strict=True)]))
    result = []
    for c, own in zip(columns, mine, strict=True):
        local = (c - domain.offset).astype(np.uint32)  # Unsigned, so numba checks no sign.
        local[~own] = domain.size + np.searchsorted(ghosts, c[~own])
        result.append(local)
    return Halo(domain.comm, domain.ranges, ghosts), result


class Stencil:
    """A row matrix of scalars, which act on each component alike, or of 1×3 or 3×1 blocks."""

    def __init__(self, domain: Domain, matrix: Any) -> None:
        self.halo, (columns,) = localise(domain, matrix.indices)
        self._shape = getattr(matrix, "blocksize", (1, 1))
        self._csr = (matrix.indptr.astype(np.uint32), columns, matrix.data.ravel())
        self._rows = len(matrix.indptr) - 1

    def __call__(self, x: Array) -> Array:
        """Return the product with owned nodal values."""
        x = np.ascontiguousarray(self.halo.extend(x))
        if self._shape == (1, 1):
            product, shape = (_scalar, ()) if x.ndim == 1 else (_isotropic, (3,))
        else:
            product, shape = (_divergence, ()) if x.ndim == 2 else (_gradient, (3,))
        out = np.empty((self._rows, *shape))
        product(self._csr, x, out)
        return out


@kernel
def _scalar(csr: Csr, x: Array, out: Array) -> None:
    starts, columns, values = csr
    for i in range(len(out)):
        a, k = 0.0, np.uint64(starts[i])
        while k < starts[i + 1]:  # A for loop would be vectorised, which only costs on short rows.
            a += values[k] * x[columns[k]]
            k += np.uint64(1)
        out[i] = a


@kernel
def _isotropic(csr: Csr, x: Array, out: Array) -> None:
    for i in range(len(out)):
        put(out, i, add_scalar_row(zero(), csr, i, x))


@kernel
def _divergence(csr: Csr, x: Array, out: Array) -> None:
    starts, columns, values = csr
    for i in range(len(out)):
        a = zero()
        for k in range(starts[i], starts[i + 1]):
            a = add_product(a, get(values, k), get(x, columns[k]))
        out[i] = add_up(a)


@kernel
def _gradient(csr: Csr, x: Array, out: Array) -> None:
    starts, columns, values = csr
    for i in range(len(out)):
        a = zero()
        for k in range(starts[i], starts[i + 1]):
            a = add_scaled(a, x[columns[k]], get(values, k))
        put(out, i, a)


@inline
def add_scalar_row(a: Any, csr: Csr, i: int, x: Array) -> Any:
    """Add row i of a scalar matrix times nodal vectors to a triple."""
    starts, columns, values = csr
    for k in range(starts[i], starts[i + 1]):
        a = add_scaled(a, values[k], get(x, columns[k]))
    return a


@inline
def add_block_row(a: Any, csr: Csr, i: int, x: Array) -> Any:
    """Add row i of a matrix of 3×3 blocks, each stored by columns, times nodal vectors."""
    starts, columns, values = csr
    for k in range(starts[i], starts[i + 1]):
        for c in range(3):
            a = add_scaled(a, x[columns[k], c], get(values, 3 * np.int64(k) + c))
    return a
