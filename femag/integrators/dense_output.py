"""Dense output: y at any time within a step, so that rows do not change the steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.linalg.vectors import combine


def lagrange(nodes: Sequence[float], t: float) -> Array:
    """Return the weights of the interpolating polynomial at t."""
    weights = [
        math.prod((t - b) / (a - b) for j, b in enumerate(nodes) if j != i)
        for i, a in enumerate(nodes)
    ]
    return np.array(weights, float)


@kernel
def hermite(s: float, size: float, y0: Array, rate0: Array, y1: Array, rate1: Array) -> Array:
    """Return the cubic through the ends of a step of that `size`, at the share s."""
    a = s * s * (3 - 2 * s)
    b = size * s * (1 - s) ** 2
    c = size * s * s * (s - 1)
    out = np.empty(y0.shape)
    for i in range(len(out)):
        for k in range(3):
            out[i, k] = y0[i, k] + a * (y1[i, k] - y0[i, k]) + b * rate0[i, k] + c * rate1[i, k]
    return out


@dataclass
class DenseOutput:
    """The solution over one step, which ends at `end`: `y(t)` is a new array for a time within it.

    It is still to be projected.
    """

    end: float
    y: Callable[[float], Array]

    @classmethod
    def of_sum(cls, end: float, stack: Array, weights: Callable[[float], Array]) -> "DenseOutput":
        """Return the one whose state is a weighted sum of a stack of arrays."""
        return cls(end, lambda t: combine(weights(t), stack))
