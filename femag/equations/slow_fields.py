"""The slow terms of the effective field, as the integrators sample them."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.parallel import largest
from femag.core.types import Array
from femag.linalg import vectors
from femag.model.capabilities import DEFAULT_RTOL, Damps, HasColumns, InterpolatesEnergy, Iterates
from femag.model.contribution import Cost
from femag.model.effective_field import EffectiveField
from femag.model.slow_forces import SlowSample

#: The error that rounding leaves in a field, over Ms.
ROUNDING = 1e-15


class SlowFields:
    """Some of them, by their labels. See `SlowForces` for the members."""

    background: Callable[[Array, float], Array]
    is_known_ahead: Callable[[], bool]

    def __init__(self, field: EffectiveField, labels: list[str], speed: float) -> None:
        self._field = field
        self.labels = labels
        self.speed = speed
        self.size = field.magnet.largest_Ms
        constant = field.linear.constant
        self.constant = np.zeros((field.magnet.domain.size, 3)) if constant is None else constant
        self._parts = parts = {label: field.parts[label] for label in labels}
        self.interpolated = [k for k, part in parts.items() if isinstance(part, InterpolatesEnergy)]
        self.is_heavy = any(part.cost is Cost.HEAVY for part in parts.values())
        self.is_conservative = all(p.has_energy and not p.sources for p in parts.values())
        self.is_driven = any(part.signals() for part in parts.values())
        self._fields = {
            label: part.field_beyond_damping if isinstance(part, Damps) else part.field
            for label, part in parts.items()
        }
        self._solvers = {k: part for k, part in parts.items() if isinstance(part, Iterates)}
        self._reporting = {k: part for k, part in parts.items() if isinstance(part, HasColumns)}

    def sample(self, x: Array, t: float, rtol: float, columns: bool) -> SlowSample:
        """Evaluate them for an m, with solvers that stop at the relative residual `rtol`."""
        solvers = self._solvers.values()
        for solver in solvers:
            solver.rtol = rtol
        try:
            with self._field.showing_m(x, t):
                fields = {label: field(x, t) for label, field in self._fields.items()}
                rows = {k: part.columns(x, t) for k, part in self._reporting.items() if columns}
            error = self.size * ROUNDING + sum(solver.solver_error() for solver in solvers)
        finally:
            for solver in solvers:
                solver.rtol = DEFAULT_RTOL
        for label, part in self._parts.items():
            if label not in self._solvers:  # A solver reports its own failures.
                self._require_finite(label, fields[label], x, t)
            if part.linear is not None:
                linear = part.linear(x)
                fields[label] = np.subtract(fields[label], linear, out=linear)
            fields[label] = np.ascontiguousarray(fields[label])
        return SlowSample(x, fields, rows, reduce(np.add, fields.values()), error)

    def _require_finite(self, label: str, field: Array, m: Array, t: float) -> None:
        faults = np.array([not np.isfinite(values).all() for values in (field, m)], float)
        field_fails, m_fails = largest(self._field.magnet.comm, faults)
        if field_fails and not m_fails:
            raise InputError(
                f"the field of the term {label} is NaN or infinite at t = {t:.6g} s; make its "
                "formula finite for every m that the run meets"
            )

    def stiffnesses(self, x: Array, t: float) -> list[float]:
        """Bound each term's Jacobian, in A/m; 0 if no bound is known."""
        return [part.stiffness(x, t) for part in self._parts.values()]

    def works(self, x: Array, forces: list[Array]) -> Array:
        """Return this rank's part of the energy of an m in each of some fields."""
        return -MU0 * vectors.inners(self._field.moments, forces, x)

    def by_cost(self) -> list["SlowFields"]:
        """Return the plain terms, and then spin transport with all that depends on it."""
        costly = [k for k, part in self._parts.items() if part.cost is Cost.HEAVY or part.sources]
        plain = [label for label in self.labels if label not in costly]
        return [self._some(labels) for labels in (plain, costly) if labels]

    def _some(self, labels: list[str]) -> "SlowFields":
        return SlowFields(self._field, labels, self.speed)
