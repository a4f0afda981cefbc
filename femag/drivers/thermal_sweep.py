"""A sweep in which each jump comes as early as the barrier and the time allow.

The state's chance to be still there obeys a master equation, with the rates to and from the state
that it would jump to. The jump is taken where that chance is one half.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from femag.core import log
from femag.core.constants import K_B, MU0
from femag.core.errors import FemagWarning
from femag.core.types import Array, Notes
from femag.drivers.paths import energy_path
from femag.drivers.switching import Jump, next_jump
from femag.model.system import System
from femag.optimize import band
from femag.runs.field_sweep import Minimising, OnOneMesh
from femag.terms.zeeman import Sweep

#: The field of a jump is found to this share of itself.
_RTOL = 2e-3
_MOST_PATHS = 12
#: Until two barriers are known, they go with this power of the distance to the switching field.
_POWER = 1.75


@dataclass
class _Point:
    """The passage `distance` A/m before the athermal jump. Its energies are in kT."""

    distance: float
    barrier: float
    gain: float
    log_prefactor: float


class ThermalSweep(OnOneMesh):
    """Takes a system through fields that lie on one line, at `rate` T/s and T kelvin."""

    def __init__(
        self, system: System, how: Minimising, sweep: Sweep, T: float, rate: float
    ) -> None:
        super().__init__(system, how)
        self._sweep = sweep
        self._T = T
        self._speed = rate / MU0
        self._last: Array | None = None
        self._direction = np.zeros(3)
        #: The part of the field along the direction at which the next jump is due.
        self._due = np.inf

    def notes(self) -> Notes:
        """Return the plan, for a checkpoint."""
        due = float(self._due) if np.isfinite(self._due) else None
        return {"direction": self._direction.tolist(), "due": due}

    def restore(self, notes: Notes) -> None:
        """Take it back. The sweep's field is that of the checkpoint."""
        self._last = self._sweep.H
        self._direction = np.array(notes["direction"])
        self._due = np.inf if notes["due"] is None else notes["due"]

    def __call__(self, when: str) -> None:
        """Go to the sweep's present field."""
        magnet = self._system.magnet
        H = self._sweep.H
        last = H if self._last is None else self._last
        self._last = H
        step = np.linalg.norm(H - last)
        try:
            if step and (H - last) @ self._direction <= 0:
                self._direction = (H - last) / step
                self._plan(magnet.m, last)
            while self._due <= H @ self._direction:
                last = H + (self._due - H @ self._direction) * self._direction
                jump = self._jump(magnet.m, last)
                if jump is None:
                    break
                magnet.move_to(magnet.state_with(self._relaxed(jump.states[-1], last)))
                self._plan(magnet.m, last + _RTOL * step * self._direction)
        finally:
            self._sweep.H = H
        super().__call__(when)

    def _relaxed(self, m: Array, H: Array) -> Array:
        self._sweep.H = H
        self.minimiser(m)
        return self.minimiser.m

    def _jump(self, m: Array, H: Array) -> Jump | None:
        return next_jump(self.minimiser, self._sweep, m, H, self._direction, _RTOL / 4)

    def _plan(self, m: Array, H: Array) -> None:
        """Find when the state will jump, if the field goes on from H."""
        jump = self._jump(m, H)
        self._due = np.inf
        if jump is None:
            return
        begin = float(H @ self._direction)
        scale = abs(begin + jump.field)
        points: list[_Point] = []
        # Further from the jump than this, the other state does not exist.
        reach = jump.field
        distance = min(0.25 * scale, 0.5 * reach)
        for _ in range(_MOST_PATHS):
            point = self._point(jump, H, distance)
            if point is None:
                reach = max([0.7 * distance, *(own.distance for own in points)])
            else:
                points.append(point)
            distance = self._median(points, reach) if points else reach
            if any(abs(distance - own.distance) < _RTOL * scale for own in points):
                break
        self._due = begin + jump.field - (distance if points else 0.0)

    def _point(self, jump: Jump, H: Array, distance: float) -> _Point | None:
        """Return the barrier in a field before the jump, if both states exist there."""
        field = H + (jump.field - distance) * self._direction
        first, last = (self._relaxed(jump.states[k], field) for k in (0, -1))
        if band.distance(self.minimiser.landscape, first, last) < 0.1:
            return None
        magnet = self._system.magnet
        states = [magnet.as_field(m) for m in (first, *jump.states[1:-2], last)]
        with log.quiet(), warnings.catch_warnings(action="ignore", category=FemagWarning):
            path = energy_path(self._system, states, petsc_options=self._how.petsc_options)
        kT = K_B * self._T
        if path.barrier <= 0:
            return _Point(distance, 1e-9, 100.0, np.log(1e9))
        barrier = path.barrier / kT
        gain = (path.energies[0] - path.energies[-1]) / kT
        return _Point(distance, barrier, gain, barrier - path.log_lifetime(self._T))

    def _median(self, points: list[_Point], reach: float) -> float:
        """Solve the master equation, and return the distance at which half have jumped."""
        distances = np.linspace(reach, 0, 4001)[:-1]
        # The last points lie nearest to the result, and so say the most.
        known = sorted(points[-3:], key=lambda own: own.distance)
        places = np.array([own.distance for own in known])

        def line(values: list[float], scaled: bool) -> Array:
            x, wanted = (np.log(places), np.log(distances)) if scaled else (places, distances)
            return np.asarray(make_interp_spline(x, values, min(len(known) - 1, 1))(wanted))

        if len(known) == 1:
            barriers = known[0].barrier * (distances / places[0]) ** _POWER
            gains, prefactors = known[0].gain + 0 * distances, known[0].log_prefactor
        else:
            barriers = np.exp(line([np.log(own.barrier) for own in known], True).clip(-50, 50))
            gains = line([own.gain for own in known], False)
            prefactors = line([own.log_prefactor for own in known], True).clip(0, 30)  # type: ignore[assignment]
        time = reach / len(distances) / self._speed
        forward = np.exp(prefactors - barriers) * time
        backward = np.exp((prefactors - barriers - gains).clip(max=50)) * time
        chance = 1.0
        for distance, leaving, coming in zip(distances, forward, backward, strict=True):
            if leaving + coming:
                chance += (coming / (leaving + coming) - chance) * -np.expm1(-leaving - coming)
            if chance < 0.5:
                return float(distance)
        return float(distances[-1])
