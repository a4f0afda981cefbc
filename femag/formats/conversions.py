"""Fields as other libraries hold them: xarray's labelled arrays and PyVista's meshes."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import FemagError, InputError
from femag.core.parallel import concatenate
from femag.fields.field import Field
from femag.formats import by_mesh

#: VTK's numbers for a tetrahedron and a hexahedron, by their counts of corners.
_CELL_TYPES = {4: 10, 8: 12}


def optional(library: str, extra: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return import_module(library)
    except ImportError as error:
        raise FemagError(
            f"this needs {library}, which does not import ({error}). Run `pip install {library}`, "
            f"or install femag[{extra}]"
        ) from None


def to_xarray(field: Field, cells: Sequence[int] | None, h: Any) -> Any:
    """Return the values at the centres of a grid, with the attributes that Ubermag reads."""
    xarray = optional("xarray", "xarray")
    if field.values.ndim > 2:
        raise InputError(
            f"{field.name} is a tensor; convert its rows, such as field[0], one by one"
        )
    if cells is not None and h is not None:
        checks.one_of("to_xarray", cells=cells, h=h)
    grid = by_mesh.of(field.mesh).to_grid_data(field, cells, h)
    places = {
        axis: (axis, grid.corner[k] + grid.size[k] * fractions, {"units": "m"})
        for k, (axis, fractions) in enumerate(zip("xyz", grid.axes(), strict=True))
    }
    vector = field.values.ndim == 2
    return xarray.DataArray(
        np.ascontiguousarray(grid.values if vector else grid.values[..., 0]),
        dims=[*"xyz", *["vdims"] * vector],
        coords=places | ({"vdims": [*"xyz"]} if vector else {}),
        name=field.name,
        attrs={
            "units": field.unit,
            "cell": grid.step,
            "pmin": grid.corner.copy(),
            "pmax": grid.corner + grid.size,
            "nvdim": grid.values.shape[3],
        },
    )


def to_pyvista(field: Field) -> Any:
    """Return a field's cells with its values and their regions' tags, on every rank."""
    pyvista = optional("pyvista", "3d")
    domain = field.domain
    points, cells, on_points = by_mesh.of(field.mesh).geometry(field)
    order = np.argsort(concatenate(domain.comm, domain.cell_ids))
    result = pyvista.UnstructuredGrid({_CELL_TYPES[cells.shape[1]]: cells[order]}, points)
    tags = field.mesh.summary.narrowest()[domain.parts]
    result.cell_data["region"] = concatenate(domain.comm, tags)[order]
    values = concatenate(domain.comm, field.values)[order] if on_points is None else on_points
    data = result.cell_data if on_points is None else result.point_data
    data[field.name] = values.reshape(len(values), 9) if values.ndim == 3 else values
    result.set_active_scalars(field.name, "cell" if on_points is None else "point")
    return result
