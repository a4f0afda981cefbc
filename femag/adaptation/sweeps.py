"""The mesh for a sweep of the field, refined in time where a smooth state is going to jump."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from femag.adaptation import jumps
from femag.adaptation.accuracy import LEAST_FIELD, Accuracy
from femag.adaptation.estimate import Errors
from femag.adaptation.jumps import Jump, Motion, Trials
from femag.adaptation.remesher import MOST_GAIN
from femag.adaptation.statics import AdaptiveMinimiser
from femag.core.constants import MU0
from femag.core.log import logger
from femag.core.types import Array, Notes
from femag.model.effective_field import EffectiveField
from femag.model.system import System
from femag.optimize.minimiser import Minimiser
from femag.terms.zeeman import Sweep

#: A state is tried in a field that lies ahead by this share, since a coarse mesh may be late.
_AHEAD = 0.1
#: A jump needs no finer mesh if the nearest field of the sweep is this many times its error away.
_CLEAR = 4.0
#: The first mesh for a jump is made for the first of these shares of the allowed error, and later
#: ones for the second. The error falls more slowly than h² until the cells resolve the spot.
_AIMS = 0.6, 0.8
#: In a sweep, soft spots may have cells that are this much larger, since each jump is checked too.
_LEEWAY = 1.5
_MOST_DEMANDS = 24


class AdaptiveSweep(AdaptiveMinimiser):
    """Takes a system to its minimum in some `fields`, which the caller gives to the `sweep`."""

    def __init__(
        self,
        system: System,
        accuracy: Accuracy,
        make: Callable[[EffectiveField], Minimiser],
        fields: Array,
        sweep: Sweep,
    ) -> None:
        super().__init__(system, accuracy, make)
        self._fields = fields
        self._sweep = sweep
        self._when = ""
        #: The field of the last minimum, and the furthest in which its state has been tried.
        self._last: Array | None = None
        self._tried: Array | None = None
        #: Whether the mesh has been refined for a jump that is still to come.
        self._prepared = False
        steps = np.linalg.norm(np.diff(fields, axis=0), axis=1)
        steps = np.where(steps > 0, steps, np.inf)
        #: The step that leads to each field or from it, whichever is less; none is zero.
        self._steps = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        return super().notes() | {"prepared": self._prepared}

    def restore(self, notes: Notes) -> None:
        """Go back to a checkpoint, whose state and field the system has."""
        super().restore(notes)
        self._last = self._sweep.H
        self._prepared = notes["prepared"]

    def is_wasteful(self, errors: Errors) -> bool:
        """Tell whether a much coarser mesh would do, also for the next jump."""
        return not self._prepared and super().is_wasteful(errors)

    def _least_field(self) -> float:
        """Return half a step of the sweep, or `tol` of the field if that is more."""
        here = np.linalg.norm(self._fields - self._sweep.H, axis=1).argmin()
        size = np.linalg.norm(self._sweep.H)
        step = self._steps[here]
        return float(max(self.accuracy.tol * size, min(step, size or np.inf) / 2))

    def _resolve_onsets(self) -> bool:
        if self._textured and self._last is None:  # It has yet to find its place and its cells.
            return False
        return self.resolve_onsets(bool(self._textured))

    def _forget(self) -> None:
        super()._forget()
        self._prepared = False
        self._tried = None
        self.more_field = np.zeros(3)
        self.leeway = 1.0

    def __call__(self, when: str = "") -> float:
        """Do so, and return the error."""
        now = self._sweep.H
        self._when = when
        self.more_field = np.zeros(3)
        self.leeway = 1.0 if self._last is None or self._textured else _LEEWAY
        if self._last is not None and not self._textured and (now != self._last).any():
            self._anticipate(self._last, now)
        first = self._last is None and now.any()
        if first:
            self.begin()
            self._look_around(now)
        mesh = self.system.mesh
        error = super().__call__(when)
        if first and self.system.mesh is not mesh and self._look_around(now):
            error = super().__call__(when)
        self._last = now
        return error

    def _look_around(self, now: Array) -> bool:
        """Refine for a jump near the first field. Tells if there is a new mesh.

        No field comes before it, so it tries a weaker and a stronger one.
        """
        if self._textured:
            return False
        mesh = self.system.mesh
        size = np.linalg.norm(now)
        unit = now / size * max(size, LEAST_FIELD * self.system.magnet.largest_Ms)
        sides = now - _AHEAD * unit, now + _AHEAD * unit
        if not self._rest_in(now):  # A jump may come too early on these cells.
            stable = (H for H in sides if not isinstance(self._trial(H), Motion))
            for last in islice(stable, 1):
                self._resolve_jump(last, now, unit, visited=False)
        for H in sides:
            if self._rest_in(now):
                self._resolve_jump(now, H, unit)
        return self.system.mesh is not mesh

    def _trial(self, H: Array) -> Array | Motion:
        return Trials(self.minimiser(), self._sweep).descend(self.system.magnet.m, H)

    def _rest_in(self, H: Array) -> bool:
        """Take the system to the minimum in some field, unless it would jump. Tells if it has."""
        m = self._trial(H)
        if not isinstance(m, Motion):
            self.system.magnet.move_to(self.system.magnet.state_with(m, self.system.t))
        return not isinstance(m, Motion)

    def _anticipate(self, last: Array, now: Array) -> None:
        """Refine for a jump between two fields, or soon after them."""
        scale = max(
            *np.linalg.norm([last, now], axis=1), LEAST_FIELD * self._field.magnet.largest_Ms
        )
        unit = scale * (now - last) / np.linalg.norm(now - last)
        due = self._tried is None or (self._tried - now) @ unit < _AHEAD / 2 * scale**2
        ahead = now + _AHEAD * unit
        self._tried = ahead if due else self._tried
        self.more_field = ahead - now
        self._resolve_hidden()
        m = self._resolve_jump(last, now, unit)
        mesh = self.system.mesh
        if due and m is not None:
            self._resolve_jump(last, ahead, unit, enough=1 / MOST_GAIN)
            m = m if self.system.mesh is mesh else self._resolve_jump(last, now, unit)
        if m is not None:
            self.system.magnet.move_to(self.system.magnet.state_with(m, self.system.t))
            self._relaxed = m

    def _resolve_jump(
        self, last: Array, H: Array, unit: Array, enough: float = 1, visited: bool = True
    ) -> Array | None:
        """Refine until a jump on the way to H has its field. If there is none, return m in H.

        It trusts a new mesh untried if the old one's error was within `enough` allowed ones.
        If the sweep has not `visited` the `last` field, m never relaxes in it: it could change its
        branch there.
        """
        scale = float(np.linalg.norm(unit))
        tol = self.accuracy.of_fields
        while True:
            trials = Trials(self.minimiser(), self._sweep)
            jump = trials.between(self.system.magnet.m, last, H, 1.2 * tol * scale)
            if not isinstance(jump, Jump):
                return jump
            errors, moving = jumps.errors_of(self._field, jump.motion, unit)
            gap = np.linalg.norm(self._fields - jump.H, axis=1).min() / scale
            allowed = max(tol, min(gap, _AHEAD) / _CLEAR)
            B = MU0 * np.linalg.norm(jump.H)
            logger.debug("a jump at %.4g T has an error of %.3g", B, errors.whole)
            self._prepared |= self._last is None  # An earlier sweep may have refined for it.
            excess = errors.whole / allowed
            if excess <= 1:
                return None
            errors = jumps.with_rivals(self._field, errors, moving, jump.response)
            refined = self._refine(errors, errors.whole / excess, last if visited else None)
            if not refined or excess < enough:
                return None

    def _refine(self, errors: Errors, allowed: float, last: Array | None) -> bool:
        """Add a demand, and find the minimum in any `last` field anew. Tells if that has worked."""
        self._prepared = True
        what = f"the field of a jump{self._when} or soon after"
        aim = _AIMS[bool(self.standing)] * allowed
        self.standing.append(self.demand(errors, aim))
        if self.limited or len(self.standing) > _MOST_DEMANDS or not self.remesh(self.errors()):
            self.standing.pop()
            self.warn_of_doubt(what, f"finer cells do not lower its error of {errors.whole:.2g}")
            return False
        rests = last is None or self._rest_in(last)
        if not rests and self._last is not None:
            self.warn_of_doubt(what, "on finer cells it comes a field earlier; start with such")
        return rests
