"""One sublattice of a system, as `system[name]` gives it."""

from typing import Any, Protocol

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.stack import On, Stack, require_known
from femag.fields.coefficients import CoefficientLike
from femag.fields.field import Field
from femag.fields.mapped import mapped
from femag.mesh.selection import Region
from femag.model import given_m, sublattices
from femag.model.magnet import Magnet
from femag.model.term import Term

_ATTRIBUTES = ("m", "Ms", "alpha", "gamma")


class _Owner(Protocol):
    magnet: Magnet

    def field(self, term: Term | str | None = None) -> Field: ...


class _Material:
    """One of the sublattice's own parameters."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def _of_all(self, view: "SublatticeView") -> dict[str, CoefficientLike]:
        magnet = view.system.magnet
        given = magnet.given[self._name]
        return sublattices.by_name(given) or dict.fromkeys(magnet.names, given)

    def __get__(self, view: "SublatticeView | None", owner: type | None = None) -> Any:
        return self if view is None else self._of_all(view)[view.name]

    def __set__(self, view: "SublatticeView", value: CoefficientLike) -> None:
        setattr(view.system, self._name, self._of_all(view) | {view.name: value})


class SublatticeView:
    """What `system[name]` is: a sublattice's `m`, `Ms`, `alpha` and `gamma`.

    They are as a system's, and can be reassigned.
    """

    system: _Owner
    name: str
    Ms = _Material()
    alpha = _Material()
    gamma = _Material()

    def __init__(self, system: _Owner, name: str) -> None:
        require_known(name, system.magnet.names)
        vars(self).update(system=system, name=name)

    def __setattr__(self, key: str, value: object) -> None:
        super().__setattr__(checks.choice("attribute of a sublattice", key, _ATTRIBUTES), value)

    def _own(self, field: Field) -> Field:
        return field[self.name] if isinstance(field.domain, Stack) else field

    @property
    def m(self) -> Field:
        """A snapshot of its direction."""
        magnet = self.system.magnet
        return self._own(magnet.as_field(magnet.m))

    @m.setter
    def m(self, value: CoefficientLike) -> None:
        magnet = self.system.magnet
        known = dict(magnet.partial_m)
        if magnet.has_m and magnet.state.assigned and magnet.texture is not None:
            known = sublattices.by_name(magnet.texture)
        elif magnet.has_m:
            known = {name: SublatticeView(self.system, name).m for name in magnet.names}
        known[self.name] = value
        if len(known) == len(magnet.names):
            magnet.assign(known)
            return
        given_m.check(f"m of the sublattice {self.name!r}", value)
        magnet.partial_m = known

    @property
    def shift(self) -> Array:
        """That of its system."""
        return self.system.magnet.shift.copy()

    def field(self, term: Term | str | None = None) -> Field:
        """Return a field on it, in A/m.

        - `term`: a term or its name; by default the effective field.
        """
        return self._own(self.system.field(term))

    def moment(self, region: Region | None = None) -> Array:
        """Return its magnetic moment in A m².

        - `region`: a name, a tag, or a tuple of them; by default everywhere.
        """
        magnet = self.system.magnet
        domain = magnet.domain
        magnet.follow()
        cells = domain.region(region)
        if isinstance(domain, Stack):
            cells &= domain.region(On((self.name,)))
        return total(magnet.comm, domain.lump(magnet.Ms_at(magnet.t) * cells) @ magnet.m)

    def __repr__(self) -> str:
        material = ", ".join(f"{key}={checks.show(getattr(self, key))}" for key in _ATTRIBUTES[1:])
        return f"Sublattice({material}), named {self.name!r}"


def assign_neel(system: _Owner, value: CoefficientLike) -> None:
    """Give the two sublattices of a system opposite directions."""
    magnet = system.magnet
    if len(magnet.names) != 2:
        raise InputError(
            f"neel can be assigned only to two sublattices, and this system has {len(magnet.names)}"
            "; assign system[name].m"
        )
    first, second = magnet.names
    magnet.assign({first: value, second: mapped(np.negative, "neel", value, (3,), "1")})
    m = magnet.as_field(magnet.m)
    canting = largest(magnet.comm, 1 - np.linalg.norm(m.neel.values, axis=1).min(initial=1))
    if callable(value) and not magnet.has_free_length and canting > 1e-6:
        magnet.assign({first: m[first], second: -m[first]})  # The function draws random numbers.
