"""The contract of a term that is a random field."""

import numpy as np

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

    def strength_form(self, alpha: Array, gamma: Array) -> Form | None:
        """Return that as a form of t; `None` if it needs the host."""
        return None

    def temperature(self, t: float, domain: Domain | None = None) -> tuple[Array, Array]:
        """Return T at the magnet's nodes or another domain's, and each one's share that has a T."""
        raise NotImplementedError

    def draw(self, step: int) -> Array:
        """Return the standard normal vectors of the step with that number."""
        raise NotImplementedError
