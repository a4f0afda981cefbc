"""Fields: values on the nodes or the cells of a part of a mesh."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import concatenate, require_alike, total
from femag.core.types import Array, FilePath
from femag.discretisation.domain import Domain, Located
from femag.discretisation.transfer import Transfer
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Region

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A point this many cell sizes outside still counts as inside: curved surfaces are faceted.
_SLACK = 0.05


class FileHandler(Protocol):
    """What saves, reads and draws fields. It belongs to `io`, which lies above this layer."""

    def save(
        self, field: Field, path: FilePath, cells: Sequence[int] | None, h: float | None
    ) -> None:
        """Write a field."""

    def read(
        self,
        path: FilePath,
        mesh: BaseMesh,
        name: str | None,
        unit: float | None,
        fit: bool,
        segment: int | None,
    ) -> Field:
        """Read a field."""

    def plot(
        self,
        field: Field,
        path: FilePath | None,
        component: str | None,
        plane: dict[str, float | None],
    ) -> Figure:
        """Draw a slice of a field."""


class Field:
    """A scalar, vector or tensor on a part of a mesh: given at the nodes, or constant in each cell.

    A field is a snapshot: it keeps its values when its system moves on.
    """

    file_handler: ClassVar[FileHandler]
    #: For a vector field from a grid with zeros: the same, with those as empty cells or as zeros.
    as_direction: Field | None = None
    as_vector: Field | None = None
    #: Whether its zeros are a file's empty cells, value for value.
    has_empty_cells = False

    def __init__(
        self, domain: Domain, values: Array, name: str, unit: str, cellwise: bool = False
    ) -> None:
        self.domain, self.values, self.cellwise = domain, np.array(values), cellwise
        #: The field's name in files and plots.
        self.name = name
        #: Its SI unit.
        self.unit = unit

    @property
    def mesh(self) -> BaseMesh:
        """The mesh."""
        return self.domain.mesh

    @cached_property
    def function(self) -> dolfinx.fem.Function:
        """A copy as a DOLFINx function, on the cells that the field covers, in metres.

        A field on a `Grid` has none.
        """
        function = self.domain.as_function(self.values, self.cellwise)
        function.name = self.name
        return function

    def average(self, region: Region | None = None) -> Any:
        """Return the average by volume over a region, or over all that the field covers.

        - `region`: a name, a tag, or a tuple of them.
        """
        domain = self.domain
        weights = domain.cell_volumes * domain.region(region)
        if (volume := total(domain.comm, weights.sum())) == 0:
            raise InputError(f"{self.name} does not exist in region {region!r}")
        result = total(domain.comm, np.tensordot(weights, self.cell_means(), 1)) / volume
        return result if np.ndim(result) else float(result)

    def at(self, points: ArrayLike) -> Array:
        """Return the values at some points.

        - `points` (m): (n, 3) points, or a single one.
        """
        single = np.shape(points) == (3,)
        x = checks.array("points", [points] if single else points, (-1, 3))
        require_alike(self.domain.comm, points=x)
        place = self.domain.locate(x)
        if len(outside := np.flatnonzero(place.distance > _SLACK)):
            raise InputError(
                f"the point {checks.show(x[outside[0]])} lies outside the cells on which "
                f"{self.name} exists ({len(outside)} of {len(x)} points do); points are in metres, "
                f"and the mesh spans {self.mesh.bounds[0]} to {self.mesh.bounds[1]}"
            )
        values = self.sample(place)
        return values[0] if single else values

    def gather(self) -> tuple[Array, Array]:
        """Return all points and their values on every rank, in the order of the mesh's source.

        The points are the nodes, or for a cell-wise field the cells' centres.
        """
        domain = self.domain
        ids, points = domain.ids, domain.positions
        if self.cellwise:
            ids, points = domain.cell_ids, domain.centroids
        order = np.argsort(concatenate(domain.comm, ids))
        points, values = (concatenate(domain.comm, part)[order] for part in (points, self.values))
        return points, values

    def save(
        self, path: FilePath, *, cells: Sequence[int] | None = None, h: float | None = None
    ) -> None:
        """Write the field to one file.

        - `path`: ends in `.vtu`, `.vtk` or `.xdmf` for ParaView, or in `.ovf` for a grid. On a
          `Grid`, `.vti` gives ParaView's image data.
        - `cells`: the grid of an OVF file, as (nx, ny, nz); on a `Grid`, its own by default.
        - `h` (m): the size of its cells, in place of `cells`.
        """
        self.file_handler.save(self, path, cells, h)

    @classmethod
    def read(
        cls,
        path: FilePath,
        mesh: BaseMesh,
        *,
        name: str | None = None,
        unit: float | None = None,
        fit: bool = False,
        segment: int | None = None,
    ) -> Field:
        """Read a saved field, a snapshot, or another program's file.

        - `path`: a file, or a result folder for its last snapshot.
        - `mesh`: the mesh to put it on.
        - `name`: which of a file's several fields to take.
        - `unit` (m): the length of the file's unit.
        - `fit`: whether to stretch a grid over the mesh.
        - `segment`: which of an OVF file's segments to take, from 0.
        """
        return cls.file_handler.read(path, mesh, name, unit, fit, segment)

    def plot(
        self, path: FilePath | None = None, *, component: str | None = None, **plane: float | None
    ) -> Figure:
        """Draw a slice, and return the Matplotlib figure.

        - `path`: where to save the picture, if anywhere.
        - `component`: "x", "y" or "z". Without it, vectors get arrows and the colour wheel.
        - `plane` (m): one of `x=`, `y=` and `z=`; by default the middle of the thinnest direction.
        """
        return self.file_handler.plot(self, path, component, plane)

    def __repr__(self) -> str:
        place = "cells" if self.cellwise else "nodes"
        return f"Field({self.name!r} in {self.unit}, of shape {self.values.shape[1:]} on {place})"

    def cell_means(self) -> Array:
        """Return the mean over each of this rank's cells."""
        return self.values if self.cellwise else self.domain.cell_means(self.values)

    def node_values(self) -> Array:
        """Return the nodal array: of a cell-wise field, the means around the nodes."""
        return self.domain.node_means(self.values) if self.cellwise else self.values

    def sample(self, place: Located) -> Array:
        """Return the values at located points, on every rank."""
        values = np.zeros((len(place.distance), *self.values.shape[1:]), self.values.dtype)
        if self.cellwise:
            values[place.mine] = self.values[place.cells]
        else:
            around = self.domain.halo.extend(self.values)[place.nodes]
            values[place.mine] = np.einsum("ni,ni...->n...", place.weights, around)
        return total(self.domain.comm, values)

    def values_on(self, domain: Domain, cellwise: bool) -> Array:
        """Return the values on another domain: zero where this one of the same mesh has none,
        and interpolated, or taken from the nearest place, if the mesh is another.

        A map of material on a grid is constant in each cell, so it keeps its steps and its range.
        """
        if domain.mesh is self.mesh:
            if cellwise:
                return domain.take_cells(self.domain, self.cell_means())
            values = self.node_values()
            return values if domain is self.domain else Transfer(self.domain, domain)(values)
        points = domain.centroids if cellwise else domain.probes
        for rank in range(domain.comm.size):
            place = self.domain.locate(domain.comm.bcast(points, root=rank))
            if place.distance.max(initial=0) > 2:
                raise InputError(
                    f"the field {self.name} comes from a mesh that does not cover this one: it "
                    f"spans {self.mesh.bounds.tolist()} m, and this one "
                    f"{domain.mesh.bounds.tolist()}"
                )
            if self.domain.cells.shape[1] == 1 and (cellwise or self.values.ndim == 1):
                place.nodes, place.weights = place.cells[:, None], np.ones((len(place.cells), 1))
            values = self.sample(place)
            if rank == domain.comm.rank:
                result = values
        return result
