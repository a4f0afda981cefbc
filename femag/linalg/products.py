"""Products of sparse matrices with nodal arrays: by kernels made for their blocks, or by PETSc."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.codegen.jit import inline, kernel
from femag.codegen.triples import Triple, add_product, add_scaled, add_up, get, put, zero
from femag.core import threads
from femag.core.types import Array
from femag.device.forms import Form
from femag.linalg import backends, runs, sparse
from femag.linalg.halo import localise
from femag.linalg.layout import Layout
from femag.linalg.repeated_rows import Stencils
from femag.linalg.sparse import RowMatrix

#: A linear map of nodal arrays.
type Operator = Callable[[Array], Array]
#: Row starts, columns in the halo's extension, and flat values.
type Csr = tuple[Array, Array, Array]
#: A thread is worth its start for so many sparse rows.
LEAST_ROWS = 20_000


def local_product(matrix: sp.sparray) -> Operator:
    """Return the product with a matrix that lies wholly on this rank."""
    product = backends.current().product(MPI.COMM_SELF, lambda: matrix, matrix.shape[1])
    return product or (lambda x: matrix @ x)


class SparseOperator:
    """A row matrix of scalars, which act on each component alike, or of 1×3 or 3×1 blocks."""

    def __init__(self, layout: Layout, matrix: RowMatrix) -> None:
        self._block, self._rows = getattr(matrix, "blocksize", (1, 1)), layout.size
        width = self._block[1] * layout.size
        self._reference = backends.current().product(layout.comm, lambda: matrix, width)
        if self._reference is not None:
            return
        self._halo, (local,) = localise(layout, matrix.indices)
        self._stencils = Stencils.of(matrix.indptr, local - sparse.row_numbers(matrix), matrix.data)

    @cached_property
    def _runs(self) -> runs.Runs | None:
        return runs.Runs.of(self._stencils, 1) if self._reference is None else None

    def form(self) -> Form:
        """Return the product on one rank."""
        return self._stencils.form(() if self._block == (1, 1) else self._block)

    def added_to(self, rest: Array, x: Array) -> Array:
        """Return `rest` plus the product of a matrix of scalars with owned nodal vectors."""
        if self._runs is None:
            return rest + self(x)
        out, x = np.empty(rest.shape), np.ascontiguousarray(self._halo.extend(x))
        add = partial(runs.add_product, self._runs, x, np.ascontiguousarray(rest), out)
        threads.by_rows(add, len(out), 2 * LEAST_ROWS)
        return out

    def __call__(self, x: Array) -> Array:
        """Return the product with owned nodal values."""
        if self._block == (1, 1):
            product, shape = (_scalar, ()) if x.ndim == 1 else (_isotropic, (3,))
        else:
            product, shape = (_divergence, ()) if x.ndim == 2 else (_gradient, (3,))
        if self._reference is not None:
            return self._reference(x if self._block == (1, 1) else x.ravel()).reshape(
                self._rows, *shape
            )
        out = np.empty((self._rows, *shape))
        given = self._stencils, np.ascontiguousarray(self._halo.extend(x)), out
        threads.by_rows(partial(product, *given), len(out), LEAST_ROWS)
        return out


@inline
def entries(rows: Stencils, i: int) -> tuple[np.uint64, np.uint64]:
    """Return where a row's entries start and end."""
    return rows.starts[rows.kinds[i]], rows.starts[rows.kinds[i] + np.uint32(1)]


@kernel
def _scalar(rows: Stencils, x: Array, out: Array, share: tuple[int, int]) -> None:
    for i in range(share[0], share[1]):
        a, (k, end) = 0.0, entries(rows, i)
        while k < end:  # A for loop would be vectorised, which only costs on short rows.
            a += rows.values[k] * x[np.uint64(i + rows.steps[k])]
            k += np.uint64(1)
        out[i] = a


@kernel
def _isotropic(rows: Stencils, x: Array, out: Array, share: tuple[int, int]) -> None:
    for i in range(share[0], share[1]):
        a, (first, end) = zero(), entries(rows, i)
        for k in range(first, end):
            a = add_scaled(a, rows.values[k], get(x, i + rows.steps[k]))
        put(out, i, a)


@kernel
def _divergence(rows: Stencils, x: Array, out: Array, share: tuple[int, int]) -> None:
    for i in range(share[0], share[1]):
        a, (first, end) = zero(), entries(rows, i)
        for k in range(first, end):
            a = add_product(a, get(rows.values, k), get(x, i + rows.steps[k]))
        out[i] = add_up(a)


@kernel
def _gradient(rows: Stencils, x: Array, out: Array, share: tuple[int, int]) -> None:
    for i in range(share[0], share[1]):
        a, (first, end) = zero(), entries(rows, i)
        for k in range(first, end):
            a = add_scaled(a, x[np.uint64(i + rows.steps[k])], get(rows.values, k))
        put(out, i, a)


@inline
def add_scalar_row(a: Triple, csr: Csr, i: int, x: Array) -> Triple:
    """Add row i of a scalar matrix times nodal vectors to a triple."""
    starts, columns, values = csr
    row = np.uint64(i)
    k = np.uint64(starts[row])
    while k < starts[row + np.uint64(1)]:
        a = add_scaled(a, values[k], get(x, columns[k]))
        k += np.uint64(1)
    return a


@inline
def add_block_row(a: Triple, csr: Csr, i: int, x: Array) -> Triple:
    """Add row i of a matrix of 3×3 blocks, each stored by columns, times nodal vectors."""
    starts, columns, values = csr
    row = np.uint64(i)
    k = np.uint64(starts[row])
    while k < starts[row + np.uint64(1)]:
        for c in range(3):
            a = add_scaled(a, x[columns[k], c], get(values, 3 * np.int64(k) + c))
        k += np.uint64(1)
    return a
