"""The part of an equation's right side that costs too much to evaluate at every stage."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

from femag.core.types import Array, Row


@dataclass
class SlowSample:
    """One evaluation of the slow terms, which go by their labels.

    A term's remainder is its force, less any cheap part that is evaluated at every stage.
    """

    x: Array
    remainders: dict[str, Array]
    columns: dict[str, Row]
    #: The sum of the remainders.
    remainder: Array
    #: The error that iterative solvers may have left in that sum.
    solver_error: float


@dataclass
class SlowValues:
    """The slow terms between their samples."""

    remainders: dict[str, Array]
    #: The energy, in each remainder, of the values that go with it.
    works: dict[str, float]
    columns: dict[str, Row]


class SlowForces(Protocol):
    """Some slow terms of one equation. For m, a force is a field in A/m."""

    #: Gives the equation their sum, with `constant`. The integrator says how that is found.
    background: Callable[[Array, float], Array]
    #: Tells whether that is the same for any x within the next step.
    is_known_ahead: Callable[[], bool]
    #: The force that stays the same throughout a step. It includes the step's noise.
    constant: Array
    labels: list[str]
    #: The labels of the terms whose energy can be had from an interpolated remainder.
    interpolated: list[str]
    #: The size of a strong force, and the fastest angular velocity per unit of force.
    size: float
    speed: float
    #: Whether they cost far more than all else, and whether they derive from an energy.
    is_heavy: bool
    is_conservative: bool
    #: Whether they hold any of the user's functions of time.
    is_driven: bool

    def sample(self, x: Array, t: float, rtol: float, columns: bool) -> SlowSample:
        """Evaluate them, with solvers that stop at the relative residual `rtol`."""

    def stiffnesses(self, x: Array, t: float) -> list[float]:
        """Bound each term's Jacobian; 0 if no bound is known."""

    def works(self, x: Array, forces: list[Array]) -> Array:
        """Return this rank's part of the energy of x in each of some forces."""

    def by_cost(self) -> list[Self]:
        """Return them in groups, with the costliest last."""
