"""The sinks and the boundary resistances of a heat equation, as users give them."""

from collections.abc import Mapping
from itertools import combinations
from numbers import Real

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation import links, seams
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.mesh import selection
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Region, Surface
from femag.terms.coupling import check_pair
from femag.transport import contact
from femag.transport.heat_equation import HeatEquation, Sink

type Resistances = Mapping[tuple[Region, Region], float]


def _check_resistance(value: object) -> float:
    number = checks.number("a thermal resistance", value)
    if not 0 <= number < 1:
        raise InputError(f"a thermal resistance must be at least 0, and in m² K/W, not {value}")
    return number


def listed(given: object) -> list[tuple[Surface, CoefficientLike, float]]:
    """Return each sink's surface, temperature and resistance."""
    if given is None or given in ((), []):
        return []
    if not isinstance(given, Mapping):
        raise InputError(
            "sinks must be a dict {surface: T}, or {surface: (T, resistance)}, such as "
            f"{{'zmin': 300}}, not {checks.show(given)}"
        )
    found = []
    for surface, value in given.items():
        T, R = value if isinstance(value, tuple | list) and len(value) == 2 else (value, 0.0)
        if isinstance(T, Real) and not float(T) >= 0:
            raise InputError(f"the sink {checks.show(surface)} has T = {T}; it is in kelvin")
        found.append((surface, T, _check_resistance(R)))
    return found


def check_resistances(name: str, value: object) -> None:
    """Refuse what is no dict of them."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict {{(region, region): R}}, not {checks.show(value)}")
    for pair, resistance in value.items():
        check_pair(f"each key of {name}", pair)
        _check_resistance(resistance)


def parts_apart(mesh: BaseMesh, resistances: Resistances) -> Array | None:
    """Return the matrix of the parts between which the temperature may jump."""
    pairs = [*resistances]
    sides = [[selection.parts(mesh, region) for region in pair] for pair in pairs]
    for (i, (a, b)), (k, (c, d)) in combinations(enumerate(sides), 2):
        if (a & c and b & d) or (a & d and b & c):
            raise InputError(f"resistances: {pairs[i]} and {pairs[k]} name one interface; keep one")
    return seams.strictly(mesh, sides) if pairs else None


def boundaries(domain: Domain, resistances: Resistances) -> list[tuple[links.Pairs, float]]:
    """Return the links across each boundary, with its resistance."""
    result = []
    for (a, b), resistance in resistances.items():
        found = links.between_cells(domain, domain.region(a), domain.region(b), True)
        if found.area == 0:
            raise InputError(
                f"resistances: the regions {a!r} and {b!r} do not meet, or one of them has no "
                "thermal conductivity"
            )
        result.append((found, resistance))
    return result


def placed(domain: Domain, given: object) -> list[Sink]:
    """Return a user's sinks on a domain."""
    sinks = [_sink(domain, *own) for own in listed(given)]
    if anywhere(domain.comm, np.any(np.sum([sink.faces for sink in sinks], axis=0) > 1)):
        raise InputError("two sinks overlap; give each face one temperature")
    return sinks


def _sink(domain: Domain, surface: Surface, T: CoefficientLike, resistance: float) -> Sink:
    faces = domain.faces.on(surface)
    what = f"the sink {checks.show(surface)}"
    if anywhere(domain.comm, (faces & ~domain.faces.outer).any()) or not anywhere(
        domain.comm, faces.any()
    ):
        raise InputError(f"{what} must lie on the outside of the cells with a thermal conductivity")
    temperature = Coefficient(f"T of {what}", T, (), domain, faces.any(axis=1))
    temperature.refuse_live()
    if anywhere(domain.comm, (faces.any(axis=1) & ~temperature.given_cells()).any()):
        raise InputError(f"T of {what} leaves out a region on that surface")
    return Sink(faces, temperature, resistance)


def without_sink(equation: HeatEquation) -> list[str | int]:
    """Return the regions from which no heat can get to a sink."""
    domain = equation.domain
    count, body = contact.bodies(domain, equation.links, [])
    cooled = total(domain.comm, np.bincount(body, sum(equation.to_sinks, 0.0 * body), count)) > 0
    return contact.regions_of(domain, domain.cell_means(~cooled[body] * 1.0) > 0)
