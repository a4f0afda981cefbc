"""The small oscillations about an equilibrium.

With A the Hessian and B = (Ms V / γ) m ×, a mode v exp(iωt) obeys A v = -iω B v. SLEPc finds the
subspace in which A⁻¹B is largest. Within it the problem is small and Hermitian.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from femag.core import checks
from femag.core.errors import ConvergenceError, FemagError, InputError, warn
from femag.core.parallel import total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.drivers.landscape import Landscape
from femag.fem import vectors
from femag.fem.field import Field
from femag.fem.krylov import check_options
from femag.io.table import Table
from femag.system import System

#: Added to the Hessian, over Ms, so that a mode of zero frequency does not make it singular. It
#: serves only to find the subspace.
_SHIFT = 1e-5
#: A curvature below this, over Ms, counts as zero.
_FLAT = 1e-8
_RTOL = 1e-7
#: Up to this many nodes, the preconditioner is factored.
_MAX_DIRECT_NODES = 40_000


@dataclass(frozen=True)
class Modes:
    """Eigenmodes, from the lowest of the undamped `frequencies` up, in Hz.

    `linewidths` are the full widths at half maximum in Hz, to first order in α. `modes` are
    complex fields v with a largest length of 1; m oscillates as the real part of v exp(iωt).
    """

    frequencies: Array
    linewidths: Array
    modes: list[Field] = field(repr=False)
    _omega: Array = field(repr=False)
    _couplings: Array = field(repr=False)
    _dampings: Array = field(repr=False)

    def absorption(self, direction: Sequence[float], frequencies: Any = None) -> Table:
        """Return χ″ for a uniform drive along `direction`, as the columns `f` and `absorption`.

        It sums these modes, so it holds up to about the highest one's frequency.
        """
        if not self._dampings.any():
            raise InputError("an absorption spectrum needs damping; give the system alpha > 0")
        f = (
            np.linspace(0, 1.1 * self.frequencies[-1], 4001)[1:]
            if frequencies is None
            else checks.array("frequencies", frequencies, (-1,))
        )
        weights = np.abs(self._couplings @ checks.direction("direction", direction)) ** 2
        own, drive = self._omega, 2 * np.pi * f[:, None]
        loss = 1j * drive * self._dampings
        chi = (1 / (own - drive + loss) + 1 / (own + drive + loss)) @ weights
        return Table({"f": f, "absorption": -chi.imag}, {"f": "Hz", "absorption": "1"})


class _Linearised:
    """The operator A⁻¹B, as PETSc applies it."""

    def __init__(self, landscape: Landscape, m: Array, gamma: Array) -> None:
        self.landscape, self.m, self._gamma = landscape, m, gamma[:, None]
        self.field = landscape.field(m)
        self.hessian, self.shift = landscape.hessian(m, self.field), _SHIFT * landscape.Ms
        self.failure: FemagError | None = None

    def gyrate(self, v: Array) -> Array:
        return vectors.cross(self.m, v) / self._gamma

    def solve(self, b: Array) -> Array:
        """Run flexible conjugate gradients, which meet any negative curvature on their way."""
        landscape, dot = self.landscape, self.landscape.dot
        x, r, first = np.zeros(b.shape), b.copy(), 0.0
        last: tuple[Array, Array, float] | None = None
        for _ in range(2000):
            p = landscape.precondition(self.m, self.field, r)
            first = first or dot(r, p)
            if dot(r, p) <= _RTOL**2 * first:
                return x
            if last is not None:
                p -= dot(p, last[1]) / last[2] * last[0]
            image = self.hessian(p) + self.shift * p
            if (curvature := dot(p, image)) <= 0:
                raise InputError(
                    "m is not a minimum of the energy, but a saddle or a maximum, so some modes "
                    "grow; tilt it a little, and call fm.minimize first"
                )
            last, length = (p, image, curvature), dot(r, p) / curvature
            x += length * p
            r -= length * image
        raise ConvergenceError("the Hessian cannot be inverted; is m close to an instability?")

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        """Apply the operator. An exception must not pass through SLEPc, so it is kept."""
        y.zeroEntries()
        if self.failure is None:
            try:
                y.array_w[:] = (
                    1e10 * self.solve(self.gyrate(np.array(x.array_r).reshape(-1, 3))).ravel()
                )
            except FemagError as error:
                self.failure = error


def _subspace(problem: _Linearised, count: int) -> list[Array]:
    """Return real vectors that span the lowest modes.

    One Krylov space holds only one of several modes with the same frequency, so the search goes
    on across the space found so far until it meets none that is low enough.
    """
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise FemagError("eigenmodes needs slepc4py; install it from where petsc4py came") from None
    domain = problem.landscape.domain
    sizes = (3 * domain.size, 3 * domain.global_size)
    operator = PETSc.Mat().createPython((sizes, sizes), problem, domain.comm)
    basis: list[Any] = []
    found: list[float] = []
    for search in range(count + 1):
        solver = SLEPc.EPS().create(domain.comm)
        solver.setOperators(operator)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        wanted = max(2 * count - len(found), 2)
        solver.setDimensions(wanted, wanted + max(wanted // 2, 10))
        solver.setTolerances(1e-4, 200)
        start = operator.createVecRight()
        start.array_w[:] = vectors.tangential(
            problem.m, vectors.noise(domain.ids[: domain.size], search)
        ).ravel()
        solver.setInitialSpace(start)
        if basis:
            solver.setDeflationSpace(basis)
        solver.solve()
        if problem.failure is not None:
            raise problem.failure
        if solver.getConverged() < wanted:
            raise ConvergenceError(f"SLEPc finds only {solver.getConverged() // 2} of the modes")
        values = [abs(solver.getEigenvalue(i)) for i in range(solver.getConverged())]
        enough = len(found) >= 2 * count and max(values) < 1.001 * sorted(found)[-2 * count]
        basis, found = basis + solver.getInvariantSubspace(), found + values
        solver.destroy()
        if enough:
            break
    return [vectors.tangential(problem.m, np.array(v.array_r).reshape(-1, 3)) for v in basis]


def _whole_space(problem: _Linearised) -> list[Array]:
    """Return a basis of all tangent vectors, for a mesh so small that it has hardly more modes."""
    domain, m = problem.landscape.domain, problem.m
    first = vectors.normalise(vectors.cross(m, np.eye(3)[np.abs(m).argmin(axis=1)]))
    own = domain.numbers[: domain.size, None]
    return [
        e * (own == node)
        for node in range(domain.global_size)
        for e in (first, vectors.cross(m, first))
    ]


@timed("eigenmodes")
def eigenmodes(system: System, count: int = 10, *, petsc_options: Options | None = None) -> Modes:
    """Return the `count` lowest modes of the linearised equation about the present m.

    m must be a minimum of the energy, as after `minimize`. `petsc_options` go to the
    preconditioner.
    """
    domain, m, comm = system._domain, system._m, system.mesh.comm
    if checks.count("count", count) > domain.global_size:
        raise InputError(f"count = {count} is more than the mesh's {domain.global_size} modes")
    options = check_options(petsc_options)
    if (
        not options
        and domain.global_size <= _MAX_DIRECT_NODES
        and PETSc.Sys.hasExternalPackage("mumps")
    ):
        options = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        if comm.size == 1:
            options |= {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
    landscape, (alpha, gamma) = Landscape(system, options), system._rates(system.t, undamped=True)
    problem = _Linearised(landscape, m, gamma)
    force = vectors.tangential(m, problem.field)
    if (angle := landscape.longest(landscape.precondition(m, problem.field, force))) > 0.01:
        message = (
            f"m is not a minimum of the energy, nor an equilibrium: its torque reaches "
            f"{landscape.longest(force):.3g} A/m; call fm.minimize first"
        )
        if angle > 0.1:
            raise InputError(message)
        warn(message)

    small = domain.global_size <= max(60, 4 * count)
    basis = np.array(_whole_space(problem) if small else _subspace(problem, count))
    rows = (basis * landscape.shares[:, None]).reshape(len(basis), -1)

    def project(operator: Callable[[Array], Array]) -> Array:
        return total(comm, np.array([rows @ operator(v).ravel() for v in basis]).T)

    A, mass, G = project(problem.hessian), project(np.copy), -1j * project(problem.gyrate)
    curvatures, axes = scipy.linalg.eigh((A + A.T) / 2, mass)
    if curvatures[0] <= -problem.shift:
        raise InputError(
            "m is not a minimum of the energy, so some modes grow; call fm.minimize first"
        )
    # A torque that is left over bends a flat direction by up to its own size.
    flat = curvatures < np.sqrt(landscape.dot(force, force)) + _FLAT * landscape.Ms
    axes /= np.sqrt(np.where(flat, _FLAT * landscape.Ms / 100, curvatures))
    inverse, turn = (part[..., ::-1][..., :count] for part in scipy.linalg.eigh(axes.T @ G @ axes))
    omega, mix = 1 / inverse, axes @ turn / np.sqrt(inverse)  # Now vᴴ G v = 1.
    # Half of an oscillation's energy lies along each of two axes. If one is flat, it has none.
    still = (np.abs(turn[flat]) ** 2).sum(axis=0) > 0.25

    shapes, modes = np.tensordot(mix.T, basis, 1), []
    dampings = total(comm, (np.abs(shapes) ** 2).sum(axis=2) @ (landscape.shares * alpha / gamma))
    mean_Ms = total(comm, system._moments.sum()) / total(comm, domain.volumes.sum())
    couplings = total(comm, landscape.shares @ shapes) * np.sqrt(mean_Ms)
    pattern = 1 + vectors.noise(domain.ids[: domain.size], 6) / 2
    for k, v in enumerate(shapes):
        # A phase that makes the real part large, and is alike on any number of ranks.
        square = total(comm, landscape.shares @ (v * v * pattern).sum(axis=1))
        v = v * np.exp(-0.5j * np.angle(square))
        v *= np.copysign(1 / landscape.longest(np.abs(v)), landscape.dot(v.real.copy(), pattern))
        modes.append(Field(domain, v, f"mode_{k}", "1"))
    frequencies = np.where(still, 0.0, omega / (2 * np.pi))
    return Modes(frequencies, omega * dampings / np.pi, modes, omega, couplings, dampings)
