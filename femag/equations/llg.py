"""The Landau-Lifshitz-Gilbert equation on the nodes."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.equations.llg_kernel import explicit_form
from femag.linalg import vectors
from femag.linalg.lanczos import extreme_eigenvalues
from femag.linalg.products import Operator
from femag.model.effective_field import EffectiveField

_LANCZOS_STEPS = 30


class LLG:
    """`dm/dt = -γ m × H + α m × dm/dt`.

    `background(m, t)` stands for the slow part of H together with its constant. Whoever makes the
    equation decides whether that is evaluated or extrapolated, and whether it holds noise.
    """

    def __init__(self, field: EffectiveField, background: Callable[[Array, float], Array]) -> None:
        self._field, self._background, magnet = field, background, field.magnet
        self.linear, self.comm = field.linear, magnet.comm
        self._explicit_form, self._rates_vary = (
            explicit_form(self.linear),
            any(rate is not None and rate.varies for rate in (magnet.alpha, magnet.gamma)),
        )
        self._set_rates(magnet.t)
        #: Each unknown's share of the saturation moment.
        self.shares = magnet.moments / total(self.comm, magnet.moments.sum())
        #: The number of bodies, and that of each unknown.
        self.bodies = magnet.domain.bodies
        #: The largest angular velocity per A/m.
        self.speed = float(largest(self.comm, self.mobility.max(initial=0)))

    def _set_rates(self, t: float) -> None:
        self.alpha, self.gamma = self._field.magnet.rates(t)
        #: γ, with zero where m is fixed: there, no field moves it.
        self.free_gamma = self._field.magnet.where_free(self.gamma)
        self.mobility = self.free_gamma / np.sqrt(1 + self.alpha**2)
        self._precession = self.free_gamma / (1 + self.alpha**2)

    def _beyond_matrix(self, m: Array, t: float) -> Array:
        if self._rates_vary:
            self._set_rates(t)
        return self._field.plus_fast(self._background(m, t), m, t)

    def field(self, m: Array, t: float) -> Array:
        """Return H."""
        field = self._beyond_matrix(m, t).copy()
        self.linear.add_product(m, field)
        return field

    def rate(self, m: Array, t: float, out: Array) -> Array:
        """Write dm/dt into `out`."""
        rest = self._beyond_matrix(m, t)
        self._explicit_form(m, rest, self.alpha, self._precession, out)
        return out

    def norm(self, v: Array) -> float:
        """Return the root mean square of nodal vectors, weighted by the moments."""
        return math.sqrt(self._dot(v, v))

    def _dot(self, a: Array, b: Array) -> float:
        return float(total(self.comm, vectors.inner(self.shares, a, b)))

    @cached_property
    def fastest(self) -> float:
        """The highest angular frequency of the linear part."""
        return self.highest_frequency(lambda v: v)

    def highest_frequency(self, slowed: Operator, steps: int = _LANCZOS_STEPS) -> float:
        """Return the same, with dm/dt `slowed` twice by a map that may work in place.

        The energies' matrix is symmetric, so a few Lanczos steps find it. The torques' is not,
        and counts with Gershgorin's bound.
        """
        field, root, dot = self._field, np.sqrt(self.mobility)[:, None], self._dot
        torques = [p for p in field.contributions if p.linear is not None and not p.has_energy]
        symmetric, bound = self.linear, 0.0
        if torques:
            symmetric = field.linear_part([p for p in field.contributions if p.has_energy])
            bound = self.speed * field.linear_part(torques).bound()
        v = self.linear.layout.random_vectors(0) / np.sqrt(self.shares)[:, None]
        divisor = np.where(root > 0, root, 1.0)

        def scaled(v: Array) -> Array:
            image = root * symmetric.product(slowed(root * v))
            return np.asarray(slowed(root * image) / divisor)

        lowest, highest = extreme_eigenvalues(scaled, v, dot, steps, 1e-8)
        # A mode's frequency is its own eigenvalue less that of the state, so the spread counts.
        return max(highest, 0) - min(lowest, 0) + bound

    @cached_property
    def least_alpha(self) -> float:
        """The least damping of any mode. One that lives in an undamped place leaks out of it."""
        least = -largest(self.comm, -self.alpha[self.mobility > 0].min(initial=np.inf))
        mean = total(self.comm, self.shares @ self.alpha)
        return float(mean if least == np.inf else max(least, mean / 100))

    @cached_property
    def _beyond_exchange(self) -> float:
        """A bound, in A/m, on the linear part without the exchange."""
        field = self._field
        labels = [k for k, term in field.terms.items() if term.stiffness_on(field.magnet) is None]
        return field.linear_part([field.parts[label] for label in labels]).bound()

    def frequency_without_exchange(self, m: Array, t: float) -> float:
        """Bound the angular frequency of the modes that are too long for exchange to matter."""
        strongest = largest(self.comm, vectors.longest(self._beyond_matrix(m, t)))
        others = self._field.stiffness(m, t, slow_only=False)
        return self.speed * (self._beyond_exchange + strongest + others)

    def local_frequency(self, m: Array, t: float) -> float:
        """Return about the highest angular frequency of a body that turns as a whole."""
        anisotropy = np.abs(self.linear.on_site()).sum(axis=2).max(initial=0)
        strongest = largest(self.comm, max(anisotropy, vectors.longest(self._beyond_matrix(m, t))))
        return self.speed * max(strongest, self._field.stiffness(m, t, slow_only=False))

    def frequency(self, m: Array, t: float) -> float:
        """Bound the angular frequency of small motions about m."""
        strongest = largest(self.comm, vectors.longest(self._beyond_matrix(m, t)))
        return self.fastest + self.speed * strongest
