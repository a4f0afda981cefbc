"""Writing a whole mesh, for `femag convert`."""

import sys
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from femag.core.errors import FemagError
from femag.core.types import Array
from femag.mesh.data import FACES
from femag.mesh.validate import CleanMesh


def _groups(mesh: CleanMesh) -> list[tuple[int, int, str | None, Array]]:
    """Return each group's dimension, tag, name and elements."""
    summary, groups = mesh.summary, list[tuple[int, int, str | None, Array]]()
    for tag, faces in mesh.faces.items():
        once = faces[mesh.neighbours.ravel()[faces] < faces // 4]
        groups.append(
            (2, tag, summary.surfaces[tag], mesh.cells[once[:, None] // 4, FACES[once % 4]])
        )
    for tag, parts in summary.parts.items():
        groups.append((3, tag, summary.regions[tag], mesh.cells[np.isin(mesh.part, parts)]))
    return groups


def write_gmsh(file: BinaryIO, mesh: CleanMesh) -> list[str]:
    """Write Gmsh's format 2.2, which keeps names and overlaps. Returns notes on what changed."""
    groups, notes = _groups(mesh), []
    for i, (dim, tag, name, rows) in enumerate(groups):
        if tag < 0 or (
            tag == 0 and (dim == 2 or name or any(g[:2] != (3, 0) and g[0] == 3 for g in groups))
        ):
            fresh = max(0, *(other[1] for other in groups if other[0] == dim)) + 1
            notes.append(f"Gmsh has positive tags only, so {name or tag} gets the tag {fresh}")
            groups[i] = (dim, fresh, name, rows)
    names = [
        f'{dim} {tag} "{" ".join(name.replace(chr(34), chr(39)).splitlines())}"\n'
        for dim, tag, name, _ in groups
        if name
    ]
    file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(names)}\n".encode())
    file.write(f"{''.join(names)}$EndPhysicalNames\n$Nodes\n{len(mesh.points)}\n".encode())
    np.savetxt(
        file,
        np.column_stack([np.arange(len(mesh.points)) + 1, mesh.points]),
        "%d %.17g %.17g %.17g",
    )
    file.write(f"$EndNodes\n$Elements\n{sum(len(group[3]) for group in groups)}\n".encode())
    first = 1
    for entity, (dim, tag, _, rows) in enumerate(groups, start=1):
        pattern = f"%d {2 * dim - 2} 2 {tag} {entity}" + " %d" * (dim + 1)
        np.savetxt(file, np.column_stack([first + np.arange(len(rows)), rows + 1]), pattern)
        first += len(rows)
    file.write(b"$EndElements\n")
    return notes


def through_meshio(
    path: Path,
    points: Array,
    cells: list[tuple[str, Array]],
    on_points: dict[str, Array],
    on_cells: dict[str, list[Array]],
) -> None:
    """Write a mesh and its arrays in the format of the path's ending."""
    import meshio

    ending = path.suffix.lower()
    options = {"data_format": "XML"} if ending == ".xdmf" else {}  # One file.
    if options and "dolfinx" in sys.modules and "h5py" not in sys.modules:
        raise FemagError("meshio needs h5py for XDMF; import femag before dolfinx, or write .vtu")

    def word(name: str) -> str:
        """Legacy VTK parts its words by spaces, and so escapes names as a URL does."""
        name = "".join(character if character.isprintable() else " " for character in name)
        return quote(name, safe="/<>^:()") if ending == ".vtk" else name

    def flat(values: Array) -> Array:
        return values.reshape(len(values), -1) if values.ndim > 2 else values

    on_points = {word(name): flat(values) for name, values in on_points.items()}
    on_cells = {word(name): list(map(flat, blocks)) for name, blocks in on_cells.items()}
    meshio.write(path, meshio.Mesh(points, cells, on_points, on_cells), ending[1:], **options)


def _write_xdmf(
    path: Path, data_file: Path, points: Array, blocks: list[Array], tags: list[Array]
) -> None:
    """Write a grid of tetrahedra and one of triangles, of which ranks can read their own rows."""
    import h5py

    with h5py.File(data_file, "w-") as file:

        def item(name: str, values: Array) -> str:
            file[name] = values
            kind, shape = (
                "Float" if values.dtype.kind == "f" else "Int",
                " ".join(map(str, values.shape)),
            )
            about = f'Format="HDF" NumberType="{kind}" Precision="8" Dimensions="{shape}"'
            return f"<DataItem {about}>{escape(data_file.name)}:/{name}</DataItem>"

        def grid(kind: str, rows: list[Array], own: list[Array], geometry: str) -> str:
            cells, marks = (np.concatenate(part).astype(np.int64) for part in (rows, own))
            return (
                f'<Grid Name="{kind}"><Topology TopologyType="{kind}">{item(kind, cells)}'
                f'</Topology>{geometry}<Attribute Name="region" Center="Cell">'
                f"{item(f'{kind}_tags', marks)}</Attribute></Grid>\n"
            )

        geometry = f'<Geometry GeometryType="XYZ">{item("points", points)}</Geometry>'
        grids = grid("Tetrahedron", blocks[:1], tags[:1], geometry)
        if blocks[1:]:
            shared = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[1]/Geometry)"/>'
            grids += grid("Triangle", blocks[1:], tags[1:], shared)
    head = '<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
    path.write_text(f"{head}\n{grids}</Domain></Xdmf>\n", "utf-8")


def write_meshio(path: Path, mesh: CleanMesh, data_file: Path | None = None) -> list[str]:
    """Write VTK, VTU or XDMF, with the tags as the cell array "region". Returns notes.

    XDMF has its arrays in the `data_file`, if there is one.
    """
    surfaces = [group for group in _groups(mesh) if group[0] == 2]
    blocks = [("tetra", mesh.cells), *(("triangle", rows) for *_, rows in surfaces)]
    tags = [
        mesh.summary.narrowest()[mesh.part],
        *(np.full(len(rows), tag) for _, tag, _, rows in surfaces),
    ]
    if data_file is None:
        through_meshio(path, mesh.points, blocks, {}, {"region": tags})
    else:
        _write_xdmf(path, data_file, mesh.points, [rows for _, rows in blocks], tags)
    summary = mesh.summary
    overlap = sum(map(len, summary.parts.values())) > mesh.part.max() + 1
    named = any([*summary.regions.values(), *summary.surfaces.values()])
    return ["this format keeps one tag per cell and no names; .msh keeps all"] * bool(
        overlap or named
    )
