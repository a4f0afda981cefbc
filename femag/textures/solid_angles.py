"""The pieces of Berg and Lüscher's topological charge."""

import numpy as np

from femag.core.parallel import Comm, concatenate
from femag.core.types import Array


def solid_angle(a: Array, b: Array, c: Array) -> Array:
    """Return the signed solid angles that rows of three unit vectors span."""
    return 2 * np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1))


def covered_length(comm: Comm, spans: Array) -> float:
    """Return the length that all ranks' (n, 2) intervals cover together."""
    return float(np.diff(_merge(concatenate(comm, _merge(spans)))).sum())


def _merge(spans: Array) -> Array:
    """Return the union of (n, 2) intervals."""
    if not len(spans):
        return spans
    low, high = spans[np.argsort(spans[:, 0])].T
    high = np.maximum.accumulate(high)
    breaks = low[1:] > high[:-1]
    return np.column_stack([low[np.append(True, breaks)], high[np.append(breaks, True)]])
