"""What a scheme is: a function from one point of the solution to the next, with its error.

A scheme keeps no part of the solution. So to reject a step, or many, is to use an earlier point.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from femag.core.types import Array
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import DenseOutput
from femag.integrators.tolerance import Bound
from femag.model.error_norm import Sizes


@dataclass(frozen=True, eq=False, slots=True)
class Point:
    """The solution at one time, with all that the next step needs."""

    t: float
    y: Array
    #: The size that the controller proposes for the next step.
    step: float
    #: dm/dt, if the last step has left it and the fields have not been changed since.
    rate: Array | None = None
    #: The times and states before it, newest first, for multistep schemes.
    past: tuple[tuple[float, Array], ...] = ()


@dataclass(slots=True)
class Step:
    """One attempt."""

    y: Array
    #: The estimate of the local error: a vector at each node, or its norm. A failure's is infinite.
    error: Array | float
    #: Makes the dense output.
    dense_output: Callable[[], DenseOutput]
    rate: Array | None = None
    past: tuple[tuple[float, Array], ...] = ()
    #: How many times the usual error, relative to the motion, this step may have.
    allowance: float = 1.0
    #: Returns, for some rows, the share of the estimate that is the step's own error.
    own_share: Callable[[slice, Sizes], float] | None = None
    #: Why the scheme's solver has failed, if it has.
    failure: str = ""
    #: The norms of the error, if the scheme has them already.
    sizes: Sizes | None = None


class Scheme:
    """A way to take a step."""

    #: The power of the step size in the error estimate, and the most that a step grows at once.
    power = 2
    growth = 2.0
    #: The bound on the error estimate, relative to the motion.
    bound: Bound
    #: In a step of the phase θ, a mode's error estimate is this times θ to the `power`.
    error_constant = 1.0
    #: A factor and a power of θ, which give that mode's false damping for each radian.
    false_damping: tuple[float, int]
    #: The error of a variable's mean is held this many times tighter than that of the nodes.
    mean_weight = 0.0
    #: Whether steps that are too long for a mode damp it, and never amplify it.
    dissipative = True
    explicit = False

    def __init__(self, equations: Coupled) -> None:
        self.equations = equations
        #: Returns the weighted sum of some arrays.
        self.combine: Callable[..., Array] = equations.vectors.combine

    def step(self, start: Point, end: float) -> Step:
        """Go from a point to the time `end`."""
        raise NotImplementedError

    def stable_step(self, y: Array, t: float) -> float:
        """Return the longest step that is stable."""
        return math.inf

    def step_alone(self, start: Point, end: float) -> Array | None:
        """Return just the new y, if that is cheaper than a whole `step`."""
        return None
