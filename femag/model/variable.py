"""A variable: one of the fields that make up a state, such as m or a temperature."""

from dataclasses import dataclass
from enum import Enum, auto
from types import ModuleType
from typing import ClassVar

import numpy as np

from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.linalg import backends


class Geometry(Enum):
    """The space in which the value at each node lies."""

    FLAT = auto()
    #: Unit vectors.
    SPHERE = auto()


@dataclass(frozen=True, eq=False)
class Variable:
    """A scalar or a vector at each unknown of a domain. A `State` holds its values."""

    name: str
    unit: str
    domain: Domain
    #: What each unknown counts for in means and norms, such as its volume or its moment.
    weights: Array
    #: The values that it has until a state gives it others.
    initial: Array
    geometry: Geometry = Geometry.FLAT
    #: The term that brings it into the system, or `None` for m.
    owner: object = None

    #: Whether it is at rest with m in a state that lacks it, and so starts anew with a new m.
    follows_m: ClassVar[bool] = False

    def first_values(self, m: Array, t: float) -> Array:
        """Return its values in a state that has none."""
        return self.initial

    def knows(self, other: "Variable") -> bool:
        """Tell whether it can take over the values of the same field, as that was set up before."""
        return True

    def is_same(self, other: "Variable") -> bool:
        """Tell whether it is the same field, though perhaps set up anew, or on another mesh."""
        return self.owner is other.owner and self.name == other.name

    def project(self, values: Array, vectors: ModuleType | None = None) -> Array:
        """Return values brought back into its space. On the host, that is done in place."""
        if self.geometry is Geometry.SPHERE:
            values = (vectors or backends.current().vectors).normalise(values)
        return values

    def tangent(self, values: Array, change: Array, vectors: ModuleType | None = None) -> Array:
        """Return the part of a small change that keeps the values in its space."""
        if self.geometry is Geometry.SPHERE:
            change = (vectors or backends.current().vectors).tangential(values, change)
        return change

    def as_field(self, values: Array) -> Field:
        """Return nodal values as a `Field`."""
        return Field(self.domain, values, self.name, self.unit)

    def carried_from(self, other: "Variable", values: Array) -> Array:
        """Return the values that it had on another domain. New unknowns get the initial ones."""
        if other.domain is self.domain:
            return values
        carried = other.as_field(values).values_on(self.domain, False)
        if other.domain.mesh is self.domain.mesh:
            known = other.as_field(np.ones(len(values))).values_on(self.domain, False) > 0
            carried[~known] = self.initial[~known]
        return self.project(np.ascontiguousarray(carried))
