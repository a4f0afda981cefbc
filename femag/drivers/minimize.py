"""The nearest minimum of the energy."""

from dataclasses import replace

import numpy as np

from femag.adaptation.resolution import warn_if_unresolved
from femag.analysis.weak_torques import WeakTorques
from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.foreign_names import explains_keywords
from femag.core.log import logger
from femag.core.types import Options
from femag.model.system import System
from femag.optimize.minimiser import Minimiser, Minimum


@explains_keywords
def minimize(
    system: System,
    method: str | None = None,
    tol: float | None = None,
    *,
    keep_symmetry: bool = False,
    max_iterations: int | None = None,
    petsc_options: Options | None = None,
) -> Minimum:
    """Move m to the minimum of the energy to which gradient flow leads, at the present time.

    - `system`: the system. A torque without an energy must be too weak to matter.
    - `method`: "lbfgs", the default, or "bb" for Barzilai-Borwein steepest descent.
    - `tol` (A/m): it stops when the largest |m × H| is below this and the state is no saddle. The
      default is 1e-5 Ms with `Demag` and 1e-6 Ms without, and down to a hundredth of that where m
      still moves.
    - `keep_symmetry`: `True` lets m rest on a saddle that its symmetry protects, as the flower
      state of standard problem 3 does.
    - `max_iterations`: after so many it stops with a warning.
    - `petsc_options`: a dict for the preconditioner's solver.
    """
    limit = None if max_iterations is None else checks.count("max_iterations", max_iterations, 0)
    field, magnet = system.bound_terms(), system.magnet
    if not isinstance(keep_symmetry, bool | np.bool_):
        raise InputError(f"keep_symmetry must be True or False, not {checks.show(keep_symmetry)}")
    start = magnet.state
    torques = WeakTorques(field)
    minimiser = Minimiser(torques.others, method, tol, petsc_options, bool(keep_symmetry))
    try:
        result = minimiser(start.m, limit)
    finally:
        magnet.move_to(magnet.state_with(minimiser.m))
    try:
        torques.require_weak(minimiser.landscape, minimiser.m)
    except InputError:
        magnet.move_to(start)
        raise
    if minimiser.escapes:
        logger.info("minimize has left a saddle; with keep_symmetry=True it would rest there")
    if result.converged:
        magnet.move_to(replace(magnet.state_with(minimiser.m), minimum_of=field.contributions))
        warn_if_unresolved(system, field, "minimize")
    else:
        warn(f"minimize has not converged: {result.reason}")
    return result
