"""The time within a step at which a user's condition turns true."""

from collections.abc import Callable

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import largest, shared_failure
from femag.model.state import State
from femag.model.system import System

type Condition = Callable[[System], object]

#: The time is found to a millionth of the step.
_BISECTIONS = 20


class Stop:
    """A driver's `stop=`."""

    def __init__(self, system: System, condition: Condition) -> None:
        if not callable(condition):
            raise InputError(
                "stop must be a function of the system, such as lambda s: s.m.average()[2] < 0, "
                f"not {checks.show(condition)}; for a time, use until="
            )
        self._system = system
        self.condition = condition

    def __call__(self, state: State) -> bool:
        """Tell whether it holds for a state, on any rank."""
        magnet = self._system.magnet
        with magnet.showing(state), shared_failure(magnet.comm, "stop"):
            value = self.condition(self._system)
            if not isinstance(value, bool | np.bool_):
                raise InputError(
                    f"stop must return True or False, not {checks.show(value)}; compare a number "
                    "with its limit"
                )
        return bool(largest(magnet.comm, float(value)))

    def first(self, states: Callable[[float], State], before: float, true: State) -> State:
        """Return the first state after the time `before` for which it holds, by bisection."""
        for _ in range(_BISECTIONS):
            if not before < (middle := (before + true.t) / 2) < true.t:
                break
            if self(state := states(middle)):
                true = state
            else:
                before = middle
        return true
