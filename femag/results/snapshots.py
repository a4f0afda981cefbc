"""The fields of a result folder as a sequence. Each is read when asked for, onto one mesh."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, overload

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import Comm, collective, on_root, require_alike, require_present, world
from femag.core.types import Array, FilePath
from femag.fields.field import Field
from femag.formats import image, mesh_fields
from femag.formats.grid_data import GridData
from femag.formats.mesh_fields import Stored
from femag.mesh.base import BaseMesh, require_mesh
from femag.mesh.data import MeshData, split_by_tag
from femag.mesh.filling import Filling
from femag.mesh.grid import Grid
from femag.mesh.lattice import as_arguments, lattice_of
from femag.mesh.mesh import Mesh
from femag.mesh.readers import vtk_xml
from femag.mesh.readers.dataset import Lattice
from femag.mesh.readers.source import Source
from femag.mesh.slabs import Box

#: Times that differ by this share of the series' last one are the same.
_ROUNDING = 1e-9
#: The snapshots of an adapting run have many meshes, of which a reader keeps so many.
_MAX_LAYOUTS = 4

#: A grid's box, each cell's place among the regions, and those.
type _GridParts = tuple[Box, Array, dict[int, Any], Filling | None]


def snapshots(folder: FilePath, mesh: BaseMesh | None = None, name: str | None = None) -> Snapshots:
    """Return a result folder's snapshots as a sequence of fields, by index or by time.

    - `folder`: the result folder, or its `.pvd` file.
    - `mesh`: the mesh to put them on; by default the folder's own.
    - `name`: which of the stored fields to take; by default m, or the Néel vector.
    """
    if not isinstance(folder, str | PathLike):
        raise InputError(f"folder must be a run's output=, not {checks.show(folder)}")
    if mesh is not None:
        require_mesh(mesh)
    path = Path(folder).absolute()
    comm = world() if mesh is None else mesh.comm
    listed = on_root(comm, lambda: mesh_fields.snapshots(Path(folder)))
    reader = _Reader(path if path.is_dir() else path.parent, mesh, name, comm)
    return Snapshots([(t, file.absolute()) for t, file in listed], reader)


class Snapshots(Sequence[Field]):
    """The fields of a result folder. A file is read only when its field is asked for.

    A whole number is an index, and a float is a time: `series[-1]`, `series[2e-9]`. A slice gives a
    shorter series; one of times, as in `series[1e-9:2e-9]`, includes both ends.
    """

    def __init__(self, listed: list[tuple[float, Path]], reader: Callable[[Path], Field]) -> None:
        self._listed = listed
        self._read = reader

    @property
    def times(self) -> Array:
        """The times in seconds. For a loop they are the numbers of rows, for a path of images."""
        return np.array([t for t, _ in self._listed])

    def at(self, t: float) -> Field:
        """Return the snapshot nearest to a time.

        - `t` (s): the time, which must lie within the series.
        """
        t = checks.number("t", t)
        times = self.times
        if not len(times):
            raise InputError("this slice of the series holds no snapshot")
        slack = max(np.diff(times).max(initial=0) / 2, _ROUNDING * np.abs(times).max())
        if not times[0] - slack <= t <= times[-1] + slack:
            raise InputError(
                f"there is no snapshot near t = {t:.6g}, since they run from {times[0]:.6g} to "
                f"{times[-1]:.6g}. A float is a time, and a whole number is an index"
            )
        return self[int(np.abs(times - t).argmin())]

    def __len__(self) -> int:
        return len(self._listed)

    @overload
    def __getitem__(self, index: float) -> Field: ...

    @overload
    def __getitem__(self, index: slice) -> Snapshots: ...

    def __getitem__(self, index: Any) -> Field | Snapshots:
        if isinstance(index, slice):
            return Snapshots(self._listed[self._by_index(index)], self._read)
        if not isinstance(index, Integral):
            return self.at(checks.number("an index or a time", index))
        if not -len(self) <= int(index) < len(self):
            raise IndexError(f"there is no snapshot {index} among {len(self)}")
        return self._read(self._listed[int(index)][1])

    def _by_index(self, part: slice) -> slice:
        if all(isinstance(end, Integral | None) for end in (part.start, part.stop, part.step)):
            return part
        step = None if part.step is None else checks.count("a step", part.step)
        times = self.times
        slack = _ROUNDING * np.abs(times).max(initial=0)
        start = -np.inf if part.start is None else checks.number("a time", part.start) - slack
        stop = np.inf if part.stop is None else checks.number("a time", part.stop) + slack
        return slice(int((times < start).sum()), int((times <= stop).sum()), step)

    def __repr__(self) -> str:
        span = f", at {self.times[0]:.6g} to {self.times[-1]:.6g}" if self._listed else ""
        return f"Snapshots({len(self)} fields{span})"


class _Reader:
    """Reads files on rank 0. Where their values belong is found once for all that are alike."""

    def __init__(self, folder: Path, mesh: BaseMesh | None, name: str | None, comm: Comm) -> None:
        self._folder = folder
        self._given = mesh
        self._name = name
        self._comm = comm
        self._mesh = mesh
        #: For each layout of a file: a field of the rows that each rank takes, and all ranks' rows.
        self._layouts: dict[bytes, tuple[Field, list[Array] | None]] = {}

    def __call__(self, path: Path) -> Field:
        comm = self._comm
        require_present(comm)
        require_alike(comm, **{"the snapshot": path.name})
        try:
            with collective(comm):
                found = mesh_fields.with_cells(path, self._name) if comm.rank == 0 else None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        key, name, unit = comm.bcast(found and (_layout(found), str(found.name), found.unit))
        if key not in self._layouts:
            if len(self._layouts) >= _MAX_LAYOUTS:
                del self._layouts[next(iter(self._layouts))]
            rows = self._place(found and _numbered(found))
            self._layouts[key] = rows, comm.gather(rows.values.round().astype(np.int64))
        rows, wanted = self._layouts[key]
        parts = None if found is None else [_rows(found)[part] for part in wanted or ()]
        values = comm.scatter(parts)
        field = Field(rows.domain, values, name, unit, rows.cellwise)
        return field if self._given is None else field.on(self._given)

    def _place(self, found: Stored | GridData | None) -> Field:
        """Put a file's values on the series' mesh if that holds them exactly, or on its own."""
        comm = self._comm
        self._mesh = self._mesh or _mesh_of(self._folder, comm)
        grid = comm.bcast(found if isinstance(found, GridData) else None)
        if grid is not None:
            if isinstance(self._mesh, Grid) and image.has_cells_of(self._mesh, grid):
                exact = image.copy_onto(self._mesh, grid, grid.corner, grid.size, is_m=False)
                if exact is not None:
                    return exact
            return image.on_own_grid(grid, 1.0, comm)
        cells = found if isinstance(found, Stored) else None
        if isinstance(self._mesh, Mesh) and (exact := mesh_fields.exactly(cells, self._mesh)):
            return exact
        return mesh_fields.on_own_mesh(
            cells, 1.0, comm, None if self._mesh is None else self._mesh.regions
        )


def _rows(found: Stored | GridData) -> Array:
    """Return a file's values, with one row for each node or cell."""
    if isinstance(found, Stored):
        return found.values
    width = found.values.shape[3]
    shape = {1: (), 9: (3, 3)}.get(width, (width,))
    return found.values.reshape(-1, *shape) + 0.0


def _numbered(found: Stored | GridData) -> Stored | GridData:
    """Return a file's field, with the number of each row in place of its values."""
    numbers = np.arange(len(_rows(found)), dtype=float)
    if isinstance(found, Stored):
        return replace(found, values=numbers)
    return replace(found, values=numbers.reshape(*found.values.shape[:3], 1))


def _layout(found: Stored | GridData) -> bytes:
    """Return a hash of all that a file holds but the values."""
    digest = hashlib.sha1(str(found.values.shape).encode())
    for key, item in vars(found).items():
        if key != "values":
            digest.update(item.tobytes() if isinstance(item, np.ndarray) else str(item).encode())
    return digest.digest()


def _mesh_of(folder: Path, comm: Comm) -> BaseMesh | None:
    """Return the whole mesh that a run has left in its folder, if that is there and whole."""
    with collective(comm):
        found, periods = _read_mesh(folder) if comm.rank == 0 else (None, None)
    periods = comm.bcast(periods)
    grid = comm.bcast(found if isinstance(found, tuple) else None)
    if grid is not None:
        box, parts, names, filling = grid
        return Grid.from_parts(
            box, parts, names, comm, lattice_of(*as_arguments(periods), box.bounds), filling
        )
    if not comm.bcast(found is not None):
        return None
    data = found if isinstance(found, MeshData) else MeshData.empty()
    return mesh_fields.own_mesh(data, periods, 1.0, comm)


def _read_mesh(folder: Path) -> tuple[MeshData | _GridParts | None, Array | None]:
    """Return a folder's mesh or grid, and its periods."""
    try:
        about = json.loads((folder / "run.json").read_bytes())
        names = {int(tag): name for tag, name in about["mesh"]["regions"].items()}
        data = vtk_xml.load(Source(folder / about.get("mesh file", "mesh.vtu")))
        tags = data.on_cells["region"].ravel(order="F").astype(np.int64)
        periods = mesh_fields.periods_of(data)
        if isinstance(data, Lattice):
            corner, size = np.array([(axis[0], axis[-1] - axis[0]) for axis in data.axes]).T
            filled = data.on_cells["vtkGhostType"].ravel(order="F") == 0
            parts = np.where(filled, np.searchsorted(sorted(names), tags), -1)
            box = Box(corner, size, data.on_cells["region"].shape[:3])
            return (box, parts, dict(sorted(names.items())), mesh_fields.filling_of(data)), periods
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None, None
    # A cell has one tag in the file, so regions that overlap would come back too small.
    whole = "femag_regions_disjoint" in data.notes or len(names) == 1
    regions = split_by_tag(tags, names=names) if whole else {}
    return MeshData(data.points.astype(float), data.cells, regions, conforming=True), periods
