"""Fields: values on the nodes or the cells of a part of a mesh."""

from __future__ import annotations

from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import concatenate, require_alike, total
from femag.core.types import Array, FilePath
from femag.fem.domain import Domain
from femag.fem.locate import Located, locate
from femag.mesh.mesh import Mesh
from femag.mesh.selection import Region

#: A point this many cell sizes outside still counts as inside: curved surfaces are faceted.
_SLACK = 0.05


class Field:
    """A scalar, vector or tensor on a part of a mesh: linear in each cell, or constant in each.

    A field is a snapshot: it keeps its values when its system moves on.
    """

    #: Saves, reads and draws fields. The `io` layer, which lies above this one, sets it.
    _files: ClassVar[Any]
    #: For a vector field from a grid with zeros: the same, with those as empty cells or as zeros.
    _as_direction: Field | None = None
    _as_vector: Field | None = None

    def __init__(
        self, domain: Domain, values: Array, name: str, unit: str, cellwise: bool = False
    ) -> None:
        self._domain, self._values, self._cellwise = domain, np.array(values), cellwise
        #: The field's name in files and plots.
        self.name = name
        #: Its SI unit.
        self.unit = unit

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._domain.mesh

    @cached_property
    def function(self) -> Any:
        """A copy as a DOLFINx function, on the cells that the field covers, in metres."""
        make = self._domain.cell_function if self._cellwise else self._domain.nodal_function
        function = make(self._values)
        function.name = self.name
        return function

    def average(self, region: Region | None = None) -> Any:
        """Return the average by volume over a region, or over all that the field covers."""
        domain = self._domain
        weights = domain.cell_volumes * domain.region(region)
        if (volume := total(domain.comm, weights.sum())) == 0:
            raise InputError(f"{self.name} does not exist in region {region!r}")
        result = total(domain.comm, np.tensordot(weights, self._cell_means(), 1)) / volume
        return result if np.ndim(result) else float(result)

    def at(self, points: Any) -> Array:
        """Return the values at (n, 3) points in metres, or the value at a single point."""
        single = np.shape(points) == (3,)
        x = checks.array("points", [points] if single else points, (-1, 3))
        require_alike(self._domain.comm, points=x)
        place = locate(self._domain, x)
        if len(outside := np.flatnonzero(place.distance > _SLACK)):
            raise InputError(
                f"the point {checks.show(x[outside[0]])} lies outside the cells on which "
                f"{self.name} exists ({len(outside)} of {len(x)} points do); points are in metres, "
                f"and the mesh spans {self.mesh.bounds[0]} to {self.mesh.bounds[1]}"
            )
        values = self._sample(place)
        return values[0] if single else values

    def gather(self) -> tuple[Array, Array]:
        """Return all points and their values on every rank, in the order of the mesh's source.

        The points are the nodes, or for a cell-wise field the cells' centres.
        """
        domain = self._domain
        ids, points = domain.ids[: domain.size], domain.points[: domain.size]
        if self._cellwise:
            ids, points = domain.cell_ids, domain.centroids
        order = np.argsort(concatenate(domain.comm, ids))
        return concatenate(domain.comm, points)[order], concatenate(domain.comm, self._values)[
            order
        ]

    def save(self, path: FilePath, **options: Any) -> None:
        """Write the field to one file: `.vtu`, `.vtk` or `.xdmf` for ParaView, or `.ovf` on a grid.

        For OVF, `cells=(nx, ny, nz)` or `h=` sets the grid.
        """
        self._files.save(self, path, **options)

    @classmethod
    def read(cls, path: FilePath, mesh: Mesh, **options: Any) -> Field:
        """Read a saved field, a snapshot, or another program's file onto a mesh.

        `name=` picks one of a file's several fields, and `segment=` one of an OVF file's. `unit=`
        is the length of the file's unit in metres. `fit=True` stretches a grid over the mesh.
        """
        return cls._files.read(path, mesh, **options)

    def plot(self, path: FilePath | None = None, **options: Any) -> Any:
        """Draw a slice, save it if `path` is given, and return the Matplotlib figure.

        The slice is the middle of the thinnest direction, or as given by `x=`, `y=` or `z=`.
        Vectors get arrows and the colour wheel, unless `component=` is "x", "y" or "z".
        """
        return self._files.plot(self, path, **options)

    def __repr__(self) -> str:
        place = "cells" if self._cellwise else "nodes"
        return f"Field({self.name!r} in {self.unit}, of shape {self._values.shape[1:]} on {place})"

    def _cell_means(self) -> Array:
        if self._cellwise:
            return self._values
        extended = self._domain.halo.extend(self._values)
        return reduce(np.add, (extended[corner] for corner in self._domain.cells.T)) / 4

    def _node_values(self) -> Array:
        if not self._cellwise:
            return self._values
        return np.ascontiguousarray((self._domain.lump(self._values).T / self._domain.volumes).T)

    def _sample(self, place: Located) -> Array:
        values = np.zeros((len(place.distance), *self._values.shape[1:]), self._values.dtype)
        if self._cellwise:
            values[place.mine] = self._values[place.cells]
        else:
            corners = self._domain.halo.extend(self._values)[self._domain.cells[place.cells]]
            values[place.mine] = np.einsum("ni,ni...->n...", place.weights, corners)
        return total(self._domain.comm, values)

    def _on(self, domain: Domain, cellwise: bool) -> Array:
        """Return the values on another domain: zero where this one of the same mesh has none,
        and interpolated, or taken from the nearest place, if the mesh is another.
        """
        if domain.mesh is self.mesh:
            if cellwise:
                return domain.take_cells(self._domain, self._cell_means())
            return domain.take(self._domain, self._node_values())[0]
        points = domain.centroids if cellwise else domain.points[: domain.size]
        asking = domain.comm.allgather(len(points))
        for rank in range(len(asking)):
            place = locate(self._domain, domain.comm.bcast(points, root=rank))
            if place.distance.max(initial=0) > 2:
                raise InputError(
                    f"the field {self.name} comes from a mesh that does not cover this one: it "
                    f"spans {self.mesh.bounds.tolist()} m, and this one "
                    f"{domain.mesh.bounds.tolist()}"
                )
            values = self._sample(place)
            if rank == domain.comm.rank:
                result = values
        return result
