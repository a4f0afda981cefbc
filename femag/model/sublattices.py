"""What users say about each sublattice of a crystal, and how a magnet keeps that.

A magnet keeps such a value as a coefficient: a dict with a key `On` for each sublattice.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from femag.core import checks
from femag.core.errors import InputError
from femag.core.foreign_names import explains_keywords
from femag.discretisation.stack import On, require_known
from femag.fields.coefficients import CoefficientLike

#: A term's `on=`.
type Names = str | Sequence[str] | None

_FROM_A_FILE = "m. A file holds each as m_NAME, and two opposite ones can be set by system.neel"


@dataclass(frozen=True)
class Sublattice:
    """One sublattice of an antiferromagnet or a ferrimagnet, for `System(sublattices=)`.

    - `Ms` (A/m): its moment per volume of the whole crystal. It is absent where that is zero.
    - `alpha` (1): its Gilbert damping; by default the system's.
    - `gamma` (m/(A s)): its gyromagnetic ratio times µ0; by default the system's.
    - `m` (1): its direction.
    """

    Ms: CoefficientLike
    alpha: CoefficientLike = None
    gamma: CoefficientLike = None
    m: CoefficientLike = None


Sublattice.__init__ = explains_keywords(Sublattice.__init__)  # type: ignore[method-assign]


def checked(sublattices: object) -> Mapping[str, Sublattice]:
    """Refuse what is no dict of sublattices."""
    if not (
        isinstance(sublattices, Mapping)
        and sublattices
        and all(isinstance(own, Sublattice) for own in sublattices.values())
    ):
        raise InputError(
            "sublattices must be a dict such as {'a': fm.Sublattice(Ms=4e5), 'b': "
            f"fm.Sublattice(Ms=4e5)}}, not {checks.show(sublattices)}"
        )
    for name in sublattices:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w .=+-]{0,39}", name):
            raise InputError(
                "the name of a sublattice must be up to 40 letters or digits, since columns and "
                f"files carry it, and not {checks.show(name)}"
            )
    return sublattices


def keyed(values: Mapping[str, CoefficientLike]) -> CoefficientLike:
    """Return the coefficient that has these values on the sublattices of these names."""
    return {On((name,)): value for name, value in values.items()}


def by_name(value: CoefficientLike) -> dict[str, CoefficientLike]:
    """Undo `keyed`. For any other coefficient, the result is empty."""
    if not isinstance(value, Mapping) or not all(isinstance(key, On) for key in value):
        return {}
    return {name: item for key, item in value.items() for name in key.names}


def for_each(value: CoefficientLike, names: Sequence[str]) -> dict[str, CoefficientLike] | None:
    """Return a user's value for each sublattice; `None` if it is not given by their names."""
    given = by_name(value) or value
    if not isinstance(given, Mapping):
        return None
    each = [
        (name, item)
        for key, item in given.items()
        for name in (key if isinstance(key, tuple) else (key,))
    ]
    if len(each) != len(names) or dict(each).keys() != set(names):
        return None
    return {name: dict(each)[name] for name in names}


def require_for_each(what: str, value: CoefficientLike, names: Sequence[str]) -> CoefficientLike:
    """Return a value that cannot be one for all sublattices, as a coefficient."""
    each = for_each(value, names)
    if each is None and len(names) > 1:
        if isinstance(value, Mapping) and any(key in names for key in value):
            for key in value:
                require_known(key, names)
        example = ", ".join(f"{name!r}: ..." for name in names)
        raise InputError(
            f"{what} is ambiguous, since this system has the sublattices {list(names)}; give a "
            f"dict {{{example}}}, or assign one at a time, as in system[{names[0]!r}]."
            + (what if what in ("Ms", "alpha", "gamma") else _FROM_A_FILE)
        )
    return keyed(each or {names[0]: value}) if names else value


def check_on(on: object) -> tuple[str, ...] | None:
    """Return a term's `on=` as names."""
    if on is None:
        return None
    names = tuple(on) if isinstance(on, tuple | list) else (on,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"on must be the name of a sublattice, or a tuple of such names, not {checks.show(on)}"
        )
    return names
