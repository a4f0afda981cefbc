"""The plain way through time: every force is evaluated whenever the scheme asks."""

import math
import weakref
from collections.abc import Callable
from functools import partial

from femag.core.types import Array
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point
from femag.integrators.step_control import StepController
from femag.model.slow_forces import SlowValues

#: Tells whether any output falls after the first time, and up to the second.
type Wanted = Callable[[float, float], bool]


class SingleRate:
    """A way to treat the slow forces. `rtol` is the relative residual for their own solvers."""

    #: No step is longer than this.
    longest = math.inf

    def __init__(self, equations: Coupled, rtol: float) -> None:
        self.equations = equations
        self._rtol = rtol
        self._forces = equations.first.forces
        # This owns the forces, so they refer back to it weakly.
        self._forces.background = partial(type(self).background, weakref.proxy(self))
        self._forces.is_known_ahead = partial(type(self).is_known_ahead, weakref.proxy(self))

    def background(self, x: Array, t: float) -> Array:
        """Return the slow forces with their constant, as the equation is to feel them."""
        forces = self._forces
        if not forces.labels:
            return forces.constant
        return forces.constant + self.equations.sample(forces, x, t, self._rtol).remainder

    def is_known_ahead(self) -> bool:
        """Tell whether that holds for any x within the next step."""
        return not self._forces.labels

    def start(self, control: StepController, y: Array, t: float, at_rest: bool) -> Point:
        """Return the first point, and forget the past."""
        return control.start(y, t, at_rest)

    def advance(
        self, control: StepController, start: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        """Take one step. Also returns its dense output, where that is `wanted`."""
        point, step = control.advance(start, limit)
        dense = [step.dense_output()] if wanted(start.t, point.t) else []
        self.equations.accept(point.y, point.t)
        return point, dense

    def slow_values(self, t: float) -> SlowValues | None:
        """Return the slow terms' values at a time in the last step, if they are interpolated."""
        return None
