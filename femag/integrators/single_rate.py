"""The plain way through time: every field is evaluated whenever the scheme asks."""

import math
from collections.abc import Callable

import numpy as np

from femag.core.types import Array
from femag.equations.llg import LLG
from femag.integrators.dense_output import DenseOutput
from femag.integrators.scheme import Point
from femag.integrators.step_control import StepController
from femag.model.effective_field import EffectiveField, SlowValues

#: Tells whether any output falls after the first time, and up to the second.
type Wanted = Callable[[float, float], bool]


class SingleRate:
    """The equation of motion, with the way in which its slow part is treated.

    `rtol` is the relative residual to which the slow terms' own solvers go.
    """

    #: No step is longer than this.
    longest = math.inf

    def __init__(self, field: EffectiveField, rtol: float) -> None:
        self._field, self._rtol, constant = field, rtol, field.linear.constant
        self._constant = np.zeros((field.magnet.domain.size, 3)) if constant is None else constant
        self.llg = LLG(field, self._background)

    def _background(self, m: Array, t: float) -> Array:
        if not self._field.slow:
            return self._constant
        return self._constant + self._field.sample_slow(m, t, self._rtol, False).remainder

    def start(self, control: StepController, m: Array, t: float, at_rest: bool) -> Point:
        """Return the first point, and forget the past."""
        return control.start(m, t, at_rest)

    def advance(
        self, control: StepController, start: Point, limit: float, wanted: Wanted
    ) -> tuple[Point, list[DenseOutput]]:
        """Take one step. Also returns its dense output, where that is `wanted`."""
        point, step = control.advance(start, limit)
        dense = [step.dense_output()] if wanted(start.t, point.t) else []
        self._field.commit(point.m, point.t)
        return point, dense

    def slow_values(self, t: float) -> SlowValues | None:
        """Return the slow terms' values at a time in the last step, if they are interpolated."""
        return None
