"""Writing fields as VTK XML files, which ParaView opens."""

import base64
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from femag.core.parallel import collective
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.formats.files import atomic, atomic_path, writing
from femag.formats.grid_data import periods_text
from femag.mesh import export

FORMAT = 1
#: For a periodic mesh: the note of its periods, and the array of each node's unknown. Earlier
#: versions skip that array, since its name starts with `node_id`.
PERIODS = "femag_periods"
UNKNOWNS = "node_id_of_unknown"
#: The note of a grid's partly filled cells.
FILLING = "femag_filling"
#: How the names of those arrays start that are no fields, and what is put before a field's.
BOOKKEEPING = ("node_id", "cell_id", "region", "has_", "vtkGhost", "vtkOriginal")
PREFIX = "field:"
HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{}" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)
PIECES = "PUnstructuredGrid"
_TYPES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
_BLOCK = 1 << 22
_TIME = (
    '<DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">'
    "{!r}</DataArray>\n"
)


def _attributes(name: str, values: Array) -> str:
    name = "".join(character if character.isprintable() else " " for character in name)
    width = f' NumberOfComponents="{int(np.prod(values.shape[1:]))}"' * (values.ndim > 1)
    return f'type="{_TYPES[values.dtype.str[1:]]}" Name={quoteattr(name)}{width}'


def data_array(name: str, values: Array, extra: str = "") -> str:
    """Return the element of one compressed array."""
    raw = values.tobytes()
    blocks = [zlib.compress(raw[at : at + _BLOCK], 1) for at in range(0, len(raw), _BLOCK)]
    last = (len(raw) - 1) % _BLOCK + 1 if raw else 0
    sizes = np.array([len(blocks), _BLOCK, last, *map(len, blocks)], "<u8")
    data = (base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    return f'<DataArray {_attributes(name, values)}{extra} format="binary">{data}</DataArray>\n'


def _text(name: str, value: str) -> str:
    letters = np.frombuffer(value.encode() or b" ", np.uint8)
    return data_array(name, letters, f' NumberOfTuples="{len(letters)}"')


def field_data(time: float | None, notes: dict[str, str]) -> str:
    """Return the section for what belongs to the whole file."""
    parts = [_TIME.format(time)] * (time is not None) + [_text(*note) for note in notes.items()]
    return f"<FieldData>\n{''.join(parts)}</FieldData>\n"


@dataclass
class Piece:
    """Tetrahedra, or other cells that a caller lays out itself, with their arrays."""

    points: Array
    cells: Array
    on_nodes: dict[str, Array]
    on_cells: dict[str, Array]
    notes: dict[str, str]
    time: float | None = None

    def write(self, path: Path) -> None:
        """Write the tetrahedra."""
        if path.suffix.lower() != ".vtu":
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as partial:
                on_cells = {name: [values] for name, values in self.on_cells.items()}
                blocks = [("tetra", self.cells)]
                export.through_meshio(partial, self.points, blocks, self.on_nodes, on_cells)
            return
        cells = len(self.cells)
        parts = [
            HEAD.format("UnstructuredGrid") + "<UnstructuredGrid>\n",
            field_data(self.time, self.notes),
            f'<Piece NumberOfPoints="{len(self.points)}" NumberOfCells="{cells}">\n',
            "<Points>\n" + data_array("Points", self.points) + "</Points>\n<Cells>\n",
            data_array("connectivity", self.cells.ravel().astype(np.int32)),
            data_array("offsets", 4 * np.arange(1, cells + 1, dtype=np.int64)),
            data_array("types", np.full(cells, 10, np.uint8)) + "</Cells>\n<PointData>\n",
            *(data_array(name, values) for name, values in self.on_nodes.items()),
            "</PointData>\n<CellData>\n",
            *(data_array(name, values) for name, values in self.on_cells.items()),
            "</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
        ]
        with atomic(path) as file:
            file.writelines(part.encode() for part in parts)


def stored_name(name: str) -> str:
    """Return a field's name in a file. One that could pass for bookkeeping there gets a prefix."""
    return PREFIX + name if name.startswith((*BOOKKEEPING, PREFIX)) else name


def collect(fields: list[Field]) -> tuple[Domain, Piece]:
    """Put fields on one domain. Where a field does not exist, it is zero and `has_<name>` is 0."""
    domain = fields[0].domain.joined(*(field.domain for field in fields))
    mesh = fields[0].mesh
    tags = mesh.summary.narrowest()
    notes = {"femag_format": str(FORMAT), "femag_mesh": mesh.summary.fingerprint}
    if sum(map(len, mesh.summary.parts.values())) == len(tags):
        notes["femag_regions_disjoint"] = "1"  # So the tags below give each region whole.
    on_cells = {"region": tags[domain.parts], "cell_id": domain.cell_ids}
    piece = Piece(domain.points, domain.cells, {"node_id": domain.node_ids}, on_cells, notes)
    if domain.lattice:
        notes[PERIODS] = periods_text(domain.lattice.periods)
        piece.on_nodes[UNKNOWNS] = domain.halo.extend(domain.ids.astype(float)).astype(np.int64)
    for field in fields:
        values = field.values_on(domain, field.cellwise)
        title = stored_name(field.name)
        named = {title: values}
        if values.dtype.kind == "c":
            named = {f"{title}_real": values.real, f"{title}_imag": values.imag}
        for name, part in named.items():
            if field.cellwise:
                piece.on_cells[name] = np.ascontiguousarray(part)
            else:
                piece.on_nodes[name] = domain.halo.extend(np.ascontiguousarray(part))
            notes[f"unit_{name}"] = field.unit
            if field.domain is not domain:
                ones = np.ones(len(field.domain.cells), np.uint8)
                piece.on_cells[f"has_{name}"] = domain.take_cells(field.domain, ones)
    return domain, piece


def write(path: Path, fields: list[Field]) -> None:
    """Write fields to a single file, through rank 0. meshio writes those that are not `.vtu`."""
    domain, piece = collect(fields)
    comm = domain.comm

    def whole(values: Array, order: Array | slice = slice(None)) -> Array:
        parts = comm.gather(values)
        return values if parts is None else np.concatenate(parts)[order]

    ids, nodes = np.unique(whole(domain.node_ids), return_index=True)
    cells = np.argsort(whole(domain.cell_ids))
    piece = Piece(
        whole(piece.points, nodes),
        np.searchsorted(ids, whole(domain.node_ids[domain.cells], cells)),
        {name: whole(values, nodes) for name, values in piece.on_nodes.items()},
        {name: whole(values, cells) for name, values in piece.on_cells.items()},
        piece.notes,
    )
    with collective(comm):
        if comm.rank == 0:
            piece.write(path)


def write_pieces(stem: Path, fields: list[Field], time: float) -> Path:
    """Write one file for each rank, and return the file that ParaView is to open."""
    domain, piece = collect(fields)
    comm = domain.comm
    piece.time = time
    if comm.size == 1:
        piece.write(stem.with_suffix(".vtu"))
        return stem.with_suffix(".vtu")
    filled = np.flatnonzero(comm.allgather(len(piece.cells)))
    with collective(comm):
        if len(piece.cells):
            piece.write(stem.with_name(f"{stem.name}_{comm.rank}.vtu"))

    def section(tag: str, arrays: dict[str, Array]) -> str:
        listed = "".join(f"<PDataArray {_attributes(*item)}/>\n" for item in arrays.items())
        return f"<{tag}>\n{listed}</{tag}>\n"

    parts = [
        HEAD.format(PIECES) + '<PUnstructuredGrid GhostLevel="0">\n',
        section("PPoints", {"Points": piece.points}),
        section("PPointData", piece.on_nodes),
        section("PCellData", piece.on_cells),
        *(f'<Piece Source="{stem.name}_{rank}.vtu"/>\n' for rank in filled),
        "</PUnstructuredGrid>\n</VTKFile>\n",
    ]
    with collective(comm):
        if comm.rank == 0:
            with atomic(stem.with_suffix(".pvtu")) as file:
                file.write("".join(parts).encode())
    return stem.with_suffix(".pvtu")


def time_of(path: Path) -> float | None:
    """Return the time that a snapshot's file holds, if it does."""
    with open(path, "rb") as file:
        found = re.search(rb'Name="TimeValue"[^>]*>([^<]+)<', file.read(2048))
    return None if found is None else float(found[1])
