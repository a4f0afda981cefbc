"""Dense output: y at any time within a step, so that rows do not change the steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from femag.core.types import Array


def lagrange(nodes: Sequence[float], t: float) -> Array:
    """Return the weights of the interpolating polynomial at t."""
    weights = [
        math.prod((t - b) / (a - b) for j, b in enumerate(nodes) if j != i)
        for i, a in enumerate(nodes)
    ]
    return np.array(weights, float)


@dataclass
class DenseOutput:
    """The solution over one step, which ends at `end`: `y(t)` is a new array for a time within it.

    It is still to be projected.
    """

    end: float
    y: Callable[[float], Array]
