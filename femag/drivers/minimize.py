"""The nearest minimum of the energy."""

from femag.adaptation.resolution import warn_if_unresolved
from femag.core import checks
from femag.core.errors import warn
from femag.core.foreign_names import explains_keywords
from femag.core.types import Options
from femag.model.magnet import State
from femag.model.system import System
from femag.optimize.minimiser import Minimiser, Minimum


@explains_keywords
def minimize(
    system: System,
    method: str | None = None,
    tol: float | None = None,
    *,
    max_iterations: int | None = None,
    petsc_options: Options | None = None,
) -> Minimum:
    """Move m to the minimum of the energy to which gradient flow leads, at the present time.

    - `system`: the system, whose terms must all have an energy.
    - `method`: "lbfgs", the default, or "bb" for Barzilai-Borwein steepest descent.
    - `tol` (A/m): it stops when the largest |m × H| is below this and the state is no saddle. The
      default is 1e-5 Ms with `Demag` and 1e-6 Ms without, and down to a hundredth of that where m
      still moves.
    - `max_iterations`: after so many it stops with a warning.
    - `petsc_options`: a dict for the preconditioner's solver.
    """
    limit = None if max_iterations is None else checks.count("max_iterations", max_iterations, 0)
    field, magnet = system.bound_terms(), system.magnet
    minimiser, m = Minimiser(field, method, tol, petsc_options), magnet.m
    try:
        result = minimiser(m, limit)
    finally:
        magnet.move_to(State(minimiser.m, magnet.t))
    if result.converged:
        magnet.move_to(State(minimiser.m, magnet.t, minimum_of=field.contributions))
        warn_if_unresolved(system, field, "minimize")
    else:
        warn(f"minimize has not converged: {result.reason}")
    return result
