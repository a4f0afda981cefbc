"""The steps of stiff equations, by the backward differentiation formula of second order."""

from collections.abc import Sequence

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.integrators.dense_output import lagrange
from femag.model.equation import StiffEquation
from femag.model.state import Derivative, State
from femag.model.variable import Variable


class StiffSteps:
    """The last three solutions of some equations, newest first, and the step that goes on."""

    def __init__(self, equations: Sequence[StiffEquation]) -> None:
        self._equations = equations
        self._times: list[float] = []
        self._past: list[dict[Variable, Array]] = []
        #: The largest size that each solution has had.
        self._largest = dict.fromkeys(equations, 0.0)
        #: The last step that was asked for. Equations know it again by its identity.
        self._trial: tuple[float, dict[Variable, Derivative]] | None = None

    def start(self, state: State) -> None:
        """Forget the past, so that no step reaches back across a jump of a drive."""
        self._times = [state.t]
        self._past = [{each.variable: state[each.variable] for each in self._equations}]
        self._trial = None

    def _is_ahead(self, t: float) -> bool:
        return t - self._times[0] > 1e-24 + 1e-12 * abs(t)

    def _polynomial(self, variable: Variable, t: float) -> Array:
        stack = [values[variable] for values in self._past]
        return np.tensordot(lagrange(self._times, t), stack, 1)

    def values(self, t: float) -> dict[Variable, Array]:
        """Return the solutions at a past time, or else the latest."""
        if t >= self._times[0]:
            return self._past[0]
        return {variable: self._polynomial(variable, t) for variable in self._past[0]}

    def derivatives(self, t: float) -> dict[Variable, Derivative]:
        """Return the formula of the step to t, for each variable; none if t has been reached."""
        if not self._is_ahead(t):
            return {}
        if self._trial is None or self._trial[0] != t:
            self._trial = t, {variable: self._formula(variable, t) for variable in self._past[0]}
        return self._trial[1]

    def _formula(self, variable: Variable, t: float) -> Derivative:
        times = self._times
        step = t - times[0]
        latest = self._past[0][variable]
        if len(times) == 1 or step > 5 * (times[0] - times[1]):
            return Derivative(1 / step, latest / step)
        ratio = step / (times[0] - times[1])
        known = (1 + ratio) * latest - ratio**2 / (1 + ratio) * self._past[1][variable]
        return Derivative((1 + 2 * ratio) / (1 + ratio) / step, known / step)

    def error(self, state: State) -> float:
        """Return the largest relative error of the steps that a state is in the middle of."""
        if not state.derivatives:
            return 0.0
        return max(self._error(each, state.t, each.solve(state)) for each in self._equations)

    def _error(self, equation: StiffEquation, t: float, x: Array) -> float:
        variable = equation.variable
        speed = _size(variable, x - self._past[0][variable]) / (t - self._times[0])
        reached = max(self._largest[equation], _size(variable, x - equation.origin))
        size = max(reached, speed * equation.relaxation, equation.least)
        # Milne's device: the error is a known share of what the extrapolation has missed.
        missed = _size(variable, x - self._polynomial(variable, t))
        return equation.strictness * 0.3 * missed / size

    def accept(self, state: State) -> None:
        """Take those steps."""
        if not state.derivatives:
            return
        solved = {each.variable: each.solve(state) for each in self._equations}
        self._times = [state.t, *self._times[:2]]
        self._past = [solved, *self._past[:2]]
        self._trial = None
        for each in self._equations:
            size = _size(each.variable, solved[each.variable] - each.origin)
            self._largest[each] = max(self._largest[each], size)


def _size(variable: Variable, values: Array) -> float:
    return float(largest(variable.domain.comm, np.abs(values).max(initial=0)))
