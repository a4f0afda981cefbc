"""The ends of a symmetric operator's spectrum, by Lanczos's method."""

from collections.abc import Callable

import numpy as np
import scipy

from femag.core.types import Array
from femag.linalg.products import Operator


def extreme_eigenvalues(
    operator: Operator, v: Array, dot: Callable[[Array, Array], float], steps: int, rtol: float
) -> tuple[float, float]:
    """Return about the lowest and the highest one, from a random vector v.

    `rtol` is the relative error of the operator's products.
    """
    v = v / np.sqrt(dot(v, v))
    before = np.zeros(v.shape)
    diagonal = []
    beside = [0.0]
    for _ in range(steps):
        w = operator(v) - beside[-1] * before
        diagonal.append(dot(v, w))
        w -= diagonal[-1] * v
        beside.append(np.sqrt(dot(w, w)))
        if not beside[-1] > rtol * np.abs(diagonal).max():
            break
        before = v
        v = w / beside[-1]
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0]), float(values[-1])
