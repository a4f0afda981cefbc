"""The norms of a step's error, for three numbers at each node."""

import math
from dataclasses import dataclass

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import Comm
from femag.core.types import Array

#: A single node may err this many times more than the root mean square of all.
LOCAL_ALLOWANCE = 30


@dataclass
class Sizes:
    """Norms of a step's error and of its change, weighted by the nodes' shares."""

    #: The root mean square, or a part of the largest value if that is more.
    error: float
    rms: float
    #: The length of the error's mean.
    mean: float
    distance: float
    #: The mean of the error times the change.
    overlap: float
    #: The damping where the error lies.
    alpha: float


def measure(comm: Comm, shares: Array, alpha: Array, error: Array, change: Array) -> Sizes:
    """Return the norms over all ranks. `alpha` is the damping at each node."""
    sums = _sums(shares, alpha, error.reshape(-1), change.reshape(-1))
    if comm.size > 1:
        every = np.empty((comm.size, len(sums)))
        comm.Allgather(sums, every)
        sums = np.append(every[:, :-1].sum(axis=0), every[:, -1].max())
    x, y, z, square, weighted, moved, overlap, most = sums.tolist()
    if not math.isfinite(square + moved):
        return Sizes(math.inf, math.inf, math.inf, 0.0, 0.0, 0.0)
    rms = math.sqrt(square)
    local = math.sqrt(most) / LOCAL_ALLOWANCE
    damping = math.sqrt(square / weighted) if weighted else 1.0
    return Sizes(max(rms, local), rms, math.hypot(x, y, z), math.sqrt(moved), overlap, damping)


@kernel
def _sums(shares: Array, alpha: Array, e: Array, d: Array) -> Array:
    a = b = c = squares = weighted = moved = overlap = most = 0.0
    for i in range(len(shares)):
        x = e[3 * i]
        y = e[3 * i + 1]
        z = e[3 * i + 2]
        share = shares[i]
        p, q, r = d[3 * i], d[3 * i + 1], d[3 * i + 2]
        square = x * x + y * y + z * z
        a = a + share * x
        b = b + share * y
        c = c + share * z
        squares = squares + share * square
        weighted += share * square / (alpha[i] + 1e-7) ** 2
        moved += share * (p * p + q * q + r * r)
        overlap += share * (x * p + y * q + z * r)
        most = max(most, square)
    return np.array([a, b, c, squares, weighted, moved, overlap, most])
