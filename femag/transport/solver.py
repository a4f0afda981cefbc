"""Solves with a matrix that follows m, preconditioned by a factor or a multigrid that is kept."""

import weakref
from collections import deque

import numpy as np
from petsc4py import PETSc

from femag.core.errors import ConvergenceError
from femag.core.parallel import Comm, total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.linalg import vectors
from femag.linalg.krylov import Krylov
from femag.transport.preconditioners import Factor, Multigrid

#: Up to this many nodes the preconditioner is a factor.
MAX_DIRECT_NODES = 15_000
#: Rounding keeps one solve from lowering its residual by more than this.
_FINEST = 1e-12


def _rotate_spins(x: Array, start: Array, end: Array) -> Array:
    """Rotate the spin unknowns of each node as m has turned from `start` to `end`."""
    s, axis = np.ascontiguousarray(x[:, :3]), vectors.cross(start, end)
    once = vectors.cross(axis, s)
    x = x.copy()
    x[:, :3] += (
        once + vectors.cross(axis, once) / np.maximum(1 + vectors.dots(start, end), 1e-3)[:, None]
    )
    return x


class KeptSolver:
    """GMRES on an operator that the caller changes between solves, as it does a matrix near it.

    With a strong exchange coupling, s is tied to m, and an old factor would hold it to the old m.
    So the spins are turned back to that m before the factor is applied, and forward after it.
    """

    def __init__(
        self, comm: Comm, operator: PETSc.Mat, matrix: PETSc.Mat, loads: int, options: Options
    ) -> None:
        """Prepare for as many right sides with each operator as `loads` says.

        With none, the right sides are random, and no solution tells anything of the next.
        """
        width = matrix.getBlockSize()
        self._comm, self._operator, self._matrix, self._width = comm, operator, matrix, width
        self.direct = matrix.getSize()[0] <= width * MAX_DIRECT_NODES
        outer = {
            "ksp_type": "fgmres",
            "ksp_max_it": 300,
            "ksp_gmres_restart": 60,
        }
        own = {key: value for key, value in options.items() if key.startswith("ksp_")}
        rest = {key: value for key, value in options.items() if key not in own}
        self._inner = (Factor if self.direct else Multigrid)(comm, matrix, rest)
        self._outer = Krylov("spin diffusion", operator, outer, own)
        self._outer.ksp.pc.setType("python")
        self._outer.ksp.pc.setPythonContext(_Shell(self))
        self._rtol = float(own.get("ksp_rtol", 0))
        self._limit = int(own.get("ksp_max_it", 300))
        self._past: deque[tuple[Array, Array]] = deque(maxlen=4 * min(loads, 3))
        self._at: Array | None = None
        #: The iterations of the last solve.
        self.iterations = 0

    @timed("spin diffusion: preconditioner")
    def _renew(self, b: Array) -> None:
        self._inner.renew(self._m)
        self._at, self._age, self._spent = self._m, 0, 0
        self._inner.solve(b)

    def precondition(self, r: Array) -> Array:
        """Apply the kept preconditioner to a flat residual."""
        assert self._at is not None
        r = r.reshape(-1, self._width)
        return _rotate_spins(
            self._inner.solve(_rotate_spins(r, self._m, self._at)), self._at, self._m
        )

    def _guess(self, b: Array) -> tuple[Array, Array]:
        """Return the mix of the last solutions that leaves the least residual, and that one."""
        guess, basis = np.zeros(b.shape), list[tuple[Array, Array]]()
        if not self._past:
            return guess, b
        x, y = self._matrix.createVecs()
        for m, solution in reversed(self._past):
            v = _rotate_spins(solution, m, self._m)
            x.array_w[:] = v.ravel()
            self._operator.mult(x, y)
            image, size = np.array(y.array_r), y.norm()
            for earlier, its_image in basis:
                overlap = total(self._comm, image @ its_image)
                v, image = v - overlap * earlier, image - overlap * its_image
            if (rest := np.sqrt(total(self._comm, image @ image))) > 1e-12 * size:
                basis.append((v / rest, image / rest))
                guess += total(self._comm, b.ravel() @ basis[-1][1]) * basis[-1][0]
        x.array_w[:] = guess.ravel()
        self._operator.mult(x, y)
        residual = b - y.array_r.reshape(b.shape)
        x.destroy()
        y.destroy()
        return guess, residual

    @timed("spin diffusion: solve")
    def solve(self, b: Array, m: Array, rtol: float) -> Array:
        """Return the solution for a (nodes, width) load. m is zero where s is not tied to it."""
        self._m = m
        if (size := self._norm(b)) == 0:
            return np.zeros(b.shape)
        # Renewing costs about this many iterations; it pays once the last solve is above average.
        cost = 30 if self.direct else 15
        if self._at is None or self.iterations * self._age > self._spent + cost:
            self._renew(b)
        # Solving for a correction keeps the rounding of a large load out of the iteration.
        guess, residual = self._guess(b)
        wanted = max((self._rtol or rtol) * size / (self._norm(residual) or size), _FINEST)
        patience = min(cost if self.direct else 100, self._limit) if self._age else self._limit
        self._outer.ksp.setTolerances(rtol=min(wanted, 0.9), max_it=patience)
        x = self._outer.attempt(residual) if wanted < 1 else np.zeros(b.shape)
        if x is None and self._age:
            self._at = None
            return self.solve(b, m, rtol)
        if x is None:
            raise ConvergenceError(f"{self._outer.failure}; check the conductors' parameters")
        self.iterations = self._outer.iterations if wanted < 1 else 0
        self._age, self._spent = self._age + 1, self._spent + self.iterations
        self._past.append((m, guess + x))
        return guess + x

    def _norm(self, b: Array) -> float:
        return float(np.sqrt(total(self._comm, np.vdot(b, b))))


class _Shell:
    """What PETSc calls as a preconditioner. It must not keep the solver alive."""

    def __init__(self, solver: KeptSolver) -> None:
        self._solver = weakref.proxy(solver)

    def apply(self, _pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        z.array_w[:] = self._solver.precondition(np.array(r.array_r)).ravel()
