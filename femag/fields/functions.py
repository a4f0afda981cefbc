"""Users' functions of x and t, and SciPy's interpolants in their place."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.pointwise import Evaluator
from femag.core.types import Array

type Shape = tuple[int, ...]

#: The shape of a 3×3 tensor for which a plain number stands for a multiple of the identity.
ISOTROPIC_OR_TENSOR: Shape = (-3, -3)

#: The parameters that drive a system. A curve given for one of them is a waveform.
_DRIVES = {"H", "B", "j", "u", "voltage", "current", "current_density"}
_FIXED = {"Ms", "m", "states", "thickness"}


class Function:
    """A user's function, with the checks of what it takes and returns."""

    def __init__(self, name: str, function: Callable[..., Any], shape: Shape) -> None:
        knots = _knots(function)
        if knots is not None:
            function = _waveform(name, function, knots, shape)
        self.name = name
        self.function = function
        self.shape = tuple(map(abs, shape))
        self._promote = shape == ISOTROPIC_OR_TENSOR
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        self._by_position = any(p.kind is p.POSITIONAL_ONLY for p in parameters)
        self._names = [p.name for p in parameters if p.name in ("x", "t")]
        others = [
            p.name
            for p in parameters
            if p.name not in self._names
            and p.default is p.empty
            and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        if others or not self._names:
            raise InputError(
                f"{name} is a function of ({', '.join(p.name for p in parameters)}); its "
                "parameters must be named x, t or both, as in `lambda x, t: ...`"
            )
        self.of_x = "x" in self._names
        self.of_t = "t" in self._names
        self._evaluator = Evaluator(name, function, self.shape)

    def raw(self, x: Array | None, t: float) -> Any:
        """Call it, with no check."""
        given = {name: x if name == "x" else t for name in self._names}
        value = self.function(*given.values()) if self._by_position else self.function(**given)
        if self._promote and not isinstance(value, tuple | list) and np.ndim(value) < 2:
            return np.multiply.outer(np.eye(3), value)
        return value

    def __call__(self, x: Array | None, t: float) -> Array:
        """Return (n, *shape) values at (3, n) points, or one value if it does not take x."""
        if x is None or not self.of_x:
            return checks.array(f"{self.name} at t = {t:.6g} s", self.raw(None, t), self.shape)
        result = self._evaluator(lambda points: self.raw(points, t), x)
        if not np.isfinite(result).all():
            where = x[:, np.argwhere(~np.isfinite(result))[0, 0]]
            when = f", t = {t:.6g} s" if self.of_t else ""
            raise InputError(
                f"{self.name} is NaN or infinite at x = {checks.show(where)} m{when}; "
                "make the function finite everywhere"
            )
        return result


def _knots(function: Any) -> Array | None:
    """Return the abscissae of one of SciPy's interpolants in one variable, or else `None`."""
    if not any(base.__module__.startswith("scipy.interpolate") for base in type(function).mro()):
        return None
    if hasattr(function, "get_knots") and hasattr(function, "antiderivative"):
        return np.asarray(function.get_knots())
    for attribute in ("x", "t", "xi"):
        knots = getattr(function, attribute, None)
        if isinstance(knots, np.ndarray) and knots.ndim == 1:
            return knots
    return None


def _waveform(name: str, curve: Any, knots: Array, shape: Shape) -> Callable[[float], Any]:
    """Return an interpolant as a function of t. SciPy names its parameter x, whatever it is."""
    first, last = float(knots.min()), float(knots.max())
    parameter = name.partition("[")[0].split()[0]
    spellings = "`lambda t: f(t)` for a course in time, or `lambda x: f(x[2])` for a profile in z"
    if parameter in _FIXED:
        raise InputError(
            f"{name} is an interpolant in one variable, and cannot depend on t; say along which "
            "axis it runs, as in `lambda x: f(x[2])`"
        )
    found = np.shape(curve(first))
    if found != shape and (found or shape != ISOTROPIC_OR_TENSOR):
        raise InputError(
            f"{name} has the shape {tuple(map(abs, shape))}, but the interpolant's values have the "
            f"shape {found}; give it a direction, as in `lambda t: (0, 0, f(t))`"
        )
    if parameter not in _DRIVES:
        warn(f"{name} is an interpolant, which is taken as a function of t. Write {spellings}")
    slack = 1e-9 * (last - first)
    extrapolates = getattr(curve, "extrapolate", None) is True or getattr(curve, "ext", None) == 0

    def waveform(t: float) -> Any:
        nonlocal extrapolates
        if first - slack <= t <= last + slack:
            return curve(min(max(t, first), last))
        outside = f"{name} is given from t = {first:.6g} to {last:.6g} s, and needed at {t:.6g} s"
        if getattr(curve, "bounds_error", False):
            raise InputError(f"{outside}; extend it, or give it a fill_value")
        if extrapolates:
            warn(f"{outside}, where the interpolant extrapolates")
            extrapolates = False
        return curve(t)

    return waveform
