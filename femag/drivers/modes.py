"""The small oscillations about an equilibrium, by Rayleigh and Ritz's method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from femag.analysis.eigenspace import Linearised
from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.discretisation.field import Field
from femag.io.table import Table
from femag.linalg import vectors
from femag.linalg.krylov import check_options, has_package
from femag.model.system import System
from femag.optimize.landscape import Landscape, without_torques

#: A curvature below this, over Ms, counts as zero.
_FLAT = 1e-8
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

    def absorption(self, direction: Sequence[float], frequencies: ArrayLike | None = None) -> Table:
        """Return χ″ for a uniform drive, as the columns `f` and `absorption`.

        It sums these modes, so it holds up to about the highest one's frequency.

        - `direction`: that of the driving field.
        - `frequencies` (Hz): where to evaluate it; by default from zero to past the highest mode.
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


@timed("eigenmodes")
def eigenmodes(system: System, count: int = 10, *, petsc_options: Options | None = None) -> Modes:
    """Return the `count` lowest modes of the linearised equation about the present m.

    - `system`: the system, whose m must be a minimum of the energy, as after `minimize`.
    - `count`: the number of modes.
    - `petsc_options`: a dict for the preconditioner's solver.
    """
    magnet = system.magnet
    domain, m, comm = magnet.domain, magnet.m, magnet.comm
    free = int(total(comm, magnet.where_free(np.ones(domain.size)).sum()))
    if checks.count("count", count) > free:
        raise InputError(f"count = {count} is more than the mesh's {free} modes")
    options = check_options(petsc_options)
    if not options and domain.global_size <= _MAX_DIRECT_NODES and has_package("mumps"):
        options = {"ksp_type": "preonly", "pc_type": "cholesky"}
        options["pc_factor_mat_solver_type"] = "petsc" if comm.size == 1 else "mumps"
        options |= {"pc_factor_mat_ordering_type": "nd"} if comm.size == 1 else {}
    landscape = Landscape(without_torques(system.bound_terms()), options)
    alpha, gamma = magnet.rates(magnet.t, undamped=True)
    problem = Linearised(landscape, m, gamma)
    force = vectors.tangential(m, problem.field)
    if (angle := landscape.longest(landscape.precondition(m, problem.field, force))) > 0.01:
        message = (
            f"m is not a minimum of the energy, nor an equilibrium: its torque reaches "
            f"{landscape.longest(force):.3g} A/m; call fm.minimize first"
        )
        if angle > 0.1:
            raise InputError(message)
        warn(message)

    small = free <= max(60, 4 * count)
    basis = np.array(problem.whole_space() if small else problem.lowest(count))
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
    mean_Ms = np.divide(*magnet.totals())
    couplings = total(comm, landscape.shares @ shapes) * np.sqrt(mean_Ms)
    pattern = 1 + domain.random_vectors(6) / 2
    for k, v in enumerate(shapes):
        # A phase that makes the real part large, and is alike on any number of ranks.
        square = total(comm, landscape.shares @ (v * v * pattern).sum(axis=1))
        v = v * np.exp(-0.5j * np.angle(square))
        v *= np.copysign(1 / landscape.longest(np.abs(v)), landscape.dot(v.real.copy(), pattern))
        modes.append(Field(domain, v, f"mode_{k}", "1"))
    frequencies = np.where(still, 0.0, omega / (2 * np.pi))
    return Modes(frequencies, omega * dampings / np.pi, modes, omega, couplings, dampings)
