"""One way out of a state in a changing field, and the master equation of the chance to take it."""

import dataclasses
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import make_interp_spline

from femag.core.types import Array, Notes

#: Until two barriers are known, they go with this power of the distance to the switching field.
_POWER = 1.75
_STEPS = 4000


@dataclass
class Point:
    """The passage `distance` A/m before the athermal jump. Its energies are in kT."""

    distance: float
    barrier: float
    gain: float
    log_prefactor: float


@dataclass
class Escape:
    """The jump of that `number` along a `direction`, which a `field` of so many A/m would force."""

    direction: list[float]
    number: int
    field: float
    passages: list[Point] = dataclasses.field(default_factory=list)
    #: Further from that field than this, the other state does not exist.
    reach: float = 1e300
    #: The chance not to have jumped so far.
    chance: float = 1.0

    @classmethod
    def from_notes(cls, notes: Notes) -> Self:
        """Undo `dataclasses.asdict`."""
        return replace(cls(**notes), passages=[Point(**own) for own in notes["passages"]])

    def _rates(self, distances: Array) -> tuple[Array, Array]:
        """Return those of leaving and of coming back, in 1/s."""
        # The last passages lie nearest to the likely jump, and so say the most.
        known = sorted(self.passages[-3:], key=lambda own: own.distance)
        if not known:
            return 0 * distances, 0 * distances
        places = np.array([own.distance for own in known])

        def line(values: list[float], scaled: bool) -> Array:
            x, wanted = (np.log(places), np.log(distances)) if scaled else (places, distances)
            return np.asarray(make_interp_spline(x, values, min(len(known) - 1, 1))(wanted))

        if len(known) == 1:
            barriers = known[0].barrier * (distances / places[0]) ** _POWER
            gains = np.full(len(distances), known[0].gain)
            prefactors = np.full(len(distances), known[0].log_prefactor)
        else:
            barriers = np.exp(line([np.log(own.barrier) for own in known], True).clip(-50, 50))
            gains = line([own.gain for own in known], False)
            prefactors = line([own.log_prefactor for own in known], True).clip(0, 80)
        leaving = np.exp(prefactors - barriers) * (distances <= self.reach)
        return leaving, np.exp((prefactors - barriers - gains).clip(max=80))

    def follow_distances(self, distances: Array, time: float) -> int:
        """Stay for a time at each of some distances. Returns how many come before the jump."""
        rates = self._rates(np.maximum(distances, 1e-9 * abs(self.field) + 1e-30))
        for k, (distance, leaving, coming) in enumerate(zip(distances, *rates, strict=True)):
            if both := leaving + coming:
                self.chance -= float((coming / both - self.chance) * np.expm1(-both * time))
            if self.chance < 0.5 or distance <= 0:
                return k
        return len(distances)

    def follow(self, fields: Array, time: float) -> int:
        """Stay for a time in each of some fields. Returns the number of those before the jump."""
        return self.follow_distances(self.field - fields @ self.direction, time)

    def median(self, start: float, speed: float) -> float:
        """Return the distance at which half have jumped, in a sweep from the distance `start`."""
        if not self.passages:
            return start
        distances = np.linspace(start, 0, _STEPS + 1)[:-1]
        steps = replace(self, chance=1.0).follow_distances(distances, start / _STEPS / speed)
        return float(distances[min(steps, _STEPS - 1)])
