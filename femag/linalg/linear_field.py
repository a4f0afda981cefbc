"""Fields that are linear in m."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.codegen.jit import kernel
from femag.codegen.triples import add_to, zero
from femag.core import threads
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.device.forms import Form, Sum
from femag.linalg import backends, sparse
from femag.linalg.halo import Halo, localise, unsigned
from femag.linalg.layout import Layout
from femag.linalg.products import LEAST_ROWS, Csr, Operator, add_block_row, add_scalar_row
from femag.linalg.repeated_rows import Stencils


class LinearField:
    """The map from m to `H_i = Σ s_ij m_j + Σ B_ij m_j + h_i`.

    The scalar part s (exchange) costs a third of the 3×3 blocks B (anisotropy, DMI), and B is
    often only a diagonal, so the two are kept apart. Both are row matrices, of any symmetry.
    """

    def __init__(
        self,
        layout: Layout,
        scalar: sp.csr_array | None = None,
        blocks: sp.bsr_array | None = None,
        constant: Array | None = None,
    ) -> None:
        n, width = layout.size, layout.global_size
        self.layout, self.constant = layout, constant
        self.scalar = _no_entries(n, width)[0] if scalar is None else scalar
        self.blocks = _no_entries(n, width)[1] if blocks is None else blocks

    @classmethod
    def from_rows(cls, layout: Layout, matrix: sp.bsr_array) -> LinearField:
        """Split a row matrix of 3×3 blocks, which it overwrites, into its two parts."""
        values, keep = _split(matrix.indptr, matrix.data)
        shape = (layout.size, layout.global_size)
        scalar = sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=shape)
        scalar.eliminate_zeros()
        indptr = np.append(0, np.cumsum(keep))[matrix.indptr]
        parts = (matrix.data[keep], matrix.indices[keep], indptr)
        return cls(layout, scalar, sp.bsr_array(parts, matrix.shape, blocksize=(3, 3)))

    @classmethod
    def from_tensors(cls, layout: Layout, tensors: Array) -> LinearField:
        """Return the map that multiplies each node by its own 3×3 tensor."""
        return cls(layout, blocks=sparse.block_diagonal(layout, np.ascontiguousarray(tensors)))

    @classmethod
    def sum(cls, layout: Layout, parts: Iterable[LinearField | None]) -> LinearField:
        """Return the sum of several maps, which may share their arrays."""
        result = cls(layout)
        for part in filter(None, parts):
            result.scalar = sparse.add(result.scalar, part.scalar)
            result.blocks = sparse.add(result.blocks, part.blocks)
            if part.constant is not None:
                before = result.constant
                result.constant = part.constant if before is None else before + part.constant
        return result

    @cached_property
    def compressed(self) -> tuple[Halo, Csr, Csr]:
        """What `compress` returns, kept."""
        return self.compress()

    def compress(self) -> tuple[Halo, Csr, Csr]:
        """Return the halo, and both parts in the form that kernels take."""
        scalar, blocks = self.scalar, self.blocks
        halo, (first, second) = localise(self.layout, scalar.indices, blocks.indices)
        by_columns = blocks.data.transpose(0, 2, 1)
        if np.array_equal(by_columns, blocks.data):
            by_columns = blocks.data
        by_columns = by_columns.astype(float, copy=False)
        return (
            halo,
            (unsigned(scalar.indptr), first, scalar.data),
            (unsigned(blocks.indptr), second, by_columns.ravel()),
        )

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The part that depends on m, as a PETSc matrix with three rows for each node."""
        return sparse.to_petsc(self.layout.comm, self._whole())

    def _whole(self) -> sp.csr_array:
        return sp.csr_array(sparse.on_components(self.scalar) + self.blocks.tocsr())

    @cached_property
    def _reference(self) -> Operator | None:
        return backends.current().product(self.layout.comm, self._whole, 3 * self.layout.size)

    def add_product(self, m: Array, out: Array) -> None:
        """Add the part that depends on m to `out`."""
        if self._reference is not None:
            out += self._reference(m.ravel()).reshape(out.shape)
            return
        rest = self
        if self._is_on_site and out.flags.c_contiguous:
            add = partial(_add_on_site, self.blocks.data.ravel(), np.ascontiguousarray(m), out)
            threads.by_rows(add, len(out), 3 * LEAST_ROWS)
            if self._scalar_part is None:
                return
            rest = self._scalar_part
        halo, scalar, blocks = rest.compressed
        x = np.ascontiguousarray(halo.extend(m))
        threads.by_rows(partial(_add, scalar, blocks, x, out), len(out), LEAST_ROWS)

    @cached_property
    def _scalar_part(self) -> LinearField | None:
        has_entries = anywhere(self.layout.comm, self.scalar.nnz)
        return LinearField(self.layout, self.scalar) if has_entries else None

    @cached_property
    def _is_on_site(self) -> bool:
        """Whether the blocks are one tensor for each node, on all ranks."""
        blocks = self.blocks
        has_one_each = (np.diff(blocks.indptr) == 1).all()
        is_own = has_one_each and np.array_equal(blocks.indices, self.layout.own_numbers)
        return not anywhere(self.layout.comm, not is_own)

    def product(self, m: Array) -> Array:
        """Return the part that depends on m."""
        out = np.zeros(m.shape)
        self.add_product(m, out)
        return out

    def __call__(self, m: Array) -> Array:
        """Return the field."""
        out = np.zeros(m.shape) if self.constant is None else self.constant.copy()
        self.add_product(m, out)
        return out

    def form(self) -> Form:
        """Return the part that depends on m, on one rank."""
        parts = []
        for matrix, block in ((self.scalar, ()), (self.blocks, (3, 3))):
            if matrix.nnz:
                steps = matrix.indices - sparse.row_numbers(matrix)
                parts.append(Stencils.of(matrix.indptr, steps, matrix.data).form(block))
        return Sum(tuple(parts))

    def on_site(self) -> Array:
        """Return each node's own 3×3 block of B."""
        row, tensors = sparse.row_numbers(self.blocks), np.zeros((self.layout.size, 3, 3))
        own = self.blocks.indices == row + self.layout.offset
        tensors[row[own]] = self.blocks.data[own]
        return tensors

    def bound(self) -> float:
        """Return Gershgorin's bound on the eigenvalues, in A/m."""
        n, sizes = self.layout.size, np.abs(self.blocks.data).sum(axis=2).max(axis=1)
        sums = np.bincount(sparse.row_numbers(self.scalar), np.abs(self.scalar.data), n)
        sums = sums + np.bincount(sparse.row_numbers(self.blocks), sizes, n)
        return float(largest(self.layout.comm, sums.max(initial=0)))


@lru_cache(1)
def _no_entries(n: int, width: int) -> tuple[sp.csr_array, sp.bsr_array]:
    """Return both parts without entries. Maps share them, since even they have n row starts."""
    return sp.csr_array((n, width)), sp.bsr_array((3 * n, 3 * width), blocksize=(3, 3))


@kernel
def _add(scalar: Csr, blocks: Csr, x: Array, out: Array, rows: tuple[int, int]) -> None:
    for i in range(np.uint64(rows[0]), np.uint64(rows[1])):
        add_to(out, i, add_block_row(add_scalar_row(zero(), scalar, i, x), blocks, i, x))


@kernel
def _add_on_site(entries: Array, x: Array, out: Array, rows: tuple[int, int]) -> None:
    tensors = entries[9 * rows[0] : 9 * rows[1]]
    u = x[rows[0] : rows[1]].reshape(-1)
    v = out[rows[0] : rows[1]].reshape(-1)
    for i in range(rows[1] - rows[0]):
        p, q, r = u[3 * i], u[3 * i + 1], u[3 * i + 2]
        for k in range(3):
            at = 9 * i + 3 * k
            v[3 * i + k] += tensors[at] * p + tensors[at + 1] * q + tensors[at + 2] * r


@kernel
def _split(indptr: Array, blocks: Array) -> tuple[Array, Array]:
    """Take the multiple of the identity out of each block. Returns it, and which blocks remain."""
    values, keep = np.zeros(len(blocks)), np.zeros(len(blocks), np.bool_)
    for i in range(len(indptr) - 1):
        noise = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            for a in range(3):
                for b in range(3):
                    noise = max(noise, 1e-13 * abs(blocks[k, a, b]))
        for k in range(indptr[i], indptr[i + 1]):
            p, q, r = blocks[k, 0, 0], blocks[k, 1, 1], blocks[k, 2, 2]
            median = max(min(p, q), min(max(p, q), r))
            values[k] = median if abs(median) > noise else 0.0
            for a in range(3):
                blocks[k, a, a] -= values[k]
                for b in range(3):
                    keep[k] |= abs(blocks[k, a, b]) > noise
    return values, keep
