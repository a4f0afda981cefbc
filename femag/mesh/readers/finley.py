"""The `.fly` meshes of escript's Finley, which mammos-mumag uses."""

import re

import numpy as np

from femag.mesh.data import MeshData, other_cells, positions, split_by_tag
from femag.mesh.readers.source import Lines, Source

_HEADER = re.compile(
    r"\s*(3D-Nodes|(?:Tet|Tri|Hex|Rec|Line|Point)\d+\w*)\s+(\d+)\s*$", re.IGNORECASE
)


def read(source: Source) -> MeshData:
    """Read the nodes, the tetrahedra, the triangles and the names of their tags."""
    lines = Lines(source.text, comment="\0")
    starts = [i for i, line in enumerate(lines.lines) if _HEADER.match(line)]
    words = [line.strip() for line in lines.lines]
    end = words.index("Tags", starts[-1]) if "Tags" in words[starts[-1] :] else len(words)
    nodes, cells, faces = [np.empty((0, 6))], [np.empty((0, 6), int)], [np.empty((0, 5), int)]
    for start, stop in zip(starts, [*starts[1:], end], strict=True):
        (kind, count), lines.at = words[start].lower().split(), start + 1
        if len(listed := words[start + 1 : stop]) != int(count):
            cut = stop == len(words) and len(listed) < int(count)
            raise lines.error(
                f"{count} entries are announced, but {len(listed)} follow: "
                + ("the file is truncated" if cut else "the count is wrong"),
                -1,
            )
        if kind == "3d-nodes":
            nodes.append(lines.table(listed, float, (6,), "nodes"))
        elif re.fullmatch(r"hex\d+(macro)?", kind) and listed:
            raise lines.error(str(other_cells("hexahedron", len(listed), "here")))
        elif re.fullmatch(r"tet(4|10)(macro)?", kind):
            cells.append(lines.table(listed, np.int64, (6, 12), "tetrahedra")[:, :6])
        elif re.fullmatch(r"tri(3|6)(macro)?|tet(4|10)face", kind):  # A face's corners come first.
            faces.append(lines.table(listed, np.int64, (5, 6, 8, 12), "triangles")[:, :5])
    pairs = [line.rsplit(maxsplit=1) for line in words[end + 1 :]]
    names = {int(tag): name for name, tag in pairs}
    table, solid, flat = (np.concatenate(rows) for rows in (nodes, cells, faces))
    return MeshData(
        table[:, 3:],
        positions(table[:, 0], solid[:, 2:], "node"),
        split_by_tag(solid[:, 1], names=names),
        split_by_tag(flat[:, 1], positions(table[:, 0], flat[:, 2:], "node"), names),
        solid[:, 0],
    )
