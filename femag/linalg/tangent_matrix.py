"""The matrix `D_i − c_i T_iᵀ L_ij T_j` of a linear field L in the tangent planes of m.

T_i is an orthonormal basis of the plane perpendicular to m_i, so each node has two unknowns. The
rows may be scaled by the inverses of their diagonal blocks, so that an incomplete factor meets no
zero pivot at small damping.
"""

from typing import Protocol

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.linalg import sparse
from femag.linalg.backends.petsc import PetscProduct
from femag.linalg.halo import localise
from femag.linalg.linear_field import LinearField


class TangentMatrix(Protocol):
    """A way to build the matrix, and to go between the planes and space."""

    matrix: PETSc.Mat

    def fill(self, frames: Array, diagonal: Array, coupling: Array) -> None:
        """Set the (n, 2, 3) bases, D as (n, 2, 2), and c."""

    def project(self, v: Array) -> Array:
        """Return the right side, as (n, 2), for the tangent part of (n, 3) vectors."""

    def lift(self, x: Array) -> Array:
        """Return the (n, 3) vectors with these components in the planes."""


class ByPetsc(TangentMatrix):
    """The reference: PETSc's own products of matrices."""

    def __init__(self, linear: LinearField, scaled: bool) -> None:
        self._linear, self._scaled, layout = linear, scaled, linear.layout
        own = linear.scalar.diagonal(layout.offset) if layout.size else np.zeros(0)
        self._on_site = linear.on_site() + np.multiply.outer(own, np.eye(3))
        self.matrix = self._blocks(np.ones((layout.size, 2, 2)))

    def _blocks(self, blocks: Array) -> PETSc.Mat:
        layout = self._linear.layout
        rows = sparse.block_diagonal(layout, np.ascontiguousarray(blocks))
        return sparse.to_petsc(layout.comm, rows, 2 * layout.size)

    def fill(self, frames: Array, diagonal: Array, coupling: Array) -> None:
        """Form the triple product."""
        PETSc.garbage_cleanup(self.matrix.comm)
        bases = self._blocks(frames.transpose(0, 2, 1))
        matrix = self._linear.matrix.ptap(bases)
        weights = matrix.createVecLeft()
        weights.array_w[:] = np.repeat(-coupling, 2)
        matrix.diagonalScale(weights)
        matrix.axpy(1.0, self._blocks(diagonal), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._lift, self._project = PetscProduct(bases), PetscProduct(bases, transpose=True)
        if self._scaled:
            own = frames @ self._on_site @ frames.transpose(0, 2, 1)
            scaling = self._blocks(np.linalg.inv(diagonal - coupling[:, None, None] * own))
            matrix, self._scale = scaling.matMult(matrix), PetscProduct(scaling)
        self.matrix = matrix

    def project(self, v: Array) -> Array:
        """Return the right side."""
        load = self._project(v)
        return (self._scale(load) if self._scaled else load).reshape(-1, 2)

    def lift(self, x: Array) -> Array:
        """Return the vectors in space."""
        return self._lift(x).reshape(-1, 3)


class InPlace(TangentMatrix):
    """PETSc shares this matrix's arrays, so a kernel refills it without any assembly."""

    def __init__(self, linear: LinearField, scaled: bool) -> None:
        layout = linear.layout
        n, shape = layout.size, (layout.size, layout.global_size)

        def numbered(matrix: sparse.RowMatrix) -> sp.csr_array:
            numbers = np.arange(1.0, len(matrix.indices) + 1)
            return sp.csr_array((numbers, matrix.indices.copy(), matrix.indptr.copy()), shape)

        # One pattern for both parts: an entry's real and imaginary part number it in each.
        pattern = numbered(linear.scalar) + 1j * numbered(linear.blocks)
        pattern = pattern + 0.25 * sp.eye_array(*shape, k=layout.offset, format="csr")
        pattern.sort_indices()
        self._halo, (columns,) = localise(layout, pattern.indices)
        self._entries = (
            pattern.indptr.astype(np.int64),
            columns,
            np.append(0.0, linear.scalar.data)[pattern.data.real.astype(np.int64)],
            pattern.data.imag.astype(np.int32) - 1,
            linear.blocks.data.astype(float, copy=False),
        )
        row, own = sparse.row_numbers(pattern), columns < n
        parts = [_expand(n, row[own], columns[own]), _expand(n, row[~own], pattern.indices[~own])]
        self._own, self._other = ((part[0].astype(np.int64), part[2]) for part in parts)
        sizes = ((2 * n, 2 * layout.global_size),) * 2
        arrays = parts[0] if layout.comm.size == 1 else tuple(parts)
        self.matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=layout.comm)
        self._scaling = np.tile(np.eye(2), (n, 1, 1)), scaled

    def fill(self, frames: Array, diagonal: Array, coupling: Array) -> None:
        """Overwrite the entries."""
        self._frames, given = frames, (self._halo.extend(frames), diagonal, coupling)
        _fill(*self._entries, *given, *self._scaling, *self._own, *self._other)

    def project(self, v: Array) -> Array:
        """Return the right side."""
        return _project(self._frames, self._scaling[0], v)

    def lift(self, x: Array) -> Array:
        """Return the vectors in space."""
        return _lift(self._frames, x)


def _expand(n: int, row: Array, column: Array) -> tuple[Array, Array, Array]:
    """Return PETSc's CSR arrays for a pattern of 2×2 blocks, with zero values."""
    indptr = np.searchsorted(row, np.arange(n + 1))
    shape = (2 * n, 2 * int(column.max(initial=0)) + 2)
    full = sp.bsr_array(
        (np.ones((len(row), 2, 2)), column, indptr), shape, blocksize=(2, 2)
    ).tocsr()
    return full.indptr.astype(PETSc.IntType), full.indices.astype(PETSc.IntType), np.zeros(full.nnz)


@inline
def _coupling(
    frames: Array, i: int, j: int, scalar: float, blocks: Array, block: int
) -> tuple[float, float, float, float]:
    """Return T_iᵀ (scalar + block) T_j."""
    a = b = c = d = 0.0
    for k in range(3):
        first, second = scalar * frames[j, 0, k], scalar * frames[j, 1, k]
        if block >= 0:
            for q in range(3):
                first += blocks[block, k, q] * frames[j, 0, q]
                second += blocks[block, k, q] * frames[j, 1, q]
        a, b = a + frames[i, 0, k] * first, b + frames[i, 0, k] * second
        c, d = c + frames[i, 1, k] * first, d + frames[i, 1, k] * second
    return a, b, c, d


@kernel
def _fill(
    indptr: Array,
    columns: Array,
    scalars: Array,
    numbers: Array,
    blocks: Array,
    frames: Array,
    diagonal: Array,
    coupling: Array,
    scaling: Array,
    scaled: bool,
    own_starts: Array,
    own: Array,
    other_starts: Array,
    other: Array,
) -> None:
    n = len(diagonal)
    for i in range(n):
        k, weight = indptr[i], -coupling[i]
        while columns[k] != i:
            k += 1
        a, b, c, d = _coupling(frames, i, i, scalars[k], blocks, numbers[k])
        d00, d01 = weight * a + diagonal[i, 0, 0], weight * b + diagonal[i, 0, 1]
        d10, d11 = weight * c + diagonal[i, 1, 0], weight * d + diagonal[i, 1, 1]
        p, q, r, s = 1.0, 0.0, 0.0, 1.0
        if scaled:
            inverse = 1 / (d00 * d11 - d01 * d10)
            p, q, r, s = d11 * inverse, -d01 * inverse, -d10 * inverse, d00 * inverse
            scaling[i, 0, 0], scaling[i, 0, 1], scaling[i, 1, 0], scaling[i, 1, 1] = p, q, r, s
        top, bottom = np.uint64(own_starts[2 * i]), np.uint64(own_starts[2 * i + 1])
        far_top, far_bottom = other_starts[2 * i], other_starts[2 * i + 1]
        one, two = np.uint64(1), np.uint64(2)
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = columns[k]
            a, b, c, d = _coupling(frames, i, j, scalars[k], blocks, numbers[k])
            a, b, c, d = (
                (d00, d01, d10, d11) if j == i else (weight * a, weight * b, weight * c, weight * d)
            )
            a, b, c, d = p * a + q * c, p * b + q * d, r * a + s * c, r * b + s * d
            if j < n:
                own[top], own[top + one], own[bottom], own[bottom + one] = a, b, c, d
                top, bottom = top + two, bottom + two
            else:
                other[far_top], other[far_top + 1] = a, b
                other[far_bottom], other[far_bottom + 1] = c, d
                far_top, far_bottom = far_top + 2, far_bottom + 2


@kernel
def _project(frames: Array, scaling: Array, v: Array) -> Array:
    out = np.empty((len(v), 2))
    for i in range(len(v)):
        a = frames[i, 0, 0] * v[i, 0] + frames[i, 0, 1] * v[i, 1] + frames[i, 0, 2] * v[i, 2]
        b = frames[i, 1, 0] * v[i, 0] + frames[i, 1, 1] * v[i, 1] + frames[i, 1, 2] * v[i, 2]
        out[i, 0] = scaling[i, 0, 0] * a + scaling[i, 0, 1] * b
        out[i, 1] = scaling[i, 1, 0] * a + scaling[i, 1, 1] * b
    return out


@kernel
def _lift(frames: Array, x: Array) -> Array:
    out = np.empty((len(x), 3))
    for i in range(len(x)):
        for k in range(3):
            out[i, k] = x[i, 0] * frames[i, 0, k] + x[i, 1] * frames[i, 1, k]
    return out
