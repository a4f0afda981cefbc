"""PETSc's Krylov solvers, on NumPy arrays and with options of their own."""

from collections.abc import Mapping
from itertools import count

import numpy as np
from petsc4py import PETSc

from femag.core.checks import show
from femag.core.errors import ConvergenceError, InputError, warn
from femag.core.parallel import Comm
from femag.core.types import Array, Options

_serial = count()


def check_options(options: object) -> Options:
    """Return a user's `petsc_options` as a dict without leading dashes."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise InputError(
            f"petsc_options must be a dict such as {{'pc_type': 'gamg'}}, not {show(options)}"
        )
    return {key.lstrip("-"): value for key, value in options.items()}


def has_package(name: str) -> bool:
    """Tell whether PETSc was built with an external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def direct_options(comm: Comm, kind: str) -> Options:
    """Return the options for an "lu" or a "cholesky" factor, by the best package that there is."""
    own = {"pc_type": kind, "pc_factor_mat_solver_type": "petsc"}
    own |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": "1e-100"}
    if comm.size > 1 or kind == "lu":
        for package, factor in (("mumps", kind), ("superlu_dist", "lu")):
            if has_package(package):
                return {
                    "ksp_type": "preonly",
                    "pc_type": factor,
                    "pc_factor_mat_solver_type": package,
                }
    if comm.size > 1:  # PETSc's own factors are serial, so each rank factors a copy of the matrix.
        own = {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in own.items()}
    return {"ksp_type": "preonly"} | own


class Krylov:
    """A KSP for one matrix. The user's options override the defaults."""

    def __init__(self, task: str, matrix: PETSc.Mat, defaults: Options, user: Options) -> None:
        self.task, self._user = task, user
        self._prefix = f"femag{next(_serial)}_"
        self._options: Options | None = {**defaults, **user}
        PETSc.garbage_cleanup(matrix.comm)  # On several ranks, only this frees dropped solvers.
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(matrix)
        self._x, self._b = matrix.createVecs()

    def _first_solve(self, options: Options) -> None:
        """Inner solvers read their options late, so these stay set until one solve is done."""
        database = PETSc.Options(self._prefix)
        for key, value in options.items():
            database[key] = value
        try:
            self.ksp.setFromOptions()
            self.ksp.solve(self._b, self._x)
            unused = [key for key in self._user if not PETSc.Options().used(self._prefix + key)]
        except PETSc.Error as error:
            if not self._user:
                raise
            cause = "; ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[-2:])
            raise InputError(
                f"PETSc refuses petsc_options={self._user} for {self.task}: {cause}"
            ) from None
        finally:
            for key in options:
                del database[key]
        self._options = None
        if unused:
            warn(f"PETSc did not use the options {unused} for {self.task}; check their spelling")

    def attempt(self, b: Array, guess: Array | None = None) -> Array | None:
        """Return the solution, or `None` if the solver fails."""
        self._b.array_w[:] = b.ravel()
        if guess is not None:
            self._x.array_w[:] = guess.ravel()
        if self._options is None:
            self.ksp.solve(self._b, self._x)
        else:
            self._first_solve(self._options)
        if self.ksp.getConvergedReason() < 0:
            return None
        return np.array(self._x.array_r).reshape(b.shape)

    def solve(self, b: Array, guess: Array | None = None) -> Array:
        """Return the solution, or raise `ConvergenceError`."""
        x = self.attempt(b, guess)
        if x is None:
            self._x.zeroEntries()
            raise ConvergenceError(f"{self.failure}; try other petsc_options, or a better mesh")
        return x

    @property
    def iterations(self) -> int:
        """The number of iterations of the last solve."""
        return int(self.ksp.getIterationNumber())

    @property
    def failure(self) -> str:
        """Why the last solve failed."""
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        reason = names.get(self.ksp.getConvergedReason(), "an unknown reason")
        return (
            f"the solver for {self.task} stopped with {reason} after {self.iterations} iterations"
        )
