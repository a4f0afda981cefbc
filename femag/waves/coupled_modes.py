"""The modes of coupled spin and elastic waves, by Davidson's method."""

from dataclasses import dataclass

import numpy as np

from femag.core.errors import ConvergenceError, InputError
from femag.core.parallel import total
from femag.core.types import Array
from femag.waves.coupled_waves import CoupledWaves, SplitSpace

#: A mode is found once its correction is this small. Its frequency errs by about the square.
_TOLERANCE = 1e-4
#: The further modes that are followed, and the correction that they must reach.
_GUARDS = 3
_GUARD_TOLERANCE = 3e-2
_MAX_STEPS = 200
#: The search is centred this far off the real axis, in γ Ms and over its target.
_LEAST_OFFSET = 1e-4
_OFFSET = 1e-3
#: An elastic mode that is slower than this share of the fastest is a rigid motion.
_RIGID = 1e-7


@dataclass
class CoupledModes:
    """Each one's complex ω, its vector, and the share of its energy that lies in the magnet."""

    omega: Array
    vectors: Array
    magnetic_shares: Array


def find(waves: CoupledWaves, count: int, target: float) -> CoupledModes:
    """Return those nearest to an angular frequency. Im ω is half the linewidth."""
    still = waves.endless_motions()[: count * (not target and waves.inertia.dashpots is None)]
    nu, z = _search(waves, count - len(still), target / waves.unit)
    turning, actions, magnetic = _actions(waves, nu, z)
    # Half of an oscillation's energy lies along each of two axes. If one is flat, it has none.
    is_flat = waves.shift * magnetic > 0.25 * nu.real * actions
    nu = nu.real + 1j * nu.imag * (waves.inertia.dashpots is not None)
    nu, z = _damped(waves, nu, z, is_flat)
    nearest = np.argsort(np.abs(nu - 1j * nu.imag * (not target) - target / waves.unit))
    nu, z = (own[nearest[: count - len(still)]] for own in (nu, z))
    turning, actions, _ = _actions(waves, nu, z)
    order = np.argsort(nu.real, kind="stable")
    none = np.zeros(len(still))
    return CoupledModes(
        np.append(none, waves.unit * nu[order]),
        np.vstack([still, z[order]]),
        np.append(none, (turning / actions)[order].clip(0, 1)),
    )


def _actions(waves: CoupledWaves, nu: Array, z: Array) -> tuple[Array, Array, Array]:
    """Return each mode's energy over ν in the magnet and in all, and its square in the magnet."""
    diagonals = np.array([waves.gyration, waves.mass, 1 - waves.mass])
    turning, moving, magnetic = total(waves.comm, diagonals @ np.abs(z.T) ** 2)
    return turning, turning + 2 * nu.real * moving, magnetic


def _damped(waves: CoupledWaves, nu: Array, z: Array, is_flat: Array) -> tuple[Array, Array]:
    """Add the inner damping. It mixes modes that lie closer together than their linewidths."""
    turning, moving, friction = (
        total(waves.comm, (z.conj() * own) @ z.T)
        for own in (waves.gyration, waves.mass, waves.inner_damping)
    )
    if not friction.any():
        return nu - nu.real * is_flat, z
    actions = turning + np.add.outer(nu.real, nu.real) * moving
    mixes = np.eye(len(nu), dtype=bool) | np.outer(~is_flat, ~is_flat)
    rates = np.linalg.solve(actions * mixes, friction * mixes * nu.real)
    nu, mix = np.linalg.eig(np.diag(nu - nu.real * is_flat) + 1j * rates)
    return nu, mix.T @ z


def _search(waves: CoupledWaves, count: int, target: float) -> tuple[Array, Array]:
    """Return so many modes without the inner damping, and less exactly the next few."""
    if not count:
        return np.empty(0, complex), np.empty((0, waves.layout.size), complex)
    block = count + _GUARDS
    centre = target - 1j * max(_LEAST_OFFSET * (not target), _OFFSET * target)
    solve = waves.inverse(centre)
    slowest = _RIGID * waves.inertia.highest_frequency / waves.unit
    space = SplitSpace(waves, 24 * block)
    # A solve leaves little of a kind of wave that lies far off, so each gets vectors of its own.
    starts = waves.random(block)
    for kind in (waves.gyration > 0), waves.mass:
        space.extend(solve(starts * kind))
    for _ in range(_MAX_STEPS):
        constant, slope = space.linear_pencil()
        closeness, ritz = np.linalg.eig(np.linalg.solve(constant + centre * slope, -slope))
        nu = centre + 1 / np.where(closeness == 0, 1e-300, closeness)
        ritz = ritz[: space.size]
        oscillates = nu.real > np.maximum(slowest, 1e-3 * np.abs(nu))
        # A rigid motion, like any mode, has two values of ν.
        is_hidden = (np.abs(nu) < slowest).sum() > 2 * waves.rigid_count
        if is_hidden and not target:
            raise InputError(
                f"a mode is slower than {slowest * waves.unit / (2 * np.pi):.2g} Hz, where "
                "rounding hides it on these cells; take a larger k or a thicker body, or give near="
            )
        best = np.flatnonzero(oscillates)[np.argsort(np.abs(nu[oscillates] - target))]
        nu, ritz = nu[best], ritz[:, best[: 3 * block]]
        z = ritz[:, :block].T @ space.vectors
        corrections = solve(space.residuals(ritz[:, :block], waves.diagonals(nu[:block])))
        weights = np.sqrt(1 + np.outer(2 * np.abs(nu[:block]) - 1, waves.mass))
        errors = waves.norms(weights * corrections) / waves.norms(weights * z)
        active = errors > np.where(np.arange(len(z)) < count, _TOLERANCE, _GUARD_TOLERANCE)
        if not active.any() and len(z) >= count:
            return nu[:block], z
        if space.size + 2 * block > space.capacity:
            kept = ritz.T @ space.vectors
            space = SplitSpace(waves, space.capacity)
            space.extend(kept)
        if not space.extend(
            corrections[active] if active.any() else solve(waves.random(block, space.size))
        ):
            break
    raise ConvergenceError(f"{count} coupled modes do not converge; the cells may hold fewer")
