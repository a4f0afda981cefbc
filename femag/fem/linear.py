"""Fields that are linear in m, in the form that the hot loops want."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from femag.core.jit import kernel
from femag.core.parallel import largest
from femag.core.triples import get, put
from femag.core.types import Array
from femag.fem import assemble
from femag.fem.domain import Domain
from femag.fem.halo import Halo
from femag.fem.stencil import Csr, add_block_row, add_scalar_row, localise


class LinearField:
    """The map from m to `H_i = Σ s_ij m_j + Σ B_ij m_j + h_i`.

    The scalar part s (exchange) costs a third of the 3×3 blocks B (anisotropy, DMI), and B is
    often only a diagonal, so the two are kept apart. Both are row matrices.
    """

    def __init__(
        self, domain: Domain, scalar: Any = None, blocks: Any = None, constant: Array | None = None
    ) -> None:
        n, width = domain.size, domain.global_size
        self.domain = domain
        self.scalar = sp.csr_array((n, width)) if scalar is None else scalar
        empty = sp.bsr_array((3 * n, 3 * width), blocksize=(3, 3))
        self.blocks = empty if blocks is None else blocks
        self.constant = constant

    @classmethod
    def from_rows(cls, domain: Domain, matrix: Any, constant: Array | None = None) -> LinearField:
        """Split a row matrix of 3×3 blocks, which it overwrites, into its two parts."""
        values, keep = _split(matrix.indptr, matrix.data)
        shape = (domain.size, domain.global_size)
        scalar = sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=shape)
        scalar.eliminate_zeros()
        indptr = np.append(0, np.cumsum(keep))[matrix.indptr]
        parts = (matrix.data[keep], matrix.indices[keep], indptr)
        return cls(domain, scalar, sp.bsr_array(parts, matrix.shape, blocksize=(3, 3)), constant)

    @classmethod
    def from_tensors(cls, domain: Domain, tensors: Array) -> LinearField:
        """Return the map that multiplies each node by its own 3×3 tensor."""
        nodes = domain.numbers[: domain.size]
        return cls(domain, blocks=assemble.from_blocks(domain, nodes, nodes, tensors))

    @classmethod
    def sum(cls, domain: Domain, parts: Iterable[LinearField]) -> LinearField:
        """Return the sum of several maps."""
        result = cls(domain)
        for part in parts:
            result.scalar = result.scalar + part.scalar
            result.blocks = result.blocks + part.blocks
            if part.constant is not None:
                result.constant = part.constant + (
                    0 if result.constant is None else result.constant
                )
        return result

    @cached_property
    def compressed(self) -> tuple[Halo, Csr, Csr]:
        """The halo, and both parts in the form that kernels take."""
        halo, (first, second) = localise(self.domain, self.scalar.indices, self.blocks.indices)
        return (
            halo,
            (self.scalar.indptr.astype(np.uint32), first, self.scalar.data),
            (
                self.blocks.indptr.astype(np.uint32),
                second,
                self.blocks.data.transpose(0, 2, 1).ravel(),
            ),
        )

    def add_product(self, m: Array, out: Array) -> None:
        """Add the part that depends on m to `out`."""
        halo, scalar, blocks = self.compressed
        _add(scalar, blocks, np.ascontiguousarray(halo.extend(m)), out)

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

    def row_sums(self) -> Array:
        """Return, for each node, a bound on the field that unit vectors can cause."""
        n = self.domain.size
        sizes = np.abs(self.blocks.data).sum(axis=2).max(axis=1)
        return np.bincount(
            assemble.row_numbers(self.scalar), np.abs(self.scalar.data), n
        ) + np.bincount(assemble.row_numbers(self.blocks), sizes, n)

    def bound(self) -> float:
        """Return Gershgorin's bound on the eigenvalues, in A/m."""
        return float(largest(self.domain.comm, self.row_sums().max(initial=0)))


@kernel
def _add(scalar: Csr, blocks: Csr, x: Array, out: Array) -> None:
    for i in range(len(out)):
        put(out, i, add_block_row(add_scalar_row(get(out, i), scalar, i, x), blocks, i, x))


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
