"""A state: the values of a system's variables at one time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from femag.core.types import Array
from femag.model.variable import Variable


@dataclass(frozen=True, eq=False)
class Derivative:
    """The backward difference dx/dt = c x - y, for the values x at the end of an implicit step."""

    c: float
    y: Array


class Deferred(Mapping[Variable, Array]):
    """A state's values, which are fetched from a device only if somebody reads them."""

    def __init__(self, placed: object, fetch: Callable[[], Mapping[Variable, Array]]) -> None:
        #: What stands for them on the device, until they have been fetched.
        self.placed = placed
        self._fetch = fetch

    @cached_property
    def _values(self) -> Mapping[Variable, Array]:
        values = self._fetch()
        self.placed = None
        del self._fetch  # It refers to the whole run.
        return values

    def __getitem__(self, variable: Variable) -> Array:
        return self._values[variable]

    def __iter__(self) -> Iterator[Variable]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@dataclass(frozen=True, eq=False)
class State:
    """Its arrays are never changed in place, so caches compare them by identity."""

    #: The first variable is m.
    values: Mapping[Variable, Array]
    t: float
    #: Whether the user has assigned this m. Otherwise a solver has computed it.
    assigned: bool = False
    #: The contributions of whose energy m is a minimum, if a minimiser has left it.
    minimum_of: Sequence[object] | None = None
    #: The variables that are in the middle of an implicit step, and so are still to be solved for.
    derivatives: Mapping[Variable, Derivative] = field(default_factory=dict)

    @property
    def m(self) -> Array:
        """The unit magnetisation."""
        return next(iter(self.values.values()))

    @property
    def magnetisation(self) -> Variable:
        """The variable whose values those are."""
        return next(iter(self.values))

    def own_values(self, variable: Variable) -> Array | None:
        """Return a variable's values, if it has any. One that is set up anew keeps its old ones."""
        for known, values in self.values.items():
            if known.is_same(variable) and variable.knows(known):
                return variable.carried_from(known, values)
        return None

    def __getitem__(self, variable: Variable) -> Array:
        """Return a variable's values, or those with which it starts."""
        values = self.own_values(variable)
        return variable.first_values(self.m, self.t) if values is None else values

    def source_of(self, variable: Variable) -> Array | Derivative:
        """Return the step that a variable is in the middle of, or else its values."""
        return self.derivatives.get(variable) or self[variable]

    def updated(
        self,
        new: Mapping[Variable, Array],
        t: float,
        derivatives: Mapping[Variable, Derivative] | None = None,
    ) -> "State":
        """Return a computed state, in which the other variables stay as they are."""
        values = {}
        for known, old in self.values.items():
            same = next((variable for variable in new if variable.is_same(known)), known)
            values[same] = old
        values.update(new)
        if derivatives is None:
            derivatives = self.derivatives if t == self.t else {}
        return State(values, t, derivatives=derivatives)


class StateHolder(Protocol):
    """What has a present state, from which an equation reads the other variables."""

    @property
    def state(self) -> State:
        """The present state."""

    def showing(self, state: State) -> AbstractContextManager[None]:
        """Let another state stand in for it, within a block."""
