"""Parameters that seem to come in other units than femag's."""

from collections.abc import Mapping

import numpy as np

from femag.core.constants import MU0
from femag.core.errors import InputError, warn
from femag.fields.coefficients import Coefficient, CoefficientLike
from femag.fields.field import Field

#: The factors from a field's unit to a parameter's.
_CONVERSIONS = {("A/m", "T"): MU0, ("T", "A/m"): 1 / MU0}
#: The units that femag's own fields and its readers give.
_KNOWN = {"A/m", "T", "A/m^2", "V", "A/s", "J/m^3", "K"}
_NO_UNIT = ("", "1", "-", "none", "unknown", "a.u.")
#: For a unit: a size beyond any material or device, and the units in which that size is usual.
_SUSPECT = {
    "J/m": (5e-8, "erg/cm or pJ/m"),
    "J/m^2": (0.05, "mJ/m² or erg/cm²"),
    "m": (1e-3, "nanometres"),
}


def advise_fields(name: str, value: CoefficientLike, unit: str, direction: bool) -> None:
    """Warn of a `Field` whose unit is not the parameter's. Refuse to convert by a stale one."""
    for item in value.values() if isinstance(value, Mapping) else [value]:
        if isinstance(item, Mapping):
            advise_fields(name, item, unit, direction)
        elif isinstance(item, Field) and not direction and item.unit != unit:
            if (item.unit, unit) in _CONVERSIONS and item.rescaled:
                raise InputError(
                    f"{name} is in {unit}, and the field {item.name!r} is a plain number times one "
                    f"in {item.unit}, so femag cannot tell whether µ0 is in it already. Say what "
                    f"its numbers are: .with_unit({unit!r}) or .with_unit({item.unit!r})"
                )
            if (item.unit, unit) in _CONVERSIONS:
                warn(
                    f"{name} is in {unit}, but the field {item.name!r} is in {item.unit}, so it is "
                    "converted with µ0. A field in A/m is H=, and one in tesla is B="
                )
            elif item.unit.lower() not in _NO_UNIT and unit in _KNOWN | _SUSPECT.keys():
                warn(f"{name} is in {unit}, but the field {item.name!r} is in {item.unit}")


def convert_fields(value: CoefficientLike, unit: str) -> CoefficientLike:
    """Return a coefficient with its fields converted between A/m and tesla, as `unit` asks."""
    if isinstance(value, Mapping):
        return {key: convert_fields(item, unit) for key, item in value.items()}
    if isinstance(value, Field) and (factor := _CONVERSIONS.get((value.unit, unit))):
        value = value.as_vector or value
        return Field(value.domain, value.values * factor, value.name, unit, value.cellwise)
    return value


def advise_size(coefficient: Coefficient, unit: str, scale: float) -> None:
    """Warn of a constant that, times `scale`, is far too large for its SI unit."""
    limit, usual = _SUSPECT.get(unit, (np.inf, ""))
    constants = [p.value for p in coefficient.pieces if isinstance(p.value, np.ndarray)]
    size = scale * max((np.abs(value).max() for value in constants), default=0)
    if size >= limit:
        warn(f"{coefficient.name} = {size:.3g} {unit} is huge, and looks like {usual}")
