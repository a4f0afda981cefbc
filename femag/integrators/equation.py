"""The Landau-Lifshitz-Gilbert equation on the nodes."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.fem import vectors
from femag.fem.linear import LinearField
from femag.integrators.rate import Rate

type FieldFunction = Callable[[Array, float], Array]


class Equation:
    """`dm/dt = -γ m × H + α m × dm/dt`, with H the sum of `linear`, `fast` and `rest`.

    `rest` stands for the constant part of `linear` together with the slow fields.
    """

    def __init__(
        self,
        linear: LinearField,
        fast: list[FieldFunction],
        moments: Array,
        rates: Callable[[float], tuple[Array, Array]],
        varying_rates: bool,
        t: float,
    ) -> None:
        self.linear, self.fast, self.moments = linear, fast, moments
        self.comm, self._rate = linear.domain.comm, Rate(linear)
        self.constant = np.zeros((len(moments), 3)) if linear.constant is None else linear.constant
        self.rest: FieldFunction = lambda m, t: self.constant
        #: Whether the run began at a minimum, so that all motion is the minimiser's leftover.
        self.at_rest = False
        self._rates, self._varying_rates = rates, varying_rates
        self._set_rates(t)
        self.shares = moments / total(self.comm, moments.sum())
        #: The largest angular velocity per A/m.
        self.speed = float(largest(self.comm, self.mobility.max(initial=0)))

    def _set_rates(self, t: float) -> None:
        self.alpha, self.gamma = self._rates(t)
        self.mobility = self.gamma / np.sqrt(1 + self.alpha**2)
        self._precession = self.gamma / (1 + self.alpha**2)

    def _external(self, m: Array, t: float) -> Array:
        if self._varying_rates:
            self._set_rates(t)
        field = self.rest(m, t)
        for function in self.fast:
            field = field + function(m, t)
        return field

    def field(self, m: Array, t: float) -> Array:
        """Return H."""
        field = self._external(m, t).copy()
        self.linear.add_product(m, field)
        return field

    def rate(self, m: Array, t: float, out: Array) -> Array:
        """Write dm/dt into `out`."""
        external = self._external(m, t)
        self._rate(m, external, self.alpha, self._precession, out)
        return out

    def norm(self, v: Array) -> float:
        """Return the root mean square of nodal vectors, weighted by the moments."""
        return math.sqrt(total(self.comm, vectors.inner(self.shares, v, v)))

    @cached_property
    def fastest(self) -> float:
        """The highest angular frequency of `linear`, by a few Lanczos steps."""
        domain, root = self.linear.domain, np.sqrt(self.mobility)[:, None]

        def dot(a: Array, b: Array) -> float:
            return float(total(self.comm, vectors.inner(self.shares, a, b)))

        v = vectors.noise(domain.ids[: domain.size], 0) / np.sqrt(self.shares)[:, None]
        v, before, beta = v / np.sqrt(dot(v, v)), 0 * v, 0.0
        diagonal, beside = [], []
        for _ in range(30):
            w = root * self.linear.product(root * v) - beta * before
            diagonal.append(dot(v, w))
            w -= diagonal[-1] * v
            if not (beta := np.sqrt(dot(w, w))) > 1e-8 * abs(diagonal[-1]):
                break
            beside.append(beta)
            v, before = w / beta, v
        values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[: len(diagonal) - 1])
        # A mode's frequency is its own eigenvalue less that of the state, so the spread counts.
        return float(max(values[-1], 0) - min(values[0], 0))

    def frequency(self, m: Array, t: float) -> float:
        """Bound the angular frequency of small motions about m."""
        return self.fastest + self.speed * largest(self.comm, vectors.longest(self._external(m, t)))
