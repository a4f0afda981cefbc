"""Medit's text format, as MMG, FreeFEM, CGAL and TetGen write it. References are the tags."""

import re

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import MeshData, other_cells, positions, split_by_tag
from femag.mesh.readers.source import Source

_VOLUMES = {
    "hexahedr": "hexahedron",
    "prisms": "wedge",
    "pentahedr": "wedge",
    "pyramids": "pyramid",
}


def read(source: Source) -> MeshData:
    """Read the vertices, the tetrahedra and the triangles."""
    parts = re.split(r"(?<!\S)([A-Z][A-Za-z]\w+)(?!\S)", re.sub(r"#.*", "", source.text))
    names = [name.lower() for name in parts[1::2]]
    sections = list(zip(names, parts[2::2], strict=True))

    def table(name: str, width: int) -> Array:
        tables = [np.empty((0, width))]
        for i in (i for i, found in enumerate(names) if found == name):
            count, *words = sections[i][1].split() or ["1"]
            if len(words) != width * int(count):
                cut = i == len(names) - 1 and len(words) < width * int(count)
                raise InputError(
                    f"{count} {name} are announced, but {len(words) / width:g} follow: "
                    + ("the file is truncated" if cut else "the count is wrong")
                )
            tables.append(np.array(words, float).reshape(-1, width))
        return np.concatenate(tables)

    for name, body in sections:
        if name == "dimension" and body.split()[:1] != ["3"]:
            raise InputError("the mesh is not three-dimensional, and so has no tetrahedra")
        for prefix, kind in _VOLUMES.items():
            if name.startswith(prefix) and int(body.split()[0]):
                raise other_cells(kind, int(body.split()[0]), f"under {name}")
    points = table("vertices", 4)[:, :3]
    cells, faces = (
        np.concatenate([table(name, n + 1), table(f"{name}p2", m + 1)[:, [*range(n), m]]])
        for name, n, m in (("tetrahedra", 4, 10), ("triangles", 3, 6))
    )
    if not len(cells) and "end" not in names:
        raise InputError("the file is truncated: it ends before its tetrahedra")
    labels = np.arange(1, len(points) + 1)
    return MeshData(
        points,
        positions(labels, cells[:, :4], "vertex"),
        split_by_tag(cells[:, 4]),
        split_by_tag(faces[:, 3], positions(labels, faces[:, :3], "vertex")),
        np.arange(1, len(cells) + 1),
    )
