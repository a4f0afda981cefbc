"""A function of a coefficient's values, as a coefficient of the same kind."""

from collections.abc import Callable, Mapping
from inspect import isfunction

import numpy as np

from femag.core.types import Array
from femag.fields import coefficients
from femag.fields.coefficients import CoefficientLike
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
