"""A system's equations, as the single equation dy/dt = f(y, t) that a scheme steps.

y has three columns, and a row for each unknown of each variable. It holds the values over their
equation's `scale`; a scalar leaves two columns at zero. A lone vector variable is its own y.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array, Options
from femag.integrators.stiff import StiffSteps
from femag.model.equation import Corrector, Equation, NewtonStep, StiffEquation
from femag.model.slow_forces import SlowForces, SlowSample
from femag.model.state import Deferred, State, StateHolder
from femag.model.variable import Variable

type _Pairs = list[tuple[Equation, Array]]


class Coupled:
    """Steps `each` equation together with the others, and the stiff ones with the slow forces."""

    def __init__(self, equations: Sequence[Equation | StiffEquation], holder: StateHolder) -> None:
        self.holder = holder
        self.each = [equation for equation in equations if isinstance(equation, Equation)]
        stiff = [equation for equation in equations if isinstance(equation, StiffEquation)]
        self._stiff = StiffSteps(stiff) if stiff else None
        self.has_stiff = bool(stiff)
        #: The equation that may have slow forces.
        self.first = self.each[0]
        self.comm = self.first.comm
        self.vectors = self.first.vectors
        ends = np.cumsum([len(equation.shares) for equation in self.each]).tolist()
        #: Each equation's rows of y.
        self.rows = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.is_explicit_only = any(equation.is_explicit_only for equation in self.each)
        self.is_lone = len(self.each) == 1
        self.shares = self._joined([equation.shares for equation in self.each])
        if self.is_lone:  # That saves a call in each stage.
            vars(self)["rate"] = self.first.rate
        #: The last y that was taken apart. Caches know the values again by their identity.
        self._unpacked: tuple[Array, list[Array]] | None = None

    def _joined(self, parts: list[Array]) -> Array:
        return parts[0] if self.is_lone else np.concatenate(parts)

    # Between y and the variables.

    def pack(self, values: list[Array]) -> Array:
        """Return y, for the values of each equation's variable."""
        if self.is_lone:
            return values[0]
        y = np.zeros((len(self.shares), 3))
        for equation, rows, x in zip(self.each, self.rows, values, strict=True):
            _view(y[rows], x.shape)[:] = x / equation.scale
        return y

    def unpack(self, y: Array) -> list[Array]:
        """Return those values."""
        if self.is_lone:
            return [y]
        if self._unpacked is None or self._unpacked[0] is not y:
            values = [
                _view(y[rows], equation.variable.initial.shape) * equation.scale
                for equation, rows in zip(self.each, self.rows, strict=True)
            ]
            self._unpacked = y, values
        return self._unpacked[1]

    def project(self, y: Array) -> Array:
        """Return y with each variable brought back into its space. The argument is used up."""
        if self.is_lone:
            return self.first.variable.project(y, self.vectors)
        for equation, rows in zip(self.each, self.rows, strict=True):
            equation.variable.project(y[rows])
        return y

    def start(self, state: State) -> Array:
        """Forget the past, and return a state's y."""
        if self._stiff is not None:
            self._stiff.start(state)
        placed: Any = state.values.placed if isinstance(state.values, Deferred) else None
        if placed is not None and placed[0] is self:
            return cast(Array, placed[1])
        return self.pack([equation.take(state[equation.variable]) for equation in self.each])

    def state(self, y: Array, t: float) -> State:
        """Return the whole state at a time up to the last accepted one."""
        stiff = {} if self._stiff is None else self._stiff.values(t)

        def values() -> dict[Variable, Array]:
            pairs = zip(self.each, self.unpack(y), strict=True)
            return {equation.variable: equation.on_host(x) for equation, x in pairs} | stiff

        return State(values() if self.first.is_on_host else Deferred((self, y), values), t)

    def part(self, v: Array, rows: slice) -> Array:
        """Return one equation's rows of y, or of an array like it."""
        return v if self.is_lone else v[rows]

    def at(self, y: Array, t: float) -> AbstractContextManager[_Pairs]:
        """Let the equations read each other's variables, and give each with its own values."""
        return nullcontext([(self.first, y)]) if self.is_lone else self._showing(y, t)

    @contextmanager
    def _showing(self, y: Array, t: float) -> Iterator[_Pairs]:
        with self.holder.showing(self.state(y, t)):
            yield list(zip(self.each, self.unpack(y), strict=True))

    # The equation for y.

    def rate(self, y: Array, t: float) -> Array:
        """Return dy/dt."""
        with self.at(y, t) as pairs:
            return self.pack([equation.rate(x, t) for equation, x in pairs])

    def norm(self, v: Array, rows: slice = slice(None)) -> float:
        """Return the root mean square of a change of y, or of some of its rows."""
        own = self.part(v, rows)
        shares = self.part(self.shares, rows)
        return math.sqrt(total(self.comm, self.vectors.inner(shares, own, own)))

    @property
    def alpha(self) -> Array:
        """The damping in each row."""
        return self._joined([equation.alpha for equation in self.each])

    @property
    def fastest(self) -> float:
        """The highest angular frequency that implicit schemes take implicitly."""
        return max(equation.fastest for equation in self.each)

    def frequency(self, y: Array, t: float) -> float:
        """Bound the angular frequency of small motions."""
        with self.at(y, t) as pairs:
            return max(equation.frequency(x, t) for equation, x in pairs)

    @cached_property
    def bodies(self) -> tuple[int, Array]:
        """The number of connected pieces of all variables, and the piece of each row."""
        count = 0
        pieces = []
        for equation in self.each:
            domain = equation.variable.domain
            own_count, body = domain.bodies
            rows = len(equation.shares) // max(domain.size, 1)
            pieces.append(np.repeat(body[: domain.size], rows) + count)
            count += own_count
        return count, self._joined(pieces)

    def corrector(self, options: Options) -> Corrector:
        """Return the solver for Newton's steps on y."""
        return self.first.corrector(options) if self.is_lone else _BlockJacobi(self, options)

    # The slow forces, and the stiff equations that go with them.

    def _trial(self, stiff: StiffSteps, x: Array, t: float) -> State:
        values = {self.first.variable: self.first.on_host(x)} | stiff.values(t)
        return self.holder.state.updated(values, t, stiff.derivatives(t))

    def sample(
        self, forces: SlowForces, x: Array, t: float, rtol: float, columns: bool = False
    ) -> SlowSample:
        """Evaluate slow forces for the first variable's values, and the others' present ones."""
        if self._stiff is None:
            return forces.sample(x, t, rtol, columns)
        with self.holder.showing(self._trial(self._stiff, x, t)):
            return forces.sample(x, t, rtol, columns)

    def stiff_error(self, y: Array, t: float) -> float:
        """Return the relative error of the stiff equations' step to a point."""
        if self._stiff is None:
            return 0.0
        with self.at(y, t) as pairs:
            trial = self._trial(self._stiff, pairs[0][1], t)
            with self.holder.showing(trial):
                return self._stiff.error(trial)

    def accept(self, y: Array, t: float) -> None:
        """Let the stiff equations take that step."""
        if self._stiff is None:
            return
        with self.at(y, t) as pairs:
            trial = self._trial(self._stiff, pairs[0][1], t)
            with self.holder.showing(trial):
                self._stiff.accept(trial)


def _view(rows: Array, shape: tuple[int, ...]) -> Array:
    """Return the columns that hold values of a shape."""
    if len(shape) == 3:  # Each unknown has several vectors, and so several rows.
        return rows.reshape(shape)
    return rows[:, 0] if len(shape) == 1 else rows[:, : shape[1]]


class _BlockJacobi:
    """Each equation takes its own Newton step, with the other variables at their means."""

    def __init__(self, equations: Coupled, options: Options) -> None:
        self._equations = equations
        self._correctors = [equation.corrector(options) for equation in equations.each]
        self.failure = ""

    def __call__(self, step: NewtonStep) -> Array | None:
        equations = self._equations
        parts = self._correctors, equations.unpack(step.mean), equations.unpack(step.velocity)
        changes = []
        shown = step.mean if step.conservative else equations.project(step.mean.copy())
        with equations.at(shown, step.t):
            for corrector, mean, velocity in zip(*parts, strict=True):
                change = corrector(replace(step, mean=mean, velocity=velocity))
                if change is None:
                    self.failure = corrector.failure
                    return None
                changes.append(change)
        return equations.pack(changes)
