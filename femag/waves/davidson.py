"""Modes of the complex wave equation, by a block form of Davidson's method.

The block begins with more random vectors than modes are wanted, so modes of one frequency are all
found. Each search returns vectors that span its modes.
"""

import numpy as np
import scipy.linalg

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.waves.subspace import Subspace, most_vectors, whitening
from femag.waves.wave_equation import Hessian

#: The residual of a mode, over its terms. Its frequency errs by about the square.
_TOLERANCE = 1e-4
#: The further modes that are followed, and the residual that they must reach.
_GUARDS = 3
_GUARD_TOLERANCE = 1e-2
_MAX_STEPS = 400
#: What is added to the Hessian, over Ms, as a rule and at least, so that it is not singular.
_SCALE = 1e-5
_LEAST_SHIFT = 1e-8
#: The imaginary part of the target, over its real part, so that it may lie on a mode.
_OFF_AXIS = 1e-3


class Unstable(Exception):
    """The Hessian has a negative curvature."""


def lowest(hessian: Hessian, count: int, start: Array) -> Array:
    """Find the lowest modes. `start` holds vectors that may be close to them."""
    equation = hessian.equation
    block = count + _GUARDS
    shift = _SCALE * equation.Ms
    gyration = equation.gyration
    precondition = hessian.preconditioner(np.full(len(gyration), 10 * shift + 0j))
    space = Subspace(hessian, 8 * block)
    new = precondition(equation.random(block) * (gyration > 0))
    new = np.vstack([*start, new])
    limits = np.where(np.arange(block) < count, _TOLERANCE, _GUARD_TOLERANCE)
    most = shift
    for _ in range(_MAX_STEPS):
        space.extend(new)
        curvatures, axes = np.linalg.eigh(space.A)
        if curvatures[0] <= -equation.flat:
            raise Unstable
        # The shift would make a soft mode too round, so it stays far below the least curvature.
        shift = max(min(curvatures[0] / 100, most), -2 * curvatures[0], _LEAST_SHIFT * equation.Ms)
        scaled = axes / np.sqrt(curvatures + shift)
        inverse, turn = np.linalg.eigh(scaled.conj().T @ space.G @ scaled)
        ritz = scaled @ turn[:, ::-1] / np.linalg.norm(scaled @ turn[:, ::-1], axis=0)
        omega = 1 / inverse[::-1][:block]
        residuals = space.residuals(ritz[:, :block], shift - np.outer(omega, gyration))
        sizes = np.abs(omega) / equation.gamma + 100 * most
        active = equation.norms(residuals) > limits * sizes
        if not active.any() and (omega > 0).all():
            return np.asarray(ritz[:, :count].T @ space.vectors)
        if space.size + block > space.capacity:
            space.shrink(np.column_stack([ritz[:, : 2 * block], ritz[:, -block:]]))
        new = precondition(residuals[active])
    raise ConvergenceError(f"the lowest modes do not converge in {_MAX_STEPS} steps")


def nearest(hessian: Hessian, count: int, omega: float) -> Array:
    """Find the modes nearest to ω.

    Each correction solves with A - ω G itself, demag included. So the basis grows as that of
    inverse iteration does, which favours the nearest modes whatever their shape.
    """
    equation = hessian.equation
    block = count + _GUARDS
    shift = equation.flat
    gyration = equation.gyration
    diagonal = shift - omega * (1 - 1j * _OFF_AXIS) * gyration
    invert = Inverse(hessian, diagonal)
    space = Subspace(hessian, 8 * block)
    new = invert(equation.random(block) * (gyration > 0))
    limits = np.where(np.arange(block) < count, _TOLERANCE, _GUARD_TOLERANCE)
    for _ in range(_MAX_STEPS):
        space.extend(new)
        # Harmonic Ritz vectors: plain ones may seem near the target by mixing modes on both sides.
        tests = space.images + diagonal * space.vectors
        pencil = equation.products(tests, space.vectors * gyration), equation.products(tests, tests)
        closeness, ritz = scipy.linalg.eig(*pencil)
        precesses = np.einsum("ij,ij->j", ritz.conj(), space.G @ ritz).real > 0
        ritz = ritz[:, np.lexsort((-np.abs(closeness), ~precesses))]
        best = np.linalg.qr(ritz[:, :block])[0]
        A, G = (best.conj().T @ M @ best for M in (space.A + shift * np.eye(space.size), space.G))
        inverse, turn = scipy.linalg.eigh(G, A)
        order = np.argsort(np.abs(1 / inverse - omega))
        own = 1 / inverse[order]
        best = best @ turn[:, order]
        best /= np.linalg.norm(best, axis=0)
        residuals = space.residuals(best, shift - np.outer(own, gyration))
        errors = equation.norms(residuals) * equation.gamma
        scale = np.abs(own) + 100 * _SCALE * equation.Ms * equation.gamma
        # A guard must be known well enough to be sure that it lies farther out than the modes.
        margin = np.abs(own - omega) - np.abs(own[count - 1] - omega)
        active = errors > np.clip(margin / 2, _TOLERANCE * scale, limits * scale)
        if not active.any():
            return np.asarray(best[:, :count].T @ space.vectors)
        if space.size + block > space.capacity:
            space.shrink(ritz[:, : 3 * block])
        new = invert(residuals[active])
    raise ConvergenceError(f"the modes near {omega / (2 * np.pi):.6g} Hz do not converge")


class Inverse:
    """Solves with A plus a diagonal by the least residual (GCR) over all directions met so far.

    The first solves meet the waves that the preconditioner gets wrong, and the later ones profit.
    """

    def __init__(self, hessian: Hessian, diagonal: Array) -> None:
        self._hessian = hessian
        self._diagonal = diagonal
        self._precondition = hessian.preconditioner(diagonal)
        equation = hessian.equation
        capacity = min(max(most_vectors(equation), 50), 1500)
        #: The directions, and their orthonormal images.
        self._store = np.empty((2, capacity, equation.layout.size), complex)
        self._size = 0

    def __call__(self, loads: Array) -> Array:
        """Return the solution for each row, to a thousandth of it."""
        chunk = self._store.shape[1] // 8
        return np.vstack([self._solve(loads[i : i + chunk]) for i in range(0, len(loads), chunk)])

    def _solve(self, loads: Array) -> Array:
        equation = self._hessian.equation
        capacity = self._store.shape[1]
        x = np.zeros_like(loads)
        residuals = loads.copy()
        limits = 1e-3 * equation.norms(loads)
        fresh = self._store[:, : self._size]
        for _ in range(5 * _MAX_STEPS):
            weights = equation.products(fresh[1], residuals).T
            x += weights @ fresh[0]
            residuals -= weights @ fresh[1]
            active = equation.norms(residuals) > limits
            if not active.any():
                return x
            if self._size + len(loads) > capacity:
                self._size = capacity // 2
            known = self._store[:, : self._size]
            new = self._precondition(residuals[active])
            fresh = np.stack([new, self._hessian(new) + self._diagonal * new])
            for _ in range(2):
                fresh -= equation.products(known[1], fresh[1]).T @ known
                fresh = whitening(equation.products(fresh[1], fresh[1])) @ fresh
            self._store[:, self._size : self._size + fresh.shape[1]] = fresh
            self._size += fresh.shape[1]
        raise ConvergenceError(
            "too many modes lie near this frequency to tell them apart; use a smaller magnet, "
            "or a periodic slice of it with k="
        )
