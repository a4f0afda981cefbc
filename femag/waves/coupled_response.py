"""The damped response of coupled spin and elastic waves, on one basis for many frequencies."""

from collections.abc import Iterator

import numpy as np

from femag.core.errors import ConvergenceError
from femag.core.types import Array
from femag.waves.coupled_waves import CoupledWaves, SplitSpace
from femag.waves.response import solve_dense, worst_of

#: A basis has so many vectors at most. The frequencies that it leaves are halved, and get new ones.
_CAPACITY = 240
#: A static field counts as one of this ν, which keeps a free body from drifting.
_SLOWEST = 1e-7


def solve(
    waves: CoupledWaves, load: Array, omega: Array, tol: float
) -> Iterator[tuple[int, Array]]:
    """Yield the place of each ω and the solution there, for a load on the magnet's amplitudes."""
    drive = np.append(load / waves.magnetic.Ms, np.zeros(waves.layout.size - waves.first))
    nu = np.maximum(omega / waves.unit, _SLOWEST)
    pending = [np.argsort(nu)]
    while pending:
        places = pending.pop()
        done = np.zeros(len(places), bool)
        for i, z in _solve_together(waves, drive, nu[places], tol):
            done[i] = True
            yield places[i], z
        if len(places) == 1 and not done[0]:
            raise ConvergenceError(
                f"the response at {omega[places[0]] / (2 * np.pi):.6g} Hz does not reach tol = "
                f"{tol:g}; give more damping, or a larger tol"
            )
        pending += [half for half in np.array_split(places[~done], 2) if len(half)]


def _solve_together(
    waves: CoupledWaves, drive: Array, nu: Array, tol: float
) -> Iterator[tuple[int, Array]]:
    first = waves.first
    inverse = waves.inverse(nu.mean() * (1 - 1e-4j) - 0.25j * np.ptp(nu))
    space = SplitSpace(waves, _CAPACITY)
    space.extend(inverse(drive[None]))
    limit = tol * waves.norms(drive[None])[0]
    left = np.ones(len(nu), bool)
    batch = np.empty(0, int)
    while left.any():
        tried = batch if len(batch) else np.flatnonzero(left)
        constant, slope = space.linear_pencil()
        reduced = np.zeros(len(slope), complex)
        reduced[: space.size] = waves.products(space.vectors, drive[None])[:, 0]
        y = solve_dense(constant, slope, reduced, nu[tried])[: space.size]
        z = y.T @ space.vectors
        residuals = drive - space.residuals(y, waves.diagonals(nu[tried]))
        # The body's residual counts against the force that the magnet exerts on it.
        forces = waves.norms(space.forces(y)[:, first:])
        errors = np.maximum(
            waves.norms(residuals[:, :first]) / limit,
            waves.norms(residuals[:, first:]) / (tol * forces + 1e-9 * limit),
        )
        done = errors <= 1
        yield from zip(tried[done], z[done], strict=True)
        left[tried[done]] = False
        worst = worst_of(errors, done)
        batch = tried[worst]
        if len(batch):
            is_full = space.size + 2 * len(batch) > space.capacity
            if is_full or not space.extend(inverse(residuals[worst])):
                return


class UniformResponse:
    """What `Modes.absorption` asks for."""

    def __init__(self, waves: CoupledWaves, mean_Ms: float) -> None:
        self._waves = waves
        self._mean_Ms = mean_Ms

    def susceptibility(self, direction: Array, omega: Array) -> Array:
        """Return the complex χ along a unit vector, at each angular frequency."""
        waves = self._waves
        magnetic = waves.magnetic
        load = magnetic.from_nodes(np.tile(direction, (magnetic.domain.size, 1)))
        chi = np.zeros(len(omega), complex)
        if magnetic.norms(load[None])[0]:
            for i, z in solve(waves, load, omega, 1e-4):
                chi[i] = magnetic.products(load[None], z[None, : waves.first])[0, 0]
        return self._mean_Ms * chi
