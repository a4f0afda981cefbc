"""Descent on the product of unit spheres: L-BFGS with a preconditioner, and Barzilai-Borwein."""

from collections import deque

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.optimize.landscape import Landscape
from femag.optimize.rigid_turns import Rotation

#: No node turns by more than this in one step, so that descent does not jump a barrier.
MAX_TURN = 0.25
#: The energy may rise to its highest value in so many steps.
_MEMORY = 20


class Descent:
    """A state on its way down. `force` is the part of the field that is perpendicular to m."""

    #: The trust radius: no body turns by more than this in one step, in the root mean square.
    reach = MAX_TURN
    #: What takes vectors along to the last trial state, if a projection does not.
    _rotation: Rotation | None = None

    def __init__(self, landscape: Landscape, m: Array) -> None:
        self.landscape = landscape
        self.vectors = landscape.vectors
        self._move_to(m, landscape.field(m))

    def _move_to(self, m: Array, field: Array) -> None:
        self.m = m
        self.field = field
        self.force = self.vectors.tangential(m, field)
        self.torque = self.landscape.longest(self.force)

    def step(self) -> bool:
        """Go down. Returns False if no lower energy can be found."""
        raise NotImplementedError

    def forget(self) -> None:
        """Free what it has kept of past steps."""

    def _longest_step(self, direction: Array) -> float:
        sizes = self.landscape.longest(direction), self.landscape.distance(direction)
        return 1 / max(sizes[0] / MAX_TURN, sizes[1] / self.reach, 1e-300)

    def _trial(self, direction: Array, length: float) -> tuple[Array, Array, float, float]:
        """Return a state along a direction, its field, its rise in energy, and its slope.

        The rise is the work of the mean force: unlike a difference of energies, it is not lost
        in rounding near the minimum.
        """
        landscape = self.landscape
        m, self._rotation = landscape.moved(self.m, direction, length)
        field = landscape.field(m)
        if self._rotation is not None:
            direction = self._rotation(direction)
        sums = self.vectors.work_and_slope(
            landscape.shares, self.m, self.field, m, field, direction
        )
        work, slope = total(landscape.comm, np.array(sums)).tolist()
        return m, field, -work, slope


class LBFGS(Descent):
    """Limited-memory BFGS (Nocedal, Math. Comp. 35, 773), whose energy always falls."""

    def __init__(self, landscape: Landscape, m: Array) -> None:
        super().__init__(landscape, m)
        #: The last steps, and the changes of the gradient.
        self._pairs: deque[tuple[Array, Array, float]] = deque()

    def forget(self) -> None:
        """Free the past steps."""
        self._pairs.clear()

    def _direction(self) -> Array:
        """Apply the inverse Hessian's approximation to the force, by the two-loop recursion."""
        landscape, q, weights = self.landscape, self.force.copy(), []
        for s, y, sy in reversed(self._pairs):
            weights.append(landscape.dot(s, q) / sy)
            q = self.vectors.add_scaled(q, -weights[-1], y)
        z = landscape.precondition(self.m, self.field, q)
        for (s, y, sy), weight in zip(self._pairs, reversed(weights), strict=True):
            z = self.vectors.add_scaled(z, weight - landscape.dot(y, z) / sy, s)
        return self.vectors.tangential(self.m, z)

    def _keep_pair(self, m: Array, field: Array, step: Array | None) -> None:
        """Move to a new state, and keep the step if the energy curves upwards along it."""
        if len(self._pairs) == self.landscape.memory:
            self._pairs.popleft()
        turn = self._rotation
        if turn is None or step is None:
            s = self.vectors.tangent_step(m, m, self.m, self.landscape.is_large)
            y = self.vectors.tangent_step(m, self.force, field, self.landscape.is_large)
        else:
            self._pairs = deque((turn(s), turn(y), sy) for s, y, sy in self._pairs)
            s = self.vectors.tangential(m, turn(step))
            y = self.vectors.tangential(m, turn(self.force) - field)
        self._move_to(m, field)
        curvature = self.landscape.dot(s, y)
        if curvature > 0:
            self._pairs.append((s, y, curvature))
        else:
            self._pairs.clear()

    def step(self) -> bool:
        """Do a line search along the quasi-Newton direction, or failing that the plain one.

        It backtracks until Armijo's condition holds, and expands while the slope stays steep.
        """
        landscape, direction = self.landscape, self._direction()
        slope = -landscape.dot(direction, self.force)
        reach = self._longest_step(direction)
        length, longer = min(1.0, reach), True
        for _ in range(12 if slope < 0 else 0):
            m, field, rise, end_slope = self._trial(direction, length)
            if not rise <= 1e-4 * length * slope:
                length *= min(max(slope / (slope - end_slope), 0.1), 0.5) if end_slope > 0 else 0.5
                longer = False
            elif longer and end_slope < 0.95 * slope and length < reach:
                length = min(8 * length, reach)  # The energy is flat or concave here.
            else:
                step = None if self._rotation is None else length * direction
                del direction  # It would add to the peak of memory.
                self._keep_pair(m, field, step)
                return True
        if not self._pairs:
            return False
        self._pairs.clear()
        return self.step()


class BarzilaiBorwein(Descent):
    """Steepest descent with the two Barzilai-Borwein step lengths in turn."""

    def __init__(self, landscape: Landscape, m: Array) -> None:
        super().__init__(landscape, m)
        self._length, self._odd = 1e-3 / max(self.torque, 1e-300), False
        #: How far the last states lie above the present one.
        self._heights: deque[float] = deque([0.0], maxlen=_MEMORY)

    def step(self) -> bool:
        """Do a non-monotone line search: the energy may rise, but not above its recent values."""
        landscape, length = self.landscape, min(self._length, self._longest_step(self.force))
        for _ in range(30):
            m, field, rise, _ = self._trial(self.force, length)
            if rise < max(self._heights):
                break
            length /= 4
        else:
            return False
        self._heights = deque([*(h - rise for h in self._heights), 0.0], maxlen=_MEMORY)
        s, before = m - self.m, self.force
        self._move_to(m, field)
        y, self._odd = before - self.force, not self._odd
        if (sy := landscape.dot(s, y)) <= 0:
            self._length = 4 * length
        else:
            self._length = landscape.dot(s, s) / sy if self._odd else sy / landscape.dot(y, y)
        return True
