"""Demag for a state that is nearly a mix of recent ones, as each state on a smooth way is.

The field is linear in m, so a mix of states has the same mix of their fields. The mix misses a part
of m, whose field is at most that part times the operator's norm. So the error has a known bound.
"""

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.landscape import Landscape

#: This keeps the weights of the mix moderate, although the states are nearly alike.
_RIDGE = 1e-12
#: For the error, a node that is so many times worse than the mean counts as much as the mean.
PEAK = 25.0


class RecentFields:
    """The last states whose field was worked out in full, with their `costly_field`s."""

    def __init__(self, landscape: Landscape, count: int) -> None:
        self._landscape = landscape
        self._states = np.zeros((count, landscape.domain.size, 3))
        self._fields = np.zeros_like(self._states)
        self._overlaps = np.zeros((count, count))
        self._stored = 0

    def field(self, m: Array, allowed: float) -> tuple[Array, float]:
        """Return the effective field, with an error of at most `allowed` A/m in each body.

        Also returns the size of the error at the worst node, which is zero for an exact field.
        """
        landscape = self._landscape
        if not (landscape.costly_norm and len(self._states)):
            return landscape.field(m), 0.0
        overlaps = total(landscape.comm, vectors.inners(landscape.shares, self._states, m))
        if self._stored > 1:
            ridge = _RIDGE * np.eye(len(overlaps))
            weights = np.linalg.solve(self._overlaps + ridge, overlaps)
            mean, worst = self._error(m, weights)
            if max(mean, worst / PEAK) <= allowed:
                return landscape.field_with(m, vectors.combine(weights, self._fields)), worst
        oldest = self._stored % len(overlaps)
        self._stored += 1
        overlaps[oldest] = landscape.dot(m, m)
        self._overlaps[oldest] = self._overlaps[:, oldest] = overlaps
        self._states[oldest] = m
        self._fields[oldest] = landscape.costly_field(m)
        return landscape.field_with(m, self._fields[oldest]), 0.0

    def _error(self, m: Array, weights: Array) -> tuple[float, float]:
        """Return the error of a mix's field in the worst body, and at the worst node."""
        landscape = self._landscape
        missed = vectors.combine(weights, self._states)
        missed -= m
        norm = landscape.costly_norm
        return norm * landscape.distance(missed), norm * landscape.longest(missed)
