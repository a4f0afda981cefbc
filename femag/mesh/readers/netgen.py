"""Netgen's neutral format, and its .vol format, whose names meshio loses."""

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import MeshData, other_cells, split_by_tag
from femag.mesh.readers.source import Lines, Source

_KINDS = {
    5: "pyramid",
    13: "pyramid",
    6: "wedge",
    12: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
}


def _refuse_others(lines: Lines, nodes: list[int]) -> None:
    if others := [i for i, count in enumerate(nodes) if count in _KINDS]:
        kinds = " and ".join(sorted({_KINDS[nodes[i]] for i in others}))
        raise lines.error(str(other_cells(kinds, len(others), "here")), others[0])


def _from_one(lines: Lines, nodes: Array, points: int) -> Array:
    """Count the nodes of the lines before the cursor from zero."""
    if len(bad := np.argwhere((nodes < 1) | (nodes > points))):
        message = f"node {nodes[tuple(bad[0])]} is not among the nodes 1 to {points}"
        raise lines.error(message, bad[0, 0] - len(nodes))
    return nodes - 1


def read_neutral(source: Source) -> MeshData:
    """Read the neutral format: counted lists of points, cells and surface elements."""
    lines = Lines(source.text)
    points = lines.table(lines.counted("points"), float, (3,), "points")
    listed = lines.counted("cells")
    _refuse_others(lines, [len(line.split()) - 1 for line in listed])
    cells = lines.table(listed, np.int64, (5, 11), "tetrahedra")
    data = MeshData(points, _from_one(lines, cells[:, 1:5], len(points)), split_by_tag(cells[:, 0]))
    listed = lines.counted("surface elements")
    lines.require_end(len(listed), "surface elements")
    faces = lines.table(listed, np.int64, (4, 7), "triangles")
    data.surfaces = split_by_tag(faces[:, 0], _from_one(lines, faces[:, 1:4], len(points)))
    data.cell_labels = np.arange(1, len(cells) + 1)
    return data


def read_vol(source: Source) -> MeshData:
    """Read the .vol format. Surfaces are its boundary conditions."""
    lines = Lines(source.text)
    starts = {
        line.strip(): i + 1 for i, line in enumerate(lines.lines) if line.lstrip()[0].isalpha()
    }
    if "endmesh" not in starts:
        raise lines.error("the file is truncated: it has no endmesh", len(lines.lines))

    def section(*names: str) -> list[str]:
        if not (found := [starts[name] for name in names if name in starts]):
            return []
        lines.at = found[0]
        listed = lines.counted(names[0])
        if not lines.lines[lines.at + len(listed)].lstrip()[0].isalpha():
            raise lines.error(
                f"more than the announced {len(listed)} {names[0]} follow: the count is wrong", -1
            )
        return listed

    def names(key: str) -> dict[int, str]:
        pairs = [[*line.split(maxsplit=1), ""] for line in section(key)]
        return {int(pair[0]): pair[1].strip() for pair in pairs}

    if "points" not in starts:
        raise InputError("the file is incomplete: it has no points")
    points = lines.table(section("points"), float, (3, 2), "points")
    listed = section("volumeelements")
    _refuse_others(lines, [int([*line.split(maxsplit=2), "0"][1]) for line in listed])
    cells = lines.table(listed, np.int64, (6, 12), "tetrahedra")
    data = MeshData(points, _from_one(lines, cells[:, 2:6], len(points)))
    listed = section("surfaceelements", "surfaceelementsgi", "surfaceelementsuv")
    faces = lines.table(
        [" ".join(line.split()[:8]) for line in listed], np.int64, (8,), "triangles"
    )
    triangles = _from_one(lines, faces[:, 5:], len(points))
    data.regions = split_by_tag(cells[:, 0], names=names("materials"))
    data.surfaces = split_by_tag(faces[:, 1], triangles, names("bcnames"))
    data.cell_labels = np.arange(1, len(cells) + 1)
    return data
