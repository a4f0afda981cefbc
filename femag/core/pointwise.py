"""Users' functions of position, whether they are written for arrays or for one point at a time.

femag passes x as a (3, n) array. A function for one point, as Ubermag and finmag take them, may
fail on that, or return a plausible wrong answer: `np.linalg.norm(x)` then sums over all points.
Both kinds are found by trial calls, and such a function is then called for each point.
"""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.log import logger
from femag.core.types import Array

#: A user's function, with every argument but x filled in.
type Call = Callable[[Any], Any]

_ARRAY_FORM = (
    "x is a (3, n) array of all points: write np.where(x[0] < 0, a, b) for `a if x[0] < 0 else b`, "
    "np.exp for math.exp, and np.linalg.norm(x, axis=0) for the distance"
)
_TRIAL_POINTS, _MOST_POINTS = 12, 50_000
#: NumPy's functions that join all points into one number, unless they are given an axis.
_SUMS = {"norm", "sum", "dot", "vdot", "inner", "max", "amax", "min", "amin", "any", "all"}


class Evaluator:
    """Evaluates one function, whose values have the given shape, and learns which kind it is."""

    def __init__(self, name: str, function: Callable[..., Any], shape: tuple[int, ...]) -> None:
        self._name, self._function, self._shape = name, function, shape
        self._calls = self._slow_calls = 0
        #: The most points among which it has been searched for a small feature.
        self._searched = 0
        self._pointwise = self._warned = False
        #: Whether a trial has seen values that vary in space, and whether points affect each other.
        self._settled = self._coupled = False

    def __call__(self, call: Call, x: Array) -> Array:
        """Return the (n, *shape) values at (3, n) points."""
        n = x.shape[1]
        if not n:
            return np.empty((0, *self._shape))
        if self._pointwise:
            return self._each(call, x)
        if n < 4:  # Or NumPy could take the points for the three components.
            return self(call, np.tile(x, 4))[:n]
        try:
            values, uniform = self._together(call, x)
        except Exception as error:
            with suppress(Exception):
                values, self._pointwise = self._each(call, x), True
                return values
            if not isinstance(error, InputError):
                error.add_note(f"femag called the function for {self._name}. {_ARRAY_FORM}")
            raise
        if uniform:
            return self._uniform(call, x, values)
        self._calls += 1
        due = self._calls.bit_count() == 1 or (not self._settled and self._calls % 8 == 0)
        due = due or (n > self._searched and bool(np.ptp(values, axis=0).any()))
        if (due or self._coupled) and not self._warned:
            with same_random_numbers(self._function), np.errstate(all="ignore"):
                self._pointwise = self._is_for_one_point(call, x, values)
        return self._each(call, x) if self._pointwise else values

    def _uniform(self, call: Call, x: Array, values: Array) -> Array:
        """Handle one value for all points, which is right only if it does not come from x."""
        with suppress(Exception):
            if np.array_equal(self._stack(call(None), 1)[0][0], values[0]):
                return values
        with suppress(Exception):
            return self._each(call, x)
        return values

    def _is_for_one_point(self, call: Call, x: Array, values: Array) -> bool:
        """Compare some points' values with those that they get alone."""
        # A sum over all points may hide a small feature, which only its own points then show.
        varies = bool(np.ptp(values, axis=0).any())
        thorough = varies and x.shape[1] > self._searched
        self._searched = x.shape[1] if thorough else self._searched
        thorough = thorough and _may_sum_points(self._function, set())
        count = min(_MOST_POINTS, x.shape[1]) if thorough else _TRIAL_POINTS
        spread = np.linspace(0, x.shape[1] - 1, count).astype(int)
        chosen = np.append(spread, np.abs(x).sum(axis=0).argmin())
        try:
            alone = np.concatenate([self._together(call, x[:, [i]])[0] for i in chosen])
            if _close(alone, values[chosen]):
                if self._calls == 1:  # The part that mixes the points may be zero at this time.
                    spoilt = np.column_stack([x[:, chosen], np.full(3, np.nan)])
                    self._coupled = not _close(self._together(call, spoilt)[0][:-1], alone)
                self._settled |= varies
                return False
            gaps = np.abs(alone - values[chosen]).reshape(len(chosen), -1).max(axis=1)
            worst = np.argsort(-gaps)[:_TRIAL_POINTS]
            copies = np.array([self._together(call, x[:, [i] * 1000])[0] for i in chosen[worst]])
            # Random numbers change from call to call, or with a seed from copy to copy.
            if not (_close(self._together(call, x)[0], values) and _close(copies, copies[:, :1])):
                self._settled, self._coupled = True, False
                return False
        except Exception:
            self._settled, self._coupled = True, False
            return False
        # A sum over the points changes if one is repeated, as a maximum or a mean does not. A
        # profile that is divided by its own sum or spread is constant or undefined at one point.
        with suppress(Exception):
            twice = self._together(call, np.tile(x, 2))[0][: len(values)]
            sums = not (_close(copies[:, 0], alone[worst]) and _close(twice, values))
            if sums and np.isfinite(alone[worst]).all() and not _close(alone, alone[:1]):
                self._each(call, x[:, chosen[worst]])
                return True
        self._warned = True
        warn(
            f"{self._name} at one point depends on the other points in x, as with x[0].max(). "
            "Those differ from region to region and from rank to rank; use mesh.bounds instead. "
            f"{_ARRAY_FORM}"
        )
        return False

    def _together(self, call: Call, x: Array) -> tuple[Array, bool]:
        return self._stack(call(x.copy()), x.shape[1])

    def _each(self, call: Call, x: Array) -> Array:
        found = [call(point) for point in np.array(x.T, order="C")]
        self._slow_calls += 1
        if self._slow_calls == 100:
            logger.warning(
                "%s is called point by point, which is slow. %s", self._name, _ARRAY_FORM
            )
        with suppress(ValueError):
            values = np.array(found)
            if values.dtype.kind in "biuf" and values.shape[1:] == self._shape:
                return values.astype(float)
        return np.concatenate([self._stack(value, 1)[0] for value in found])

    def _stack(self, value: Any, n: int) -> tuple[Array, bool]:
        """Return a result as (n, *shape) numbers, and whether it held only plain numbers."""
        out = np.empty((n, *self._shape))
        return out, self._fill(out, value, n)

    def _fill(self, out: Array, value: Any, n: int) -> bool:
        listed = isinstance(value, tuple | list) or np.ndim(value) > 0
        if out.ndim > 1 and listed and len(value) == out.shape[1]:
            plain = [self._fill(out[:, i], component, n) for i, component in enumerate(value)]
            return all(plain)
        if out.ndim == 1 and not isinstance(value, tuple):
            value = np.asarray(value)
            if value.dtype.kind == "c":
                raise InputError(f"{self._name} must be real, but its function gave complex values")
            if value.dtype.kind in "biuf" and value.shape in ((), (n,), (1, n)):
                out[:] = value
                return not value.shape
        parts = " × ".join(map(str, self._shape))
        wanted = f"{parts} components, each a real number" if parts else "a real number"
        raise InputError(
            f"{self._name} must return {wanted} or an array of shape ({n},) for x of shape "
            f"(3, {n}), but gave {checks.show(value)}"
        )


def _may_sum_points(function: object, seen: set[int]) -> bool:
    """Tell whether a function's code, or that of one which it calls, names a sum without axis."""
    if not isinstance(function, FunctionType) or id(function) in seen:
        return False
    seen.add(id(function))
    codes, called = [function.__code__], _captured(function)
    for code in codes:
        keywords = [k for item in code.co_consts if isinstance(item, tuple) for k in item]
        if _SUMS.intersection(code.co_names) and "axis" not in keywords:
            return True
        codes += [item for item in code.co_consts if isinstance(item, CodeType)]
        called += [function.__globals__.get(name) for name in code.co_names]
    own = (f for f in called if getattr(f, "__module__", None) == function.__module__)
    return any(_may_sum_points(other, seen) for other in own)


def _close(a: Array, b: Array) -> bool:
    size = np.abs(b[np.isfinite(b)]).max(initial=0)
    return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9 * size, equal_nan=True))


def _captured(function: object) -> list[Any]:
    """Return the values that a function takes from the one in which it is defined."""
    found = []
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # The cell is still empty.
            found.append(cell.cell_contents)
    return found


@contextmanager
def same_random_numbers(function: Callable[..., Any]) -> Iterator[None]:
    """Undo what trial calls draw from the random generators that a function can reach."""
    reachable = [random, np.random, *(getattr(function, "__defaults__", None) or ())]
    reachable += getattr(function, "__globals__", {}).values()
    reachable += _captured(function)
    restore: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
    for item in reachable:
        if isinstance(item, np.random.Generator):
            restore.append((setattr, (item.bit_generator, "state", item.bit_generator.state)))
        elif item is np.random or isinstance(item, np.random.RandomState):
            restore.append((item.set_state, (item.get_state(),)))
        elif item is random or type(item) is random.Random:
            restore.append((item.setstate, (item.getstate(),)))
    try:
        yield
    finally:
        for setter, arguments in restore:
            setter(*arguments)
