"""Step control: how long a scheme's steps are, and which of them are accepted."""

import math
from dataclasses import replace

from femag.core.errors import ConvergenceError, warn
from femag.core.types import Array
from femag.integrators.fast_parts import FastParts
from femag.integrators.scheme import Point, Scheme, Step
from femag.integrators.tolerance import Tolerance
from femag.model.error_norm import Sizes

#: A fixed step whose error estimate is above this has lost the solution.
_LOST = 0.1
_SHORTEST = 1e-22
#: What a minimiser leaves of a motion is no physics, and may be damped by this much in a step.
_LEFTOVER = 1e-7
#: The stability limit follows the drives once in this many steps.
_REVIEW_EVERY = 64


def end_of_step(t: float, step: float, limit: float) -> float:
    """Return where a step ends, so that the steps reach `limit` without a tiny last one."""
    count = (limit - t) / step
    if count <= 1.001:
        return limit
    return t + (limit - t) / math.ceil(count - 0.001) if count < 30 else t + step


class StepController:
    """The elementary controller, h ← 0.9 h (tol / error)^(1/power); or, with `dt`, a fixed step."""

    def __init__(self, scheme: Scheme, tol: float, dt: float | None) -> None:
        self.scheme = scheme
        self.tol = tol
        self.dt = dt
        self.accepted = self.rejected = 0
        #: The longest stable step.
        self.stable = math.inf
        self._tolerance = Tolerance(tol, scheme.power)
        self._leftover = 0.0
        self._warned = False
        # A scheme of first order cannot follow a fast part at any cost that is worth it.
        self._fast = FastParts(scheme, tol) if dt is None and scheme.power > 2 else None
        self._at_rest = False

    def start(self, y: Array, t: float, at_rest: bool) -> Point:
        """Return the first point. A run `at_rest` begins at a minimum, with nothing to drive it."""
        scheme = self.scheme
        equations = self.scheme.equations
        speed = equations.norm(equations.rate(y, t))
        step = min(self.tol ** (1 / scheme.power) / max(speed, 1e-30), 1e-13)
        self.stable = scheme.stable_step(y, t)
        self._leftover = _LEFTOVER if at_rest and scheme.dissipative else 0.0
        self._at_rest = at_rest
        if self._fast is not None:
            self._fast.start(y, t)
        # Without a past, a multistep scheme has a lower order.
        return Point(t, y, step if scheme.explicit else step * self.tol ** (1 / 6))

    def advance(self, start: Point, limit: float) -> tuple[Point, Step]:
        """Take one step, which ends at `limit` at the latest."""
        end, step, proposal = (
            self._adaptive(start, limit) if self.dt is None else self._fixed(start, limit, self.dt)
        )
        self.accepted += 1
        point = Point(end, step.y, proposal, step.rate, step.past)
        if self.accepted % _REVIEW_EVERY == 0:
            self.stable = self.scheme.stable_step(step.y, end)
        if self._fast is not None and not self._at_rest and not isinstance(step.error, float):
            self._fast.watch(start, point, step.error)
            if self._fast.longest < proposal:
                point = replace(point, step=self._fast.longest)
        return point, step

    def advance_unchecked(self, start: Point, end: float) -> Point:
        """Take a fixed step, without an estimate of its error if that would cost anything."""
        y = self.scheme.step_alone(start, end)
        if y is None:
            return self.advance(start, end)[0]
        return Point(end, y, start.step)

    def _adaptive(self, start: Point, limit: float) -> tuple[float, Step, float]:
        scheme = self.scheme
        size = start.step
        while True:
            end = end_of_step(start.t, min(size, self.stable), limit)
            step = scheme.step(start, end)
            taken = end - start.t
            error = self._error(start, step, taken)
            factor = 0.9 * (self.tol / max(error, 1e-300)) ** (1 / scheme.power)
            if error <= self.tol:
                return end, step, min(taken * factor, max(taken * scheme.growth, size))
            self.rejected += 1
            size = taken * max(factor, 0.2)
            if size < max(_SHORTEST, 1e-14 * abs(start.t)):
                raise ConvergenceError(
                    f"the time step has shrunk to {size:.1g} s at t = {start.t:.6g} s"
                    f"{_because(step.failure)}; check the parameters' units, or raise tol = "
                    f"{self.tol:.3g}"
                )

    def _fixed(self, start: Point, limit: float, dt: float) -> tuple[float, Step, float]:
        end = limit if limit - start.t < dt * (1 + 1e-6) else start.t + dt
        step = self.scheme.step(start, end)
        error = self._error(start, step, end - start.t)
        cause = step.failure
        most = math.inf
        if self.scheme.explicit:  # Projecting y would hide that it has blown up.
            unstable = bool(end - start.t > 1.1 * self.stable)
            cause = f"the scheme is stable only up to {self.stable:.2g} s" * unstable
            most = 1e-3 if unstable else _LOST
        if not error < most:
            raise ConvergenceError(
                f"the fixed step dt = {dt:.3g} s fails at t = {start.t:.6g} s{_because(cause)}; "
                "take a shorter one, or leave dt out"
            )
        if error > _LOST and not self._warned:
            self._warned = True
            warn(
                f"the fixed step dt = {dt:.3g} s does not resolve the motion at t = {start.t:.3g} s"
            )
        return end, step, start.step

    def _error(self, start: Point, step: Step, taken: float) -> float:
        """Return the size of a step's error, scaled so that `tol` stands for all its bounds."""
        if isinstance(step.error, float):
            return step.error
        if step.sizes is not None:
            return self._scaled_error(step, taken, slice(None), step.sizes)
        equations = self.scheme.equations
        change = step.y - start.y
        worst = 0.0
        for equation, rows in zip(equations.each, equations.rows, strict=True):
            sizes = equation.error_sizes(*(equations.part(v, rows) for v in (step.error, change)))
            worst = max(worst, self._scaled_error(step, taken, rows, sizes))
        return worst

    def _scaled_error(self, step: Step, taken: float, rows: slice, sizes: Sizes) -> float:
        if self.dt is not None or sizes.error == math.inf:
            return sizes.error
        scheme = self.scheme
        excess = sizes.rms / (self._tolerance.allowed(scheme.bound, sizes) + self._leftover)
        if step.own_share is not None and excess >= 0.2:  # It is worked out only if it matters.
            excess *= step.own_share(rows, sizes)
        relative = self._tolerance.capped(excess / step.allowance, scheme.bound, taken)
        return max(sizes.error, scheme.mean_weight * sizes.mean, self.tol * relative)


def _because(cause: str) -> str:
    return f": {cause}" if cause else ""
