"""The norms of a step's error, for three numbers at each node."""

import math
from dataclasses import dataclass

import numpy as np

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


def over_ranks(comm: Comm, sums: Array) -> Array:
    """Join the ranks' `error_sums`."""
    if comm.size == 1:
        return sums
    every = np.empty((comm.size, len(sums)))
    comm.Allgather(sums, every)
    return np.append(every[:, :-1].sum(axis=0), every[:, -1].max())


def sizes_of(sums: Array) -> Sizes:
    """Return the norms that follow from those sums."""
    x, y, z, square, weighted, moved, overlap, most = sums.tolist()
    if not math.isfinite(square + moved):
        return Sizes(math.inf, math.inf, math.inf, 0.0, 0.0, 0.0)
    rms = math.sqrt(square)
    local = math.sqrt(most) / LOCAL_ALLOWANCE
    damping = math.sqrt(square / weighted) if weighted else 1.0
    return Sizes(max(rms, local), rms, math.hypot(x, y, z), math.sqrt(moved), overlap, damping)
