"""The distribution of first-order reversal curves."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from femag.core.types import Array


def mixed_derivative(values: Array, smoothing: int) -> Array:
    """Return ∂²/∂i∂j of a matrix, from a quadratic fitted to the entries around each.

    That is the method of Pike, Roberts and Verosub (J. Appl. Phys. 85, 6660). The fit takes the
    (2 smoothing + 1)² nearest entries that are not NaN. Where they are too few, the result is NaN.
    """
    width = 2 * smoothing + 1
    i, j = (np.indices((width, width)) - smoothing).reshape(2, -1)
    basis = np.column_stack([i * j, i * i, j * j, i, j, np.ones(width**2)])
    padded = np.pad(values, smoothing, constant_values=np.nan)
    known = np.isfinite(values)
    around = sliding_window_view(padded, (width, width))[known].reshape(-1, width**2)
    patterns, kind = np.unique(np.isfinite(around), axis=0, return_inverse=True)
    found = np.full(len(around), np.nan)
    result = np.full(values.shape, np.nan)
    for k, used in enumerate(patterns):
        if np.linalg.matrix_rank(basis[used]) == basis.shape[1]:
            found[kind == k] = around[kind == k][:, used] @ np.linalg.pinv(basis[used])[0]
    result[known] = found
    return result
