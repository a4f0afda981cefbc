"""A minimum on a mesh that is as fine as it has to be."""

import copy
from functools import partial

from femag.adaptation.accuracy import Accuracy
from femag.adaptation.resolution import warn_if_unresolved
from femag.adaptation.statics import AdaptiveMinimiser
from femag.core.foreign_names import explains_keywords
from femag.core.log import logger
from femag.core.timing import timed
from femag.model import migration
from femag.model.system import System
from femag.optimize.minimiser import Minimiser


@explains_keywords
@timed("adapt")
def adapt(system: System, tol: float | None = None, max_nodes: int | None = None) -> System:
    """Return a new system, relaxed on a mesh that is refined where m needs it.

    It has the same terms, as the same objects, and the same regions and surfaces. The given system
    keeps its mesh and its m. No cell gets larger than in the mesh that was first made.

    - `system`: the system, on a `Mesh`. Its terms must all have an energy, or be switched off.
    - `tol` (1): the bound on `estimate_error(system).relative`; by default 0.005.
    - `max_nodes`: the most nodes of a new mesh; by default 100 000, or four times the first mesh's.
      If they do not reach `tol`, it warns, and returns the best system so far.
    """
    accuracy = Accuracy.of(system, tol, max_nodes)
    result = copy.copy(system)
    with migration.undone_on_failure(system):
        migration.move(result, system.mesh)
        make = partial(Minimiser, method=None, tol=None, petsc_options=None)
        error = AdaptiveMinimiser(result, accuracy, make)()
    if error <= accuracy.tol:
        logger.info(
            "adapt has reached tol = %.3g: the estimated error is %.3g on %d nodes",
            *(accuracy.tol, error, result.mesh.num_nodes),
        )
        warn_if_unresolved(result, result.bound_terms(), "adapt")
    return result
