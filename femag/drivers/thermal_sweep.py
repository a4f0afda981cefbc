"""A sweep in which each jump comes as early as its barrier and the time allow.

A state has a way out for each jump that a field could force on it, in either direction. A jump is
taken once the chance to have escaped that way has reached one half.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice

import numpy as np

from femag.core import log
from femag.core.constants import K_B, MU0
from femag.core.errors import FemagWarning
from femag.core.parallel import anywhere
from femag.core.types import Array, Notes
from femag.drivers.paths import energy_path
from femag.drivers.switching import Jump, next_jump
from femag.model.system import System
from femag.optimize import band
from femag.rates.escape import Escape, Point
from femag.runs.field_sweep import Minimising, OnOneMesh
from femag.terms.zeeman import Sweep

#: The field of a jump is found to this share of itself.
_RTOL = 2e-3
_MOST_PATHS = 12
#: The master equation takes at most so many steps from one field to the next.
_MOST_STEPS = 4000
#: A node takes part in a jump if its m changes by more than this.
_TAKES_PART = 0.7


class ThermalSweep(OnOneMesh):
    """Takes a system through fields that lie on one line, at `rate` T/s and T kelvin."""

    def __init__(
        self, system: System, how: Minimising, sweep: Sweep, T: float, rate: float
    ) -> None:
        super().__init__(system, how)
        self._sweep = sweep
        self._T = T
        self._speed = rate / MU0
        #: The last field, and the m in it.
        self._last: tuple[Array, Array] | None = None
        self._escapes: list[Escape] | None = None

    def notes(self) -> Notes:
        """Return the ways out, for a checkpoint."""
        return {"escapes": None if self._escapes is None else list(map(asdict, self._escapes))}

    def restore(self, notes: Notes) -> None:
        """Take them back. The sweep's field is that of the checkpoint."""
        self._last = self._sweep.H, self._system.magnet.m
        if notes["escapes"] is not None:
            self._escapes = [Escape.from_notes(own) for own in notes["escapes"]]

    def __call__(self, when: str) -> None:
        """Go to the sweep's present field."""
        magnet = self._system.magnet
        H = self._sweep.H
        try:
            if self._last is not None and self._last[1] is magnet.m:
                self._go(self._last[0], H)
            else:
                self._escapes = None
        finally:
            self._sweep.H = H
        super().__call__(when)
        self._last = H, magnet.m

    def _go(self, start: Array, end: Array) -> None:
        """Take all the jumps between two fields."""
        magnet = self._system.magnet
        while length := float(np.linalg.norm(end - start)):
            if self._escapes is None:
                self._escapes = self._ways_out(magnet.m, start, (end - start) / length)
            scale = min((abs(own.field) for own in self._escapes), default=np.inf)
            count = min(math.ceil(4 * length / (_RTOL * scale + 1e-300)) + 1, _MOST_STEPS)
            fields = np.linspace(start, end, count + 1)[1:]
            steps = [own.follow(fields, length / count / self._speed) for own in self._escapes]
            if min(steps, default=count) == count:
                return
            taken = self._escapes[int(np.argmin(steps))]
            jumps = self._jumps(magnet.m, start, np.array(taken.direction))
            jump = next(islice(jumps, taken.number, None), None)
            start = fields[min(steps)]
            m = self._relaxed(magnet.m if jump is None else jump.states[-1], start)
            magnet.move_to(magnet.state_with(m))
            self._escapes = None

    def _relaxed(self, m: Array, H: Array) -> Array:
        self._sweep.H = H
        self.minimiser(m)
        return self.minimiser.m

    def _jumps(self, m: Array, H: Array, direction: Array) -> Iterator[Jump]:
        """Yield the first jump beyond H, and each later one of other nodes, as if it came first."""
        comm = self._system.mesh.comm
        have_jumped = np.zeros(len(m), bool)
        first = None
        field = 0.0
        while jump := next_jump(
            self.minimiser, self._sweep, m, H + field * direction, direction, _RTOL / 4
        ):
            field += jump.field
            m = jump.states[-1]
            nodes = np.linalg.norm(m - jump.states[0], axis=1) > _TAKES_PART
            if first is None:
                first = jump.states[0]
                yield jump
            elif anywhere(comm, nodes.any()) and not anywhere(comm, (nodes & have_jumped).any()):
                yield Jump(field, [np.where(nodes[:, None], own, first) for own in jump.states])
            have_jumped |= nodes
            field += _RTOL / 4 * abs(H @ direction + field)

    def _ways_out(self, m: Array, H: Array, line: Array) -> list[Escape]:
        return [
            self._escape(jump, number, H, direction)
            for direction in (line, -line)
            for number, jump in enumerate(self._jumps(m, H, direction))
        ]

    def _escape(self, jump: Jump, number: int, H: Array, direction: Array) -> Escape:
        """Find barriers near the field in which a sweep from H towards a jump would take it."""
        escape = Escape(direction.tolist(), number, float(H @ direction + jump.field))
        scale = abs(escape.field)
        distance = min(0.25 * scale, 0.5 * jump.field)
        for _ in range(_MOST_PATHS):
            point = self._point(jump, H + (jump.field - distance) * direction, distance)
            if point is None:
                escape.reach = max([0.7 * distance, *(own.distance for own in escape.passages)])
            else:
                escape.passages.append(point)
            distance = escape.median(min(escape.reach, jump.field), self._speed)
            if any(abs(distance - own.distance) < _RTOL * scale for own in escape.passages):
                break
        return escape

    def _point(self, jump: Jump, H: Array, distance: float) -> Point | None:
        """Return the barrier in a field before the jump, if both states exist there."""
        first, last = (self._relaxed(jump.states[k], H) for k in (0, -1))
        if band.distance(self.minimiser.landscape, first, last) < 0.1:
            return None
        magnet = self._system.magnet
        # The states between are turned as the first one has been, where they take no part.
        is_still = np.linalg.norm(last - first, axis=1, keepdims=True) < 1e-2
        between = (np.where(is_still, first, m) for m in jump.states[1:-2])
        states = [magnet.as_field(m) for m in (first, *between, last)]
        with log.quiet(), warnings.catch_warnings(action="ignore", category=FemagWarning):
            path = energy_path(self._system, states, petsc_options=self._how.petsc_options)
            if path.barrier <= 0:
                return Point(distance, 1e-9, 100.0, math.log(1e9))
            barrier = path.barrier / (K_B * self._T)
            gain = float(path.energies[0] - path.energies[-1]) / (K_B * self._T)
            return Point(distance, barrier, gain, barrier - path.log_lifetime(self._T))
