"""The past of a spin accumulation or a temperature that is integrated in time."""

import numpy as np

from femag.core.parallel import Comm, largest
from femag.core.types import Array


class History:
    """The last solutions, newest first, and the BDF2 step that goes on from them."""

    def __init__(self, comm: Comm, t: float, x: Array, relaxation: float) -> None:
        self._comm, self._relaxation = comm, relaxation
        self.times, self.states, self._scale = [t], [x], 0.0

    def rewind(self, t: float) -> None:
        """If the user has set the clock back, go on from there with the latest solution."""
        if t < self.times[-1]:
            self.times, self.states = [t], self.states[:1]

    def forget(self) -> None:
        """Keep only the latest solution, so that no step reaches back across a jump."""
        self.times, self.states = self.times[:1], self.states[:1]

    def needs_step(self, t: float) -> bool:
        """Tell whether a time lies beyond the latest solution's."""
        return t - self.times[0] > 1e-24 + 1e-12 * abs(t)

    def at(self, t: float, points: int = 3) -> Array:
        """Interpolate or extrapolate the solution."""
        result = np.zeros(self.states[0].shape)
        for a, x in list(zip(self.times, self.states, strict=True))[:points]:
            result += x * np.prod([(t - b) / (a - b) for b in self.times[:points] if b != a])
        return result

    def formula(self, t: float) -> tuple[float, Array]:
        """Return c and y such that the time derivative at t is c x - y."""
        step = t - self.times[0]
        if len(self.times) == 1 or step > 5 * (self.times[0] - self.times[1]):
            return 1 / step, self.states[0] / step
        ratio = step / (self.times[0] - self.times[1])
        known = (1 + ratio) * self.states[0] - ratio**2 / (1 + ratio) * self.states[1]
        return (1 + 2 * ratio) / (1 + ratio) / step, known / step

    def _size(self, x: Array) -> float:
        return float(largest(self._comm, np.abs(x[:, :3]).max(initial=0)))

    def error(self, t: float, x: Array, least: float = 1e-300) -> float:
        """Estimate a step's error, relative to the size that the solution has or is heading for."""
        heading = self._size(x - self.states[0]) * self._relaxation / (t - self.times[0])
        return 0.3 * self._size(x - self.at(t)) / max(self._scale, self._size(x), heading, least)

    def append(self, t: float, x: Array) -> None:
        """Take a step."""
        self.times, self.states = [t, *self.times[:2]], [x, *self.states[:2]]
        self._scale = max(self._scale, self._size(x))
