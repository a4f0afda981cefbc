"""Fields: values on the nodes or the cells of a part of a mesh."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, concatenate, require_alike, total
from femag.core.requirements import dolfinx
from femag.core.types import Array, FilePath
from femag.discretisation import interpolation
from femag.discretisation.domain import Domain, Located
from femag.discretisation.stack import Stack
from femag.discretisation.transfer import Transfer
from femag.fields.neel import Combination, neel_of, order_of
from femag.fields.numpy_protocol import Operators
from femag.mesh.base import BaseMesh, require_mesh
from femag.mesh.selection import Region

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A point this many cell sizes outside still counts as inside: curved surfaces are faceted.
_SLACK = 0.05


def _above(module: str) -> Any:
    """Return a module that handles files or pictures. It builds on fields, so it is loaded late."""
    return import_module(f"femag.{module}")


class Field(Operators):
    """A scalar, vector or tensor on a part of a mesh: given at the nodes, or constant in each cell.

    A field is a snapshot: it keeps its values when its system moves on. It takes arithmetic and
    NumPy's functions, and keeps track of its `unit`; see [Fields](fields.md).
    """

    @property
    def mesh(self) -> BaseMesh:
        """The mesh."""
        return self.domain.mesh

    @property
    def x(self) -> Field:
        """A vector's x component, which is also `field[0]`."""
        return self[0]

    @property
    def y(self) -> Field:
        """Its y component."""
        return self[1]

    @property
    def z(self) -> Field:
        """Its z component."""
        return self[2]

    def __getitem__(self, index: int | str | tuple[int | str, ...]) -> Any:
        stack = self.domain
        is_axis = not isinstance(index, str) or index in [*"xyz"]
        if not isinstance(stack, Stack) or (is_axis and index not in stack.names):
            return super().__getitem__(index)
        k = stack.index(index)
        rows = (stack.cell_rows if self.cellwise else stack.rows)[k]
        name = f"{self.name}_{index}"
        return Field(stack.layers[k], self.values[rows], name, self.unit, self.cellwise)

    @property
    def neel(self) -> Field:
        """Of a field with sublattices: half the difference of the first two in each cell.

        It exists in the cells that have two or more. `field[name]` is one sublattice's field.
        """
        if not isinstance(self.domain, Stack):
            raise InputError(f"{self.name} has no two sublattices, and so no Néel vector")
        return self._combined(neel_of(self.domain))

    def order(self) -> Field:
        """Return what positions and pictures take: the Néel vector, wherever there is one."""
        return self._combined(order_of(self.domain)) if isinstance(self.domain, Stack) else self

    def _combined(self, combination: Combination) -> Field:
        name = "neel" if self.name == "m" else f"{self.name}_neel"
        return Field(combination.domain, combination(self.node_values()), name, self.unit)

    def plain_fields(self) -> list[Field]:
        """Return what a file holds of it. With sublattices that is its `order`, and then each."""
        if not isinstance(self.domain, Stack):
            return [self]
        return [self.order(), *(self[name] for name in self.domain.names)]

    @property
    def real(self) -> Any:
        """The real part."""
        return np.real(self)

    @property
    def imag(self) -> Any:
        """The imaginary part."""
        return np.imag(self)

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
        integral, volume = self._integrate(region)
        return integral / volume

    def integral(self, region: Region | None = None) -> Any:
        """Return the integral over a region, or over all that the field covers, in its unit × m³.

        - `region`: a name, a tag, or a tuple of them.
        """
        return self._integrate(region)[0]

    def _integrate(self, region: Region | None) -> tuple[Any, float]:
        domain = self.domain
        inside = domain.region(region)
        weights = domain.cell_volumes[inside]
        volume = float(total(domain.comm, weights.sum()))
        if volume == 0:
            raise InputError(f"{self.name} does not exist in region {region!r}")
        result = total(domain.comm, np.tensordot(weights, self.cell_means()[inside], 1))
        return result if np.ndim(result) else np.asarray(result).item(), volume

    def max(self) -> float:
        """Return the largest value, of any component, anywhere."""
        return float(np.max(self))

    def min(self) -> float:
        """Return the smallest."""
        return float(np.min(self))

    def with_unit(self, unit: str, name: str | None = None) -> Field:
        """Return the same numbers in a unit that you vouch for. Nothing is converted.

        - `unit`: the unit, such as "A/m".
        - `name`: a new name for files and plots.
        """
        if not isinstance(unit, str) or not isinstance(name, str | None):
            raise InputError(f'a unit and a name are text, such as "A/m", not {checks.show(unit)}')

        def relabelled(field: Field) -> Field:
            field = copy(field)
            vars(field).pop("function", None)
            field.unit = unit
            field.name = name or field.name
            field.rescaled = False
            return field

        result = relabelled(self)
        result.as_direction = self.as_direction and relabelled(self.as_direction)
        result.as_vector = self.as_vector and relabelled(self.as_vector)
        return result

    def on(self, mesh: BaseMesh) -> Field:
        """Return the field interpolated onto those cells of another mesh that it covers.

        A periodic field covers its images too, so it tiles a larger mesh.

        - `mesh`: a `Mesh` or a `Grid`.
        """
        require_mesh(mesh)
        if mesh is self.mesh:
            return self
        if isinstance(self.domain, Stack):
            each = [self[name].on(mesh) for name in self.domain.names]
            layers = dict(zip(self.domain.names, (own.domain for own in each), strict=True))
            values = np.concatenate([own.values for own in each])
            return Field(Stack.of_layers(layers), values, self.name, self.unit, self.cellwise)
        centres = Domain.everywhere(mesh).centroids
        covered = np.empty(0, bool)
        for rank in range(mesh.comm.size):
            near = self.domain.locate(mesh.comm.bcast(centres, root=rank)).distance < 0.5
            covered = near if rank == mesh.comm.rank else covered
        if not anywhere(mesh.comm, covered.any()):
            raise InputError(
                f"the mesh of {self.name} spans {self.mesh.bounds.tolist()} m, and misses this "
                f"one, which spans {mesh.bounds.tolist()}; if a file is not in metres, pass unit="
            )
        domain = Domain.of(mesh, covered)
        if not self.cellwise:
            domain = interpolation.cut_alike(self.domain, domain)
        values = self.values_on(domain, self.cellwise)
        result = Field(domain, values, self.name, self.unit, self.cellwise)
        result.rescaled = self.rescaled
        return result

    def at(self, points: ArrayLike) -> Array:
        """Return the values at some points.

        - `points` (m): (n, 3) points, or a single one. They may lie in any periodic image.
        """
        single = np.shape(points) == (3,)
        x = checks.array("points", [points] if single else points, (-1, 3))
        require_alike(self.domain.comm, points=x)
        place = self.domain.locate(x)
        outside = np.flatnonzero(place.distance > _SLACK)
        if len(outside):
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
        ids = domain.ids
        points = domain.positions
        if self.cellwise:
            ids = domain.cell_ids
            points = domain.centroids
        order = np.argsort(concatenate(domain.comm, ids))
        points, values = (concatenate(domain.comm, part)[order] for part in (points, self.values))
        return points, values.astype(bool) if self.is_mask else values

    def save(
        self, path: FilePath, *, cells: Sequence[int] | None = None, h: float | None = None
    ) -> None:
        """Write the field to one file.

        - `path`: ends in `.vtu`, `.vtk` or `.xdmf` for ParaView, or in `.ovf` for a grid. On a
          `Grid`, `.vti` gives ParaView's image data.
        - `cells`: the grid of an OVF file, as (nx, ny, nz); on a `Grid`, its own by default.
        - `h` (m): the size of its cells, in place of `cells`.
        """
        _above("results.field_files").save(self, path, cells, h)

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
        return cast(Field, _above("results.field_files").read(path, mesh, name, unit, fit, segment))

    def to_xarray(
        self, cells: Sequence[int] | None = None, h: float | Sequence[float] | None = None
    ) -> Any:
        """Return an `xarray.DataArray` of the values at the centres of a grid; outside it has 0.

        Ubermag's `discretisedfield.Field.from_xarray` takes it.

        - `cells`: the grid, as (nx, ny, nz); on a `Grid`, its own by default.
        - `h` (m): the size of its cells, as one length or three, in place of `cells`.
        """
        return _above("formats.conversions").to_xarray(self._plain(), cells, h)

    def to_pyvista(self) -> Any:
        """Return the whole field as a `pyvista.UnstructuredGrid` in metres, on every rank."""
        return _above("formats.conversions").to_pyvista(self._plain())

    def _plain(self) -> Field:
        """Refuse a field with sublattices, where each place can have one value only."""
        if isinstance(self.domain, Stack):
            self.domain.refuse()
        return self

    def plot(
        self,
        path: FilePath | None = None,
        *,
        component: str | None = None,
        ax: Any = None,
        title: str | None = None,
        cmap: Any = None,
        repeat: int | Sequence[int] = 1,
        cells: bool = False,
        **plane: float | None,
    ) -> Figure:
        """Draw a slice, and return the Matplotlib figure. A mode gets its amplitude and its phase.

        - `path`: where to save the picture, if anywhere.
        - `component`: "x", "y" or "z". Without it, vectors get arrows and the colour wheel.
        - `ax`: Matplotlib's axes to draw into; for a mode, one or two.
        - `title`: the text above it.
        - `cmap`: a colour map or its name. It takes the place of the colour wheel too.
        - `repeat`: how many periodic cells to draw: one number, or one for each of the two axes.
        - `cells`: whether to outline the triangles of the cut, in place of arrows.
        - `plane` (m): one of `x=`, `y=` and `z=`; by default the middle of the thinnest direction.
        """
        look = {"ax": ax, "title": title, "cmap": cmap, "repeat": repeat, "cells": cells}
        figure = _above("results.field_files").plot(self.order(), path, component, plane, **look)
        return cast("Figure", figure)

    def plot3d(self, path: FilePath | None = None, **options: Any) -> Figure:
        """Draw arrows or isosurfaces in three dimensions, and return the Matplotlib figure.

        - `path`, `options`: as for `fm.plot3d`.
        """
        return cast("Figure", _above("pictures.views").plot3d(self, path, **options))

    def __repr__(self) -> str:
        place = "cells" if self.cellwise else "nodes"
        if isinstance(self.domain, Stack):
            place += f" of the sublattices {list(self.domain.names)}"
        return f"Field({self.name!r} in {self.unit}, of shape {self.values.shape[1:]} on {place})"

    def for_snapshots(self) -> Field:
        """Return it by cells if it jumps, since a snapshot's nodes jump only where m does."""
        if self.domain.apart is None:
            return self
        return Field(self.domain, self.cell_means(), self.name, self.unit, cellwise=True)

    def node_values(self) -> Array:
        """Return the nodal array: of a cell-wise field, the means around the nodes."""
        return self.domain.node_means(self.values) if self.cellwise else self.values

    def sample(self, place: Located) -> Array:
        """Return the values at located points, on every rank."""
        return interpolation.on_all_ranks(self.domain, self._reader(self.cellwise), place)

    def _reader(self, by_cells: bool) -> interpolation.Reader:
        if by_cells:
            return lambda place: self.values[place.cells]
        return interpolation.linear(self.domain, self.values)

    def values_on(self, domain: Domain, cellwise: bool) -> Array:
        """Return the values on another domain: zero where this one of the same mesh has none,
        and interpolated, or taken from the nearest place, if the mesh is another.

        A map of material on a grid is constant in each cell, so it keeps its steps and its range.
        """
        if isinstance(self.domain, Stack) and domain is not self.domain:
            if not isinstance(domain, Stack) or set(domain.names) != set(self.domain.names):
                self.domain.refuse()
            layers = zip(domain.names, domain.layers, strict=True)
            return np.concatenate([self[name].values_on(own, cellwise) for name, own in layers])
        if domain.mesh is self.mesh:
            if cellwise:
                return domain.take_cells(self.domain, self.cell_means())
            values = self.node_values()
            return values if domain is self.domain else Transfer(self.domain, domain)(values)
        is_map = self.domain.node_depth > 0 and (cellwise or self.values.ndim == 1)
        read = self._reader(self.cellwise or is_map)

        def read_if_covered(place: Located) -> Array:
            if place.distance.max(initial=0) > 2:
                raise InputError(
                    f"the field {self.name} comes from a mesh that does not cover this one: it "
                    f"spans {self.mesh.bounds.tolist()} m, and this one "
                    f"{domain.mesh.bounds.tolist()}"
                )
            return read(place)

        return interpolation.interpolate(self.domain, read_if_covered, domain, cellwise)
