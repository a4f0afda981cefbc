"""The damped response at many frequencies, on one reduced basis.

The basis grows by the preconditioned residuals at a few frequencies, until the residual of the
whole equation is small at all. A resonance is then held by the basis, however sharp it is.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from femag.core.errors import ConvergenceError
from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.waves.driven_waves import DrivenHessian, DrivenSubspace
from femag.waves.subspace import Subspace, most_vectors
from femag.waves.wave_equation import MAX_DENSE, Hessian

#: The frequencies that are refined together, and the most that share one preconditioner.
_BATCH = 6
_BAND = 100
_MAX_VECTORS = 700
_MAX_STEPS = 3000


def solve(
    problem: Hessian | DrivenHessian, load: Array, omega: Array, tol: float
) -> Iterator[tuple[int, Array]]:
    """Yield the place of each ω, and the solution there."""
    hessian = problem.hessian if isinstance(problem, DrivenHessian) else problem
    equation = hessian.equation
    comm = equation.comm
    layout = equation.layout
    slope = 1j * equation.damping - equation.gyration
    capacity = min(max(most_vectors(equation), 10 * _BATCH), _MAX_VECTORS)
    if isinstance(problem, DrivenHessian):
        space: Subspace = DrivenSubspace(problem, max(capacity // 2, 10 * _BATCH))
    elif layout.global_size <= MAX_DENSE:
        whole = hessian.dense, np.diag(concatenate(comm, slope)), concatenate(comm, load)
        yield from enumerate(solve_dense(*whole, omega).T[:, layout.own_numbers])
        return
    else:
        space = Subspace(hessian, capacity)
    for band in _bands(omega, equation.gamma * equation.Ms):
        for place, x in _solve_band(hessian, space, load, omega[band], tol):
            yield band[place], x


def _bands(omega: Array, scale: float) -> list[Array]:
    """Return groups of places, each of which spans at most half of `scale` or of its lowest ω."""
    bands: list[list[int]] = []
    for i in np.argsort(omega):
        first = omega[bands[-1][0]] if bands else -np.inf
        if omega[i] - first > max(first, scale) / 2 or len(bands[-1]) == _BAND:
            bands.append([])
        bands[-1].append(i)
    return [np.array(band) for band in bands]


def _solve_band(
    hessian: Hessian, space: Subspace, load: Array, omega: Array, tol: float
) -> Iterator[tuple[int, Array]]:
    equation = hessian.equation
    slope = 1j * equation.damping - equation.gyration
    limit = tol * equation.norms(load[None])[0]
    middle = omega.mean() - 0.25j * np.ptp(omega)  # Modes lie above the real axis.
    precondition = hessian.preconditioner(middle * slope + 1e-5j * equation.Ms)
    if not space.size:
        space.extend(precondition(load[None]))
    left = np.ones(len(omega), bool)
    batch = np.empty(0, int)
    for _ in range(_MAX_STEPS):
        tried = batch if len(batch) else np.flatnonzero(left)
        reduced = equation.products(space.vectors, load[None])[:, 0]
        y = solve_dense(*space.pencil(), reduced, omega[tried])
        residuals = load - space.loads(y, omega[tried])
        errors = equation.norms(residuals)
        done = errors <= limit
        yield from zip(tried[done], y[:, done].T @ space.vectors, strict=True)
        left[tried[done]] = False
        if not left.any():
            return
        worst = worst_of(errors, done)
        batch = tried[worst]
        if len(batch):
            if space.size + len(batch) > space.capacity:
                space.shrink(
                    np.column_stack([y[:, worst], _modes_near(space, omega[batch].mean())])
                )
            # An indefinite preconditioner can turn a residual back into the basis.
            if not (space.extend(precondition(residuals[worst])) or space.extend(residuals[worst])):
                break
    raise ConvergenceError(
        f"the response at {omega[left][0] / (2 * np.pi):.6g} Hz does not reach tol = {tol:g}; "
        "give more damping, or a larger tol"
    )


def worst_of(errors: Array, done: Array) -> Array:
    """Return the places of a few large errors, spread over those that are not done."""
    parts = np.array_split(np.flatnonzero(~done), _BATCH)
    return np.array([part[errors[part].argmax()] for part in parts if len(part)], int)


def _modes_near(space: Subspace, omega: float) -> Array:
    """Return the half of the basis's own modes that is nearest to ω."""
    constant, slope = space.pencil()
    closeness, modes = np.linalg.eig(np.linalg.solve(constant + omega * slope, slope))
    return modes[:, np.argsort(-np.abs(closeness))[: space.size // 2]]


def solve_dense(A: Array, slope: Array, load: Array, omega: Array) -> Array:
    """Solve the dense (A + ω slope) y = load, with one column for each ω."""
    try:
        if len(omega) <= 60:
            return np.column_stack([np.linalg.solve(A + w * slope, load) for w in omega])
        # One Schur form makes the matrix triangular at every ω.
        middle = omega.mean() * (1 - 1j)
        both = np.linalg.solve(A + middle * slope, np.column_stack([slope, load]))
        upper, axes = scipy.linalg.schur(both[:, :-1], "complex")
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "the response is infinite, since a frequency lies on an undamped mode; give alpha > 0, "
            "and leave out the frequency zero if m can turn freely"
        ) from None
    b = axes.conj().T @ both[:, -1]
    y = np.zeros((len(A), len(omega)), complex)
    away = omega - middle
    for i in reversed(range(len(A))):
        y[i] = (b[i] - away * (upper[i, i + 1 :] @ y[i + 1 :])) / (1 + away * upper[i, i])
    return np.asarray(axes @ y)
