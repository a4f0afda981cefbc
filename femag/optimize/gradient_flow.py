"""Gradient flow, dm/dτ = -m × (m × H), which decides in which minimum a state belongs.

Fast minimisers cut corners, so on a long way down they may end in another well. Here they are
trusted only near their start. Beyond, the flow itself is followed with error control, for as long
as it moves briskly. Where it creeps, it lies on the floor of a valley, which they can follow too.
"""

from collections import deque
from collections.abc import Callable
from typing import cast

import numpy as np

from femag.core.types import Array
from femag.optimize.descent import Descent
from femag.optimize.landscape import Landscape
from femag.optimize.recent_fields import PEAK, RecentFields

#: Distances are in radians, as the root mean square over the body in which that is largest.
#: This is how far a fast minimiser is trusted, and the error allowed in a step of the flow.
_TRUSTED, _ERROR = 0.1, 2e-3
#: The flow creeps if this many steps have moved it less than the trusted distance.
_STEPS = 8
#: Demag is mixed from that of so many recent states, if its error stays within these shares of the
#: error allowed in a step, and of the force.
_RECENT = 5
_OF_ERROR = 0.1
_OF_FORCE = 0.03


class GradientFlow(Descent):
    """Verwer's Rosenbrock method ROS2, which has second order with any stand-in for the Hessian."""

    def __init__(self, landscape: Landscape, m: Array) -> None:
        super().__init__(landscape, m)
        self._step = 0.05 / max(self.torque, 1e-2 * landscape.Ms)
        #: The lengths of the last steps.
        self.moves: deque[float] = deque(maxlen=_STEPS)
        self._recent = RecentFields(landscape, 0 if landscape.is_large else _RECENT)

    def step(self) -> bool:
        """Take one step. Returns False if none is within the error."""
        landscape = self.landscape
        m = self.m
        pull = landscape.distance(self.force)
        for _ in range(20):
            step = self._step
            allowed = min(_OF_ERROR * _ERROR / step, _OF_FORCE * pull)
            first = landscape.implicit_step(m, self.field, self.force, step)
            error = landscape.implicit_step(m, self.field, self._load(first, step, allowed), step)
            error += first
            error /= 2
            excess = max(landscape.distance(error), landscape.longest(error) / PEAK) / _ERROR
            self._step = step * min(max(0.85 / np.sqrt(excess + 1e-30), 0.2), 3)
            if excess <= 1:
                new = landscape.moved(m, first + error)[0]
                del first, error  # They would add to the peak of memory.
                self.moves.append(landscape.distance(new - m))
                field, doubt = self._recent.field(new, allowed)
                self._move_to(new, field)
                self.torque += doubt  # So no state counts as at rest by an error of its field.
                return True
        return False

    def _load(self, first: Array, step: float, allowed: float) -> Array:
        """Return the right side of the second stage."""
        ahead, rotation = self.landscape.moved(self.m, first)
        load = self.vectors.tangential(ahead, self._recent.field(ahead, allowed)[0])
        if rotation is not None:
            load = rotation(load, -1)
        load = self.vectors.add_scaled(load, -2 / step, first)
        return cast(Array, load)


class FlowGuided(Descent):
    """A fast descent within a trusted distance. Beyond that, the flow takes over from its start."""

    def __init__(
        self, landscape: Landscape, m: Array, fast: Callable[[Landscape, Array], Descent]
    ) -> None:
        self.landscape, self._fast, self._trusted = landscape, fast, _TRUSTED
        #: Whether the flow is known to creep at the anchor, so that going back there is no use.
        self._creeps = False
        self._follow(fast(landscape, m), m)

    def _follow(self, descent: Descent, anchor: Array) -> None:
        self._descent, self._anchor = descent, anchor
        self.m, self.field = descent.m, descent.field
        self.force, self.torque = descent.force, descent.torque

    def forget(self) -> None:
        """Free what the present descent has kept."""
        self._descent.forget()

    def step(self) -> bool:
        """Go down."""
        landscape, descent, anchor = self.landscape, self._descent, self._anchor
        moved = descent.step()
        self._follow(descent, anchor)  # That frees the state before.
        gone = landscape.distance(descent.m - anchor)
        if not isinstance(descent, GradientFlow):
            if gone > self._trusted:
                anchor = descent.m if self._creeps else anchor
                descent = GradientFlow(landscape, anchor)
            else:
                descent.reach = max(self._trusted / 2, self._trusted - gone)
        elif not moved or (len(descent.moves) == _STEPS and sum(descent.moves) < _TRUSTED):
            self._trusted = _TRUSTED if gone > 2 * _TRUSTED else self._trusted * (1 + self._creeps)
            descent, anchor, moved = self._fast(landscape, descent.m), descent.m, True
            self._creeps, descent.reach = True, self._trusted / 2
        self._follow(descent, anchor)
        return moved
