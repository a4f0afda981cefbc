"""Dense output: m at any time within a step, so that rows do not change the steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from femag.core.types import Array
from femag.linalg import vectors


def lagrange(nodes: Sequence[float], t: float) -> Array:
    """Return the weights of the interpolating polynomial at t."""
    weights = [
        math.prod((t - b) / (a - b) for j, b in enumerate(nodes) if j != i)
        for i, a in enumerate(nodes)
    ]
    return np.array(weights, float)


@dataclass
class DenseOutput:
    """The solution over one step, which ends at `end`: `m(t)` is the state at a time within it."""

    end: float
    m: Callable[[float], Array]

    @classmethod
    def of_sum(cls, end: float, stack: Array, weights: Callable[[float], Array]) -> "DenseOutput":
        """Return the one whose state is a weighted sum of a stack of arrays, normalised."""
        return cls(end, lambda t: vectors.normalise(vectors.combine(weights(t), stack)))
