"""Functions of the values of coefficients, as coefficients of the same kind."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import isfunction
from typing import Any

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.fields import coefficients
from femag.fields.coefficients import CoefficientLike
from femag.fields.dolfinx_functions import as_function_of_x
from femag.fields.field import Field
from femag.fields.functions import Function, Shape
from femag.fields.live import Live


def mapped(
    law: Callable[[Array], Array], name: str, value: CoefficientLike, shape: Shape, unit: str
) -> CoefficientLike:
    """Apply a law, which takes arrays, to the coefficient `name`. The result has that `unit`."""
    if isinstance(value, Mapping):
        return {key: mapped(law, name, item, shape, unit) for key, item in value.items()}
    checked = coefficients.check(name, value, shape)
    if isinstance(checked, Live):
        return checked.apply(law)
    if isinstance(checked, Field):
        return Field(checked.domain, law(checked.values), checked.name, unit, checked.cellwise)
    if not isinstance(checked, Function):
        return law(np.asarray(checked)).tolist()
    result = _composed(law, checked)
    repeated = vars(value).get("repeated") if isfunction(value) else None
    if repeated is not None:  # It is one of `fm.states`, which has a form for periodic meshes.
        vars(result)["repeated"] = lambda mesh: mapped(law, name, repeated(mesh), shape, unit)
    return result


def _composed(law: Callable[[Array], Array], inner: Function) -> Callable[..., Array]:
    """Return a function with the same arguments."""

    def of_both(x: Array, t: float) -> Array:
        points = np.reshape(x, (3, -1))
        return law(inner(points, t)).T.reshape(*inner.shape, *np.shape(x)[1:])

    if not inner.of_x:
        return lambda t: law(inner(None, t))
    return of_both if inner.of_t else lambda x: of_both(x, 0.0)


def combined(law: Callable[..., Array], given: dict[str, CoefficientLike], unit: str) -> Any:
    """Apply a law to several scalar coefficients, of which only one may be a function or a field.

    The result exists in the regions for which all are given.
    """
    for name, value in given.items():
        if isinstance(value, Mapping):
            return {key: combined(law, given | {name: own}, unit) for key, own in value.items()}
    checked = {name: coefficients.check(name, value, ()) for name, value in given.items()}
    first, *others = [n for n, own in checked.items() if not isinstance(own, np.ndarray)] or given
    if others and not isinstance(checked[first], np.ndarray):
        raise InputError(f"only one of {first} and {others[0]} may be a function or a field here")

    def of_first(values: Array) -> Array:
        return np.asarray(law(*(checked | {first: values}).values()))

    return mapped(of_first, first, given[first], (), unit)


def real_and_imaginary(value: CoefficientLike) -> list[CoefficientLike]:
    """Return those two parts of a coefficient, each in the same form."""
    return [_part(value, take) for take in (np.real, np.imag)]


def _part(value: Any, take: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {region: _part(item, take) for region, item in value.items()}
    if isinstance(value, tuple | list):
        return [_part(item, take) for item in value]
    if callable(value):
        value = as_function_of_x(value)
        return wraps(value)(lambda *x, **named: _part(value(*x, **named), take))
    is_numeric = isinstance(value, Field | np.ndarray | np.number | complex | float | int)
    return take(value) if is_numeric else value
