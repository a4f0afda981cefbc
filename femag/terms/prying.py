"""A coupling on a grid that may pry its layers apart, as RKKY does those that a field aligns.

The tilt then decays into each layer within a few cells, and the m that a grid extrapolates to the
surface underrates it. So the coupling reads only that m's direction, and it softens the link
between the two outermost cells by as much as lets the tilt set in at the true field. Neither
changes the energy of layers that are uniform.
"""

from itertools import product

import numpy as np

from femag.core.constants import MU0
from femag.core.parallel import largest
from femag.core.types import Array
from femag.discretisation.overlap import Overlap
from femag.fields.coefficients import Coefficient
from femag.linalg import vectors
from femag.model.contribution import Contribution, Input
from femag.model.magnet import Magnet
from femag.terms.pairs import Coupling

#: The link keeps this share of its stiffness at least.
_SOFTEST = 0.2
_STEP = 1e-5


def _link(x: Array, c: Array) -> Array:
    """Return the link's share of stiffness for x = |J| h / A, if m is read as (1 + c) m₀ - c m₁.

    In the true field, a tilt costs x² for each cell. The link makes that of a thick layer free.
    """
    bulk = x**2 / 2 + x * np.sqrt(1 + x**2 / 4)
    outer, inner, both = x**2 - x * (1 + c) ** 2, bulk - x * c**2, x * c * (1 + c)
    return np.clip((both**2 - outer * inner) / (outer + inner + 2 * both + 1e-300), _SOFTEST, 1)


class PryingCoupling(Coupling):
    """The energy of a pair is `w(C) + G_a(C) (|a|² - 1) + G_b(C) (|b|² - 1)`.

    a and b are the extrapolated m, and C is the cosine between them. |a|² - 1 is a multiple of the
    square of the link's twist.
    """

    built_from = Contribution.built_from | Input.STIFFNESS

    def __init__(self, magnet: Magnet, overlap: Overlap, J: Coefficient, J2: Coefficient) -> None:
        super().__init__(magnet, overlap, J, J2)
        domain, pairs = self.domain, (np.arange(len(overlap.faces)), overlap.faces // 2)
        stiffness = sum(magnet.bound.all_stiffnesses.values(), np.zeros((domain.size, 3)))
        links = overlap.values(stiffness / domain.cell_sizes())
        #: For both sides, the link's A / h times the pair's area, and the c of the extrapolation.
        self._links = np.array([side[pairs] for side in links]) * overlap.areas
        self._beyond = -np.array([weights[:, 1] for weights in overlap.weights])
        self._steady = self._softenings(magnet.t)

    def _softenings(self, t: float) -> Array:
        """Return G, as [parallel or antiparallel, side, pair]."""
        J, J2, _ = self._strengths_at(t)
        prying = np.maximum([-J - 2 * J2, J - 2 * J2], 0)[:, None]
        c, links = self._beyond, self._links
        acts = (c > 0) & (links > 0) & (prying > 1e-6 * links)
        x = np.where(acts, prying / np.where(acts, links, 1), 1)
        return np.where(acts, links * (_link(x, c) - 1) / np.where(acts, c * (1 + c), 1), 0)

    def _energies_and_loads(self, sides: list[Array], t: float) -> tuple[Array, list[Array]]:
        J, J2, _ = self._strengths_at(t)
        parallel, opposed = self._softenings(t) if self.driven else self._steady
        lengths = np.sqrt([vectors.dots(side, side) for side in sides])
        units = np.array(sides) / lengths[..., None]
        cosine, stretches = vectors.dots(*units), lengths**2 - 1
        G = (parallel + opposed + (parallel - opposed) * cosine) / 2
        energies = (G * stretches).sum(axis=0) - (J + J2 * cosine) * cosine
        pull = J + 2 * J2 * cosine - ((parallel - opposed) * stretches).sum(axis=0) / 2
        turning = (units[::-1] - cosine[:, None] * units) * (pull / lengths)[..., None]
        return energies, list(turning - 2 * G[..., None] * np.array(sides))

    def _pair_energies(self, sides: list[Array], t: float) -> Array:
        return self._energies_and_loads(sides, t)[0]

    def _loads(self, sides: list[Array], t: float) -> list[Array]:
        return self._energies_and_loads(sides, t)[1]

    def _along_m(self, sides: list[Array], t: float) -> Array:
        """Return what makes the field of uniform layers the usual one."""
        J, J2, _ = self._strengths_at(t)
        cosine = vectors.dots(*sides)
        parallel, opposed = self._softenings(t) if self.driven else self._steady
        own = (J + 2 * J2 * cosine) * cosine + parallel + opposed + (parallel - opposed) * cosine
        return self._overlap.spread(*own)

    def _slopes(self, sides: list[Array], t: float) -> Array:
        slopes = np.empty((2, 2, len(sides[0]), 3, 3))
        for side, axis in product(range(2), range(3)):
            step = np.zeros((2, 1, 3))
            step[side, 0, axis] = _STEP
            ahead, behind = (self._loads(list(sides + sign * step), t) for sign in (1, -1))
            slopes[:, side, :, :, axis] = np.subtract(ahead, behind) / (2 * _STEP)
        return slopes

    def stiffness(self, m: Array, t: float) -> float:
        """Bound what `linear` misses."""
        J, J2, _ = self._strengths_at(t)
        missed = self._overlap.share(2 * (np.abs(J) + 2 * np.abs(J2))) / (MU0 * self.moments)
        return float(largest(self.domain.comm, missed.max(initial=0)))
