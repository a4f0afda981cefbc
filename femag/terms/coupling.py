"""The exchange between two surfaces, `-J m1·m2 - J2 (m1·m2)²` per area."""

from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import polynomial

from femag.core.checks import show
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.discretisation.coefficients import Coefficient, Signal
from femag.discretisation.overlap import Overlap
from femag.linalg import sparse, vectors
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.model import advice
from femag.model.contribution import Contribution, LinearContribution, Linearisation
from femag.model.magnet import Magnet
from femag.terms import half_cells


def check_pair(name: str, value: object) -> None:
    """Refuse what does not name two sides."""
    if not isinstance(value, tuple | list) or len(value) != 2 or value[0] == value[1]:
        raise InputError(f"{name} must name two different regions or surfaces, not {show(value)}")


def couple(
    owner: str,
    magnet: Magnet,
    sides: tuple[Array, Array],
    overlap: Overlap,
    J: Coefficient,
    J2: Coefficient,
    first: object,
) -> Contribution:
    """Return the coupling of two `sides`, whose constants are read on the `first` one.

    A constant bilinear one becomes a matrix.
    """
    for c in (J, J2):
        acts = c.is_zero or c.varies or anywhere(magnet.comm, c.cells()[overlap.cells].any())
        if not acts and c.by_region:
            raise InputError(f"{owner}: {c.name} is zero in {show(first)}, where it is read")
        read = np.bincount(overlap.cells, minlength=len(magnet.Ms)) > 0
        advice.warn_if_idle(owner, c, cells=read)
    is_plain = J2.is_zero and not J.varies
    # A grid extrapolates m to its surfaces, which serves only a coupling that holds them together.
    deep = magnet.domain.node_depth and anywhere(magnet.comm, _has_depth(overlap).any())
    holds = is_plain and not anywhere(magnet.comm, (J.cells()[overlap.cells] < 0).any())
    if deep and not holds:
        return _ThroughHalfCells(magnet, sides, overlap, J, J2)
    coupling = _Coupling(magnet, sides, overlap, J, J2)
    return coupling.as_linear() if is_plain else coupling


def _has_depth(overlap: Overlap) -> Array:
    """Tell for both sides of each pair of a grid whether a second cell lies behind the first."""
    return np.array([weights[:, 1] != 0 for weights in overlap.weights])


class _Coupling(Contribution):
    """Pairs that are springs add |J| (|m1|² + |m2|² - 2) / 2, which is zero for unit vectors.

    Their energy is then a square, |J| |m1 ∓ m2|² / 2, so no J is too large: m1 and m2, which a
    grid extrapolates, gain nothing by growing longer. The field along each node's own m that this
    adds exerts no torque, and is taken out again.
    """

    linear: LinearField

    def __init__(
        self,
        magnet: Magnet,
        sides: tuple[Array, Array],
        overlap: Overlap,
        J: Coefficient,
        J2: Coefficient,
    ) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self._sides, self._overlap, self._coefficients = sides, overlap, (J, J2)
        self.frustration = self._frustration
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
        result = LinearContribution(
            self.domain, self.moments, self.linear, 0.0, self.cell_energies, self._by_image
        )
        result.springs, result.frustration = self.springs, self.frustration
        return result

    @cached_property
    def _from_behind(self) -> Overlap:
        """The same overlap, by the faces of the second side."""
        return self.domain.overlap(*self._sides[::-1])

    def _frustration(self, m: Array, t: float) -> Array:
        """Return what each side gains, per area and half squared angle, as the two tilt apart."""
        (J, J2, _), overlap = self._weigh(t), self._overlap
        cosine, areas = vectors.dots(*overlap.values(m)), overlap.share(overlap.areas)
        gains = overlap.share(np.maximum(-2 * (J + 2 * J2 * cosine) * cosine, 0))
        gains, found = gains / np.where(areas > 0, areas, 1), np.zeros(self.domain.outer.shape)
        for side in overlap, self._from_behind:
            np.maximum.at(found, (side.cells, side.faces), side.values(gains)[0])
        return found

    def _weigh(self, t: float) -> tuple[Array, Array, Array]:
        J, J2 = (c.cells(t)[self._overlap.cells] * self._overlap.areas for c in self._coefficients)
        return J, J2, np.abs(J) * self._overlap.springs

    def _pulls(self, cosine: Array, t: float) -> tuple[Array, Array, Array]:
        """Return each pair's energy, and minus its first two derivatives by the cosine."""
        J, J2, _ = self._weigh(t) if self.driven else self._strengths
        return -(J + J2 * cosine) * cosine, J + 2 * J2 * cosine, 2 * J2

    def _springs(self, t: float) -> Array:
        return (self._weigh(t) if self.driven else self._strengths)[2]

    def field(self, m: Array, t: float) -> Array:
        a, b = self._overlap.values(m)
        pull, springs = self._pulls(vectors.dots(a, b), t)[1][:, None], self._springs(t)
        loads = pull * b - springs[:, None] * a, pull * a - springs[:, None] * b
        anchors = self._anchors(springs)[:, None] * m
        return (self._overlap.spread(*loads) + anchors) / (MU0 * self.moments[:, None])

    def linearise(self, m: Array, t: float) -> Linearisation:
        return Linearisation(self._by_image(m, t))

    def _by_image(self, m: Array, t: float) -> ImageBlocks:
        """Return the derivative of `field`."""
        domain, overlap, sides = self.domain, self._overlap, self._overlap.values(m)
        _, pull, rise = self._pulls(vectors.dots(*sides), t)
        springs, own = self._springs(t), domain.own_numbers
        anchors = np.multiply.outer(self._anchors(springs), np.eye(3))
        entries = [(own, own, np.zeros((len(own), 3)), anchors)]
        for i, j in product((0, 1), repeat=2):  # The load on side i, by the m of side j.
            slopes = np.einsum("p,pa,pb->pab", rise, sides[1 - i], sides[1 - j])
            slopes += np.multiply.outer(-springs if i == j else pull, np.eye(3))
            weights = overlap.weights[i][:, :, None] * overlap.weights[j][:, None]
            pair, a, b = np.nonzero(weights)
            shifts = overlap.offsets[j][pair, b] - overlap.offsets[i][pair, a]
            blocks = weights[pair, a, b, None, None] * slopes[pair]
            entries.append((overlap.nodes[i][pair, a], overlap.nodes[j][pair, b], shifts, blocks))
        loads = ImageBlocks.collect(domain, *map(np.concatenate, zip(*entries, strict=True)))
        return loads.scale_rows(1 / (MU0 * self.moments))

    def _pair_energies(self, m: Array, t: float) -> Array:
        a, b = self._overlap.values(m)
        cosine, stretch = vectors.dots(a, b), (vectors.dots(a, a) + vectors.dots(b, b)) / 2 - 1
        return self._springs(t) * stretch + self._pulls(cosine, t)[0]

    def energy(self, m: Array, t: float) -> float:
        return float(total(self.domain.comm, self._pair_energies(m, t).sum()))

    def cell_energies(self, m: Array, t: float) -> Array:
        """Give each side half, in the cells around its nodes."""
        half, domain = self._pair_energies(m, t) / 2, self.domain
        return domain.cell_means(self._overlap.share(half) / domain.volumes) * domain.cell_volumes

    def signals(self) -> list[Signal]:
        return [signal for c in self._coefficients for signal in c.signals()]


class _ThroughHalfCells(_Coupling):
    """A grid's outermost cells, coupled through the material between them and their surfaces."""

    reads_stiffness = True

    def __init__(
        self,
        magnet: Magnet,
        sides: tuple[Array, Array],
        overlap: Overlap,
        J: Coefficient,
        J2: Coefficient,
    ) -> None:
        domain, depths, overlap = magnet.domain, _has_depth(overlap), overlap.of_first_nodes()
        stiffness = sum(magnet.bound.all_stiffnesses.values(), np.zeros((domain.size, 3)))
        halves = domain.cell_sizes() / np.where(stiffness > 0, 4 * stiffness, np.inf)
        pairs = np.arange(len(overlap.faces)), overlap.faces // 2
        both = np.array([side[pairs] for side in overlap.values(halves)])
        self._compliance = (both * depths).sum(axis=0)
        super().__init__(magnet, sides, overlap, J, J2)
        self._polynomials = self._differentiated(magnet.t)

    def _weigh(self, t: float) -> tuple[Array, Array, Array]:
        """Return the bilinear coupling that the cells feel where it holds them."""
        J, J2, springs = super()._weigh(t)
        softening = 1 + np.abs(J) / self._overlap.areas * self._compliance
        return J / softening, J2, springs / softening

    def _differentiated(self, t: float) -> list[Array]:
        J, J2 = (c.cells(t)[self._overlap.cells] for c in self._coefficients)
        energy = self._overlap.areas * half_cells.energies(J, J2, self._compliance)
        return [energy, -polynomial.polyder(energy), -polynomial.polyder(energy, 2)]

    def _pulls(self, cosine: Array, t: float) -> tuple[Array, Array, Array]:
        given = self._differentiated(t) if self.driven else self._polynomials
        energy, pull, rise = (polynomial.polyval(cosine, c, tensor=False) for c in given)
        return energy, pull, rise

    def stiffness(self, m: Array, t: float) -> float:
        """Bound what `linear` misses: the pull where the coupling pries the cells apart."""
        ends = [self._pulls(np.full(len(self._compliance), c), t)[1] for c in (-1.0, 1.0)]
        missed = self._overlap.share(2 * np.abs(ends[0] - ends[1])) / (MU0 * self.moments)
        return float(largest(self.domain.comm, missed.max(initial=0)))
