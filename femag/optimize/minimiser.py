"""Descent to the minimum to which gradient flow leads, past any saddle on which it would rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from femag.core import checks
from femag.core.attached import Attached
from femag.core.errors import ConvergenceError
from femag.core.log import logger
from femag.core.parallel import require_alike
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.linalg.backends import devices
from femag.linalg.krylov import check_options
from femag.model.effective_field import EffectiveField
from femag.optimize.curvature import Curvatures, Mode
from femag.optimize.descent import LBFGS, BarzilaiBorwein, Descent
from femag.optimize.gradient_flow import FlowGuided
from femag.optimize.landscape import Landscape

_METHODS = {"lbfgs": LBFGS, "bb": BarzilaiBorwein, "barzilai-borwein": BarzilaiBorwein}
_MAX_ITERATIONS = 100_000
#: Descent gives up after this many steps in the noise of rounding.
_PATIENCE = 50
_MAX_ESCAPES = 200
#: The largest turn, in radians, by which a state is pushed off a saddle.
_PUSH = 0.05
#: By default, descent goes further if the last decade of the torque has turned a body this far.
_STRIDE = 3e-3
#: The torque is lowered to this share of the tolerance at most.
_FINEST = 0.02
_PLACED = Attached[tuple[object, Landscape]]("the landscape on a device")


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


@dataclass
class _Way:
    """The steps of one minimisation so far, and what ends it early."""

    limit: int | None
    leave: Callable[[Array], bool] | None
    steps: int = 0

    def ends_at(self, m: Array) -> bool:
        return self.steps == self.limit or (self.leave is not None and self.leave(m))


class Minimiser:
    """The settings of a minimisation, checked once for many calls."""

    def __init__(
        self,
        field: EffectiveField,
        method: str | None,
        tol: float | None,
        petsc_options: Options | None,
        keep_symmetry: bool = False,
    ) -> None:
        fast = _METHODS[checks.choice("method", "lbfgs" if method is None else method, _METHODS)]
        require_alike(field.magnet.comm, tol=tol and checks.positive("tol", tol))
        self._descent = partial(FlowGuided, fast=fast)
        self.landscape = Landscape.of(field, check_options(petsc_options))
        #: The landscape on which it descends: the same, or its copy on a device.
        self._ground = _on_device(self.landscape) or self.landscape
        self._patient = tol is None
        self._keep_symmetry = keep_symmetry
        self.tol = self.landscape.precision if tol is None else checks.positive("tol", tol)
        #: The number of saddles that the last call has left.
        self.escapes = 0
        #: What the last test for a minimum has left, which shortens the next one in a sweep.
        self._response: Array | None = None

    @property
    def m(self) -> Array:
        """The state that the last call has reached, also if it has raised an error."""
        return self._start if self._m is None else self._ground.on_host(self._m)

    @timed("minimisation")
    def __call__(
        self, m: Array, limit: int | None = None, leave: Callable[[Array], bool] | None = None
    ) -> Minimum:
        """Go down from m.

        It stops early after `limit` steps, or at the first state for which `leave` is true.
        """
        landscape = self._ground
        self._start = m
        self._m: Array | None = None
        self.escapes = 0
        landscape.evaluations = self.landscape.evaluations
        landscape.aim(_FINEST * min(self.tol, landscape.precision))
        descent = self._descent(landscape, landscape.take(m))
        way = _Way(limit, leave and (lambda state: leave(landscape.on_host(state))))
        converged = self._settle(descent, self.tol, way)
        while converged and (mode := self._way_down(descent)) is not None:
            push = self._push(descent, mode)
            saddle = descent.m
            descent = self._descent(landscape, landscape.moved(saddle, push)[0])
            # The slope that the push has reached may be below the tolerance.
            slope = _PUSH * abs(mode.curvature)
            converged = self._settle(descent, min(self.tol, landscape.precision, slope / 5), way)
            if landscape.distance(descent.m - saddle) < landscape.distance(push) / 10:
                break  # It has come back, so the state is a minimum to within that distance.
            self.escapes += 1
            if self.escapes > _MAX_ESCAPES:
                raise ConvergenceError(f"the minimiser has met over {_MAX_ESCAPES} saddles")
        self._m = descent.m
        reason = f"the largest torque is below tol = {self.tol:.3g} A/m"
        if not converged:
            reason = f"max_iterations = {limit} is reached, at a torque of {descent.torque:.3g} A/m"
        self.landscape.evaluations = landscape.evaluations
        energy = self.landscape.energy(self.m)
        return Minimum(converged, reason, way.steps, landscape.evaluations, energy, descent.torque)

    def _settle(self, descent: Descent, tol: float, way: _Way) -> bool:
        """Descend until the torque is below `tol`. Returns False if the `way` ends before."""
        landscape = self._ground
        aim, mark, idle = tol, None, 0
        while True:
            if mark is None and descent.torque <= 10 * aim:
                mark = descent.m
            if descent.torque <= aim:
                # Just past an instability the torque is tiny, but m still has far to go.
                # There, the way that is left goes with the root of the torque.
                stride = _STRIDE * np.sqrt(aim / tol)
                soft = mark is not None and landscape.distance(descent.m - mark) > stride
                if not (self._patient and soft and aim > _FINEST * self.tol):
                    return True
                aim, mark = aim / 10, descent.m
                continue
            if way.ends_at(descent.m):
                return False
            idle += descent.torque < 1e-12 * landscape.Ms
            going = way.steps < _MAX_ITERATIONS and idle <= _PATIENCE and descent.torque < np.inf
            if not (going and descent.step()):
                if descent.torque <= self.tol:
                    return True
                raise ConvergenceError(
                    f"the minimiser is stuck after {way.steps} iterations at a torque of "
                    f"{descent.torque:.3g} A/m, above tol = {self.tol:.3g} A/m; raise tol"
                )
            self._m = descent.m
            way.steps += 1

    def _way_down(self, descent: Descent) -> Mode | None:
        """Return the direction in which a state at rest is least stable, if it is no minimum."""
        if self._keep_symmetry:
            return None
        descent.forget()  # The test needs that memory.
        bound = self._ground.bound_on_curvatures(descent.m, descent.field)
        if bound is not None and self._tested(bound, descent.m) is None:
            return None
        curvatures = self._ground.curvatures(descent.m, descent.field)
        direction = self._tested(curvatures, descent.m)
        if direction is None:
            return None
        # Where many directions are about as steep, a search from noise would end on a mix of them,
        # and break the magnet into domains. So a turn of whole bodies gets its chance too.
        starts = [direction, *self._ground.tilts(descent.m)]
        return min(map(curvatures.softest, starts), key=lambda mode: mode.curvature)

    def _tested(self, curvatures: Curvatures, m: Array) -> Array | None:
        """Return a way down, if there is one. The test starts from the last one's solution."""
        if self._response is not None:
            curvatures.response = self._ground.vectors.tangential(m, self._response)
        direction = curvatures.way_down()
        self._response = curvatures.response
        return direction

    def _push(self, descent: Descent, mode: Mode) -> Array:
        """Return a small step along a mode, to the side to which a torque points, if any does."""
        landscape = self._ground
        push = _PUSH / landscape.longest(mode.direction) * mode.direction
        opposes = landscape.dot(mode.direction, descent.force) < -1e-12 * landscape.Ms
        return -push if opposes else push


def _on_device(landscape: Landscape) -> Landscape | None:
    """Return a landscape's copy on the device, if one has been chosen."""
    card = devices.current(landscape.comm)
    if card is None:
        return None
    if landscape.options:
        logger.info("minimising on the host, since petsc_options are for its solvers")
        return None
    from femag.optimize.placed_landscape import PlacedLandscape

    known = _PLACED.get(landscape)
    if known is None or known[0] is not card:
        known = card, PlacedLandscape(landscape, card)
        _PLACED.set(landscape, known)
    return known[1]
