"""TetGen's `.node` and `.ele` files, with the `.face` file if it is there. Any names them all."""

import re

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import MeshData, positions, split_by_tag
from femag.mesh.readers.source import Lines, Source

ENDING = re.compile(r"\.(node|ele|face)(?=(\.gz)?$)", re.IGNORECASE)


def _table(source: Source, ending: str) -> tuple[list[int], Array] | None:
    """Return the numbers of a file's first line, and its rows; `None` if there is no such file."""
    path = source.path.with_name(ENDING.sub(ending, source.path.name))
    if not path.is_file():
        return None
    try:
        lines = Lines(re.sub(r"#.*", "", Source(path).text).replace(",", " "))
        header, listed, lines.at = (
            [int(word) for word in lines.lines[0].split()],
            lines.lines[1:],
            1,
        )
        if len(listed) != header[0]:
            raise InputError(
                f"{header[0]} entries are announced, but {len(listed)} follow: the count is wrong"
                + ", or the file is truncated" * (len(listed) < header[0])
            )
        width = len(listed[0].split()) if listed else 5
        return [*header, 0, 0], lines.table(listed, float, (max(width, 4),), "entries")
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def read(source: Source) -> MeshData:
    """Read them. A cell's last attribute is its region, and a face's marker its surface."""
    nodes, elements, faces = (_table(source, ending) for ending in (".node", ".ele", ".face"))
    if nodes is None or elements is None:
        raise InputError("TetGen's .node and .ele files must lie side by side, under one name")
    (_, corners, attributes, *_), rows = elements
    if nodes[0][1] != 3 or corners not in (4, 10):
        raise InputError("the mesh is not three-dimensional, and so has no tetrahedra")
    labels = nodes[1][:, 0]
    data = MeshData(nodes[1][:, 1:4], positions(labels, rows[:, 1:5], "node"))
    data.cell_labels = rows[:, 0]
    if attributes and ((tags := rows[:, corners + attributes]) % 1).any():
        data.warnings.append("the cells' attribute is no whole number, so there are no regions")
    elif attributes:
        data.regions = split_by_tag(tags)
    if faces is not None and faces[0][1] and len(faces[1]):
        markers = faces[1][:, 4 if corners == 4 else 7]
        triangles = positions(labels, faces[1][:, 1:4], "node")
        data.surfaces = split_by_tag(markers[markers != 0], np.compress(markers != 0, triangles, 0))
    return data
