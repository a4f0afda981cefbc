"""Poisson problems: by a kept factor while that is small, and by multigrid beyond."""

import numpy as np
import scipy.sparse as sp
import ufl

from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.fem import assemble
from femag.fem.p1 import P1Domain
from femag.linalg import backends, sparse
from femag.linalg.cholesky import Cholesky
from femag.linalg.halo import localise
from femag.linalg.krylov import Krylov, direct_options

_RTOL = 1e-9
_MULTIGRID: Options = {
    "ksp_type": "cg",
    "ksp_max_it": 500,
    "ksp_guess_type": "fischer",  # The warm start: the best mix of the last solutions.
    "ksp_guess_fischer_model": "1,10",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
}


def stiffness(domain: P1Domain) -> sp.csr_array:
    """Return the row matrix of ∫ ∇u·∇v."""
    u, v = ufl.TrialFunction(domain.space()), ufl.TestFunction(domain.space())
    return sparse.prune(assemble.rows(domain, ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()))


class Poisson:
    """Solves with a symmetric row matrix, for a solution that is zero at the `fixed` nodes."""

    @timed("set-up: Poisson solvers")
    def __init__(
        self, domain: P1Domain, matrix: sp.csr_array, fixed: Array, options: Options
    ) -> None:
        self._free = ~fixed
        self._scale = 1 / domain.mesh.summary.scale
        halo, (columns,) = localise(domain, matrix.indices)
        matrix = matrix * self._scale
        matrix.data[halo.extend(fixed)[columns] | fixed[sparse.row_numbers(matrix)]] = 0
        matrix.eliminate_zeros()
        self._solver: Cholesky | Krylov
        self._given = options.get("ksp_rtol")
        #: Whether a factor is kept.
        self.direct = False
        if not options and (factor := Cholesky(domain.comm, matrix, domain.offset)).affordable:
            self.direct = True
            if backends.current().has_factors:
                factor.factor()
                self._solver = factor
                return
        nodes = np.flatnonzero(fixed)
        matrix += sp.csr_array((np.ones(len(nodes)), (nodes, nodes + domain.offset)), matrix.shape)
        defaults = direct_options(domain.comm, "cholesky") if self.direct else dict(_MULTIGRID)
        if options.get("ksp_type") == "preonly":
            del defaults["ksp_guess_type"]
        petsc = sparse.to_petsc(domain.comm, matrix)
        self._solver = Krylov("the potential", petsc, defaults, options)
        self.aim(_RTOL)

    def aim(self, rtol: float) -> float:
        """Ask for at most this relative residual. Returns the one that solves will leave."""
        if self.direct or isinstance(self._solver, Cholesky):
            return 0.0
        rtol = min(rtol, _RTOL) if self._given is None else float(self._given)
        self._solver.ksp.setTolerances(rtol=rtol)
        return rtol

    @timed("Poisson solve")
    def __call__(self, load: Array) -> Array:
        """Return the solution for a nodal load."""
        return self._solver.solve(np.where(self._free, load * self._scale, 0.0))
