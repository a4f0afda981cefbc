"""The slow terms for an m on a device. Those of the host share one transfer each way."""

from functools import reduce
from operator import add
from typing import Any

from femag.core.constants import MU0
from femag.core.types import Array
from femag.device import vectors
from femag.equations.slow_fields import ROUNDING, SlowFields
from femag.model.effective_field import EffectiveField
from femag.model.placed_field import PlacedField
from femag.model.slow_forces import SlowSample


class PlacedSlowFields(SlowFields):
    """A fast term without a form counts as slow here."""

    def __init__(
        self, field: EffectiveField, labels: list[str], speed: float, placed: PlacedField
    ) -> None:
        super().__init__(field, labels, speed)
        self._placed = placed
        self._on_host = SlowFields(field, [k for k in labels if k in placed.on_host], speed)

    def sample(self, x: Any, t: float, rtol: float, columns: bool) -> SlowSample:
        """Evaluate them. Demag has 32 bits where that keeps its relative error below `rtol`."""
        placed = self._placed
        remainders: dict[str, Any] = {}
        error = self.size * ROUNDING
        for label in self.labels:
            if label in placed.forms:
                remainders[label] = placed.term(label)(x, t)
            elif label in placed.costly:
                field, rounding = placed.costly_field(label, x, rtol)
                remainders[label] = field - placed.linear_part(label)(x)
                error += self.size * rounding
        parts = list(remainders.values())
        rows = {}
        if self._on_host.labels:
            host = self._on_host.sample(placed.get(x), t, rtol, columns)
            parts.append(placed.put(host.remainder))
            for label in self._on_host.interpolated:
                own = host.remainders[label]
                remainders[label] = parts[-1] if own is host.remainder else placed.put(own)
            rows = host.columns
            error += host.solver_error
        return SlowSample(x, remainders, rows, reduce(add, parts), error)

    def stiffnesses(self, x: Any, t: float) -> list[float]:
        """Bound each term's Jacobian, in A/m; 0 if no bound is known."""
        return [self._placed.stiffness(label, x, t) for label in self.labels]

    def works(self, x: Any, forces: list[Any]) -> Array:
        """Return the energy of an m in each of some fields."""
        return -MU0 * vectors.inners(self._field.moments, forces, x)

    def _some(self, labels: list[str]) -> SlowFields:
        return PlacedSlowFields(self._field, labels, self.speed, self._placed)
