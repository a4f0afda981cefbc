"""What files do differently for tetrahedra and for cuboids."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.fields.field import Field
from femag.formats import grids, image, vtk
from femag.formats.grid_data import GridData
from femag.mesh.base import BaseMesh
from femag.mesh.grid import Grid


class Formats(Protocol):
    """The files of the fields on one mesh."""

    #: The ending of the VTK files that suit it.
    ending: str

    def write(self, path: Path, fields: list[Field]) -> None:
        """Write fields to a single file."""

    def write_snapshot(self, stem: Path, fields: list[Field], time: float) -> Path:
        """Write a snapshot, and return the file that ParaView is to open."""

    def to_grid_data(self, field: Field, cells: Sequence[int] | None, h: float | None) -> GridData:
        """Return a field on a regular grid."""

    def copy(self, data: GridData, corner: Array, size: Array, is_m: bool) -> Field | None:
        """Return a file's values in that box as they are, if the mesh has the same cells."""

    def geometry(self, field: Field) -> tuple[Array, Array, Array | None]:
        """Return all corners, each cell's in the order of the ranks, and any values on them."""


class _Tetrahedra:
    ending = ".vtu"

    def write(self, path: Path, fields: list[Field]) -> None:
        if path.suffix.lower() == ".vti":
            raise InputError("a .vti file holds a Grid; save a field on a Mesh as .vtu or .ovf")
        vtk.write(path, fields)

    def write_snapshot(self, stem: Path, fields: list[Field], time: float) -> Path:
        return vtk.write_pieces(stem, fields, time)

    def to_grid_data(self, field: Field, cells: Sequence[int] | None, h: float | None) -> GridData:
        return grids.sample(field, cells, h)

    def copy(self, data: GridData, corner: Array, size: Array, is_m: bool) -> None:
        return None

    def geometry(self, field: Field) -> tuple[Array, Array, Array | None]:
        domain = field.domain
        comm = field.domain.comm
        ids, nodes = np.unique(concatenate(comm, domain.node_ids), return_index=True)
        cells = concatenate(comm, np.searchsorted(ids, domain.node_ids[domain.cells]))
        points = concatenate(comm, domain.points)[nodes]
        if field.cellwise:
            return points, cells, None
        return points, cells, concatenate(comm, domain.halo.extend(field.values))[nodes]


class _Cuboids:
    ending = ".vti"

    def __init__(self, mesh: Grid) -> None:
        self._mesh = mesh

    def write(self, path: Path, fields: list[Field]) -> None:
        image.write(self._mesh, path, fields)

    def write_snapshot(self, stem: Path, fields: list[Field], time: float) -> Path:
        return image.write_snapshot(self._mesh, stem, fields, time)

    def to_grid_data(self, field: Field, cells: Sequence[int] | None, h: float | None) -> GridData:
        return image.to_grid_data(self._mesh, field, cells, h)

    def copy(self, data: GridData, corner: Array, size: Array, is_m: bool) -> Field | None:
        return image.copy_onto(self._mesh, data, corner, size, is_m)

    def geometry(self, field: Field) -> tuple[Array, Array, Array | None]:
        return *image.corners(self._mesh, concatenate(self._mesh.comm, field.domain.cell_ids)), None


def of(mesh: BaseMesh) -> Formats:
    """Return the formats of a mesh."""
    return _Cuboids(mesh) if isinstance(mesh, Grid) else _Tetrahedra()
