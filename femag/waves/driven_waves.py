"""Small motions under a steady current, or with spin pumping.

The wave equation then is (A + K - ω G + iω (L + D)) v = h. The torques' derivative K and the
non-local damping D have no matrix, and K is not Hermitian. So the modes have complex frequencies,
and grow where the imaginary part is negative.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.linalg.products import Operator
from femag.model.contribution import on_complex
from femag.waves.subspace import Subspace
from femag.waves.wave_equation import Hessian

#: The residual of a mode, over its terms. Its decay errs by about that share of its frequency.
_TOLERANCE = 1e-6
#: The further modes that are followed, and the residual that they must reach.
GUARDS = 3
_GUARD_TOLERANCE = 1e-2
#: The least curvature that counts, over Ms.
_SCALE = 1e-3
_MAX_STEPS = 400


@dataclass
class DrivenHessian:
    """A, with the nodal maps whose sums are -K and -D."""

    hessian: Hessian
    torques: list[Operator]
    dampings: list[Operator]

    def images(self, x: Array) -> Array:
        """Return K and D times a set of vectors. Of a Bloch wave, they see the periodic part."""
        hessian = self.hessian
        result = np.zeros((2, *x.shape), complex)
        for k, operators in enumerate((self.torques, self.dampings)):
            for operator in map(on_complex, operators):
                for i, row in enumerate(x):
                    result[k, i] -= hessian.from_periodic_part(operator(hessian.periodic_part(row)))
        return result


class DrivenSubspace(Subspace):
    """A basis that keeps its images under K and D too."""

    def __init__(self, driven: DrivenHessian, capacity: int) -> None:
        super().__init__(driven.hessian, capacity)
        self._driven = driven
        self._further = np.empty((2, 0, self._equation.layout.size), complex)

    def extend(self, new: Array) -> int:
        """Add what is new in some vectors."""
        before = self.size
        count = super().extend(new)
        self._further = np.hstack([self._further, self._driven.images(self.vectors[before:])])
        return count

    def shrink(self, combinations: Array) -> None:
        """Keep only the span of some combinations."""
        self._further = np.linalg.qr(combinations)[0].T @ self._further
        super().shrink(combinations)

    def sides(self) -> tuple[Array, Array]:
        """Return the images under A + K, and under the factor of ω."""
        slope = 1j * self._equation.damping - self._equation.gyration
        return self.images + self._further[0], slope * self.vectors + 1j * self._further[1]

    def pencil(self) -> tuple[Array, Array]:
        """Return the projections of those two."""
        constant, slope = (self._equation.products(self.vectors, side) for side in self.sides())
        return constant, slope

    def loads(self, combinations: Array, omega: Array) -> Array:
        """Return the drive that each column's combination takes, at its ω."""
        constant, slope = self.sides()
        return np.asarray(combinations.T @ constant + omega[:, None] * (combinations.T @ slope))


def modes(driven: DrivenHessian, count: int, target: float, start: Array) -> tuple[Array, Array]:
    """Return the complex ω nearest to a real target, and their vectors, by Davidson's method.

    Harmonic Ritz vectors serve, since plain ones may seem near the target by mixing others.
    """
    equation = driven.hessian.equation
    block = count + GUARDS
    layout = equation.layout
    floor = _SCALE * equation.Ms * equation.gamma
    pole = target + floor * (1 - 1j)
    slope = 1j * equation.damping - equation.gyration
    space = DrivenSubspace(driven, 12 * block)
    precondition = driven.hessian.preconditioner(pole * slope)
    new = np.vstack([*start, precondition(equation.random(block))])
    if layout.global_size <= space.capacity - 2 * block:
        new = np.eye(layout.global_size, dtype=complex)[:, layout.own_numbers]
    for _ in range(_MAX_STEPS):
        if not space.extend(new):
            break
        constant, linear = space.sides()
        basis, triangle = _orthonormal(driven, constant + pole * linear)
        closeness, ritz = scipy.linalg.eig(equation.products(basis, linear), triangle)
        omega = pole - 1 / closeness
        ritz = ritz / np.linalg.norm(ritz, axis=0)
        # Each mode comes twice, as ω and as -ω*. One that only decays is its own twin.
        is_twin = omega.real < -_GUARD_TOLERANCE * np.abs(omega.imag)
        order = np.lexsort((np.abs(omega - target), is_twin))
        omega = omega[order[:block]]
        best = ritz[:, order[:block]]
        residuals = space.loads(best, omega)
        limits = np.where(np.arange(len(omega)) < count, _TOLERANCE, _GUARD_TOLERANCE)
        active = equation.norms(residuals) * equation.gamma > limits * (np.abs(omega) + floor)
        if not active.any() or space.size == layout.global_size:
            rising = np.argsort(omega[:count].real)
            return omega[rising], np.asarray(best[:, rising].T @ space.vectors)
        if space.size + block > space.capacity:
            nearest = np.argsort(-np.abs(closeness))[: 4 * block]
            space.shrink(ritz[:, np.union1d(nearest, order[: 2 * block])])
        new = precondition(residuals[active])
    raise ConvergenceError(
        "the modes under this current do not converge; ask for fewer, or use fm.susceptibility"
    )


def _orthonormal(driven: DrivenHessian, vectors: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of some vectors' span, and its products with them."""
    equation = driven.hessian.equation
    basis = vectors.copy()
    for i in range(len(basis)):
        for _ in range(2):  # Twice is enough for Gram and Schmidt's method.
            basis[i] -= equation.products(basis[:i], basis[i : i + 1])[:, 0] @ basis[:i]
        basis[i] /= equation.norms(basis[i : i + 1])[0]
    return basis, equation.products(basis, vectors)
