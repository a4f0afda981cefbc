"""The march through time, and what it needs of the slow terms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from femag.core.types import Array
from femag.integrators.stepper import Segment, Stepper


@dataclass
class Sample:
    """The slow terms at one state."""

    #: Their summed field, less the parts that the equation's `linear` already holds.
    remainder: Array
    #: Arrays and numbers that are interpolated for the output.
    arrays: list[Array]
    numbers: Array
    #: The relative error of the terms that integrate an equation of their own.
    error: float
    #: The error, in A/m, that iterative solvers may have left in the field.
    noise: float


class Slow(Protocol):
    """The slow terms."""

    def sample(self, m: Array, t: float) -> Sample:
        """Evaluate them."""

    def commit(self, m: Array, t: float) -> None:
        """Tell them of a state that the run has reached."""

    def refine(self, accuracy: float) -> None:
        """Tell them what error in the field, in A/m, matters from now on."""

    def stiffness(self, m: Array, t: float) -> float:
        """Bound the remainder's response to m, in A/m."""


class March:
    """Steps in which every field is evaluated whenever the scheme asks."""

    #: No step is longer than this.
    longest = math.inf

    def __init__(self, stepper: Stepper, slow: Slow | None) -> None:
        self.stepper, self.slow, equation = stepper, slow, stepper.equation
        if slow is not None:
            equation.rest = lambda m, t: equation.constant + slow.sample(m, t).remainder

    def restart(self, m: Array, t: float) -> None:
        """Start from a state, and forget the past."""
        self.m, self.t = m, t
        self.stepper.restart(m, t)

    def advance(self, limit: float, wanted: Callable[[float, float], bool]) -> list[Segment]:
        """Take one step, and return those of its segments over which output is `wanted`."""
        segments = self._substep(limit, wanted)
        self._arrive()
        return segments

    def _substep(self, limit: float, wanted: Callable[[float, float], bool]) -> list[Segment]:
        start = self.stepper.t
        self.stepper.advance(limit)
        return [self.stepper.segment()] if wanted(start, self.stepper.t) else []

    def _arrive(self) -> None:
        self.m, self.t = self.stepper.m, self.stepper.t
        if self.slow is not None:
            self.slow.commit(self.m, self.t)

    def interpolate(self, t: float) -> tuple[list[Array], Array] | None:
        """Return the samples' arrays and numbers at a time in the last step, if any are kept."""
        return None
