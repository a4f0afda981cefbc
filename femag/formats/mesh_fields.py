"""Fields in files with a mesh of their own: femag's, and those of other programs."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import Comm, anywhere, collective, look_up, total, world
from femag.core.types import Array
from femag.discretisation.domain import Domain, from_corners
from femag.discretisation.seams import parts_apart
from femag.fields.field import Field
from femag.formats import image, series, vtk
from femag.formats.grid_data import GridData, noted_periods
from femag.mesh import readers
from femag.mesh.base import BaseMesh
from femag.mesh.data import MeshData, split_by_tag
from femag.mesh.filling import Filling
from femag.mesh.lattice import SAME, as_arguments
from femag.mesh.mesh import Mesh
from femag.mesh.readers import vtk_cells
from femag.mesh.readers.dataset import Dataset, Lattice
from femag.mesh.readers.source import Source


@dataclass
class Stored:
    """One field, on the cells where it exists. femag's own files give the ids in their mesh."""

    points: Array
    cells: Array
    values: Array
    cellwise: bool
    name: str
    unit: str
    node_ids: Array | None
    cell_ids: Array | None
    #: If that mesh is periodic: the id of each node's unknown, and the periods.
    unknowns: Array | None = None
    periods: Array | None = None
    #: Each cell's region, if femag has written the file and its regions do not overlap.
    tags: Array | None = None

    def repeats_as(self, mesh: BaseMesh, unit: float) -> bool:
        """Tell whether it is periodic, and has the periods of a mesh."""
        if self.periods is None:  # A legacy .vtk file keeps the unknowns, but not the notes.
            return self.unknowns is not None and bool(np.any(mesh.period))
        return np.allclose(self.periods * unit, mesh.period, SAME, 0)


def snapshots(path: Path) -> list[tuple[float, Path]]:
    """Return the times and the files of a `.pvd` series, given itself or its result folder."""
    listing = path / "snapshots.pvd" if path.is_dir() else path
    listed = [(t, listing.parent / name) for t, name in series.read(listing)]
    if not listed:
        raise InputError(f"{path} holds no snapshots; run with snapshots= to get some")
    return listed


def _joined(arrays: dict[str, Array], axis: int) -> dict[str, Array]:
    """Return a file's fields. Components, which go along `axis`, and complex parts are joined."""
    found = {name: v for name, v in arrays.items() if not name.startswith(vtk.BOOKKEEPING)}
    for name in list(found):
        if name.endswith("_real") and (other := name[:-5] + "_imag") in found:
            found[name[:-5]] = found.pop(name) + 1j * found.pop(other)
        elif name.endswith("x") and all(name[:-1] + k in found for k in "yz"):
            parts = [found.pop(name[:-1] + k) for k in "xyz"]
            columns = [part.reshape(*part.shape[:axis], -1) for part in parts]
            found[name[:-1].rstrip("_")] = np.concatenate(columns, axis)
    return found


def _choose(data: Dataset | Lattice, name: str | None) -> tuple[str, str, Array, bool]:
    """Return a field's name, the unit that Nmag puts in it, its values, and if they are on cells.

    By default that is m, or else the first vector, or else the first of any kind.
    """
    axis = 3 if isinstance(data, Lattice) else 1
    fields = {
        key: (values, cellwise)
        for cellwise, arrays in ((False, data.on_points), (True, data.on_cells))
        for key, values in _joined(arrays, axis).items()
    }
    if not fields or (isinstance(data, Dataset) and not len(data.cells)):
        raise InputError("the file holds no field on tetrahedra or on a grid")
    if name and vtk.stored_name(name) in fields:
        name = vtk.stored_name(name)
    name = name or min(fields, key=lambda key: (key != "m", fields[key][0].shape[axis:] != (3,)))
    name = next((key for key in fields if key.startswith(f"{name}<")), name)
    unit = re.search(r"<(.*)>$", checks.choice("field", name, fields))
    return name, unit[1] if unit else "", *fields[name]


def _on_lattice(data: Lattice, name: str | None) -> GridData:
    notes = _notes(data)
    name, unit, values, cellwise = _choose(data, name)
    own = "femag_format" in notes and cellwise
    hidden = vtk_cells.hidden(data.on_points, data.on_cells, cellwise)
    if hidden is not None:
        values = np.where(hidden[..., None], 0, values)
    if not np.isfinite(values).all() or (values.dtype.kind == "c" and not own):
        raise InputError(f"the field {name!r} holds values that are NaN, infinite or complex")
    corner, size = np.array([(axis[0], axis[-1] - axis[0]) for axis in data.axes]).T
    fractions = [(axis - axis[0]) / (np.ptp(axis) or 1) for axis in data.axes]
    if cellwise:
        fractions = [(f[1:] + f[:-1]) / 2 if len(f) > 1 else f for f in fractions]
    if not own:
        return GridData(
            values.astype(float), corner, size, 1.0, name, unit, fractions, empty=hidden
        )
    title = name.removeprefix(vtk.PREFIX)
    grid = GridData(values, corner, size, 1.0, title, _about(notes, "unit", name, unit))
    marks = _about(data.on_cells, "has", name, None)
    grid.empty = hidden if marks is None else marks[..., 0] == 0
    grid.marks_empty_cells = True
    grid.own_cellwise = bool(_about(notes, "cellwise", name, ""))
    grid.periods = periods_of(data)
    grid.filling = filling_of(data)
    return grid


def _notes(data: Dataset | Lattice) -> dict[str, str]:
    notes = {key: v.tobytes().decode(errors="replace").strip() for key, v in data.notes.items()}
    if int(notes.get("femag_format", 0)) > vtk.FORMAT:
        raise InputError(f"it has field format {notes['femag_format']}; upgrade femag to read it")
    return notes


def periods_of(data: Dataset | Lattice) -> Array | None:
    """Return the periods that femag has noted in a file, if any."""
    return noted_periods(_notes(data).get(vtk.PERIODS))


def filling_of(data: Lattice) -> Filling | None:
    """Return the partly filled cells that femag has noted in a file, if any."""
    return Filling.from_text(_notes(data).get(vtk.FILLING))


def _about[T, U](named: Mapping[str, T], what: str, name: str, default: U) -> T | U:
    """Return what femag has noted of a field. A complex one goes by its real part."""
    return named.get(f"{what}_{name}", named.get(f"{what}_{name}_real", default))


def load(path: Path, name: str | None = None) -> Stored | GridData:
    """Read a field from a file, or from a result folder's last snapshot."""
    source = Source(snapshots(path)[-1][1] if path.is_dir() else path)
    kind = readers.identify(source)
    if kind not in readers.LOADERS:
        raise InputError(f"femag reads no field from a {kind} file")
    with readers.parsing(kind, source):
        data = readers.LOADERS[kind](source)
        return _on_lattice(data, name) if isinstance(data, Lattice) else _on_cells(data, name)


def _on_cells(data: Dataset, name: str | None) -> Stored:
    notes = _notes(data)
    zones = int(data.notes.get("zones", [1])[0])
    if zones > 1:
        warn(f"the file has {zones} zones, and the field of the first is read")
    name, unit, values, cellwise = _choose(data, name)
    marks = _about(data.on_cells, "has", name, None)
    used = np.arange(len(data.cells))
    used = used if marks is None else np.flatnonzero(marks.ravel()[used])
    nodes, cells = np.unique(data.cells[used], return_inverse=True)
    values = values[used if cellwise else nodes]
    values = values.reshape(len(values), *{1: (), 9: (3, 3)}.get(values[0].size, values.shape[1:]))
    if not np.isfinite(values).all():
        raise InputError(f"the field {name!r} holds values that are NaN or infinite")
    whole_regions = "femag_regions_disjoint" in notes and "region" in data.on_cells
    node_ids, cell_ids, unknowns = (
        arrays[key].ravel()[which] if key in arrays else None
        for arrays, key, which in (
            (data.on_points, "node_id", nodes),
            (data.on_cells, "cell_id", used),
            (data.on_points, vtk.UNKNOWNS, nodes),
        )
    )
    return Stored(
        data.points[nodes].astype(float),
        cells.reshape(-1, 4),
        values.astype(complex if values.dtype.kind == "c" else float),
        cellwise,
        name.removeprefix(vtk.PREFIX),
        _about(notes, "unit", name, unit),
        node_ids,
        cell_ids,
        unknowns,
        periods_of(data),
        data.on_cells["region"].ravel()[used] if whole_regions else None,
    )


def with_cells(path: Path, name: str | None) -> Stored | GridData:
    """Read a field that has cells of its own: tetrahedra, or a grid that femag has written."""
    found = load(path, name)
    if isinstance(found, GridData) and found.own_cellwise is None:
        raise InputError("the file holds a grid; read it onto a mesh with Field.read")
    return found


def read(path: Path, name: str | None, unit: float) -> Field:
    """Read a field onto its file's own mesh."""
    comm = world()
    with collective(comm):
        found = with_cells(path, name) if comm.rank == 0 else None
    grid = comm.bcast(found if isinstance(found, GridData) else None)
    if grid is not None:
        return image.on_own_grid(grid, unit, comm)
    return on_own_mesh(found if isinstance(found, Stored) else None, unit, comm)


def _without_entries(stored: Stored) -> Stored:
    """Return a field's description, with arrays of the right kinds but of no length."""
    arrays: dict[str, Any] = {
        key: a[:0] for key, a in vars(stored).items() if isinstance(a, np.ndarray)
    }
    arrays["periods"] = stored.periods
    return replace(stored, **arrays)


def _by_ids(stored: Stored, mesh: BaseMesh, unit: float) -> Field | None:
    """Return the field value for value, if it was stored on this mesh, or on its former outline."""
    if stored.node_ids is None or stored.cell_ids is None:
        return None
    field = _on_same_nodes(stored, mesh, unit)
    if field is None and mesh.former_outline is not None:
        return _on_same_nodes(stored, mesh.former_outline(), unit)
    return field


def _on_same_nodes(stored: Stored, mesh: BaseMesh, unit: float) -> Field | None:
    assert stored.node_ids is not None and stored.cell_ids is not None
    whole = Domain.everywhere(mesh)
    comm = mesh.comm
    node_ids = stored.node_ids.astype(np.int64)
    cell_ids = stored.cell_ids.astype(np.int64)
    corners, found = look_up(comm, cell_ids, node_ids[stored.cells], whole.cell_ids)
    # Where m may jump, a node's further unknowns have ids beyond those of the mesh.
    has_seams = anywhere(comm, node_ids.max(initial=0) >= mesh.num_nodes)
    points, known = look_up(comm, node_ids % mesh.num_nodes, stored.points * unit, whole.node_ids)
    differs = (corners % mesh.num_nodes != whole.node_ids[whole.cells])[found].any()
    if mesh.former is not None and not stored.cellwise:  # Nodal values outlast a new cut.
        differs = not known[whole.cells[found]].all()
    moved = np.abs(points - whole.points)[known].max(initial=0) > 1e-6 * mesh.summary.scale
    if total(comm, found.sum() - len(stored.cells)) or anywhere(comm, moved):
        return None
    if anywhere(comm, differs):
        return None if mesh.former is None else _on_same_nodes(stored, mesh.former(), unit)
    if has_seams and not stored.cellwise:
        unknowns = corners
        if stored.repeats_as(mesh, unit):  # Then m may jump between a node and its image too.
            masters = whole.halo.extend(whole.ids.astype(float)).astype(np.int64)
            unknowns = masters[whole.cells] + corners // mesh.num_nodes * mesh.num_nodes
        domain = Domain.of(mesh, found, parts_apart(whole, unknowns, found))
        return _looked_up(stored, domain, node_ids, from_corners(domain, corners[domain.parent]))
    return _looked_up(stored, Domain.of(mesh, found), cell_ids if stored.cellwise else node_ids)


def _looked_up(stored: Stored, domain: Domain, ids: Array, wanted: Array | None = None) -> Field:
    if wanted is None:
        wanted = domain.cell_ids if stored.cellwise else domain.node_ids[: domain.size]
    values = look_up(domain.comm, ids, stored.values, wanted)[0]
    return Field(domain, values, str(stored.name), stored.unit, stored.cellwise)


def _shared(loaded: Stored | None, comm: Comm) -> Stored:
    """Return what rank 0 has loaded, and on the other ranks its description."""
    empty: Stored = comm.bcast(loaded and _without_entries(loaded))
    return loaded or empty


def exactly(loaded: Stored | None, mesh: BaseMesh) -> Field | None:
    """Return what rank 0 has loaded on a mesh, if each of its values has a place there."""
    stored = _shared(loaded, mesh.comm)
    field = _by_ids(stored, mesh, 1.0)
    if field is None:
        return None
    count = len(stored.values)
    if stored.unknowns is not None and stored.repeats_as(mesh, 1.0) and not stored.cellwise:
        count = len(np.unique(stored.unknowns))
    return None if total(mesh.comm, len(field.values) - count) else field


def own_mesh(data: MeshData, periods: Array | None, unit: float, comm: Comm) -> Mesh:
    """Return the mesh of a file, which rank 0 holds. It has the periods that the file notes."""
    if periods is not None:
        if data.unknowns is None:
            data = replace(data, unknowns=np.zeros(len(data.points), np.int64))
        with suppress(InputError):  # Another program may have cut the mesh, and kept the note.
            return Mesh(lambda: data, unit, comm, False, False, *as_arguments(periods * unit))
    return Mesh(lambda: data, unit, comm, merge=False, recut=False)


def on_own_mesh(
    loaded: Stored | None, unit: float, comm: Comm, names: dict[int, Any] | None = None
) -> Field:
    """Put what rank 0 has loaded on the mesh of its file, with the regions of these `names`."""
    stored = _shared(loaded, comm)
    # A discontinuous field has nodes of its own in each cell.
    data = MeshData(stored.points, stored.cells, conforming=True, unknowns=stored.unknowns)
    if names is not None and stored.tags is not None:
        data.regions = split_by_tag(stored.tags.astype(np.int64), names=names)
    own = own_mesh(data, stored.periods, unit, comm)
    return _looked_up(stored, Domain.everywhere(own), np.arange(len(stored.values)))


def onto(loaded: Stored | None, mesh: BaseMesh, unit: float) -> Field:
    """Put what rank 0 has loaded on a mesh: value for value if that is the file's own."""
    exact = _by_ids(_shared(loaded, mesh.comm), mesh, unit)
    return exact or on_own_mesh(loaded, unit, mesh.comm).on(mesh)
