"""Saving, reading and drawing fields: what `Field`'s own methods call."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import Comm, collective, on_root
from femag.core.types import FilePath
from femag.discretisation.stack import Stack
from femag.fields.field import Field
from femag.formats import by_mesh, grids, image, mesh_fields, ovf
from femag.formats.grid_data import GridData
from femag.mesh import readers
from femag.mesh.base import BaseMesh, require_mesh
from femag.mesh.grid import Grid
from femag.mesh.lattice import Period
from femag.mesh.readers.source import Source
from femag.pictures import display, figures, sections, slice_plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OVF_ENDINGS = (".ovf", ".omf", ".ohf")


def save(
    field: Field,
    path: FilePath,
    cells: Sequence[int] | None,
    h: float | None,
) -> None:
    """Write a field in the format of the path's ending."""
    path = Path(path)
    comm = field.mesh.comm
    ending = checks.choice(
        "file ending", path.suffix.lower(), (".vtu", ".vti", ".vtk", ".xdmf", *OVF_ENDINGS)
    )
    if ending in OVF_ENDINGS:
        if isinstance(field.domain, Stack):
            field.domain.refuse()
        if field.values.shape[1:] not in ((), (3,)) or field.values.dtype.kind == "c":
            raise InputError(f"OVF holds real scalars and vectors, not {field!r}; save it as .vtu")
        grid = by_mesh.of(field.mesh).to_grid_data(field, cells, h)
        grid.periods = field.mesh.period if field.mesh.periodic else None
        with collective(comm):
            if comm.rank == 0:
                ovf.write(path, grid)
    elif cells is not None or h is not None:
        raise InputError(f"cells= and h= set the grid of an .ovf file, not of {path.name}")
    else:
        by_mesh.of(field.mesh).write(path, field.plain_fields())


def read(
    path: FilePath,
    mesh: BaseMesh,
    name: str | None,
    unit: float | None,
    fit: bool,
    segment: int | None,
) -> Field:
    """Read a field onto a mesh."""
    require_mesh(mesh)
    unit = None if unit is None else checks.positive("unit", unit)
    path = Path(path)
    comm = mesh.comm

    try:
        with collective(comm):
            found = _load(path, name, segment) if comm.rank == 0 else None
        grid = comm.bcast(found if isinstance(found, GridData) else None)
        if grid is not None:
            return _from_grid(grid, mesh, unit, fit, grid.is_magnetisation(path.suffix.lower()))
        if fit:
            raise InputError("fit=True is for files with a grid")
        return mesh_fields.onto(
            found if isinstance(found, mesh_fields.Stored) else None, mesh, unit or 1.0
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plot(
    field: Field,
    path: FilePath | None,
    component: str | None,
    plane: dict[str, float | None],
    **look: Any,
) -> "Figure":
    """Draw a slice."""
    for key in plane:
        checks.choice("argument of plot", key, ("x", "y", "z", "component", "ax", "title", "cmap"))
    section = sections.slice_of(field, **plane)
    shown = path is None or display.in_notebook()
    figure = slice_plots.draw(section, slice_plots.Look(component, **look), shown=shown)
    with collective(field.mesh.comm):
        if path is not None and field.mesh.comm.rank == 0:
            figures.save(figure, path)
    return figure


def _load(path: Path, name: str | None, segment: int | None) -> mesh_fields.Stored | GridData:
    if path.is_dir() or readers.identify(source := Source(path)) != "OVF":
        if segment is not None:
            raise InputError("segment= is for OVF files")
        return mesh_fields.load(path, name)
    with readers.parsing("OVF", source):
        grid, warnings = ovf.parse(source.content, segment)
    for message in warnings:
        warn(f"{path}: {message}")
    return grid


def _from_grid(grid: GridData, mesh: BaseMesh, unit: float | None, fit: bool, is_m: bool) -> Field:
    corner, size = grids.place_over(grid, mesh, unit, fit)
    exact = by_mesh.of(mesh).copy(grid, corner, size, is_m)
    if exact is not None:
        return exact
    if grid.own_cellwise is not None:
        periods = None if grid.periods is None else grid.periods * size / grid.size
        moved = replace(grid, corner=corner, size=size, periods=periods)
        return image.on_own_grid(moved, 1.0, mesh.comm).on(mesh)
    return grids.interpolate(grid, mesh, corner, size, is_m)


def read_grid(
    path: FilePath, unit: float | None, periodic: str | None, period: Period, comm: Comm
) -> Grid:
    """Return the grid of a file."""
    path, unit = Path(path), None if unit is None else checks.positive("unit", unit)
    try:
        data = on_root(comm, lambda: _load(path, None, None))
        if not isinstance(data, GridData):
            raise InputError("the file holds tetrahedra, and no grid; use fm.Mesh.read")
        vacuum = data.vacuum(path.suffix.lower())
        return image.grid_of(data, unit, vacuum, comm, periodic, period)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
