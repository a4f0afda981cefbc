"""Live fields: results that follow a system's state, and formulas of them, as coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import Transfer
from femag.fields.field import Field


class Live(NDArrayOperatorsMixin):
    """A scalar field that is always that of the system's present state.

    It has the methods of a `Field`. Arithmetic and NumPy's functions give another live field, and
    a parameter that is given one follows it.
    """

    __hash__ = object.__hash__

    def now(self) -> Field:
        """Return the present values, as a `Field` that keeps them."""
        raise NotImplementedError

    def apply(self, function: Callable[[Array], Array]) -> Live:
        """Return a function of it, such as an interpolant of measured values.

        - `function`: takes an array, and returns one of the same shape.
        """
        return _Formula(function, (self,))

    def values_at(self, domain: Domain, cellwise: bool, where: Array | slice) -> Array:
        """Return the present values in some of a domain's cells, or at some of its nodes."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **named: Any) -> Any:
        if method != "__call__" or "out" in named:
            return NotImplemented
        return _Formula(partial(ufunc, **named), inputs)

    def __array_function__(
        self, function: Callable[..., Any], _types: object, inputs: tuple[Any, ...], named: Any
    ) -> Any:
        if function in (np.clip, np.where, np.interp, np.polyval):
            return _Formula(partial(function, **named), inputs)
        if function in (np.ndim, np.shape):
            return function(0.0)
        return function(*(v.now() if isinstance(v, Live) else v for v in inputs), **named)

    def __bool__(self) -> bool:
        raise InputError("a live field is neither true nor false; use np.where, or its .max()")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not (hasattr(Field, name) or name in ("unit", "values")):
            raise AttributeError(f"a live field has no attribute {name!r}")
        return getattr(self.now(), name)


class Reading(Live):
    """A result of its `owner`. Until that has a system to read, it has the value `at_first`."""

    def __init__(
        self,
        name: str,
        owner: object,
        read: Callable[[], Field | None],
        at_first: Callable[[], float],
    ) -> None:
        self.name = name
        self.owner = owner
        self._read = read
        self._at_first = at_first
        self._transfers: dict[tuple[Domain, Domain], Transfer] = {}

    def now(self) -> Field:
        """Return the present values."""
        field = self._read()
        if field is None:
            raise InputError(f"there is no {self.name} yet; add its term to a system that has an m")
        return field

    def values_at(self, domain: Domain, cellwise: bool, where: Array | slice) -> Array:
        """Return the present values."""
        field = self._read()
        if field is None or field.mesh is not domain.mesh:
            return np.full(len(domain.cells) if cellwise else domain.size, self._at_first())[where]
        if cellwise or field.domain is domain:
            return field.values_on(domain, cellwise)[where]
        key = (field.domain, domain)
        if key not in self._transfers:
            self._transfers = {key: Transfer(*key)}
        return self._transfers[key](field.node_values())[where]

    def __repr__(self) -> str:
        return f"<live {self.name}>"


class _Formula(Live):
    def __init__(self, function: Callable[..., Any], inputs: tuple[Any, ...]) -> None:
        bad = [v for v in inputs if callable(v) or isinstance(v, Mapping)]
        if bad:
            raise InputError(
                f"a live field combines with numbers and fields, not with {checks.show(bad[0])}; "
                "for several regions, give a dict of such formulas"
            )
        self._function = function
        self.inputs = inputs

    def now(self) -> Field:
        first = next(readings(self)).now()
        values = self.values_at(first.domain, first.cellwise, slice(None))
        return Field(first.domain, values, f"f({first.name})", "unknown", first.cellwise)

    def values_at(self, domain: Domain, cellwise: bool, where: Array | slice) -> Array:
        def values(item: object) -> object:
            if isinstance(item, Live):
                return item.values_at(domain, cellwise, where)
            return item.values_on(domain, cellwise)[where] if isinstance(item, Field) else item

        with np.errstate(all="ignore"):  # Whoever reads it checks that it is finite.
            return np.asarray(self._function(*map(values, self.inputs)))

    def __repr__(self) -> str:
        name = getattr(getattr(self._function, "func", self._function), "__name__", "function")
        return f"{name}({', '.join(map(repr, self.inputs))})"


def readings(value: object) -> Iterator[Reading]:
    """Yield the results that a parameter follows."""
    if isinstance(value, Reading):
        yield value
    elif isinstance(value, _Formula):
        yield from readings(value.inputs)
    elif hasattr(type(value), "given_values"):  # A conductor, an interface or another term.
        yield from readings(cast(Any, value).given_values())
    elif isinstance(value, tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from readings(item)


def is_live(value: object) -> bool:
    """Tell whether a parameter, or any within a term, follows a result."""
    return next(readings(value), None) is not None
