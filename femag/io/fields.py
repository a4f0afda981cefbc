"""Saving, reading and drawing fields: what `Field`'s own methods call."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import collective
from femag.core.types import FilePath
from femag.discretisation.field import Field
from femag.io import figures, grids, ovf, slices, stored, vtk
from femag.io.grid_data import GridData
from femag.mesh import readers
from femag.mesh.mesh import Mesh
from femag.mesh.readers.source import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OVF_ENDINGS = (".ovf", ".omf", ".ohf")


class FieldFiles:
    """The methods that `Field` passes on."""

    def save(
        self,
        field: Field,
        path: FilePath,
        cells: Sequence[int] | None,
        h: float | None,
    ) -> None:
        """Write a field in the format of the path's ending."""
        path, comm = Path(path), field.mesh.comm
        ending = checks.choice(
            "file ending", path.suffix.lower(), (".vtu", ".vtk", ".xdmf", *OVF_ENDINGS)
        )
        if ending in OVF_ENDINGS:
            grid = grids.sample(field, cells, h)
            with collective(comm):
                if comm.rank == 0:
                    ovf.write(path, grid)
        elif cells is not None or h is not None:
            raise InputError(f"cells= and h= set the grid of an .ovf file, not of {path.name}")
        else:
            vtk.write(path, [field])

    def read(
        self,
        path: FilePath,
        mesh: Mesh,
        name: str | None,
        unit: float | None,
        fit: bool,
        segment: int | None,
    ) -> Field:
        """Read a field onto a mesh."""
        if not isinstance(mesh, Mesh):
            raise InputError(f"mesh must be a femag Mesh, not {checks.show(mesh)}")
        unit = None if unit is None else checks.positive("unit", unit)
        path, comm = Path(path), mesh.comm

        def load() -> stored.Stored | GridData:
            if path.is_dir() or readers.identify(source := Source(path)) != "OVF":
                if segment is not None:
                    raise InputError("segment= is for OVF files")
                return stored.load(path, name)
            with readers.parsing("OVF", source):
                grid, warnings = ovf.parse(source.content, segment)
            for message in warnings:
                warn(f"{path}: {message}")
            return grid

        try:
            with collective(comm):
                found = load() if comm.rank == 0 else None
            if (grid := comm.bcast(found if isinstance(found, GridData) else None)) is not None:
                is_m = grid.is_magnetisation(path.suffix.lower())
                return grids.interpolate(grid, mesh, unit, fit, is_m)
            if fit:
                raise InputError("fit=True is for files with a grid")
            return stored.onto(
                found if isinstance(found, stored.Stored) else None, mesh, unit or 1.0
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def plot(
        self,
        field: Field,
        path: FilePath | None,
        component: str | None,
        plane: dict[str, float | None],
    ) -> "Figure":
        """Draw a slice."""
        for key in plane:
            checks.choice("argument of plot", key, ("x", "y", "z", "component"))
        figure = slices.draw(slices.of_field(field, **plane), component)
        with collective(field.mesh.comm):
            if path is not None and field.mesh.comm.rank == 0:
                figures.save(figure, path)
        return figure


Field.file_handler = FieldFiles()
