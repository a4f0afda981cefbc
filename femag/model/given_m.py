"""The forms in which users give m."""

from collections.abc import Mapping, Sequence

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import concatenate, largest, require_alike
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.fields import coefficients
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.field import Field
from femag.linalg import vectors
from femag.model import advice, sublattices

#: A function whose vectors are all shorter than this gives only directions, as one made of x does.
_SHORTEST = 1e-3


def as_coefficient(
    name: str, value: CoefficientLike, domain: Domain, names: Sequence[str]
) -> CoefficientLike:
    """Return a state as a coefficient. It must say what each of the sublattices `names` gets."""
    value = _as_gathered(name, value, domain)
    if isinstance(value, Field) and value.has_empty_cells and value.mesh is domain.mesh:
        advice.warn_if_filling(name, value, domain)
    if not names or (isinstance(value, Field) and isinstance(value.domain, Stack)):
        return value
    given = sublattices.by_name(sublattices.require_for_each(name, value, names))
    each = {}
    for (key, own), layer in zip(given.items(), domain.layers, strict=True):
        if isinstance(own, Field) and isinstance(own.domain, Stack):
            own.domain.refuse()
        each[key] = as_coefficient(f"{name} of the sublattice {key!r}", own, layer, ())
    return sublattices.keyed(each)


def check(name: str, value: CoefficientLike) -> None:
    """Check as much of a state as needs no mesh."""
    if getattr(value, "ndim", 0) != 2 and not (isinstance(value, tuple) and len(value) == 2):
        coefficients.check(name, value, (3,))


def lengths(coefficient: Coefficient, t: float) -> Array:
    """Return the lengths that an m of free length is to have: its own, if they can be meant."""
    values = coefficient.nodes(t)
    found = np.sqrt(vectors.dots(values, values))
    longest = largest(coefficient.domain.comm, found.max(initial=0))
    is_field = all(isinstance(piece.value, Field) for piece in coefficient.pieces)
    # Noise may have made some of a computed m longer than one.
    most = 2 if is_field else 1 + 1e-9
    least = _SHORTEST if any(piece.of_x for piece in coefficient.pieces) else 0
    return found if least < longest <= most else np.ones(len(found))


def may_be_short(value: CoefficientLike) -> bool:
    """Tell whether it is worth keeping for the case that the length of m is freed later."""
    if not isinstance(value, Field):
        return True
    squares = (value.values**2).sum(axis=1)
    return bool(largest(value.domain.comm, np.abs(squares - 1).max(initial=0)) > 1e-6)


def needs_no_mesh(value: CoefficientLike) -> bool:
    """Tell whether a state is made of functions and constants, which any mesh can read."""
    if isinstance(value, Mapping):
        return all(map(needs_no_mesh, value.values()))
    return callable(value) or (
        not isinstance(value, Field) and len(value) == 3 and np.ndim(value) == 1
    )


def _as_gathered(name: str, value: CoefficientLike, domain: Domain) -> CoefficientLike:
    """Return a vector for each of all unknowns, alone or after their points, as a field."""
    if isinstance(value, str):
        raise InputError(
            f"{name} = {value!r} is no direction; give a vector, or a state such as "
            "fm.states.random(seed) or fm.states.vortex()"
        )
    points = None
    if isinstance(value, tuple) and len(value) == 2 and getattr(value[0], "ndim", 0) == 2:
        points, value = value
    if getattr(value, "ndim", 0) != 2 or isinstance(value, Field):
        return value
    if value.shape != (domain.global_size, 3):
        raise InputError(
            f"{name} is an array of shape {value.shape}, and the magnet's {domain.global_size} "
            f"nodes need ({domain.global_size}, 3), in the order of system.m.gather(). For values "
            "on other points, give a Field or a function of x"
        )
    values = checks.array(name, value, (-1, 3))
    require_alike(domain.comm, **{name: values})
    rows = np.searchsorted(np.sort(concatenate(domain.comm, domain.ids)), domain.ids)
    if points is not None:
        moved = checks.array(f"the points of {name}", points, value.shape)[rows] - domain.positions
        if largest(domain.comm, np.abs(moved).max(initial=0)) > 1e-6 * domain.mesh.summary.scale:
            raise InputError(f"the points of {name} are not this magnet's nodes; assign the Field")
    return Field(domain, values[rows], name, "1")
