"""I-DEAS universal files, as Salome writes them. Gmsh loses their groups."""

import numpy as np

from femag.mesh.data import Group, MeshData, other_cells, positions, split_by_tag
from femag.mesh.readers.source import Lines, Source

#: The places of the corners among an element's nodes, by its kind.
_TETRAHEDRA = {111: (0, 1, 2, 3), 118: (0, 2, 4, 9)}
_TRIANGLES = dict.fromkeys((41, 51, 61, 74, 81, 91), (0, 1, 2))
_TRIANGLES |= dict.fromkeys((42, 52, 62, 72, 82, 92), (0, 2, 4))
_SOLIDS = {
    112: "wedge",
    113: "wedge",
    115: "hexahedron",
    116: "hexahedron",
    312: "pyramid",
    114: "pyramid",
    119: "pyramid",
}
_GROUPS, _ELEMENT = ("2435", "2452", "2467", "2477"), 8


class _Reader:
    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.labels, self.points = [np.empty(0, np.int64)], [np.empty((0, 3))]
        self.cells: list[list[int]] = []
        self.triangles: list[list[int]] = []
        self.groups: list[tuple[int, str, list[int]]] = []

    def integers(self, count: int, end: int) -> list[int]:
        """Read that many numbers, from as many lines as they take."""
        lines, found = self.lines, list[int]()
        while len(found) < count:
            if lines.at >= end:
                raise lines.error(
                    f"the dataset ends within a record of {count} numbers: a count is wrong"
                )
            try:
                found += map(int, lines.lines[lines.at].split())
            except ValueError:
                raise lines.error(
                    f"{lines.lines[lines.at].strip()[:60]!r} should be whole numbers"
                ) from None
            lines.at += 1
        return found

    def nodes(self, end: int) -> None:
        lines = self.lines
        block = lines.lines[lines.at : end]
        joined = [
            f"{a} {b}".upper().replace("D", "E")
            for a, b in zip(block[::2], [*block[1::2], ""], strict=False)
        ]
        table = lines.table(joined, float, (7,), "nodes")
        self.labels.append(table[:, 0].astype(np.int64))
        self.points.append(table[:, 4:])

    def elements(self, end: int) -> None:
        while self.lines.at < end:
            label, kind, physical, *_, count = self.integers(6, end)
            if kind in _SOLIDS or (100 < kind < 120 and kind not in _TETRAHEDRA):
                raise self.lines.error(
                    str(other_cells(_SOLIDS.get(kind, f"type {kind}"), None, f"element {label}")),
                    -1,
                )
            self.lines.at += kind < 40  # Beams have a record more.
            nodes = self.integers(count, end)
            for known, rows in ((_TETRAHEDRA, self.cells), (_TRIANGLES, self.triangles)):
                if kind in known:
                    rows.append([label, physical, *(nodes[k] for k in known[kind])])

    def group_list(self, end: int) -> None:
        lines = self.lines
        while lines.at < end:
            tag, *_, count = self.integers(8, end)
            name, lines.at = lines.lines[lines.at].strip(), lines.at + 1
            entries = np.reshape(self.integers(4 * count, end), (-1, 4))
            self.groups.append((tag, name, entries[entries[:, 0] == _ELEMENT, 1].tolist()))


def read(source: Source) -> MeshData:
    """Read the nodes, the elements and the groups. Without groups, properties are the regions."""
    reader = _Reader(lines := Lines(source.text, comment="\0"))
    marks = [i for i, line in enumerate(lines.lines) if line.strip() == "-1"]
    if len(marks) % 2 or marks[-1] != len(lines.lines) - 1:
        raise lines.error(
            "the file is truncated: its last dataset does not end with -1", len(lines.lines)
        )
    parsers = {"2411": reader.nodes, "781": reader.nodes, "2412": reader.elements}
    parsers |= dict.fromkeys(_GROUPS, reader.group_list)
    for start, end in zip(marks[::2], marks[1::2], strict=True):
        if (parse := parsers.get(lines.lines[start + 1].strip())) is not None:
            lines.at = start + 2
            parse(end)
    labels = np.concatenate(reader.labels)
    cells, triangles = (
        np.array(rows, np.int64).reshape(-1, width)
        for rows, width in ((reader.cells, 6), (reader.triangles, 5))
    )
    data = MeshData(
        np.concatenate(reader.points),
        positions(labels, cells[:, 2:], "node"),
        cell_labels=cells[:, 0],
    )
    corners = positions(labels, triangles[:, 2:], "node")
    for tag, name, members in reader.groups:
        if (inside := np.isin(cells[:, 0], members)).any():
            data.regions[tag] = Group(name, np.flatnonzero(inside))
        if (inside := np.isin(triangles[:, 0], members)).any():
            data.surfaces[tag] = Group(name, corners[inside])
    data.regions = data.regions or split_by_tag(cells[:, 1])
    return data
