"""The contracts between the equations of a system's variables and the integrators.

An equation is given the values of its own variable. It reads any others from the present state.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from femag.core.parallel import largest, total
from femag.core.types import Array, Options
from femag.device.forms import Pair
from femag.linalg import backends
from femag.model import error_norm
from femag.model.slow_forces import SlowForces
from femag.model.state import State
from femag.model.variable import Variable

#: With noise, a step turns the fastest mode by this angle at most.
NOISY_PHASE = 0.4


@dataclass
class NewtonStep:
    """An implicit scheme asks that `velocity` equal the rate at the values `mean` and the time t.

    If the new values change by δ, the velocity changes by a δ and the mean by b δ.
    """

    mean: Array
    velocity: Array
    t: float
    a: float
    b: float
    #: The relative and the absolute error that δ may have.
    rtol: float
    atol: float = 0.0
    #: Whether forces are taken at the mean itself, and not at its projection.
    conservative: bool = False
    #: Whether the curvature of the variable's space counts, as it must for second order.
    curved: bool = True


class Corrector(Protocol):
    """Solves an equation's Newton steps."""

    @property
    def failure(self) -> str:
        """Why the last one has failed."""

    def __call__(self, step: NewtonStep) -> Array | None:
        """Return δ, or `None` if the solver fails."""


class TiedColumns(Protocol):
    """Columns of nodes that are tied so tightly that they move almost as one."""

    #: No motion within a column has a lower angular frequency.
    frequency: float

    def slow_down(self, v: Array, factor: float) -> Array:
        """Multiply each velocity's difference from its column's mean by a factor, in place."""

    def highest_frequency(self, factor: float, steps: int) -> float:
        """Return the equation's, if that difference is multiplied by the factor's square."""

    def twist(self, v: Array) -> tuple[float, float, float, float]:
        """Return this rank's sums of v², of that difference squared, and of its leak into the
        means squared; and the largest squared difference.
        """


class WholeStep(NamedTuple):
    """The end of such a step. All but y may be missing."""

    y: Any
    error: Any = None
    #: The later rates that the dense output needs.
    rates: Sequence[Any] = ()
    #: The norms of the error, and that of the rate's change over the step, if they are known.
    sizes: error_norm.Sizes | None = None
    turn: float | None = None


class NeedsHostError(Exception):
    """A run cannot keep its values on a device. The message says why."""


class Equation(ABC):
    """dx/dt = f(x, t), which any scheme can step.

    Errors count relative to `scale`, the size of a large change of x. `alpha` is the share of a
    motion that is damped in each radian, which sets for how long errors add up.
    """

    #: The part of f that is to be evaluated less often. A system's first equation has one.
    forces: SlowForces
    is_noisy = False
    #: Whether it has no `corrector` for the implicit schemes.
    is_explicit_only = False
    #: Whether its noise or its frequencies change in time, so that the step with noise must too.
    varies = False
    #: Whether its values lie on the host, and how many times quicker than there a step is.
    is_on_host = True
    gain = 1.0

    def __init__(
        self, variable: Variable, alpha: Array | float, scale: Array | float = 1.0
    ) -> None:
        self.variable = variable
        self.comm = variable.domain.comm
        self.scale = scale
        #: The operations on its values.
        self.vectors: ModuleType = backends.current().vectors
        self.alpha = np.full(variable.domain.size, alpha, float)
        #: Each unknown's share of the weights.
        self.shares = variable.weights / total(self.comm, variable.weights.sum())

    @abstractmethod
    def rate(self, x: Array, t: float) -> Array:
        """Return dx/dt, as a new array."""

    @abstractmethod
    def frequency(self, x: Array, t: float) -> float:
        """Bound the angular frequency, or the rate of decay, of small motions about x."""

    def hold_noise(self, x: Array, t: float, dt: float, number: int | None) -> None:
        """Let `rate` include the noise of the step with that number, or no noise."""
        return

    def error_sizes(self, error: Array, change: Array) -> error_norm.Sizes:
        """Return the norms of a step's error and of its change. Both are over `scale`."""
        sums = self.vectors.error_sums(self.shares, self.alpha, error, change)
        return error_norm.sizes_of(error_norm.over_ranks(self.comm, sums))

    # An equation may keep its values on a device.

    def take(self, values: Array) -> Array:
        """Return a state's values in the form that a run starts from."""
        return values

    def on_host(self, x: Array) -> Array:
        """Return values in the form that a state has."""
        return x

    def whole_step(
        self,
        pair: Pair,
        start: tuple[Array, Array],
        size: float,
        times: list[float],
        slowing: tuple[TiedColumns, float] | None,
    ) -> WholeStep | None:
        """Take an explicit step from some values and their rate at once, if that is quicker.

        `times` are those of the later stages. If the last is left out, only y is wanted. `slowing`
        holds columns, and the factor for their `slow_down`.
        """
        return None

    # What follows only saves steps. An equation overrides what it knows better.

    @cached_property
    def fastest(self) -> float:
        """The highest angular frequency of the part that `corrector` takes implicitly."""
        return 0.0

    @cached_property
    def least_alpha(self) -> float:
        """The least damping of any mode."""
        return -float(largest(self.comm, -self.alpha.min(initial=math.inf)))

    def frequency_of_long_waves(self, x: Array, t: float) -> float:
        """Bound that of the modes that are worth following, however faint they are."""
        return self.frequency(x, t)

    def fastest_mode(self, x: Array, t: float) -> tuple[float, float]:
        """Return its angular frequency with the slow forces counted, and its least damping."""
        return self.frequency(x, t), self.least_alpha

    def longest_noisy_step(self, x: Array, t: float, watched: bool) -> float:
        """Return the fixed step that resolves the noise. A `watched` run ends on a condition."""
        return NOISY_PHASE / max(self.frequency(x, t), 1.0)

    def corrector(self, options: Options) -> Corrector:
        """Return the solver for the implicit schemes."""
        return _FixedPoint(self)

    def tied_columns(self) -> TiedColumns | None:
        """Return the columns that set the highest frequency, if there are any."""
        return None


class _FixedPoint:
    """Newton's step without the Jacobian. It converges for the steps of an explicit scheme."""

    failure = ""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation

    def __call__(self, step: NewtonStep) -> Array:
        variable = self._equation.variable
        x = variable.project(step.mean.copy())
        rate = self._equation.rate(x, step.t)
        return variable.tangent(x, (rate - step.velocity) / step.a)


class StiffEquation(ABC):
    """An equation that relaxes far faster than it is driven, as a diffusion does.

    It is stepped implicitly, once for each sample of the slow forces.
    """

    variable: Variable
    #: An error counts relative to the largest distance from `origin` that the values have had, or
    #: would have after the time `relaxation` at their present rate, or else to `least`.
    origin = 0.0
    relaxation: float
    least = 1e-300
    #: A factor on that relative error.
    strictness = 1.0

    @abstractmethod
    def solve(self, state: State) -> Array:
        """Return the values for the present state, whose `derivatives` have the variable's."""
