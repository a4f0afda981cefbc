"""Linear systems for vectors that are perpendicular to m, with two unknowns per node."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from femag.core.jit import inline, kernel
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.fem import assemble
from femag.fem.krylov import Krylov
from femag.fem.linear import LinearField
from femag.fem.stencil import localise


class TangentSystem:
    """The matrix `D_i − c_i T_iᵀ L_ij T_j`, with T_i a basis of the plane perpendicular to m_i.

    PETSc shares the matrix's arrays, so a kernel refills it without any assembly. The bases turn
    with m as little as they can, so one incomplete factor preconditions many steps.
    """

    def __init__(self, task: str, linear: LinearField, symmetric: bool, options: Options) -> None:
        domain = linear.domain
        n, shape = domain.size, (domain.size, domain.global_size)
        self._symmetric = symmetric

        def numbered(matrix: Any) -> Any:
            numbers = np.arange(1.0, len(matrix.indices) + 1)
            return sp.csr_array((numbers, matrix.indices.copy(), matrix.indptr.copy()), shape)

        # One pattern for both parts: an entry's real and imaginary part number it in each.
        pattern = numbered(linear.scalar) + 1j * numbered(linear.blocks)
        pattern = pattern + 0.25 * sp.eye_array(*shape, k=domain.offset, format="csr")
        pattern.sort_indices()
        self._halo, (columns,) = localise(domain, pattern.indices)
        self._entries = (
            pattern.indptr.astype(np.int64),
            columns,
            np.append(0.0, linear.scalar.data)[pattern.data.real.astype(np.int64)],
            pattern.data.imag.astype(np.int32) - 1,
            linear.blocks.data,
        )
        row, own = assemble.row_numbers(pattern), columns < n
        parts = [_expand(n, row[own], columns[own]), _expand(n, row[~own], pattern.indices[~own])]
        self._parts = tuple((part[0].astype(np.int64), part[2]) for part in parts)
        sizes = ((2 * n, 2 * domain.global_size),) * 2
        arrays = parts[0] if domain.comm.size == 1 else tuple(parts)
        self._matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=domain.comm)
        defaults: Options = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 200}
        defaults |= {"pc_type": "bjacobi", "sub_pc_type": "icc" if symmetric else "ilu"}
        if domain.comm.size > 1 and not symmetric:  # A sliver may join the nodes of two ranks.
            defaults["pc_type"] = "asm"
        self.solver = Krylov(task, self._matrix, defaults, options)
        self._own_tolerance = "ksp_rtol" not in options
        self._frames = np.zeros((n, 2, 3))
        self._scaling = np.tile(np.eye(2), (n, 1, 1))
        #: The iterations with a fresh factor, and those wasted since because it has aged.
        self._fresh: int | None = None
        self._wasted = 0.0

    def turn_to(self, m: Array) -> Array:
        """Turn the bases to a new m, and return them as (n, 2, 3)."""
        _turn(self._frames, m)
        return self._frames

    @timed("tangent matrix")
    def fill(self, diagonal: Array, coupling: Array) -> None:
        """Set D, as (n, 2, 2), and c. An unsymmetric system's rows are scaled to unit blocks."""
        frames = self._halo.extend(self._frames)
        scaling = (self._scaling, not self._symmetric)
        _fill(
            *self._entries, frames, diagonal, coupling, *scaling, *self._parts[0], *self._parts[1]
        )
        if self._symmetric or self._wasted > _ITERATIONS_PER_FACTOR:
            self._fresh = None

    @timed("tangent solve")
    def solve(self, load: Array, rtol: float, atol: float = 0.0) -> Array | None:
        """Return the tangent vectors for the tangent part of `load`; `None` if PETSc fails."""
        if self._fresh is None:  # PETSc factors anew only when it is told of a change.
            self._matrix.stateIncrease()
            self._matrix.getDiagonalBlock().stateIncrease()
        if self._own_tolerance:
            self.solver.ksp.setTolerances(rtol=rtol, atol=max(atol, 1e-300))
        x = self.solver.attempt(_project(self._frames, self._scaling, load))
        if x is None:
            retry, self._fresh = self._fresh is not None, None
            return self.solve(load, rtol, atol) if retry else None
        if self._fresh is None:
            self._fresh, self._wasted = self.solver.iterations, 0
        self._wasted += max(self.solver.iterations - self._fresh, 0.25)
        return _lift(self._frames, x)


#: A factorisation costs about as much as this many iterations.
_ITERATIONS_PER_FACTOR = 4


def _expand(n: int, row: Array, column: Array) -> tuple[Array, Array, Array]:
    """Return PETSc's CSR arrays for a pattern of 2×2 blocks, with zero values."""
    indptr = np.searchsorted(row, np.arange(n + 1))
    shape = (2 * n, 2 * int(column.max(initial=0)) + 2)
    full = sp.bsr_array(
        (np.ones((len(row), 2, 2)), column, indptr), shape, blocksize=(2, 2)
    ).tocsr()
    return full.indptr.astype(PETSc.IntType), full.indices.astype(PETSc.IntType), np.zeros(full.nnz)


@kernel
def _turn(frames: Array, m: Array) -> None:
    for i in range(len(m)):
        x, y, z = m[i, 0], m[i, 1], m[i, 2]
        a, b, c = frames[i, 0, 0], frames[i, 0, 1], frames[i, 0, 2]
        along = a * x + b * y + c * z
        a, b, c = a - along * x, b - along * y, c - along * z
        if not a * a + b * b + c * c > 0.01:
            a, b, c = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
        factor = 1 / np.sqrt(a * a + b * b + c * c)
        a, b, c = a * factor, b * factor, c * factor
        frames[i, 0, 0], frames[i, 0, 1], frames[i, 0, 2] = a, b, c
        frames[i, 1, 0], frames[i, 1, 1], frames[i, 1, 2] = (
            y * c - z * b,
            z * a - x * c,
            x * b - y * a,
        )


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
