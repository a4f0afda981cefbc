"""A user's columns: functions of the system, and the words and terms that stand for usual ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import total
from femag.core.types import Array, Row
from femag.fields.field import Field
from femag.mesh import selection
from femag.mesh.selection import Region
from femag.model.system import System
from femag.model.term import Term
from femag.terms.zeeman import TO_H, UNITS, Sweep, Zeeman

type Source = Callable[[System], ArrayLike] | Region | Term
type Columns = Mapping[str, Source] | Sequence[str]

_LONGEST = 100


@dataclass
class Column:
    """One entry of `columns=`."""

    name: str
    function: Callable[[System], ArrayLike]
    unit: str = ""
    #: What stands between the name and x, y or z.
    gap: str = "_"

    def __call__(self, system: System) -> Row:
        """Return its value, or each of a vector's, for the system's present state."""
        value, name = self.function(system), self.name
        values = np.asarray(None if isinstance(value, Field) else value)
        if values.dtype.kind not in "biuf" or values.ndim > 1 or not 0 < values.size <= _LONGEST:
            raise InputError(
                f"the column {name!r} must give a real number or a vector of up to {_LONGEST}, not "
                f"{checks.show(value)}; for m at many points, use record="
            )
        if values.size == 1:
            return {name: (float(values.item()), self.unit)}
        axes = "xyz" if len(values) == 3 else range(len(values))
        return {
            f"{name}{self.gap}{k}": (float(v), self.unit) for k, v in zip(axes, values, strict=True)
        }


def parse(system: System, columns: Columns | None) -> list[Column]:
    """Check `columns=`, and turn each entry into a function."""
    return [_column(system, name, source) for name, source in by_name(columns).items()]


def by_name(columns: Columns | None) -> Mapping[str, Source]:
    """Return `columns=` as a dict."""
    given: Any = {} if columns is None else columns
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not isinstance(given, Mapping) or not all(isinstance(k, str) and k for k in given):
        raise InputError(
            "columns must be a dict {name: function(system)}, or a list of regions and of 'H' or "
            f"'B' for the applied field, not {checks.show(columns)}"
        )
    return given


def _column(system: System, name: str, source: Source) -> Column:
    if callable(source):
        return Column(name, source, getattr(source, "unit", ""))
    if isinstance(source, Term):
        system.field(source)  # It must be one of the system's.
        key = "B" if isinstance(source, Zeeman) and source.given_values()["H"] is None else "H"
        return _field(name, [source], name[0] if name[0] in UNITS else key)
    if isinstance(source, str) and source in UNITS:
        if selection.tags_of(system.mesh.regions, source):
            raise InputError(
                f"columns: {source!r} is a region, and the applied field too; write ({source!r},) "
                "for the region, or give the Zeeman term itself"
            )
        return _field(name, [t for t in system.terms if isinstance(t, Zeeman | Sweep)], source)
    domain = system.magnet.domain
    try:
        weights = domain.lump(domain.region(source) * 1.0)
    except InputError as error:
        raise InputError(
            "columns must be a dict {name: function(system)}, or have a region, a term, 'H' or 'B' "
            f"in place of a function; {error}"
        ) from None
    if not (volume := total(domain.comm, weights.sum())):
        raise InputError(f"columns: m does not exist in region {source!r}")
    return Column(name, lambda s: total(domain.comm, weights @ s.magnet.m) / volume, "1")


def _field(name: str, terms: Sequence[Term], key: str) -> Column:
    def mean(system: System) -> Array:
        return sum((system.field(term).average() for term in terms), np.zeros(3)) / TO_H[key]

    return Column(name, mean, UNITS[key], "" if name == key else "_")
