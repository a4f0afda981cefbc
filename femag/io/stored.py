"""Fields in files with a mesh of their own: femag's, and those of other programs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective, look_up, total
from femag.core.types import Array
from femag.fem.domain import Domain
from femag.fem.field import Field
from femag.fem.locate import locate
from femag.io import vtk
from femag.mesh import readers
from femag.mesh.data import MeshData
from femag.mesh.mesh import Mesh
from femag.mesh.readers import meshio_file
from femag.mesh.readers.source import Source

_BOOKKEEPING = ("node_id", "cell_id", "region", "has_")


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


def snapshots(path: Path) -> list[tuple[float, Path]]:
    """Return the times and the files of a `.pvd` series, given itself or its result folder."""
    series = path / "snapshots.pvd" if path.is_dir() else path
    try:
        listed = [(t, series.parent / name) for t, name in vtk.read_series(series)]
    except (OSError, ElementTree.ParseError, KeyError, ValueError):
        listed = []
    if not listed:
        raise InputError(f"{path} holds no snapshots; run with snapshots= to get some")
    return listed


def _pieces(path: Path) -> list[dict[str, Any]]:
    source = Source(path)
    kind = readers.identify(source)
    if kind not in readers.LOADERS:
        raise InputError(f"femag reads no field from a {kind} file")
    with readers.parsing(kind):
        if b"PUnstructuredGrid" not in source.head:
            return [readers.LOADERS[kind](source)]
        names = [
            piece.attrib["Source"] for piece in ElementTree.fromstring(source.content).iter("Piece")
        ]
        return [meshio_file.load_vtu(Source(path.parent / name)) for name in names]


def _arrays(loaded: dict[str, Any], blocks: list[int]) -> dict[str, tuple[Array, bool]]:
    """Return each array and whether it is on cells. Components and complex parts are joined."""
    found = {name: (np.asarray(values), False) for name, values in loaded["point_data"].items()}
    for name, parts in loaded["cell_data"].items():
        found[name] = np.concatenate([parts[i] for i in blocks]), True
    for name in list(found):
        if name.endswith("_real") and (other := name[:-5] + "_imag") in found:
            found[name[:-5]] = found[name][0] + 1j * found.pop(other)[0], found.pop(name)[1]
        elif name.endswith("x") and all(name[:-1] + axis in found for axis in "yz"):
            parts = [found.pop(name[:-1] + axis) for axis in "xyz"]
            found[name[:-1].rstrip("_")] = np.column_stack([part[0] for part in parts]), parts[0][1]
    return found


def load(path: Path, name: str | None = None) -> Stored:
    """Read a field: by default m, or else the first vector, or else the first of any kind."""
    if path.is_dir() or path.suffix == ".pvd":
        path = snapshots(path)[-1][1]
    parts, offset = [], 0
    for loaded in _pieces(path):
        notes = {
            key: np.asarray(v).tobytes().decode(errors="replace").strip()
            for key, v in loaded["field_data"].items()
        }
        if int(notes.get("femag_format", 0)) > vtk.FORMAT:
            raise InputError(
                f"it has field format {notes['femag_format']}; upgrade femag to read it"
            )
        cells, blocks = meshio_file.simplices(loaded, 4)
        arrays = _arrays(loaded, blocks) if blocks else {}
        names = [key for key in arrays if not key.startswith(_BOOKKEEPING)]
        if not names:
            raise InputError("the file holds no field on tetrahedra")
        name = checks.choice(
            "field",
            name or min(names, key=lambda key: (key != "m", arrays[key][0].shape[1:] != (3,))),
            names,
        )
        values, cellwise = arrays[name]
        used = (
            arrays[f"has_{name}"][0].ravel() > 0
            if f"has_{name}" in arrays
            else np.ones(len(cells), bool)
        )
        ids = [
            arrays[key][0].ravel()[mask] if key in arrays else None
            for key, mask in (("node_id", slice(None)), ("cell_id", used))
        ]
        parts.append(
            (loaded["points"], cells[used] + offset, values[used] if cellwise else values, *ids)
        )
        offset += len(loaded["points"])
    joined: list[Any] = [
        None if p[0] is None else np.concatenate(p) for p in zip(*parts, strict=True)
    ]
    points, cells, values, node_ids, cell_ids = joined
    assert name is not None
    values = values.reshape(len(values), *{1: (), 9: (3, 3)}.get(values[0].size, values.shape[1:]))
    # Keep the nodes that the cells use, and of those that several pieces share, one.
    labels = np.arange(len(points)) if node_ids is None else node_ids
    kept, first, inverse = np.unique(labels[cells], return_index=True, return_inverse=True)
    nodes = cells.ravel()[first]
    values = (values if cellwise else values[nodes]).astype(
        complex if values.dtype.kind == "c" else float
    )
    unit = notes.get(f"unit_{name}", notes.get(f"unit_{name}_real", ""))
    ids_or_none = None if node_ids is None else kept
    return Stored(
        points[nodes].astype(float),
        inverse.reshape(-1, 4),
        values,
        cellwise,
        name,
        unit,
        ids_or_none,
        cell_ids,
    )


def _fetch(
    domain: Domain, ids: Array | None, values: Array | None, wanted: Array
) -> tuple[Array, Array]:
    """Look up what rank 0 holds."""
    empty = domain.comm.bcast(None if values is None else values[:0])
    if ids is None or values is None:
        ids, values = np.empty(0, np.int64), empty
    return look_up(domain.comm, ids.astype(np.int64), values, wanted)


def read(path: Path, mesh: Mesh | None, name: str | None, unit: float) -> Field:
    """Read a field: value for value if the mesh is the file's, and interpolated otherwise.

    Without a mesh, the field comes on the file's own.
    """
    comm = MPI.COMM_WORLD if mesh is None else mesh.comm
    with collective(comm):
        stored: Any = load(path, name) if comm.rank == 0 else None
    cellwise, name, value_unit, labelled = comm.bcast(
        stored
        and (
            stored.cellwise,
            stored.name,
            stored.unit,
            stored.node_ids is not None and stored.cell_ids is not None,
        )
    )

    def on(domain: Domain, ids: Array | None) -> Field:
        wanted = domain.cell_ids if cellwise else domain.ids[: domain.size]
        values = _fetch(domain, ids, stored and stored.values, wanted)[0]
        return Field(domain, values, str(name), value_unit, cellwise)

    def by_ids(mesh: Mesh) -> Field | None:
        whole = Domain.of(mesh, np.ones(len(mesh._cells), bool))
        corners, found = _fetch(
            whole,
            stored and stored.cell_ids,
            stored and stored.node_ids[stored.cells],
            whole.cell_ids,
        )
        points, known = _fetch(
            whole, stored and stored.node_ids, stored and stored.points * unit, whole.ids
        )
        differs = (corners != whole.ids[whole.cells])[found].any()
        if mesh._former is not None and not cellwise:  # Nodal values outlast a new cut.
            differs = not known[whole.cells[found]].all()
        moved = np.abs(points - whole.points)[known].max(initial=0) > 1e-6 * mesh._summary.scale
        complete = total(comm, found.sum()) == comm.bcast(stored and len(stored.cells))
        if not complete or anywhere(comm, moved):
            return None
        if anywhere(comm, differs):
            return None if mesh._former is None else by_ids(mesh._former())
        ids = stored and (stored.cell_ids if cellwise else stored.node_ids)
        return on(Domain.of(mesh, found), ids)

    if mesh is not None and labelled and (exact := by_ids(mesh)) is not None:
        return exact

    own = Mesh(lambda: MeshData(stored.points, stored.cells), unit, comm, merge=False, recut=False)
    field = on(
        Domain.of(own, np.ones(len(own._cells), bool)), stored and np.arange(len(stored.values))
    )
    if mesh is None:
        return field
    centres, covered = Domain.of(mesh, np.ones(len(mesh._cells), bool)).centroids, np.empty(0, bool)
    for rank in range(comm.size):
        near = locate(field._domain, comm.bcast(centres, root=rank)).distance < 0.5
        covered = near if rank == comm.rank else covered
    if not anywhere(comm, covered.any()):
        raise InputError(
            f"its mesh spans {own.bounds.tolist()} m, and misses this one, which spans "
            f"{mesh.bounds.tolist()}; if the file is not in metres, pass unit="
        )
    domain = Domain.of(mesh, covered)
    return Field(domain, field._on(domain, cellwise), field.name, field.unit, cellwise)
