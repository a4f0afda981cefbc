"""The weight of a state's lowest modes, of which some may lead along a flat or a nearly flat way.

A mode that turns or shifts the whole texture stays on an orbit of a known length. The energy along
that is taken as a cosine with the mode's curvature. Its Boltzmann integral is the orbit's length
where it is flat, and the usual Gaussian ones where it is stiff.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import i0e

from femag.core.parallel import total
from femag.core.types import Array
from femag.operators.factory import operators_on
from femag.optimize.landscape import Landscape
from femag.rates.stationary import Stationary
from femag.rates.symmetry import Copies, Ring

#: A mode follows the orbits if this much of it lies along them, and two orbits are one above that.
_FOLLOWS = 0.85
_PARALLEL = 0.95
#: Copies count as alike if their energies are within this many kT.
_ALIKE = 0.5


@dataclass
class _Orbit:
    """`direction` is the change of the state for a radian, or for a metre along an `axis`."""

    direction: Array
    ring: Callable[[float], Ring] | None = None
    axis: int | None = None


@dataclass
class Weight:
    """The log of the Boltzmann integral over the lowest modes, each in units of √(2π kT)."""

    logarithm: float = 0.0
    #: The number of equivalent states, and the part of it that no orbit has counted already.
    states: float = 1.0
    copies: float = 1.0
    #: The relative error that the shape of the orbits leaves.
    error: float = 0.0
    #: The numbers of the modes along which the energy changes by less than about kT.
    flat: list[int] = field(default_factory=list)
    #: For the axes along which the texture can shift: the length that it explores, in m.
    ranges: dict[int, float] = field(default_factory=dict)


class SoftModes:
    """Those of one state. A start has no `copies` but itself, and a saddle has a mode to `skip`."""

    def __init__(
        self,
        landscape: Landscape,
        state: Stationary,
        copies: Copies,
        is_start: bool,
        skip: int | None,
    ) -> None:
        self._landscape = landscape
        self._state = state
        self._copies = copies
        self._is_start = is_start
        self._skip = skip
        domain = landscape.domain
        m = state.m

        def slope(velocity: Array) -> Array:
            given = velocity + np.zeros((len(domain.cells), 3)), np.zeros(len(domain.cells))
            along = operators_on(domain).advection(*given, landscape.terms.magnet.bound.cuts)(m)[0]
            return np.asarray(along / domain.volumes[:, None])

        axis = copies.body_axis
        whole = np.cross(axis, m) - slope(np.cross(axis, domain.centroids - copies.centre))
        rings = [lambda _: Ring()] * 2 + [copies.ring_of_spins]
        changes = [(np.cross(own, m), ring) for own, ring in zip(copies.axes, rings, strict=True)]
        if not domain.mesh.periodic:
            changes.append((whole, copies.ring_of_body))
        self._orbits = [_Orbit(state.of_nodes(v), ring) for v, ring in changes]
        self._orbits += [_Orbit(state.of_nodes(slope(np.eye(3)[k])), axis=k) for k in range(3)]
        self._extents = np.ptp(domain.bounds, axis=0)
        cells = total(domain.comm, np.append(domain.cell_sizes().sum(axis=0), len(domain.cells)))
        self._cell = cells[:3] / cells[3]

    def _matches(self, tolerance: float) -> dict[int, tuple[_Orbit, float]]:
        """Return, for each mode that follows an orbit, that and the state's speed along it."""
        space = self._state.space

        def dot(a: Array, b: Array) -> float:
            return float(space.products(a[None], b[None])[0, 0])

        left = []
        for orbit in self._orbits:
            whole = 2 * np.pi if orbit.axis is None else self._extents[orbit.axis]
            if whole**2 * dot(orbit.direction, orbit.direction) > 0.05:
                left.append((orbit, orbit.direction, dot(orbit.direction, orbit.direction)))
        found: dict[int, tuple[_Orbit, float]] = {}
        if not left:
            return found
        every = np.array([v / np.sqrt(square) for _, v, square in left])
        inverse = np.linalg.pinv(space.products(every, every), 1e-2)
        modes = self._state.modes
        for k in sorted(range(len(modes)), key=lambda k: k != self._skip):
            if not left:
                break
            speeds = space.norms(np.array([v for _, v, _ in left]))
            units = np.array([v for _, v, _ in left]) / speeds[:, None]
            cosines = space.products(units, modes[k][None])[:, 0]
            taken = modes[k]
            if k != self._skip:
                gram = space.products(units, units)
                # Degenerate modes are any mix of their orbits, also of those already taken.
                along = space.products(every, modes[k][None])[:, 0]
                if along @ inverse @ along < _FOLLOWS**2 or np.abs(cosines).max() < 0.5:
                    continue
                # Of orbits that are nearly one, that with the most copies is the true symmetry.
                twins = np.flatnonzero(np.abs(gram[np.abs(cosines).argmax()]) > _PARALLEL)
                rings = [left[i][0].ring for i in twins]
                counts = [0 if ring is None else ring(tolerance).saddles for ring in rings]
                best = max(zip(counts, np.abs(cosines[twins]), twins, strict=True))[2]
                found[k] = left[best][0], float(speeds[best])
                taken = units[best]
            left = [(orbit, v - dot(taken, v) * taken, whole) for orbit, v, whole in left]
            left = [own for own in left if dot(own[1], own[1]) > (1 - _PARALLEL**2) * own[2]]
        return found

    def weight(self, kT: float, ranges: dict[int, float]) -> Weight:
        """Return it. `ranges` are those of the well from which the state is reached."""
        variance = kT / self._landscape.unit
        tolerance = _ALIKE * kT
        matches = self._matches(tolerance)
        weight = Weight()
        is_shifted = False
        for k, curvature in enumerate(self._state.curvatures):
            if k == self._skip:
                continue
            if k not in matches:
                # No mode reaches further than about a radian.
                least = 2 * np.pi * variance
                weight.logarithm -= np.log(max(abs(curvature), least)) / 2
                weight.error += float(curvature < least)
                continue
            orbit, speed = matches[k]
            if orbit.ring is not None:
                ring = Ring() if self._is_start else orbit.ring(tolerance)
                reach, folds = 2 * np.pi / ring.times, ring.folds
                weight.copies /= ring.saddles
            else:
                assert orbit.axis is not None
                reach, folds = self._way_of_shift(orbit.axis, ranges, tolerance)
                is_shifted |= folds > 1
            length = speed * reach
            height = curvature * (length / (2 * np.pi * folds)) ** 2 / variance
            # The path has ended where the cosine is lowest, or by chance near its top.
            share = i0e(height) if height > 0 else i0e(height) * np.exp(min(-2 * height, 2))
            weight.logarithm += np.log(length * share / np.sqrt(2 * np.pi * variance))
            weight.error += min(abs(height), 1 / max(abs(height), 1e-300)) / 8
            if height < 1:
                weight.flat.append(k)
            if orbit.axis is not None:
                weight.ranges[orbit.axis] = reach * share
        if not self._is_start:
            weight.states = self._copies.count(tolerance, of_the_body=not is_shifted)
            weight.copies = max(weight.copies * weight.states, 1.0)
        weight.logarithm += np.log(weight.copies)
        return weight

    def _way_of_shift(
        self, axis: int, ranges: dict[int, float], tolerance: float
    ) -> tuple[float, float]:
        """Return how far the texture may shift, and the number of dips on that way.

        Where every place is as good, it still feels each cell, and goes as far as the well did.
        """
        cell = self._cell[axis]
        reach = ranges.get(axis, self._extents[axis])
        has_room = not self._is_start and reach > cell
        if has_room and self._copies.may_shift(2 * cell * np.eye(3)[axis], tolerance):
            return reach, reach / cell
        return self._extents[axis], 1.0
