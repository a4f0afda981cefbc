"""The data of a field, and how several fields are brought to the same places."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Self

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.stack import Stack
from femag.discretisation.transfer import Transfer
from femag.mesh.base import BaseMesh


class FieldValues:
    """This rank's values on a domain, with their name and their unit."""

    #: For a vector field from a grid with zeros: the same, with those as empty cells or as zeros.
    as_direction: Self | None = None
    as_vector: Self | None = None
    #: Whether its zeros are a file's empty cells, value for value.
    has_empty_cells = False
    #: Whether it has been multiplied by a plain number. That may have had a unit of its own, as Ms
    #: or µ0 have, so `unit` may be stale.
    rescaled = False
    #: Whether its values, 1 and 0, stand for true and false.
    is_mask = False

    def __init__(
        self, domain: Domain, values: Array, name: str, unit: str, cellwise: bool = False
    ) -> None:
        self.domain = domain
        self.values = np.array(values)
        self.cellwise = cellwise
        #: The field's name in files and plots.
        self.name = name
        #: Its SI unit.
        self.unit = unit

    def cell_means(self) -> Array:
        """Return the mean over each of this rank's cells."""
        return self.values if self.cellwise else self.domain.cell_means(self.values)

    def values_on(self, domain: Domain, cellwise: bool) -> Array:
        """Return the values on another domain."""
        raise NotImplementedError


def align(fields: Sequence[FieldValues]) -> tuple[Domain, bool, list[Array]]:
    """Return the cells that some fields share, whether any is cell-wise, and their values there.

    Beside a cell-wise field, a nodal one counts with its mean in each cell. The integral of their
    product is then exact. The result may jump wherever one of the fields may.
    """
    mesh = fields[0].domain.mesh
    cellwise = any(field.cellwise for field in fields)
    stacks = [field.domain for field in fields if isinstance(field.domain, Stack)]
    if stacks:  # A plain field is the same for each sublattice.
        return stacks[0], cellwise, [field.values_on(stacks[0], cellwise) for field in fields]
    domains = [_twin(field, mesh, fields[0].name) for field in fields]
    common = domains[0]
    if any(domain is not common for domain in domains):
        mask = np.logical_and.reduce([_cells(domain) for domain in domains])
        if not anywhere(mesh.comm, mask.any()):
            names = " and ".join(field.name for field in fields)
            raise InputError(f"{names} exist in no common cell; compare their averages instead")
        aparts = [domain.apart for domain in domains if domain.apart is not None]
        common = Domain.of(mesh, mask, reduce(np.logical_or, aparts) if aparts else None)

    def moved(field: FieldValues, domain: Domain) -> Array:
        values = field.cell_means() if cellwise else field.values
        if domain is common:
            return values
        if cellwise:
            return common.take_cells(domain, values)
        transfer = Transfer(domain, common)
        if values.dtype.kind == "c":
            return transfer(values.real.copy()) + 1j * transfer(values.imag.copy())
        return transfer(values)

    return common, cellwise, [moved(*pair) for pair in zip(fields, domains, strict=True)]


def _cells(domain: Domain) -> Array:
    mask = np.zeros(len(domain.mesh.local.ids), bool)
    mask[domain.parent] = True
    return mask


def _twin(field: FieldValues, mesh: BaseMesh, other: str) -> Domain:
    """Return a field's domain on a mesh, which must be its own or have been built alike."""
    domain = field.domain
    own = field.domain.mesh
    if own is mesh:
        return domain
    alike = type(own) is type(mesh) and own.comm.size == mesh.comm.size
    alike = alike and np.array_equal(own.local.ids, mesh.local.ids)
    if domain.apart is not None:
        alike = alike and np.array_equal(own.local.part, mesh.local.part)
    if not anywhere(mesh.comm, not alike):
        twin = Domain.of(mesh, _cells(domain), domain.apart)
        keys = ("ids", "cell_ids", "cells", "node_ids")
        slack = 1e-9 * mesh.summary.scale
        alike = all(np.array_equal(getattr(twin, key), getattr(domain, key)) for key in keys)
        alike = alike and np.allclose(twin.points, domain.points, 0, slack)
        alike = alike and np.allclose(twin.cell_volumes, domain.cell_volumes, 1e-6, 0)
        if not anywhere(mesh.comm, not alike):
            return twin
    raise InputError(
        f"{other} and {field.name} lie on different meshes; interpolate one onto the other's "
        "first, as in a - b.on(a.mesh)"
    )
