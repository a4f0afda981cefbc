"""Descent to the minimum to which gradient flow leads, past any saddle on which it would rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from femag.core import checks
from femag.core.errors import ConvergenceError
from femag.core.parallel import require_alike
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.linalg import vectors
from femag.linalg.krylov import check_options
from femag.model.effective_field import EffectiveField
from femag.optimize import saddle
from femag.optimize.descent import LBFGS, BarzilaiBorwein
from femag.optimize.gradient_flow import FlowGuided
from femag.optimize.landscape import Landscape

_METHODS = {"lbfgs": LBFGS, "bb": BarzilaiBorwein, "barzilai-borwein": BarzilaiBorwein}
_MAX_ITERATIONS = 100_000
#: Descent gives up after this many steps in the noise of rounding.
_PATIENCE = 50
_MAX_ESCAPES = 20
#: By default, descent goes further if the last decade of the torque has turned a body this far.
_STRIDE = 3e-3


@dataclass(frozen=True)
class Minimum:
    """What `minimize` found: whether it has `converged`, and the `reason` why it stopped.

    It has taken `iterations` steps and `evaluations` of the field, demag included. `energy` is
    in J, and `max_torque` in A/m.
    """

    converged: bool
    reason: str
    iterations: int
    evaluations: int
    energy: float
    max_torque: float


class Minimiser:
    """The settings of a minimisation, checked once for many calls."""

    def __init__(
        self,
        field: EffectiveField,
        method: str | None,
        tol: float | None,
        petsc_options: Options | None,
    ) -> None:
        fast = _METHODS[checks.choice("method", "lbfgs" if method is None else method, _METHODS)]
        require_alike(field.magnet.comm, tol=tol and checks.positive("tol", tol))
        self._descent = partial(FlowGuided, fast=fast)
        self.landscape = Landscape.of(field, check_options(petsc_options))
        precisions = [part.precision for part in self.landscape.parts]
        self._default = self.landscape.Ms * max(precisions, default=1.0)
        self._patient = tol is None
        self.tol = self._default if tol is None else checks.positive("tol", tol)

    @timed("minimisation")
    def __call__(
        self, m: Array, limit: int | None = None, leave: Callable[[Array], bool] | None = None
    ) -> Minimum:
        """Go down from m. The state reached is `self.m`, also if an error is raised.

        It stops early at the first state for which `leave` is true.
        """
        landscape, tol, fine = self.landscape, self.tol, min(self.tol, self._default)
        self.m, descent = m, self._descent(landscape, m)
        iterations = escapes = idle = 0
        aim, mark = tol, None
        while True:
            if mark is None and descent.torque <= 10 * aim:
                mark = descent.m
            if descent.torque <= aim:
                # Just past an instability the torque is tiny, but m still has far to go.
                # There, the way that is left goes with the root of the torque.
                stride = _STRIDE * np.sqrt(aim / tol)
                soft = mark is not None and landscape.distance(descent.m - mark) > stride
                if self._patient and soft and aim > tol / 50:
                    aim, mark = aim / 10, descent.m
                    continue
                down = saddle.way_down(landscape, descent.m, descent.field, 5 * fine)
                if down is None or escapes == _MAX_ESCAPES:
                    break
                down *= np.copysign(
                    0.05 / landscape.longest(down), landscape.dot(down, descent.force)
                )
                descent = self._descent(landscape, vectors.normalise(descent.m + down))
                tol, aim, mark, escapes = fine, fine, None, escapes + 1
                continue
            if iterations == limit or (leave is not None and leave(descent.m)):
                break
            idle += descent.torque < 1e-12 * landscape.Ms
            going = iterations < _MAX_ITERATIONS and idle <= _PATIENCE and descent.torque < np.inf
            if not (going and descent.step()):
                if descent.torque <= tol:
                    aim, mark = tol, descent.m
                    continue
                raise ConvergenceError(
                    f"the minimiser is stuck after {iterations} iterations at a torque of "
                    f"{descent.torque:.3g} A/m, above tol = {tol:.3g} A/m; raise tol"
                )
            self.m, iterations = descent.m, iterations + 1
        self.m, converged = descent.m, descent.torque <= self.tol
        reason = f"the largest torque is below tol = {self.tol:.3g} A/m"
        if not converged:
            reason = f"max_iterations = {limit} is reached, at a torque of {descent.torque:.3g} A/m"
        energy = landscape.energy(self.m)
        return Minimum(converged, reason, iterations, landscape.evaluations, energy, descent.torque)
