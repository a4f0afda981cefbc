"""The cell sizes that reach an error with the fewest cells: all cells then have the same error."""

from dataclasses import dataclass

import numpy as np

from femag.core.types import Array

#: An estimate is not trusted to predict the error of cells more than this many times smaller.
MAX_SHRINKING = 3.0


@dataclass
class Cells:
    """Cells in `dimension` directions, whose errors go with the square of their sizes."""

    dimension: int
    sizes: Array
    errors: Array
    #: The limits of each one's new size.
    least: Array
    most: Array

    def _ratios(self, error_of_each: float) -> Array:
        ratios = (error_of_each / np.maximum(self.errors, 1e-100)) ** (1 / (self.dimension + 2))
        lowest = np.maximum(self.least / self.sizes, 1 / MAX_SHRINKING)
        return np.minimum(np.maximum(ratios, lowest), self.most / self.sizes)

    def wanted(self, target: float, growth: float) -> tuple[Array, bool]:
        """Return the sizes for a total error, and whether the number of cells has limited them.

        That number may grow by the factor `growth` at most.
        """

        def fits(ratios: Array) -> bool:
            return bool(np.mean(ratios**-self.dimension) <= growth)

        def error(ratios: Array) -> float:
            return float(self.errors @ ratios**2)

        # The part of the error that no allowed size removes must not drive all others to zero.
        goal, low, high = max(target, 1.3 * error(self._ratios(1e-200))), -100.0, 20.0
        for _ in range(20):
            ratios = self._ratios(np.exp(middle := (low + high) / 2))
            low, high = (low, middle) if error(ratios) > goal and fits(ratios) else (middle, high)
        return self.sizes * self._ratios(np.exp(high)), not fits(self._ratios(np.exp(low)))
