"""Weighted walkers, which are cloned and dropped so that they keep to the way of a rare event.

A walker's *depth* is minus the log of the weight of all that have come at least as far. Walkers
are dealt out over the depths. A clone has its parent's weight over the number of clones that was
to be expected, so no choice of that dealing biases the result.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from femag.core.types import Array

#: The depths are counted in bins of this width, down to a probability of about 1e-30.
_BIN = 0.5
_BINS = 140
#: At first, walkers go this much deeper than those that are beyond the level at present.
_MARGIN = 8.0
#: The shares of the walkers that keep their natural weights, and that are spread evenly.
_NATURAL = 0.03
_EVEN = 0.12


class Dealer:
    """Learns from each run at which depths the ancestors of the successful walkers were."""

    def __init__(self, stages: int) -> None:
        #: For each stage and each depth, the share of the successes that has come from there.
        self.learnt = np.zeros((stages, _BINS))

    def _density(self, stage: int, beyond: float) -> Array:
        """Return the share of the walkers in each bin. `beyond` is the weight above the level."""
        depths = _BIN * np.arange(_BINS)
        if not self.learnt.any():
            even = depths < _MARGIN - np.log(max(beyond, 1e-300))
            return np.asarray(even / even.sum())
        blur = len(self.learnt) / 30, 1 / _BIN
        known = gaussian_filter(self.learnt, blur, mode="nearest")[stage] ** 0.75
        even = np.cumsum(known[::-1])[::-1] > 1e-3 * known.sum()
        return np.asarray((1 - _EVEN) * known / known.sum() + _EVEN * even / even.sum())

    def resample(
        self, stage: int, values: Array, level: float, weights: Array, offset: float
    ) -> tuple[Array, Array, Array]:
        """Return each new walker's parent, its weight, and its parent's bin.

        `offset` is a random number from 0 to 1.
        """
        count = len(weights)
        order = np.argsort(-values, kind="stable")
        shares = weights[order] / weights.sum()
        # Each walker stands for the depths from its own to that of the one before.
        depths = -np.log(np.cumsum(shares)).clip(max=0)
        density = self._density(stage, shares[values[order] > level].sum())
        deeper = np.interp(
            depths, _BIN * np.arange(_BINS + 1), np.append(density[::-1].cumsum()[::-1], 0)
        )
        expected = count * ((1 - _NATURAL) * np.diff(deeper, prepend=0).clip(0) + _NATURAL * shares)
        expected *= count / expected.sum()
        chosen = np.searchsorted(np.cumsum(expected), offset + np.arange(count)).clip(max=count - 1)
        middles = -np.log(np.cumsum(shares) - shares / 2)
        bins = (middles[chosen] / _BIN).astype(int).clip(0, _BINS - 1)
        return order[chosen], weights[order][chosen] / expected[chosen], bins

    def learn(self, bins: Array, successes: Array) -> None:
        """Take each walker's bin at each stage, and its weight if it has ended above the level."""
        if successes.any():
            for row, own in zip(self.learnt, bins, strict=False):
                row += np.bincount(own, successes / successes.sum(), _BINS)
