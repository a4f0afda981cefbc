"""The energy `-J m1·m2 - J2 (m1·m2)²` per area, summed over pairs of points on two surfaces."""

from itertools import product

import numpy as np
import scipy.sparse as sp

from femag.core.constants import MU0
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation.overlap import Overlap
from femag.fields.coefficients import Coefficient, Signal
from femag.linalg import sparse, vectors
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.model.contribution import Contribution, LinearContribution, Linearisation
from femag.model.magnet import Magnet


class _Bilinear(LinearContribution):
    springs: sp.csr_array | None
    areas: Array


class Coupling(Contribution):
    """Pairs that are springs add |J| (|m1|² + |m2|² - 2) / 2, which is zero for unit vectors.

    Their energy is then a square, |J| |m1 ∓ m2|² / 2, so no J is too large: m1 and m2, which a
    grid extrapolates, gain nothing by growing longer. The field along each node's own m that this
    adds exerts no torque, and is taken out again.
    """

    linear: LinearField
    springs: sp.csr_array | None = None

    def __init__(
        self,
        magnet: Magnet,
        overlap: Overlap,
        J: Coefficient,
        J2: Coefficient,
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._overlap, self._coefficients = overlap, (J, J2)
        self.areas = overlap.share(overlap.areas)
        self.driven = J.varies or J2.varies
        self._strengths = J_now, _, springs = self._weigh(magnet.t)
        rows, columns, values = list[Array](), list[Array](), list[Array]()
        for i, j in ((0, 1), (1, 0), (0, 0), (1, 1)):
            factors = -springs if i == j else J_now
            entries = np.einsum("p,pi,pj->pij", factors, overlap.weights[i], overlap.weights[j])
            row, column = np.broadcast_arrays(
                overlap.nodes[i][:, :, None], overlap.nodes[j][:, None]
            )
            for listed, part in ((rows, row), (columns, column), (values, entries)):
                listed.append(part[entries != 0])
        row, column, blocks = map(np.concatenate, (rows, columns, values))
        matrix = sp.csr_array(
            sparse.from_blocks(self.domain, row, column, blocks.reshape(-1, 1, 1))
        )
        weights, domain = 1 / (MU0 * self.moments), self.domain
        diagonal = self._anchors(springs), domain.own_numbers, np.arange(domain.size + 1)
        own = sp.csr_array(diagonal, matrix.shape)
        self.linear = LinearField(domain, sparse.scale_rows(sp.csr_array(matrix + own), weights))
        if not anywhere(domain.comm, not overlap.springs.all()):
            self.springs = sparse.scale_rows(matrix, weights)

    def _anchors(self, springs: Array) -> Array:
        """Return the stiffness of the springs that end on each node."""
        return self._overlap.spread(springs, springs)

    def as_linear(self) -> LinearContribution:
        """Return a constant bilinear coupling as a matrix."""
        result = _Bilinear(
            self.domain, self.moments, self.linear, 0.0, self.cell_energies, self._by_image
        )
        result.springs = self.springs
        result.areas = self.areas
        return result

    def _weigh(self, t: float) -> tuple[Array, Array, Array]:
        J, J2 = (c.cells(t)[self._overlap.cells] * self._overlap.areas for c in self._coefficients)
        return J, J2, np.abs(J) * self._overlap.springs

    def _strengths_at(self, t: float) -> tuple[Array, Array, Array]:
        return self._weigh(t) if self.driven else self._strengths

    def _pair_energies(self, sides: list[Array], t: float) -> Array:
        """Return each pair's energy, for the m on its two sides."""
        (J, J2, springs), (a, b) = self._strengths_at(t), sides
        cosine, stretch = vectors.dots(a, b), (vectors.dots(a, a) + vectors.dots(b, b)) / 2 - 1
        return springs * stretch - (J + J2 * cosine) * cosine

    def _loads(self, sides: list[Array], t: float) -> list[Array]:
        """Return minus its derivatives by those two."""
        (J, J2, springs), (a, b) = self._strengths_at(t), sides
        pull, own = (J + 2 * J2 * vectors.dots(a, b))[:, None], springs[:, None]
        return [pull * b - own * a, pull * a - own * b]

    def _slopes(self, sides: list[Array], t: float) -> Array:
        """Return the derivatives of the load on each side by the m of each."""
        J, J2, springs = self._strengths_at(t)
        pull, slopes = J + 2 * J2 * vectors.dots(*sides), np.empty((2, 2, len(J), 3, 3))
        for i, j in product((0, 1), repeat=2):
            slopes[i, j] = np.einsum("p,pa,pb->pab", 2 * J2, sides[1 - i], sides[1 - j])
            slopes[i, j] += np.multiply.outer(-springs if i == j else pull, np.eye(3))
        return slopes

    def _along_m(self, sides: list[Array], t: float) -> Array:
        """Return the load along each node's own m that is added, and exerts no torque."""
        return self._anchors(self._strengths_at(t)[2])

    def field(self, m: Array, t: float) -> Array:
        """Return the field."""
        sides = self._overlap.values(m)
        loads = self._overlap.spread(*self._loads(sides, t)) + self._along_m(sides, t)[:, None] * m
        return loads / (MU0 * self.moments[:, None])

    def linearise(self, m: Array, t: float) -> Linearisation:
        """Return the derivative of the field."""
        return Linearisation(self._by_image(m, t))

    def _by_image(self, m: Array, t: float) -> ImageBlocks:
        """Return the derivative of `field`."""
        domain, overlap, sides = self.domain, self._overlap, self._overlap.values(m)
        slopes, own = self._slopes(sides, t), domain.own_numbers
        anchors = np.multiply.outer(self._along_m(sides, t), np.eye(3))
        entries = [(own, own, np.zeros((len(own), 3)), anchors)]
        for i, j in product((0, 1), repeat=2):  # The load on side i, by the m of side j.
            weights = overlap.weights[i][:, :, None] * overlap.weights[j][:, None]
            pair, a, b = np.nonzero(weights)
            shifts = overlap.offsets[j][pair, b] - overlap.offsets[i][pair, a]
            blocks = weights[pair, a, b, None, None] * slopes[i, j, pair]
            entries.append((overlap.nodes[i][pair, a], overlap.nodes[j][pair, b], shifts, blocks))
        loads = ImageBlocks.collect(domain, *map(np.concatenate, zip(*entries, strict=True)))
        return loads.scale_rows(1 / (MU0 * self.moments))

    def energy(self, m: Array, t: float) -> float:
        """Return the energy."""
        return float(total(self.domain.comm, self._pair_energies(self._overlap.values(m), t).sum()))

    def cell_energies(self, m: Array, t: float) -> Array:
        """Give each side half, in the cells around its nodes."""
        half, domain = self._pair_energies(self._overlap.values(m), t) / 2, self.domain
        return domain.cell_means(self._overlap.share(half) / domain.volumes) * domain.cell_volumes

    def signals(self) -> list[Signal]:
        """Return the functions of time in J and J2."""
        return [signal for c in self._coefficients for signal in c.signals()]
