"""Fields on a `Grid` in files: value for value, as VTK's image data or as OVF."""

from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import cast

import numpy as np
import scipy

from femag.core.errors import InputError
from femag.core.parallel import Comm, anywhere, collective, concatenate
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.formats import grids, vtk
from femag.formats.files import atomic
from femag.formats.grid_data import GridData
from femag.mesh.grid import Grid
from femag.mesh.lattice import Period, as_arguments, lattice_of
from femag.mesh.slabs import Box

#: The mark by which ParaView hides a cell.
_HIDDEN = 32
#: Places that differ by this, in cells, are the same. Headers give lengths to about six digits.
_ALIGNED = 1e-3
#: The six tetrahedra round a cube's diagonal, as steps from its lowest corner.
_TETRAHEDRA = np.cumsum([[(0, 0, 0), *order] for order in permutations(np.eye(3, dtype=int))], 1)
_TETRAHEDRA[[1, 2, 5], 2:] = _TETRAHEDRA[[1, 2, 5], :1:-1]
_HEXAHEDRON = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def write(mesh: Grid, path: Path, fields: list[Field], time: float | None = None) -> None:
    """Write fields to one file, through rank 0: as image data if it is a `.vti` file."""
    domain, piece = vtk.collect(fields)
    arrays = {name: values[: domain.size] for name, values in piece.on_nodes.items()}
    arrays |= piece.on_cells
    del arrays["node_id"]
    arrays.pop(vtk.UNKNOWNS, None)
    piece.notes |= {f"cellwise_{vtk.stored_name(f.name)}": "1" for f in fields if f.cellwise}
    parts = mesh.comm.gather(arrays)
    with collective(mesh.comm):
        if parts is not None:
            arrays = {name: np.concatenate([part[name] for part in parts]) for name in arrays}
            ids = arrays.pop("cell_id")
            if path.suffix.lower() == ".vti":
                if mesh.filling is not None:
                    piece.notes[vtk.FILLING] = mesh.filling.text
                _write_image(path, mesh.local.box, ids, arrays, vtk.field_data(time, piece.notes))
            else:
                _as_tetrahedra(mesh.local.box, ids, arrays, piece.notes).write(path)


def write_snapshot(mesh: Grid, stem: Path, fields: list[Field], time: float) -> Path:
    """Write a snapshot, and return its file."""
    write(mesh, stem.with_suffix(".vti"), fields, time)
    return stem.with_suffix(".vti")


def _spread(box: Box, ids: Array, values: Array, rest: float = 0) -> Array:
    """Return values for all cells of the box, by their ids."""
    whole = np.full((np.prod(box.shape), *values.shape[1:]), rest, values.dtype)
    whole[ids] = values
    return whole


def _write_image(path: Path, box: Box, ids: Array, arrays: dict[str, Array], notes: str) -> None:
    extent = " ".join(f"0 {n}" for n in box.shape)
    origin, spacing = (" ".join(map(repr, triple.tolist())) for triple in (box.corner, box.h))
    parts = [
        vtk.HEAD.format("ImageData"),
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n',
        f'{notes}<Piece Extent="{extent}">\n<CellData>\n',
        *(vtk.data_array(name, _spread(box, ids, values)) for name, values in arrays.items()),
        vtk.data_array("vtkGhostType", _spread(box, ids, np.zeros(len(ids), np.uint8), _HIDDEN)),
        "</CellData>\n</Piece>\n</ImageData>\n</VTKFile>\n",
    ]
    with atomic(path) as file:
        file.writelines(part.encode() for part in parts)


def _as_tetrahedra(
    box: Box, ids: Array, arrays: dict[str, Array], notes: dict[str, str]
) -> vtk.Piece:
    """Cut each cell into six with its value, for the formats that femag reads as tetrahedra."""
    order = np.argsort(ids)
    shape = np.add(box.shape, 1)
    corners = box.indices(ids[order])[:, None, None] + _TETRAHEDRA
    nodes, cells = np.unique(
        np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), shape), return_inverse=True
    )
    points = box.corner + np.column_stack(np.unravel_index(nodes, shape)) * box.h
    on_cells = {name: np.repeat(values[order], 6, axis=0) for name, values in arrays.items()}
    return vtk.Piece(points, cells.reshape(-1, 4), {}, on_cells, notes)


def to_grid_data(
    mesh: Grid, field: Field, cells: Sequence[int] | None, h: float | None
) -> GridData:
    """Return a field on the whole grid: value for value, unless other cells are asked for."""
    if cells is not None or h is not None:
        return grids.sample(field, cells, h, mesh.bounds)
    ids = concatenate(mesh.comm, field.domain.cell_ids)
    box = mesh.local.box

    def arranged(values: Array, rest: float) -> Array:
        return _spread(box, ids, values, rest).reshape(*box.shape[::-1], -1).transpose(2, 1, 0, 3)

    values = arranged(concatenate(mesh.comm, field.values), 0)
    empty = arranged(np.zeros(len(ids), bool), True)[..., 0] if field.values.ndim > 1 else None
    about = box.corner, box.size, 1.0, field.name, field.unit
    return GridData(values, *about, empty=empty, filling=mesh.filling)


def _has_equal_cells(data: GridData) -> bool:
    centres = ((np.arange(n) + 0.5) / n for n in data.values.shape[:3])
    return data.scattered is None and all(
        np.abs(found - wanted).max() * len(found) < _ALIGNED
        for found, wanted in zip(data.axes(), centres, strict=True)
    )


def has_cells_of(mesh: Grid, data: GridData) -> bool:
    """Tell whether a file in metres has just the cells of a grid."""
    box = mesh.local.box
    shifts = np.array([data.corner - box.corner, data.size - box.size]) / box.h
    return data.values.shape[:3] == box.shape and bool(np.abs(shifts).max() <= _ALIGNED)


def corners(mesh: Grid, ids: Array) -> tuple[Array, Array]:
    """Return the corners of some cells, and each cell's eight in the order of VTK's hexahedron."""
    box = mesh.local.box
    shape = np.add(box.shape, 1)
    strides = np.cumprod([1, *shape[:2]])
    numbers = (box.indices(ids) @ strides)[:, None] + _HEXAHEDRON @ strides
    used = np.zeros(shape.prod(), bool)
    used[numbers] = True
    index = np.column_stack(np.unravel_index(np.flatnonzero(used), shape, order="F"))
    return box.corner + index * box.h, (np.cumsum(used) - 1)[numbers]


def copy_onto(mesh: Grid, data: GridData, corner: Array, size: Array, is_m: bool) -> Field | None:
    """Return a file's values as they are, if its cells, in that box, are cells of the grid.

    A scalar is a map of material, so on any grid each cell takes the value at its centre.
    """
    if data.marks_empty_cells and data.filling is None and mesh.former_outline is not None:
        mesh = cast(Grid, mesh.former_outline())  # femag has stored it on a staircase.
    shape = data.values.shape[:3]
    box = mesh.local.box
    ends = (np.array([corner, corner + size]) - box.corner) / box.h
    first = ends[0].round().astype(int)
    aligned = np.abs(ends - [first, first + shape]).max() <= _ALIGNED
    if not _has_equal_cells(data) or not (aligned or data.values.shape[3] == 1):
        return None
    index = box.indices(mesh.local.ids) - first
    if not aligned:
        index = np.floor((box.centres(mesh.local.ids) - corner) / size * shape + 1e-9).astype(int)
    covered = ((index >= 0) & (index < shape)).all(axis=1)
    if data.own_cellwise is not None and data.empty is not None:
        covered[covered] = ~data.empty[tuple(index[covered].T)]
    if not anywhere(mesh.comm, covered.any()):
        return None
    domain = Domain.of(mesh, covered)
    index = index[covered]
    values = data.values[tuple(index.T)] + 0.0
    values = values.reshape(len(values), *{1: (), 9: (3, 3)}.get(values.shape[1], values.shape[1:]))
    name = data.name or ("m" if is_m else "field")
    field = Field(domain, values, name, data.unit, bool(data.own_cellwise))
    nonzero = data.values.any(axis=3)
    if values.shape[1:] == (3,) and data.own_cellwise is None and 0 < nonzero.sum() < nonzero.size:
        # As a direction, an empty cell takes the nearest full one's value.
        filled = Field(domain, values, name, data.unit)
        lost = ~values.any(axis=1)
        nearest = scipy.spatial.KDTree(np.argwhere(nonzero) * box.h).query(index[lost] * box.h)[1]
        filled.values[lost] = data.values[nonzero][nearest]
        field.as_direction = filled
        field.has_empty_cells = True
    return field


def grid_of(
    data: GridData,
    unit: float | None,
    vacuum: Array | None,
    comm: Comm,
    periodic: str | None = None,
    period: Period = None,
) -> Grid:
    """Return the grid of a file. `vacuum` marks its cells that lie outside the body.

    Without `periodic`, it repeats as the file says.
    """
    if not _has_equal_cells(data):
        raise InputError(
            "its values do not lie in equal cells; make a Grid or a Mesh, and use Field.read"
        )
    length = unit or data.length
    if not length or not (data.size > 0).all():
        raise InputError("the file gives its cells no size in a known unit; pass unit= in metres")
    box = Box(data.corner * length, data.size * length, data.values.shape[:3])
    parts = np.zeros(box.shape, np.int32) if vacuum is None else -vacuum.astype(np.int32)
    if (parts < 0).all():
        raise InputError("all its cells are empty")
    if periodic is None and period is None and data.periods is not None:
        periodic, period = as_arguments(data.periods * length)
    lattice = lattice_of("" if periodic is None else periodic, period, box.bounds)
    return Grid.from_parts(box, parts.ravel(order="F"), {1: None}, comm, lattice, data.filling)


def on_own_grid(data: GridData, unit: float, comm: Comm) -> Field:
    """Return femag's own image data as a field on the file's grid."""
    mesh = grid_of(data, unit, data.empty, comm)
    field = copy_onto(mesh, data, mesh.local.box.corner, mesh.local.box.size, is_m=False)
    assert field is not None
    return field
