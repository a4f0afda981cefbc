"""Linear systems for vectors that are perpendicular to m."""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.linalg import backends
from femag.linalg.krylov import Krylov
from femag.linalg.linear_field import LinearField
from femag.linalg.tangent_matrix import ByPetsc, InPlace

#: A factorisation costs about as much as this many iterations.
_ITERATIONS_PER_FACTOR = 4


class TangentSystem:
    """A `TangentMatrix` with its Krylov solver.

    The bases turn with m as little as they can, so one incomplete factor preconditions many steps.
    """

    def __init__(
        self, task: str, linear: LinearField, symmetric: bool, options: Options, fill: int = 0
    ) -> None:
        """`fill` is the level of the entries that the incomplete factor adds to the matrix's."""
        form = backends.current().choose(InPlace, ByPetsc)
        self._form = form(linear, scaled=not symmetric)
        defaults: Options = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 200}
        defaults |= {"pc_type": "bjacobi", "sub_pc_type": "icc" if symmetric else "ilu"}
        if fill:
            defaults["sub_pc_factor_levels"] = fill
        if linear.layout.comm.size > 1 and not symmetric:  # A sliver may span two ranks.
            defaults["pc_type"] = "asm"
        self.solver = Krylov(task, self._form.matrix, defaults, options)
        self._own_tolerance = "ksp_rtol" not in options
        self._frames = np.zeros((linear.layout.size, 2, 3))
        #: The iterations with a fresh factor, and those wasted since because it has aged.
        self._fresh: int | None = None
        self._wasted = 0.0

    def align(self, m: Array) -> Array:
        """Make the bases perpendicular to a new m, and return them as (n, 2, 3)."""
        transport_frames(self._frames, m)
        return self._frames

    @timed("tangent matrix")
    def fill(self, diagonal: Array, coupling: Array) -> None:
        """Set the matrix's D, as (n, 2, 2), and its c."""
        before = self._form.matrix
        self._form.fill(self._frames, diagonal, coupling)
        if replaced := self._form.matrix is not before:
            self.solver.ksp.reset()
            self.solver.ksp.setOperators(self._form.matrix)
        if replaced or self._wasted > _ITERATIONS_PER_FACTOR:
            self._fresh = None

    @timed("tangent solve")
    def solve(self, load: Array, rtol: float, atol: float = 0.0) -> Array | None:
        """Return the tangent vectors for the tangent part of `load`; `None` if PETSc fails."""
        if self._fresh is None:  # PETSc factors anew only when it is told of a change.
            self._form.matrix.stateIncrease()
            self._form.matrix.getDiagonalBlock().stateIncrease()
        if self._own_tolerance:
            self.solver.ksp.setTolerances(rtol=rtol, atol=max(atol, 1e-300))
        x = self.solver.attempt(self._form.project(load))
        if x is None:
            retry, self._fresh = self._fresh is not None, None
            return self.solve(load, rtol, atol) if retry else None
        if self._fresh is None:
            self._fresh, self._wasted = self.solver.iterations, 0
        self._wasted += max(self.solver.iterations - self._fresh, 0.25)
        return self._form.lift(x)


@kernel
def transport_frames(frames: Array, m: Array) -> None:
    """Project each first basis vector onto the new plane, which is parallel transport."""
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
