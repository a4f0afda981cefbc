"""A coupling on a grid, whose surfaces lie half a cell away from the nearest values of m.

The material between gives way like a spring. So the two cells feel a coupling that is weaker where
it holds them, and stronger where it pries them apart. The energies of the states without a torque
stay as they are, and a cubic joins them with the right curvatures.
"""

import numpy as np

from femag.core.types import Array

#: A cubic whose slopes are at most this many times its mean one has no false minimum.
_STEEPEST = 3.0


def _product(first: Array, second: Array) -> Array:
    """Multiply polynomials, which have a row for each power and a column for each pair."""
    result = np.zeros((len(first) + len(second) - 1, max(first.shape[1], second.shape[1])))
    for power, row in enumerate(first):
        result[power : power + len(second)] += row * second
    return result


def _slope(x: Array) -> Array:
    """Return the factor on a curvature, for x = that curvature times the spring's compliance.

    Where it is positive, the two are in series. Where it is negative, this factor makes a tilt that
    decays into the layer set in at the true field.
    """
    return np.where(x > 0, 1 / (1 + np.abs(x)), np.minimum(np.abs(x) + np.hypot(1, x), _STEEPEST))


def _bent(u: Array, x: Array) -> Array:
    """Return what the spring adds to the polynomial u, a squared sine that rises from 0 to 1."""
    start, end = _slope(x) - 1, _slope(-x) - 1
    rest = -u
    rest[0] += 1
    line = -u * (start + end)
    line[0] += start
    return _product(_product(u, rest), line)


def energies(J: Array, J2: Array, compliance: Array) -> Array:
    """Return each pair's energy per area, as a polynomial in the cosine between its two cells.

    `compliance` is the angle by which the half cells twist under a unit torque per area.
    """
    result = np.zeros((7, len(J)))
    result[1], result[2] = -J, -J2
    # With θ the angle between the cells, -J cos θ rises as 2J sin²(θ/2), and -J2 cos²θ as J2 sin²θ.
    result[:4] += 2 * J * _bent(np.array([[0.5], [-0.5]]), J * compliance)
    result += J2 * _bent(np.array([[1.0], [0], [-1]]), 2 * J2 * compliance)
    # Each torque also twists the spring for the other.
    both = 2 * J * J2 * compliance / (1 + (np.abs(J) + 2 * np.abs(J2)) * compliance)
    result[[1, 3]] += [-both, both]
    return result
