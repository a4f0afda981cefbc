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
from femag.integrators.coupled import Coupled
from femag.integrators.runge_kutta import TABLEAUX, RungeKutta
from femag.integrators.scheme import Point, Step
from femag.integrators.step_control import StepController
from femag.model.equation import TiedColumns
from femag.model.error_norm import LOCAL_ALLOWANCE, Sizes

#: Scaling is used if it can make the stable step at least this many times as long.
_LEAST_GAIN = 1.5
#: The added inertia is at most this many times the true one. Less than the least is not worth it.
_MOST = 100.0
_LEAST = 0.25
#: The error may be this share of rk4's bound, which is meant for an estimate that is too high.
_SHARE = 0.25
#: The steps between two increases of the inertia, and the share of the bound that they aim at.
_LOOK_EVERY = 8
_AIM = 0.5


class _ScaledRungeKutta(RungeKutta):
    """rk4, with the motion within each column slowed by `added` times its own inertia."""

    def __init__(
        self, equations: Coupled, columns: TiedColumns, most: float, fastest: float
    ) -> None:
        """`fastest` is the highest frequency of the linear part with the `most` inertia added."""
        super().__init__(equations, TABLEAUX["rk4"])
        self.columns = columns
        self.most = most
        self.added = 0.0
        self._slope = (equations.fastest - fastest) * (1 + most) / most

    def rate(self, y: Array, t: float) -> Array:
        """Return the slowed dm/dt. The step's projection takes off any normal part."""
        rate = self.equations.rate(y, t)
        return self.columns.slow_down(rate, self.slowing[1]) if self.added else rate

    @property
    def slowing(self) -> tuple[TiedColumns, float]:
        """The columns, and the factor in `rate`."""
        return self.columns, 1 / (1 + self.added)

    def stable_step(self, y: Array, t: float) -> float:
        """Return the limit that the fastest mode sets.

        Its frequency is convex in the factor of slowing, so a line between its ends bounds it.
        """
        lowered = self._slope * self.added / (1 + self.added)
        return self.radius / (self.equations.frequency(y, t) - lowered)


class MassScaling(StepController):
    """The step control of rk4, which also adds as much inertia as does no harm.

    The added inertia carries a share of the motion, which is the relative error of its speed. It
    also makes each column's twist lag. If either is too large, the step is taken again with less.
    """

    def __init__(self, scaled: _ScaledRungeKutta, tol: float, gain: float) -> None:
        super().__init__(scaled, tol, None)
        #: The steps can be up to `gain` times as long as without scaling.
        self._scaled = scaled
        self.gain = gain
        self._least_alpha = -float(
            largest(scaled.equations.comm, (-scaled.equations.alpha).max(initial=-1))
        )
        self._wait = _LOOK_EVERY
        self._worst = 0.0

    @classmethod
    def of(cls, equations: Coupled, tol: float) -> "MassScaling | None":
        """Return the step control, if the mesh has columns and they set the stable step."""
        columns = equations.first.tied_columns() if equations.is_lone else None
        if columns is None:
            return None
        # Once their twist is as slow as the fastest motion of rigid columns, more gains little.
        rigid = columns.highest_frequency(0.0, steps=10)
        factor = max(rigid / equations.fastest, 1 / (1 + _MOST))
        if factor > 1 / _LEAST_GAIN:
            return None
        fastest = columns.highest_frequency(math.sqrt(factor), steps=30)
        gain = equations.fastest / fastest
        if gain < _LEAST_GAIN:
            return None
        return cls(_ScaledRungeKutta(equations, columns, 1 / factor - 1, fastest), tol, gain)

    def start(self, y: Array, t: float, at_rest: bool) -> Point:
        """Start without scaling, since the columns may ring."""
        self._scaled.added = 0.0
        self._wait = _LOOK_EVERY
        self._worst = 0.0
        return super().start(y, t, at_rest)

    def advance(self, start: Point, limit: float) -> tuple[Point, Step]:
        """Take one step, which ends at `limit` at the latest."""
        scaled = self._scaled
        while True:
            point, step = super().advance(start, limit)
            added = scaled.added
            self._wait = self._wait - 1
            if added or self._wait <= 0:
                excess = self._excess(start, point)
                self._worst = max(self._worst, excess)
            if not (added and added * excess > 1):
                break
            self.accepted = self.accepted - 1
            self.rejected = self.rejected + 1
            start = self._with(_AIM / excess, start)
            self._wait = 4 * _LOOK_EVERY
        if self._wait <= 0:
            best = min(_AIM / (self._worst + 1e-30), 2 * added + 1, scaled.most)
            self._wait = _LOOK_EVERY
            self._worst = 0.0
            if best > added:
                point = self._with(best, point)
        return point, step

    def _with(self, added: float, point: Point) -> Point:
        """Change the added inertia."""
        added *= added >= _LEAST
        if added == self._scaled.added:
            return point
        self._scaled.added = added
        self.stable = self._scaled.stable_step(point.y, point.t)
        return replace(point, rate=None)

    def _excess(self, start: Point, end: Point) -> float:
        """Return a step's error over its bound, for each unit of added inertia."""
        scaled = self._scaled
        equations = self._scaled.equations
        taken = end.t - start.t
        assert end.rate is not None
        *sums, most = scaled.columns.twist(end.rate)
        speed, twist, leaked = np.sqrt(total(equations.comm, np.array(sums))).tolist()
        lag = max(twist, math.sqrt(largest(equations.comm, most)) / LOCAL_ALLOWANCE)
        error = taken * (twist**2 / (speed or 1.0) + leaked)
        sizes = Sizes(error, error, 0.0, taken * speed, 0.0, self._least_alpha)
        allowed = self._tolerance.allowed(scaled.bound, sizes) + self._leftover
        return max(lag / (scaled.columns.frequency * self.tol), error / (_SHARE * allowed))
