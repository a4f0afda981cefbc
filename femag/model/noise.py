"""The contract of a term that is a random field."""

from functools import cached_property

import numpy as np

from femag.codegen.elementary import cos_and_sin, log_ratio
from femag.codegen.jit import inline, kernel
from femag.codegen.splitmix import GOLDEN, scramble
from femag.core.constants import K_B, MU0
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.device.forms import Form
from femag.discretisation.domain import Domain
from femag.model.contribution import Contribution, Cost
from femag.model.seeds import Seeds


class Noise(Contribution):
    """A field of white noise. `field` gives its mean, and only the integrator draws from it."""

    cost = Cost.LINEAR
    has_energy = repeatable = False
    seeds: Seeds

    def field(self, m: Array, t: float) -> Array:
        """Return zero."""
        return np.zeros(m.shape)

    def acts(self, t: float) -> bool:
        """Tell whether there is noise at this time."""
        one = np.ones(self.domain.size)
        return anywhere(self.domain.comm, self.strength(t, one, one).any())

    def strength(self, t: float, alpha: Array, gamma: Array) -> Array:
        """Return each node's variance of a component, times the step over which it is held."""
        raise NotImplementedError

    def for_a_kelvin(self, alpha: Array, gamma: Array) -> Array:
        """Return that of Brown's field at 1 K."""
        return np.asarray(2 * K_B / MU0 * alpha / (gamma * self.moments))

    def strength_form(self, alpha: Array, gamma: Array) -> Form | None:
        """Return that as a form of t; `None` if it needs the host."""
        return None

    def temperature(self, t: float, domain: Domain | None = None) -> tuple[Array, Array]:
        """Return T at the magnet's nodes or another domain's, and each one's share that has a T."""
        raise NotImplementedError

    def draw(self, step: int) -> Array:
        """Return the standard normal vectors of the step with that number."""
        assert self.seeds.seed is not None
        return gaussians(np.uint64(self.seeds.seed % 2**64), np.uint64(step % 2**64), self._ids)

    @cached_property
    def _ids(self) -> Array:
        return self.domain.ids.astype(np.uint64)


@inline
def _mix(z: np.uint64) -> np.uint64:
    return scramble(z + GOLDEN)


@inline
def _uniform(z: np.uint64) -> float:
    return (float(z >> np.uint64(11)) + 0.5) / 2.0**53


@inline
def _radius(z: np.uint64) -> float:
    return np.sqrt(2 * log_ratio(1.0, _uniform(z)))


@kernel
def gaussians(seed: np.uint64, step: np.uint64, ids: Array) -> Array:
    """Return three normal numbers for each id, by Box and Muller's method."""
    out, key = np.empty(3 * len(ids)), _mix(_mix(seed) ^ step)
    for i in range(len(ids)):
        a = _mix(key ^ _mix(ids[i]))
        b = _mix(a)
        c = _mix(b)
        radius, (cosine, sine) = _radius(a), cos_and_sin(_uniform(b))
        out[3 * i], out[3 * i + 1] = radius * cosine, radius * sine
        out[3 * i + 2] = _radius(c) * cos_and_sin(_uniform(_mix(c)))[0]
    return out.reshape(-1, 3)
