"""Selective mass scaling, which takes away the stiffness across a thin film.

The nodes of a column across the film are tied so tightly that they move almost as one. Their motion
against each other has the highest frequencies, which hold an explicit scheme to short steps. Here
that motion is given more inertia, while the column's mean keeps its own. So every equilibrium stays
as it is, and so does every motion in which the columns are rigid. Olovsson, Simonsson and Unosson
(Int. J. Numer. Methods Eng. 63, 1436) use the idea for thin shells.
"""

import math
from dataclasses import replace

import numpy as np

from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.integrators.columns import LEAST_FREQUENCY, Columns
from femag.integrators.error_norms import LOCAL_ALLOWANCE, Sizes
from femag.integrators.llg import LLG
from femag.integrators.runge_kutta import TABLEAUX, RungeKutta
from femag.integrators.scheme import Point, Step
from femag.integrators.step_control import StepController

#: Scaling is used if it makes the stable step at least this many times as long.
_LEAST_GAIN = 1.5
#: Plain steps between two looks at whether the columns are rigid enough.
_LOOK_EVERY = 16


class _ScaledRungeKutta(RungeKutta):
    """rk4, with the motion within each column slowed by a `factor`."""

    def __init__(self, llg: LLG, columns: Columns, factor: float, fastest: float) -> None:
        super().__init__(llg, TABLEAUX["rk4"])
        self.columns, self.factor, self.fastest = columns, factor, fastest

    def rate(self, m: Array, t: float, out: Array) -> Array:
        """Write the slowed dm/dt into `out`. The step's normalising takes off its part along m."""
        return self.columns.slow_down(self.llg.rate(m, t, out), self.factor)

    def stable_step(self, m: Array, t: float) -> float:
        """Return the limit that the fastest of the slowed modes sets."""
        return self.radius / (self.llg.frequency(m, t) - self.llg.fastest + self.fastest)


class MassScaling(StepController):
    """The step control of rk4, which scales the mass for as long as that does no harm.

    The added inertia carries a share of the motion, which is the relative error of its speed. It
    also makes each column's twist lag. A step in which either is too large is taken again without
    scaling, as are those after it, until the columns are rigid once more.
    """

    def __init__(self, scaled: _ScaledRungeKutta, tol: float) -> None:
        self._plain, self._scaled = RungeKutta(scaled.llg, TABLEAUX["rk4"]), scaled
        super().__init__(self._plain, tol, None)
        #: How many times as long the scaled steps can be.
        self.gain = scaled.llg.fastest / scaled.fastest
        self._wait = self._patience = _LOOK_EVERY
        self._least_alpha = -float(largest(scaled.llg.comm, (-scaled.llg.alpha).max(initial=-1)))

    @classmethod
    def of(cls, llg: LLG, tol: float) -> "MassScaling | None":
        """Return the step control, if the mesh has columns and they set the stable step."""
        if (columns := Columns.of(llg)) is None:
            return None
        rigid = llg.highest_frequency(lambda v: columns.slow_down(v, 0.0), steps=10)
        # Less than this would gain nothing more, and a tiny factor would only add to the error.
        factor = max(rigid / llg.fastest, 0.01)
        if factor > 1 / _LEAST_GAIN:
            return None
        fastest = llg.highest_frequency(lambda v: columns.slow_down(v, math.sqrt(factor)))
        if fastest > llg.fastest / _LEAST_GAIN:
            return None
        return cls(_ScaledRungeKutta(llg, columns, factor, fastest), tol)

    def start(self, m: Array, t: float, at_rest: bool) -> Point:
        """Start without scaling, since the columns may ring."""
        self.scheme, self._wait = self._plain, _LOOK_EVERY
        return super().start(m, t, at_rest)

    def advance(self, start: Point, limit: float) -> tuple[Point, Step]:
        """Take one step, which ends at `limit` at the latest."""
        point, step = super().advance(start, limit)
        if self.scheme is self._scaled:
            if self._excess(start, point, 1.0) <= 1:
                self._patience = max(self._patience - 1, _LOOK_EVERY)
                return point, step
            self.accepted, self.rejected = self.accepted - 1, self.rejected + 1
            self._wait = self._patience = 2 * self._patience
            return super().advance(self._change_to(self._plain, start), limit)
        self._wait -= 1
        if self._wait <= 0:
            self._wait = _LOOK_EVERY
            # Scaled, the columns would twist as fast as now, in order to follow their neighbours.
            if self._excess(start, point, self.gain) <= 0.5:
                point = self._change_to(self._scaled, point)
        return point, step

    def _change_to(self, scheme: RungeKutta, point: Point) -> Point:
        self.scheme, self.stable = scheme, scheme.stable_step(point.m, point.t)
        return replace(point, rate=None)

    def _excess(self, start: Point, end: Point, stretch: float) -> float:
        """Return the error of scaling over its bound, in a step `stretch` times this one."""
        scaled, llg = self._scaled, self._scaled.llg
        assert end.rate is not None
        *sums, most = scaled.columns.twist(end.rate, llg.shares)
        speed, twist = np.sqrt(total(llg.comm, np.array(sums))).tolist()
        taken, added = stretch * (end.t - start.t), 1 / scaled.factor - 1
        lag = added * max(twist, math.sqrt(largest(llg.comm, most)) / LOCAL_ALLOWANCE)
        error = taken * added * twist**2 / (speed or 1.0)
        sizes = Sizes(error, error, 0.0, taken * speed, 0.0, self._least_alpha)
        allowed = self._norms.allowed(scaled.bound, sizes) + self._leftover
        return max(lag / (LEAST_FREQUENCY * self.tol), error / allowed)
