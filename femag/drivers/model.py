"""A system's terms, sorted by their cost for the integrators."""

from typing import Any

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import largest
from femag.core.types import Array
from femag.fem import advice
from femag.fem.coefficients import Signal
from femag.fem.contribution import Contribution, Cost
from femag.fem.linear import LinearField
from femag.integrators.equation import Equation, FieldFunction
from femag.integrators.march import Sample
from femag.system import System

#: The least relative residual that the terms' own solvers are asked for, and rounding's share.
_FINEST, _ROUNDING = 1e-13, 1e-15


def linear_part(system: System, parts: list[Contribution]) -> LinearField:
    """Return the sum of the terms' linear fields and linear approximations."""
    return LinearField.sum(system._domain, (p.linear for p in parts if p.linear is not None))


def _beyond_linear(part: Contribution) -> FieldFunction:
    linear = part.linear
    return part.field if linear is None else lambda m, t: part.field(m, t) - linear(m)


def equation(system: System) -> Equation:
    """Return the system's equation of motion, still without its slow terms."""
    parts = system._parts()
    fast = [_beyond_linear(part) for part in parts if part.cost is Cost.FAST]
    varying = system._gamma.varies or (system._alpha is not None and system._alpha.varies)
    linear = linear_part(system, parts)
    return Equation(linear, fast, system._moments, system._rates, varying, system.t)


def signals(system: System) -> list[Signal]:
    """Return all the functions of time in a system."""
    rates: list[Any] = [c for c in (system._alpha, system._gamma) if c is not None]
    return [signal for source in rates + system._parts() for signal in source.signals()]


def review(system: System, times: list[float]) -> None:
    """Warn of terms that will not act in a run through these times, or not alike on all ranks."""
    for label, part in zip(system._labels(), system._parts(), strict=True):
        if (reason := part.idle(system)) is not None:
            warn(f"the term {label} acts nowhere: {reason}")
    for signal in signals(system):
        advice.warn_if_off_target(signal, times)
        signal.coefficient.compare_ranks(signal.piece, times[:5])


class SlowTerms:
    """The slow terms. A sample's arrays are m and then each one's field."""

    def __init__(self, system: System, tolerance: float) -> None:
        self._coarsest = self._tolerance = tolerance
        self._Ms = float(largest(system.mesh.comm, system._Ms.max(initial=0)))
        self.parts = [part for part in system._parts() if part.cost is Cost.SLOW]
        self._linear = linear_part(system, self.parts)

    def sample(self, m: Array, t: float) -> Sample:
        """Evaluate them, no more precisely than the integrator needs."""
        for part in self.parts:
            part.tolerance = self._tolerance
        try:
            return self._sample(m, t)
        finally:
            for part in self.parts:
                part.tolerance = Contribution.tolerance

    def _sample(self, m: Array, t: float) -> Sample:
        fields = [part.field(m, t) for part in self.parts]
        remainder = np.negative(self._linear(m))
        for field in fields:
            remainder += field
        numbers = [value for part in self.parts for value, _ in part.columns(m, t).values()]
        error = max(part.step_error() for part in self.parts)
        noise = self._Ms * _ROUNDING + sum(part.noise() for part in self.parts)
        return Sample(remainder, [m, *fields], np.array(numbers), error, noise)

    def refine(self, accuracy: float) -> None:
        """Ask the terms' solvers for a field that is well within `accuracy`, in A/m."""
        self._tolerance = min(max(0.01 * accuracy / self._Ms, _FINEST), self._coarsest)

    def commit(self, m: Array, t: float) -> None:
        """Tell them of a state that the run has reached."""
        for part in self.parts:
            part.commit(m, t)

    def stiffness(self, m: Array, t: float) -> float:
        """Bound the remainder's response."""
        return sum(part.stiffness(m, t) for part in self.parts)
