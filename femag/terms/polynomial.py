"""Fields that are, at each node, a polynomial in that node's own m, as cubic anisotropy's is."""

from itertools import product

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import largest
from femag.core.types import Array
from femag.device.forms import Form, Polynomial, Sum
from femag.linalg import backends, vectors
from femag.linalg.layout import Layout
from femag.linalg.products import Operator

#: The highest degree of such a field: that of an anisotropy of eighth order.
MAX_DEGREE = 7
_CHUNK = 256


class NodalPolynomial:
    """One vector of coefficients for each monomial, in each of the magnet's distinct materials."""

    def __init__(self, powers: Array, coefficients: Array) -> None:
        """Take (monomials, 3) powers, and (nodes, monomials, 3) coefficients."""
        size = np.abs(coefficients).max(axis=(1, 2), initial=0, keepdims=True)
        coefficients = np.where(np.abs(coefficients) > 1e-11 * size, coefficients, 0)
        terms, axes = np.nonzero(coefficients.any(axis=0))
        self._terms = np.column_stack([powers[terms], axes])
        values = coefficients[:, terms, axes].T
        # One material, the common case, needs only one column.
        self._uniform = (np.abs(values - values[:, :1]) <= 1e-11 * size.max(initial=0)).all()
        self._values = np.ascontiguousarray(values[:, :1] if self._uniform else values)

    @classmethod
    def fit(cls, layout: Layout, field: Operator, degree: int) -> Operator | None:
        """Find the polynomial from the field of uniform states; None if there is none.

        On the reference path, the field itself stands for the polynomial that it is.
        """
        powers = np.array([p for p in product(range(degree + 1), repeat=3) if sum(p) <= degree])
        states = powers * (2 / degree) - 2 / 3  # A simplex of points, which fixes the polynomial.
        inverse = np.linalg.inv(_monomials(states, powers))
        fields = np.stack([field(np.tile(m, (layout.size, 1))) for m in states], axis=1)
        coefficients = inverse @ fields
        probe = vectors.normalise(layout.random_vectors(0))
        wanted, fitted = field(probe), _monomials(probe, powers)[:, None] @ coefficients
        sizes = [vectors.longest(wanted - fitted[:, 0]), vectors.longest(wanted)]
        error, size = largest(layout.comm, np.array(sizes))
        if not error <= 1e-9 * size < np.inf:
            return None
        polynomial: Operator = cls(powers, coefficients)
        return backends.current().choose(polynomial, field)

    def form(self) -> Form:
        """Return it for a device, with all monomials of its degrees, whatever its axes are."""
        degrees = set(self._terms[:, :3].sum(axis=1).tolist())
        powers = [p for p in product(range(MAX_DEGREE + 1), repeat=3) if sum(p) in degrees]
        coefficients = np.zeros((len(powers), 3, self._values.shape[1]))
        for (*own, axis), values in zip(self._terms.tolist(), self._values, strict=True):
            coefficients[powers.index(tuple(own)), axis] = values
        if not powers:
            return Sum(())
        return Polynomial(coefficients[..., 0] if self._uniform else coefficients, tuple(powers))

    def __call__(self, m: Array) -> Array:
        """Return the field."""
        return _evaluate(self._terms, self._values, m)


def _monomials(m: Array, powers: Array) -> Array:
    x, y, z = (np.vander(m[:, k], powers.max() + 1, True)[:, powers[:, k]] for k in range(3))
    return x * y * z


@kernel
def _evaluate(terms: Array, values: Array, m: Array) -> Array:
    out, highest = np.empty(m.shape), 1
    for t in range(len(terms)):
        highest = max(highest, terms[t, 0], terms[t, 1], terms[t, 2])
    powers, sums = np.ones((3, highest + 1, _CHUNK)), np.empty((3, _CHUNK))
    for first in range(0, len(m), _CHUNK):
        n = min(_CHUNK, len(m) - first)
        for k in range(3):
            for i in range(n):
                powers[k, 1, i], sums[k, i] = m[first + i, k], 0.0
            for p in range(2, highest + 1):
                for i in range(n):
                    powers[k, p, i] = powers[k, p - 1, i] * powers[k, 1, i]
        for t in range(len(terms)):
            x, y, z = powers[0, terms[t, 0]], powers[1, terms[t, 1]], powers[2, terms[t, 2]]
            line, own = sums[terms[t, 3]], values[t, first:]
            if values.shape[1] == 1:
                factor = values[t, 0]
                for i in range(n):
                    line[i] += factor * x[i] * y[i] * z[i]
            else:
                for i in range(n):
                    line[i] += own[i] * x[i] * y[i] * z[i]
        for i in range(n):
            for k in range(3):
                out[first + i, k] = sums[k, i]
    return out
