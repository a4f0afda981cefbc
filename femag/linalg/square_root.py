"""The square root of a positive operator, applied as a polynomial of it."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from femag.core.types import Array
from femag.linalg.products import Operator

#: The root is right to this share, down to eigenvalues that are so much below the highest.
_ERROR, _WIDEST = 0.01, 400.0
#: Bounds are rounded outwards to powers of this, so that polynomials can be kept.
_STEP = 1.1


def times_root(operator: Operator, v: Array, lowest: float, highest: float) -> Array:
    """Return √A v for a symmetric A whose eigenvalues lie between two bounds."""
    width = highest / max(lowest, highest / _WIDEST)
    start, coefficients = _polynomial(int(np.ceil(np.log(width) / np.log(_STEP) + 1e-9)))

    def mapped(x: Array) -> Array:
        return np.asarray((2 * operator(x) / highest - (1 + start) * x) / (1 - start))

    before, present = v, v
    result = coefficients[0] * v
    for degree, coefficient in enumerate(coefficients[1:]):  # Chebyshev's recurrence.
        before, present = present, 2 * mapped(present) - before if degree else mapped(v)
        result = result + coefficient * present
    return np.asarray(np.sqrt(highest) * result)


@lru_cache
def _polynomial(power: int) -> tuple[float, Array]:
    """Return the start of an interval that ends at one, and the shortest series for √x on it."""
    start = _STEP ** -max(power, 1)
    points = chebyshev.chebpts2(200)
    roots = np.sqrt(start + (1 - start) * (points + 1) / 2)
    degree = 0
    while True:
        coefficients = chebyshev.chebfit(points, roots, degree, w=1 / roots)
        if np.abs(chebyshev.chebval(points, coefficients) / roots - 1).max() < _ERROR:
            return start, coefficients
        degree += 1
