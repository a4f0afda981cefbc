"""The linearised LLG equation for complex waves, in two circular amplitudes at each free node.

A motion Re[v exp(iωt)] under a drive Re[h exp(iωt)] obeys

    (A - ω G + iω L) v = h,

with A the Hessian, G = -i m × / γ and L = α / γ. The amplitudes are weighted with the roots of the
nodes' moments. So A is Hermitian, G and L are diagonal, and products are plain sums. Sets of such
vectors are the rows of an array.
"""

from collections.abc import Container
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from femag.core.errors import InputError
from femag.core.parallel import Comm, concatenate, largest, total
from femag.core.types import Array, Options
from femag.linalg import vectors
from femag.linalg.complex_solver import ComplexSolver
from femag.linalg.halo import gatherer, localise
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.layout import Layout
from femag.model.effective_field import EffectiveField

#: Up to this many amplitudes, dense matrices are faster than an iteration.
MAX_DENSE = 160
#: The preconditioner is factored up to this many nodes, in all and in a cross-section.
_MAX_DIRECT_NODES = 300_000
_MAX_DIRECT_SECTION = 800
#: By about this share of Ms, a long-range field differs from its sparse stand-in.
_ROUGHNESS = 0.03


class Amplitudes:
    """The vectors of a wave equation, with the diagonals of its G and its L."""

    comm: Comm
    layout: Layout
    gyration: Array
    damping: Array

    def products(self, left: Array, right: Array) -> Array:
        """Return the matrix of the scalar products of two sets of vectors."""
        small = len(left) <= len(right)  # The conjugate is a copy.
        return total(self.comm, left.conj() @ right.T if small else (left @ right.conj().T).conj())

    def norms(self, x: Array) -> Array:
        """Return the lengths of a set of vectors."""
        return np.sqrt(total(self.comm, (x.real**2 + x.imag**2).sum(axis=1)))

    def random(self, count: int, seed: int = 0) -> Array:
        """Return random vectors, which are alike on any number of ranks."""
        draws = [self.layout.random_vectors(seed + i) @ [1, 1j, 0] for i in range(count)]
        return np.array(draws).reshape(count, self.layout.size)


class WaveEquation(Amplitudes):
    """All that does not depend on the wave vector. `field` is the effective field of m.

    A curvature below `-flat`, in A/m, is an instability. If it is `real`, the amplitudes are the
    components along two axes across m, and only A has a meaning.
    """

    def __init__(
        self,
        effective: EffectiveField,
        field: Array,
        flat: float,
        bloch: bool,
        options: Options,
        real: bool = False,
    ) -> None:
        magnet = effective.magnet
        self.flat = flat
        self.domain = magnet.domain
        self.comm = magnet.comm
        self.Ms = magnet.largest_Ms
        domain = self.domain
        m = magnet.m
        self.options = options
        parts = {label: part.linearise(m, magnet.t) for label, part in effective.parts.items()}
        for label in (label for label, part in parts.items() if bloch and not part.knows_images):
            raise InputError(
                f"k= cannot be used with the term {label}, since femag cannot tell which periodic "
                f"image its field comes from; write it as an fm.EnergyTerm, or leave out k and "
                "use a cell that holds whole wavelengths"
            )
        self.far = {label: part.far for label, part in parts.items() if part.far is not None}

        self._free = free = magnet.where_free(np.ones(domain.size, bool))
        self.layout = Layout(self.comm, np.add.outer(2 * domain.ids[free], [0, 1]).ravel())
        first = vectors.normalise(vectors.cross(m, np.eye(3)[np.abs(m).argmin(axis=1)]))
        along_precession = (first - 1j * vectors.cross(m, first)) / np.sqrt(2)
        self._axes = np.stack([along_precession, along_precession.conj()], axis=1)
        if real:
            self._axes = np.stack([first, vectors.cross(m, first)], axis=1)
        self._roots = np.sqrt(magnet.moments / magnet.totals()[0])
        alpha, gamma = (rate[free] for rate in magnet.rates(magnet.t, undamped=True))
        #: The diagonals of G and L.
        self.gyration = np.outer(1 / gamma, [1, -1]).ravel()
        self.damping = np.repeat(alpha / gamma, 2)

        along = np.multiply.outer(-vectors.dots(m, field), np.eye(3))
        own = ImageBlocks(np.arange(len(m)), domain.own_numbers, np.zeros((len(m), 3)), along)
        self._near = self._in_amplitudes(ImageBlocks.sum([own, *(p.near for p in parts.values())]))
        rough = (ImageBlocks.of(p.rough) for p in parts.values() if p.rough is not None)
        self.rough = self._matrix(self._in_amplitudes(ImageBlocks.sum(rough)), np.zeros(3))

    def _in_amplitudes(self, jacobian: ImageBlocks) -> ImageBlocks:
        """Return minus a Jacobian, as single numbers between the amplitudes."""
        rows = jacobian.rows
        read = gatherer(self.domain, jacobian.columns)
        numbers = np.where(self._free, self.layout.offset + 2 * np.cumsum(self._free) - 2, -1)
        left = (self._axes.conj() * self._roots[:, None, None])[rows]
        right = read(self._axes / self._roots[:, None, None])
        values = -left @ jacobian.blocks @ right.transpose(0, 2, 1)
        row = numbers[rows]
        column = read(numbers)
        entry, a, b = np.nonzero(values * ((row >= 0) & (column >= 0))[:, None, None])
        row = row[entry] + a - self.layout.offset
        return ImageBlocks(row, column[entry] + b, jacobian.shifts[entry], values[entry, a, b])

    def _matrix(self, entries: ImageBlocks, k: Array) -> sp.csr_array:
        values = entries.blocks * np.exp(-1j * (entries.shifts @ k))
        shape = self.layout.size, self.layout.global_size
        return sp.csr_array((values, (entries.rows, entries.columns)), shape)

    def near(self, k: Array) -> sp.csr_array:
        """Return the sparse part of A, as a row matrix."""
        return self._matrix(self._near, k)

    def diagonal(self, values: Array) -> sp.csr_array:
        """Return a diagonal row matrix."""
        layout = self.layout
        parts = values, layout.own_numbers, np.arange(layout.size + 1)
        return sp.csr_array(parts, (layout.size, layout.global_size))

    def to_nodes(self, x: Array) -> Array:
        """Return the nodal vectors of one set of amplitudes."""
        amplitudes = np.zeros((len(self._free), 2), complex)
        amplitudes[self._free] = x.reshape(-1, 2)
        return np.einsum("na,nac->nc", amplitudes / self._roots[:, None], self._axes, order="C")

    def from_nodes(self, v: Array) -> Array:
        """Return the amplitudes of the tangent part of nodal vectors."""
        return self.components(v * self._roots[:, None])

    def components(self, v: Array) -> Array:
        """Return the same without the weights."""
        return np.einsum("nac,nc->na", self._axes, v.conj()).conj()[self._free].ravel()

    def for_both(self, values: Array) -> Array:
        """Return a nodal scalar for each amplitude."""
        return np.repeat(values[self._free], 2)

    @cached_property
    def cell_sizes(self) -> Array:
        """The mean extent of the cells along x, y and z."""
        sizes = self.domain.cell_sizes()
        return total(self.comm, sizes.sum(axis=0)) / total(self.comm, len(sizes))

    @cached_property
    def can_factor(self) -> bool:
        """Whether a sparse factor is affordable."""
        nodes = self.domain.global_size
        layers = np.ptp(self.domain.bounds, axis=0) / self.cell_sizes
        return bool(nodes <= min(_MAX_DIRECT_NODES, _MAX_DIRECT_SECTION * layers.max()))

    @cached_property
    def gamma(self) -> float:
        """The smallest γ, which turns fields into frequencies for estimates."""
        return float(1 / largest(self.comm, self.gyration.max(initial=0)))


class Hessian:
    """A at one wave vector, which is zero for an open body.

    The terms in `without` lack their long-range part.
    """

    def __init__(self, equation: WaveEquation, k: Array, without: Container[str] = ()) -> None:
        self.equation = equation
        layout = equation.layout
        self._phases = np.exp(-1j * (equation.domain.positions @ k))[:, None]
        self._near = near = equation.near(k)
        kept = (far for label, far in equation.far.items() if label not in without)
        self._far = [far(k if k.any() else None) for far in kept]
        self._halo, (columns,) = localise(layout, near.indices)
        shape = layout.size, layout.size + self._halo.size
        self._on_rank = sp.csr_array((near.data, columns.astype(np.int64), near.indptr), shape)

    def __call__(self, x: Array) -> Array:
        """Return the products with a set of vectors."""
        result = (self._on_rank @ self._halo.extend(np.ascontiguousarray(x.T))).T
        return result + self._long_range(x) if self._far else result

    def periodic_part(self, x: Array) -> Array:
        """Return the nodal u of the wave u exp(-i k·x) with these amplitudes."""
        return self.equation.to_nodes(x) / self._phases

    def from_periodic_part(self, u: Array) -> Array:
        """Return the amplitudes of that wave."""
        return self.equation.from_nodes(u * self._phases)

    def _long_range(self, x: Array) -> Array:
        equation = self.equation
        result = np.zeros(x.shape, complex)
        for i, row in enumerate(x):
            v = equation.to_nodes(row)
            for far in self._far:
                result[i] -= equation.from_nodes(far(v))
        return result

    @cached_property
    def dense(self) -> Array:
        """The whole matrix, on every rank."""
        layout = self.equation.layout
        rows = self._near.toarray()
        if self._far:
            rows += self._long_range(np.eye(layout.global_size)[:, layout.own_numbers]).T
        matrix = concatenate(layout.comm, rows)
        return (matrix + matrix.conj().T) / 2

    def preconditioner(self, diagonal: Array) -> ComplexSolver:
        """Return the inverse of a sparse stand-in for A plus a diagonal.

        What it misses of the long-range part acts as a damping, so it has no false resonances.
        """
        equation = self.equation
        blur = 1j * _ROUGHNESS * equation.Ms * bool(self._far or not equation.can_factor)
        matrix = self._near + equation.rough + equation.diagonal(diagonal + blur)
        return ComplexSolver(equation.comm, matrix, equation.can_factor, equation.options)
