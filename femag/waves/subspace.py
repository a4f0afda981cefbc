"""A growing basis on which the wave equation is projected."""

from typing import Protocol

import numpy as np

from femag.core.types import Array
from femag.waves.wave_equation import Amplitudes, WaveEquation

#: The bytes that a basis and its images may take on each rank.
_MEMORY = 1.5e9


def most_vectors(equation: WaveEquation) -> int:
    """Return how many vectors fit into memory, each with its image."""
    return int(_MEMORY * equation.comm.size / (32 * equation.layout.global_size))


def whitening(gram: Array) -> Array:
    """Return the rows that combine vectors with these products into an orthonormal set.

    Directions in which they are dependent are left out.
    """
    sizes = np.sqrt(gram.diagonal().real.clip(1e-300))
    weights, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    kept = weights > 1e-12
    return (axes[:, kept] / np.sqrt(weights[kept]) / sizes[:, None]).T


class Stiffness(Protocol):
    """The A of a wave equation."""

    @property
    def equation(self) -> Amplitudes:
        """Its vectors."""

    def __call__(self, x: Array) -> Array:
        """Return the products with a set of them."""


class Subspace:
    """Orthonormal `vectors`, their `images` under A, and the projections `A`, `G` and `L`."""

    def __init__(self, hessian: Stiffness, capacity: int) -> None:
        self._hessian = hessian
        self._equation = hessian.equation
        self.capacity = capacity
        self._store = np.empty((2, capacity, hessian.equation.layout.size), complex)
        self.size = 0
        self.A = self.G = self.L = np.empty((0, 0), complex)

    @property
    def vectors(self) -> Array:
        """The basis, one vector in each row."""
        return self._store[0, : self.size]

    @property
    def images(self) -> Array:
        """A times each."""
        return self._store[1, : self.size]

    def extend(self, new: Array) -> int:
        """Add what is new in some vectors, and return the number of new directions."""
        equation = self._equation
        before = self.size
        for _ in range(2):  # Twice is enough for Gram and Schmidt's method.
            lengths = equation.norms(new)
            new = new - equation.products(self.vectors, new).T @ self.vectors
            new = new[equation.norms(new) > 1e-11 * lengths]
            if not len(new):
                return 0
            new = whitening(equation.products(new, new)) @ new
        self.size += len(new)
        self.images[before:] = self._hessian(new)
        self.vectors[before:] = new
        columns = np.vstack([self.images[before:], new * equation.gyration, new * equation.damping])
        borders = np.hsplit(equation.products(self.vectors, columns), 3)
        self.A, self.G, self.L = map(_bordered, (self.A, self.G, self.L), borders)
        return len(new)

    def shrink(self, combinations: Array) -> None:
        """Keep only the span of some combinations of the basis, which are the columns."""
        kept = np.linalg.qr(combinations)[0]
        self._store[:, : kept.shape[1]] = kept.T @ self._store[:, : self.size]
        self.A, self.G, self.L = (kept.conj().T @ M @ kept for M in (self.A, self.G, self.L))
        self.size = kept.shape[1]

    def pencil(self) -> tuple[Array, Array]:
        """Return the projected wave equation: its constant part, and the factor of ω."""
        return self.A, 1j * self.L - self.G

    def loads(self, combinations: Array, omega: Array) -> Array:
        """Return the drive that each column's combination takes, at its ω."""
        slope = 1j * self._equation.damping - self._equation.gyration
        return self.residuals(combinations, np.outer(omega, slope))

    def residuals(self, combinations: Array, diagonals: Array) -> Array:
        """Return (A + diagonal) x for each column's combination x, with one diagonal for each."""
        return combinations.T @ self.images + diagonals * (combinations.T @ self.vectors)


def _bordered(matrix: Array, columns: Array) -> Array:
    """Return a Hermitian matrix with more columns, and the rows that go with them."""
    side = columns[: len(matrix)]
    corner = columns[len(matrix) :]
    return np.block([[matrix, side], [side.conj().T, (corner + corner.conj().T) / 2]])
