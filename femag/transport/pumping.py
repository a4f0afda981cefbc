"""Spin pumping: the torque depends on dm/dt, which depends on the torque.

Most of it is a Gilbert damping, which the integrators take with α. That part is the response to a
uniform precession, backflow included. The rest is solved for, together with dm/dt.

Ripples of m below a nanometre get the first part alone. Their frequencies are of hundreds of
terahertz, and the rest would make the transport be solved as often.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from femag.core.constants import ELEMENTARY_CHARGE, HBAR
from femag.core.errors import ConvergenceError
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.linalg import sparse, vectors
from femag.linalg.anderson import Anderson
from femag.linalg.krylov import Krylov
from femag.linalg.products import Operator
from femag.model.capabilities import Damps
from femag.model.contribution import Contribution
from femag.model.magnet import Magnet
from femag.operators.factory import operators_on

#: Gives the torque's field for m and a pumped potential.
type PumpedField = Callable[[Array, Array | None], Array]

#: The dm/dt, in 1/s, with which the damping is measured. It pumps a third of a volt.
_PROBE = 1e15
_MAX_STEPS = 100
#: A change by this share of the whole field is rounding.
_ROUNDING = 1e-12
#: A wave of dm/dt loses the share 2 (k ℓ)⁴ of the rest, for this ℓ in metres.
_RIPPLE = 0.7e-9


def potential(m: Array, rate: Array) -> Array:
    """Return the spin potential, in V, with which a moving m exchanges no spin."""
    return -HBAR / (2 * ELEMENTARY_CHARGE) * vectors.cross(m, rate)


def uniform_damping(magnet: Magnet, field: PumpedField) -> Array:
    """Return α Ms V / γ at each node."""
    m = np.tile([0.0, 0.0, 1.0], (magnet.domain.size, 1))
    rate = magnet.where_free(np.roll(m, 1, axis=1) * _PROBE)
    added = field(m, potential(m, rate)) - field(m, None)
    return magnet.where_free(-added[:, 0] * magnet.moments / _PROBE).clip(0)


def beyond_damping(magnet: Magnet, damping: Array, m: Array, field: PumpedField) -> Operator:
    """Return the map from dm/dt to the field that it pumps, less that `damping`."""
    at_rest = field(m, None)

    def apply(rate: Array) -> Array:
        scale = _PROBE / (largest(magnet.comm, vectors.longest(rate)) or 1.0)
        pumped = (field(m, potential(m, scale * rate)) - at_rest) / scale
        return np.asarray(pumped + rate * (damping / magnet.moments)[:, None])

    return apply


class Ripples:
    """Splits a nodal field into its ripples and the rest, and keeps the sum over each body."""

    def __init__(self, magnet: Magnet) -> None:
        domain, unit = magnet.domain, magnet.largest_Ms * _RIPPLE**3
        self._moments = magnet.moments[:, None] / unit
        mass = sparse.block_diagonal(domain, self._moments[:, None])
        matrix = operators_on(domain).conduction(_RIPPLE**2 * magnet.Ms / unit) + sp.csr_array(mass)
        matrix = sparse.to_petsc(domain.comm, sparse.on_components(matrix))
        options = {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": 1e-8, "ksp_atol": 1e-300}
        self._solver = Krylov("spin pumping", matrix, options, {})

    def _rough(self, values: Array) -> Array:
        """Return the share q = (k ℓ)² / (1 + (k ℓ)²) of each wave."""
        return np.asarray(values - self._solver.solve(self._moments * values))

    def _smooth(self, values: Array) -> Array:
        """Return the share 1 - q²."""
        return np.asarray(values - self._rough(self._rough(values)))

    def removed_from(self, values: Array) -> Array:
        """Return the share (1 - q²)²."""
        return self._smooth(self._smooth(values))

    def mix(self, smooth: Array, rough: Array) -> Array:
        """Return a noise with that share of the first one's variance, and the rest of the second's.

        The factor on the second is within 2 % of the root of that rest.
        """
        inner = self._rough(smooth + (np.sqrt(2) - 1) * self._rough(rough))
        return np.asarray(smooth + self._rough(np.sqrt(2) * rough - inner))


class Pumping:
    """Finds the dm/dt that agrees with the torque which it causes."""

    def __init__(self, magnet: Magnet, own: Contribution, damping: Array) -> None:
        self._magnet, self._own, self.damping = magnet, own, damping
        #: The last torque's field, beyond that damping.
        self.rest = np.zeros((magnet.domain.size, 3))
        thin = anywhere(magnet.comm, (magnet.domain.cell_sizes() < 2 * _RIPPLE).any())
        self.ripples = Ripples(magnet) if thin else None

    def others(self) -> list[Contribution]:
        """Return the other terms, on which dm/dt depends too."""
        return [part for part in self._magnet.contributions() if part is not self._own]

    def motion(self, m: Array, t: float) -> Operator:
        """Return the map from a field to the part of dm/dt that the transport follows."""
        magnet = self._magnet
        alpha, gamma = (v[:, None] for v in magnet.rates(t, undamped=True))
        mobility = magnet.where_free(gamma / (1 + alpha**2))

        def rate(H: Array) -> Array:
            turn = -mobility * vectors.cross(m, H)
            whole = turn + alpha * vectors.cross(m, turn)
            if self.ripples is None:
                return np.asarray(whole)
            return magnet.where_free(vectors.tangential(m, self.ripples.removed_from(whole)))

        return rate

    def damped(self, rate: Array) -> Array:
        """Return minus the field by which the uniform `damping` opposes a motion."""
        return np.asarray(rate * (self.damping / self._magnet.moments)[:, None])

    def settle(self, m: Array, t: float, rtol: float, field: Operator) -> None:
        """Call `field` with pumped potentials, until the last one is right."""
        others = np.zeros(m.shape)
        for part in self.others():
            others += (part.field_beyond_damping if isinstance(part, Damps) else part.field)(m, t)
        # The pumping is a small share of the field, and this its relative error.
        self.rest = self.balanced(m, t, others, self.rest, min(1e3 * rtol, 1e-3), field)

    def balanced(
        self, m: Array, t: float, H: Array, rest: Array, tol: float, field: Operator
    ) -> Array:
        """Return the field beyond the uniform damping when H moves m, from the guess `rest`."""
        magnet, mix = self._magnet, Anderson(self._magnet.comm)
        motion, gamma = self.motion(m, t), magnet.rates(t, undamped=True)[1][:, None]
        rounding = _ROUNDING * largest(magnet.comm, vectors.longest(H) + vectors.longest(rest))
        for _ in range(_MAX_STEPS):
            rate = motion(H + rest)
            found = field(potential(m, rate)) + self.damped(rate)
            lengths = found - rest, found, rate / gamma
            change, *sizes = largest(magnet.comm, np.array([vectors.longest(v) for v in lengths]))
            if change <= tol * sum(sizes) + rounding:
                return np.asarray(found)
            rest = mix(rest, found)
        raise ConvergenceError(
            "the spin pumping does not settle, since it damps single nodes far more than α = 1 "
            "would; make the magnet's cells at the interface thicker"
        )
