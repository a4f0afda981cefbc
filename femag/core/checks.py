"""Checks of plain arguments, with messages that name the argument, the value and the mend."""

import reprlib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array


def show(value: object) -> str:
    """Return a short, one-line form of a value."""
    if isinstance(value, np.ndarray):
        if value.size > 9:
            return f"an array of shape {value.shape}"
        value = value.tolist()
    if isinstance(value, Mapping):
        value = {k: dict(v) if isinstance(v, Mapping) else v for k, v in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    return reprlib.Repr(maxstring=80, maxother=60, maxtuple=9, maxlist=9).repr(value)


def number(name: str, value: Any) -> float:
    """Return a finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number, not {show(value)}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a finite number above zero."""
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {show(value)}")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {show(value)}")
    return int(value)


def array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return a finite float array of the given shape, in which -1 stands for any length."""
    wanted = "one real number"
    if shape:
        wanted = "real numbers of shape " + str(shape).replace("-1", "n")
    try:
        result = np.array(value)
    except ValueError:
        result = np.array(None)
    if result.dtype.kind not in "iuf":
        raise InputError(f"{name} must be {wanted}, not {show(value)}")
    if result.ndim != len(shape) or any(
        n not in (-1, have) for n, have in zip(shape, result.shape, strict=True)
    ):
        raise InputError(f"{name} must be {wanted}, but {show(value)} has shape {result.shape}")
    if not np.isfinite(result).all():
        raise InputError(f"{name} holds NaN or infinity: {show(value)}; give finite numbers")
    return result.astype(float)


def lengths(name: str, value: Any, many: int) -> Array:
    """Return so many positive lengths."""
    result = array(name, value, (many,))
    if (result <= 0).any():
        raise InputError(f"{name} must be positive lengths, not {show(value)}")
    return result


def cell_counts(cells: Any) -> Array:
    """Return the numbers of cells along x, y and z."""
    array("cells", cells, (3,))
    return np.array([count("each of cells", n) for n in np.asarray(cells).tolist()])


def layers(given: Any) -> list[tuple[str, float]]:
    """Return the names and the thicknesses of a stack's layers."""
    if not isinstance(given, Mapping) or not given or not all(isinstance(k, str) for k in given):
        raise InputError(f"layers must be a dict {{name: thickness}}, not {show(given)}")
    return [(name, positive(f"layers[{name!r}]", d)) for name, d in given.items()]


def direction(name: str, value: Any) -> Array:
    """Return a vector of three numbers, normalised."""
    vector = array(name, value, (3,))
    if not vector.any():
        raise InputError(f"{name} is the zero vector; give a direction")
    return vector / np.linalg.norm(vector)


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """Return one of the known words."""
    words = list(known)
    if not isinstance(value, str) or value not in words:
        near = get_close_matches(str(value), words, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        listed = ", ".join(map(repr, words))
        raise InputError(f"unknown {name} {show(value)}; the known ones are {listed}.{hint}")
    return value


def one_of(owner: str, **given: Any) -> tuple[str, Any]:
    """Return the name and the value of the only keyword that is not None."""
    present = [(key, value) for key, value in given.items() if value is not None]
    if len(present) != 1:
        got = " and ".join(key for key, _ in present) or "none"
        names = ", ".join(f"{key}=" for key in given)
        raise InputError(f"{owner} takes exactly one of {names}; got {got}")
    return present[0]
