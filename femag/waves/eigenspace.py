"""The space of the lowest modes of the linearised LLG equation.

With A the Hessian and B = (Ms V / γ) m ×, a mode v exp(iωt) obeys A v = -iω B v. SLEPc's
Krylov-Schur method finds the subspace in which A⁻¹B is largest.
"""

import numpy as np
from petsc4py import PETSc

from femag.core.errors import ConvergenceError, FemagError, InputError
from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.linalg import vectors
from femag.linalg.krylov import Krylov
from femag.linalg.products import Operator
from femag.optimize.landscape import Landscape

#: Flexible conjugate gradients, since the preconditioner may itself be an iteration.
_INVERSION = {
    "ksp_type": "fcg",
    "ksp_fcg_mmax": 1,
    "ksp_fcg_truncation_type": "standard",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-7,
    "ksp_atol": 1e-300,
    "ksp_max_it": 2000,
}

#: The terms of a drive's response that join the modes, and the residual to which they are solved.
_TAIL_TERMS, _TAIL_RTOL = 6, 1e-2


class Unstable(Exception):
    """The Hessian has a negative curvature."""


class _Shell:
    """A map of nodal vectors, as PETSc calls a matrix or a preconditioner.

    An exception must not pass through PETSc. So it is kept, and the result is zero from then on.
    """

    def __init__(self, operator: Operator, failures: list[FemagError]) -> None:
        self._operator, self._failures = operator, failures

    def mult(self, _owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            if not self._failures:
                y.array_w[:] = self._operator(np.array(x.array_r).reshape(-1, 3)).ravel()
                return
        except FemagError as error:
            self._failures.append(error)
        y.zeroEntries()

    apply = mult


class Linearised:
    """A and B about an equilibrium m, per unit of each node's moment.

    The `shift` is added to the Hessian, so that a mode of zero frequency does not make it singular.
    It serves only to find the subspace.
    """

    def __init__(self, landscape: Landscape, m: Array, gamma: Array, shift: float) -> None:
        self.landscape, self.m, self._gamma = landscape, m, gamma[:, None]
        self.field = landscape.field(m)
        self.hessian, self.shift = landscape.hessian(m, self.field), shift

    def gyrate(self, v: Array) -> Array:
        """Return B v."""
        return self.landscape.where_free(vectors.cross(self.m, v) / self._gamma)

    def _shifted(self, v: Array) -> Array:
        """Return the shifted A v, which is symmetric. Any negative curvature shows on the way."""
        image = self.hessian(v) + self.shift * v
        if self.landscape.dot(v, image) <= 0 < self.landscape.dot(v, v):
            raise InputError(
                "m is not a minimum of the energy, but a saddle or a maximum, so some modes "
                "grow; call fm.minimize first"
            )
        return image * self.landscape.shares[:, None]

    def lowest(self, count: int, driven: bool) -> list[Array]:
        """Return real vectors that span the lowest modes, and if `driven` the others' tails."""
        landscape, domain, failures = self.landscape, self.landscape.domain, list[FemagError]()
        sizes, shares = ((3 * domain.size, 3 * domain.global_size),) * 2, landscape.shares[:, None]
        hessian = PETSc.Mat().createPython(sizes, _Shell(self._shifted, failures), domain.comm)
        inverse = Krylov("the Hessian", hessian, _INVERSION, {})
        rough = _Shell(lambda r: landscape.precondition(self.m, self.field, r / shares), failures)
        inverse.ksp.pc.setType("python")
        inverse.ksp.pc.setPythonContext(rough)

        def apply(v: Array) -> Array:
            if (x := inverse.attempt(self.gyrate(v) * shares)) is None:
                raise ConvergenceError(
                    "the Hessian cannot be inverted; is m close to an instability?"
                )
            return 1e10 * x

        operator = PETSc.Mat().createPython(sizes, _Shell(apply, failures), domain.comm)
        try:
            basis = self._search(operator, count, failures)
            inverse.ksp.setTolerances(rtol=_TAIL_RTOL)
            return self._with_tails(basis, apply) if driven else basis
        finally:
            for item in (operator, inverse.ksp, hessian):
                item.destroy()

    def _with_tails(self, basis: list[Array], respond: Operator) -> list[Array]:
        """Add the first terms of a uniform drive's response, in powers of its frequency.

        They stand for all higher modes, whose lines reach down to those of the lowest.
        """
        dot, found = self.landscape.dot, list[Array]()

        def add(v: Array) -> bool:
            before = dot(v, v)
            for other in [*found, *found]:  # Twice is enough for Gram and Schmidt's method.
                v = v - dot(other, v) * other
            if is_new := dot(v, v) > 1e-12 * before:
                found.append(v / np.sqrt(dot(v, v)))
            return is_new

        for v in basis:
            add(v)
        for axis in np.eye(3):
            v = self._allowed(self._gamma * np.cross(self.m, axis))
            for _ in range(_TAIL_TERMS):
                if not (dot(v, v) > 0 and add(self._allowed(respond(v)))):
                    break
                v = found[-1]
        return found

    def _search(self, operator: PETSc.Mat, count: int, failures: list[FemagError]) -> list[Array]:
        """Find the operator's dominant subspace.

        One Krylov space holds only one of several modes with the same frequency, so the search
        goes on, deflated by the space found so far, until it meets none that is low enough.
        """
        try:
            from slepc4py import SLEPc
        except ImportError:
            raise FemagError(
                "eigenmodes needs slepc4py; install it from where petsc4py came"
            ) from None
        domain, basis, found = self.landscape.domain, list[PETSc.Vec](), list[float]()
        for search in range(count + 1):
            solver = SLEPc.EPS().create(domain.comm)
            solver.setOperators(operator)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            wanted = max(2 * count - len(found), 2)
            solver.setDimensions(wanted, wanted + max(wanted // 2, 10))
            solver.setTolerances(1e-4, 200)
            start = operator.createVecRight()
            start.array_w[:] = self._allowed(domain.random_vectors(search)).ravel()
            solver.setInitialSpace(start)
            if basis:
                solver.setDeflationSpace(basis)
            solver.solve()
            if failures:
                raise failures[0]
            if solver.getConverged() < wanted:
                raise ConvergenceError(
                    f"SLEPc finds only {solver.getConverged() // 2} of the modes"
                )
            values = [abs(solver.getEigenvalue(i)) for i in range(solver.getConverged())]
            enough = len(found) >= 2 * count and max(values) < 1.001 * sorted(found)[-2 * count]
            basis, found = basis + solver.getInvariantSubspace(), found + values
            solver.destroy()
            if enough:
                break
        return [self._allowed(np.array(v.array_r).reshape(-1, 3)) for v in basis]

    def _allowed(self, v: Array) -> Array:
        return self.landscape.where_free(vectors.tangential(self.m, v))

    def whole_space(self) -> list[Array]:
        """Return a basis of all tangent vectors, for a magnet that has hardly more modes."""
        domain, m = self.landscape.domain, self.m
        first = vectors.normalise(vectors.cross(m, np.eye(3)[np.abs(m).argmin(axis=1)]))
        axes, own = (first, vectors.cross(m, first)), domain.own_numbers[:, None]
        free = concatenate(domain.comm, own[self.landscape.where_free(np.ones(len(m), bool)), 0])
        return [axis * (own == node) for node in free for axis in axes]
