"""The contract between a term and everything that uses it."""

from enum import Enum, auto
from typing import Any

import numpy as np

from femag.core.constants import MU0
from femag.core.parallel import total
from femag.core.types import Array
from femag.fem import vectors
from femag.fem.coefficients import Signal
from femag.fem.domain import Domain
from femag.fem.field import Field
from femag.fem.linear import LinearField


class Cost(Enum):
    """How an integrator is to evaluate a field."""

    #: `linear` is the whole field. Such fields are summed once, and implicit schemes invert them.
    LINEAR = auto()
    #: At every stage.
    FAST = auto()
    #: On a longer step, and extrapolated between; only `linear` is evaluated at every stage.
    SLOW = auto()


class Contribution:
    """What one term does to one system, as a function of the nodal m and of t.

    A torque counts as the field H that exerts it as -γ m × H.
    """

    cost = Cost.FAST
    has_energy = True
    #: Whether the field changes on its own, and not only with m.
    driven = False
    #: Whether an evaluation costs far more than any step of the fast terms.
    heavy = False
    #: Whether the field is a function of m and t alone: no memory, and no noise.
    repeatable = True
    #: The torque, over Ms, below which a minimum is not worth refining.
    precision = 1e-6
    #: The relative residual at which a term's own solver may stop. Integrators relax it.
    tolerance = 1e-9
    linear: LinearField | None = None

    def __init__(self, domain: Domain, moments: Array) -> None:
        #: `moments` is the integral of Ms times each hat function.
        self.domain, self.moments = domain, moments

    def field(self, m: Array, t: float) -> Array:
        """Return the field in A/m. The caller does not change it."""
        raise NotImplementedError

    def energy(self, m: Array, t: float) -> float:
        """Return the energy in J."""
        raise NotImplementedError

    def energy_near(self, m: Array, t: float, near: Array, field: Array) -> float:
        """Return the energy of a slow term, given its `field` for a state `near` m."""
        return self.energy(m, t)

    def response(self, m: Array, t: float) -> Any:
        """Return the function that takes a small change of m to the change of the field."""

        def difference(v: Array) -> Array:
            step = 1e-5 / max(np.sqrt(total(self.domain.comm, (v**2).sum())), 1e-300)
            return (self.field(m + step * v, t) - self.field(m - step * v, t)) / (2 * step)

        return difference

    def stiffness(self, m: Array, t: float) -> float:
        """Bound the response, in A/m, of the part that `linear` leaves out; 0 if unknown."""
        return 0.0

    def idle(self, system: Any) -> str | None:
        """Return the reason, if there is one, why the term cannot act on the system's motion."""
        return None

    def signals(self) -> list[Signal]:
        """Return the user's functions of time on which the field depends."""
        return []

    def columns(self, m: Array, t: float) -> dict[str, tuple[float, str]]:
        """Return further table columns, as `{name: (value, unit)}`."""
        return {}

    def derived(self, values: dict[str, float]) -> dict[str, tuple[float, str]]:
        """Return the columns that follow from the values of `columns`."""
        return {}

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return further fields for snapshots."""
        return []

    def step_error(self) -> float:
        """Return the relative error of the last step that a term with a memory has tried."""
        return 0.0

    def noise(self) -> float:
        """Return the error, in A/m, that the term's own solver may have left in its last field."""
        return 0.0

    def commit(self, m: Array, t: float) -> None:
        """Learn that the run has reached this state. A term with a memory advances it here."""

    def memory(self) -> Field | None:
        """Return what the term remembers, for a checkpoint."""
        return None

    def recall(self, values: Array, t: float) -> None:
        """Take back the values of `memory`."""

    def work(self, m: Array, field: Array) -> float:
        """Return -µ0 ∫ Ms m·H, the energy of m in a given field."""
        return -MU0 * float(total(self.domain.comm, vectors.inner(self.moments, m, field)))


class LinearContribution(Contribution):
    """A constant energy that is at most quadratic in m."""

    cost = Cost.LINEAR
    linear: LinearField

    def __init__(self, linear: LinearField, moments: Array, offset: float = 0.0) -> None:
        super().__init__(linear.domain, moments)
        self.linear, self._offset = linear, offset
        self._quadratic = bool(total(self.domain.comm, linear.scalar.nnz + linear.blocks.nnz))

    def field(self, m: Array, t: float) -> Array:
        """Return the field."""
        return self.linear(m)

    def energy(self, m: Array, t: float) -> float:
        """Return the energy."""
        energy = self._offset
        if self._quadratic:
            energy += self.work(m, self.linear.product(m)) / 2
        if self.linear.constant is not None:
            energy += self.work(m, self.linear.constant)
        return energy

    def response(self, m: Array, t: float) -> Any:
        """Return the linear part."""
        return self.linear.product


class Noise(Contribution):
    """A field of white noise. `field` gives its mean, and only the integrator draws from it."""

    cost = Cost.LINEAR
    has_energy = repeatable = False

    def field(self, m: Array, t: float) -> Array:
        """Return zero."""
        return np.zeros(m.shape)

    def strength(self, t: float, alpha: Array, gamma: Array) -> Array:
        """Return each node's variance of a component, times the step over which it is held."""
        raise NotImplementedError

    def draw(self, step: int) -> Array:
        """Return the standard normal vectors of the step with that number."""
        raise NotImplementedError
