"""Abaqus input files, whose surfaces meshio loses. Sets are tagged 1, 2, … in their order."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.data import FACES, Group, MeshData, other_cells, positions
from femag.mesh.readers.source import Lines, Source

_SIDES = {"S1": [0, 1, 2], "S2": [0, 3, 1], "S3": [1, 3, 2], "S4": [2, 3, 0]}
_SOLIDS = {
    5: "pyramid",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
    27: "hexahedron",
}
_TRIANGLES = re.compile(r"(CPS|CPE|S|STRI|DS|DC2D|M3D|R3D|SFM3D)([36])")
#: The elements without a volume: shells, plane ones, beams, trusses and points.
_FLAT = re.compile(
    r"S[3489]|STRI|SAX|DS|CP[SE]|CG?AX|DCAX|[A-Z]*[12]D\d|M3D|R3D|SFM|F3D[34]|T3D|B[23]\d|RB3D|PIPE"
    r"|ELBOW|FRAME|CONN|SPRING|DASHPOT|GAP|MASS|ROTARYI|HEATCAP|JOINT|DCOUP|EDGE|TRI|QUAD"
)
#: The keywords that make or move nodes and elements.
_GENERATING = ("NMAP", "NGEN", "NFILL", "NCOPY", "ELGEN", "ELCOPY", "IMPERFECTION")


def _cards(lines: Lines) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    """Yield each keyword with its options and its data lines, at which the cursor stands."""
    starts = [i for i, line in enumerate(lines.lines) if line.lstrip().startswith("*")]
    for start, end in zip(starts, [*starts[1:], len(lines.lines)], strict=True):
        keyword, *words = next(
            csv.reader(
                [re.sub(r'(\w+)\s*=\s*"([^"]*)"', r'"\1=\2"', lines.lines[start])],
                skipinitialspace=True,
            )
        )
        options = {
            key.strip().upper(): value.strip()
            for key, _, value in (w.partition("=") for w in words)
        }
        lines.at = start + 1
        yield keyword.strip()[1:].upper(), options, lines.lines[start + 1 : end]


def _elements(lines: Lines, data: list[str], nodes: int) -> Array:
    rows = [line.replace(",", " ") for line in data]
    if rows and data[0].rstrip().endswith(",") and len(rows[0].split()) <= nodes:
        rows = [" ".join(pair) for pair in zip(rows[::2], [*rows[1::2], ""], strict=False)]
    return lines.table(rows, np.int64, (nodes + 1,), "elements")


class _Model:
    def __init__(self) -> None:
        self.nodes, self.cells, self.triangles = (
            [np.empty((0, 4))],
            [np.empty((0, 5), np.int64)],
            [np.empty((0, 4), np.int64)],
        )
        self.others = [np.empty(0, np.int64)]
        #: Element sets by their name in capitals: the name as written, and the elements.
        self.sets: dict[str, tuple[str, list[Array]]] = {}
        self.internal: set[str] = set()
        self.surfaces: dict[str, list[tuple[Array, str]]] = {}

    def extend(self, name: str, elements: Array) -> None:
        self.sets.setdefault(name.upper(), (name, []))[1].append(elements)

    def members(self, lines: Lines, words: list[str]) -> Array:
        """Resolve element numbers and the names of sets, which may start with an instance's."""
        numbers, parts = [], []
        for word in filter(None, (word.strip(' \t"') for word in words)):
            key = word.upper() if word.upper() in self.sets else word.rpartition(".")[2].upper()
            if key.isdigit():
                numbers.append(int(key))
            elif key in self.sets:
                parts += self.sets[key][1]
            else:
                raise lines.error(f"the element set {word!r} is not defined")
        return np.concatenate([np.array(numbers, np.int64), *parts])

    def add_elements(self, lines: Lines, options: dict[str, str], data: list[str]) -> None:
        kind = options.get("TYPE", "").upper()
        if solid := re.search(r"C3D(\d+)", kind):
            if int(solid[1]) not in (4, 10):
                raise lines.error(
                    str(other_cells(_SOLIDS.get(int(solid[1]), kind), len(data), "here"))
                )
            self.cells.append(rows := _elements(lines, data, int(solid[1]))[:, :5])
        elif triangle := _TRIANGLES.match(kind):
            self.triangles.append(
                rows := _elements(lines, data, 6 if kind == "STRI65" else int(triangle[2]))[:, :4]
            )
        elif not _FLAT.match(kind):
            shape = re.search(r"\d+(?=[A-Z]*$)", kind)
            name = _SOLIDS.get(int(shape[0]) if shape else 0, "other")
            raise lines.error(str(other_cells(f"{name} ({kind})", len(data), "here")))
        else:
            rows = np.array([[int(line.split(",")[0])] for line in data], np.int64).reshape(-1, 1)
            self.others.append(rows[:, 0])
        if "ELSET" in options:
            self.extend(options["ELSET"], rows[:, 0])

    def add_set(self, lines: Lines, options: dict[str, str], data: list[str]) -> None:
        if "INTERNAL" in options:
            self.internal.add(options["ELSET"].upper())
        if "GENERATE" not in options:
            self.extend(options["ELSET"], self.members(lines, ",".join(data).split(",")))
            return
        for line in data:
            first, last, step = [*map(int, line.replace(",", " ").split()), 1][:3]
            if step < 1 or (last - first) / step > 100 * len(lines.lines):
                raise lines.error(
                    f"the range {line.strip()!r} counts more elements than the file can hold"
                )
            self.extend(options["ELSET"], np.arange(first, last + 1, step))


def _cartesian(lines: Lines, system: str, rows: Array) -> Array:
    """Convert nodes from (r, θ, z) or (r, θ, φ), in degrees. φ rises from the xy-plane."""
    if system not in ("R", "C", "S"):
        raise lines.error(f"the coordinate system {system!r} is none of R, C and S")
    if system == "R":
        return rows
    label, r, theta, third = rows.T
    theta = np.radians(theta)
    if system == "S":
        r, third = r * np.cos(np.radians(third)), r * np.sin(np.radians(third))
    return np.column_stack([label, r * np.cos(theta), r * np.sin(theta), third])


def _free_faces(mesh: MeshData, members: Array) -> Array:
    """Return the faces of some cells that lie on the outside of the whole model."""
    cells, none = np.ascontiguousarray(mesh.cells), np.empty((0, 3), np.int64)
    twin = topology.match_faces(cells, len(mesh.points), none)[0].reshape(-1, 4)
    cell, face = np.nonzero(twin[members] < 0)
    return cells[members[cell, None], FACES[face]]


def read(source: Source) -> MeshData:
    """Read a flat model, or one part that is placed as it is."""
    lines, model, parts = Lines(source.text, comment="**"), _Model(), 0
    warnings = []
    for keyword, options, data in _cards(lines):
        parts += keyword == "INSTANCE"
        if (
            keyword == "INCLUDE"
            or "INPUT" in options
            or parts > 1
            or (keyword in ("INSTANCE", "SYSTEM") and data)
        ):
            raise lines.error(
                f"*{keyword} includes, repeats or moves parts, which femag does not follow; "
                "write the model as one flat file, without parts and assemblies",
                -1,
            )
        if keyword in _GENERATING:
            raise lines.error(
                f"*{keyword} makes or moves nodes or elements, which femag does not follow; write "
                "the model with every node where it lies",
                -1,
            )
        if keyword == "NODE":
            rows = lines.table([line.replace(",", " ") for line in data], float, (4, 7, 3), "nodes")
            rows = np.pad(rows, ((0, 0), (0, 1)))[:, :4]
            model.nodes.append(_cartesian(lines, options.get("SYSTEM", "R").upper(), rows))
        elif keyword == "ELEMENT":
            model.add_elements(lines, options, data)
        elif keyword == "ELSET":
            model.add_set(lines, options, data)
        elif keyword == "SURFACE" and (
            options.get("TYPE", "ELEMENT").upper() != "ELEMENT" or {"COMBINE", "CROP"} & {*options}
        ):
            warnings.append(
                f"the surface {options['NAME']} lists no element faces, and is left out"
            )
        elif keyword == "SURFACE":
            pairs = [[*line.split(","), ""] for line in data]
            sides = [(model.members(lines, [pair[0]]), pair[1].strip().upper()) for pair in pairs]
            model.surfaces.setdefault(options["NAME"], []).extend(sides)

    nodes, cells, triangles = (
        np.concatenate(rows) for rows in (model.nodes, model.cells, model.triangles)
    )
    result = MeshData(
        nodes[:, 1:], positions(nodes[:, 0], cells[:, 1:], "node"), cell_labels=cells[:, 0]
    )
    result.warnings = warnings
    corners = positions(nodes[:, 0], triangles[:, 1:], "node")
    labels = np.concatenate([cells[:, 0], triangles[:, 0], *model.others])

    def split(elements: Array) -> tuple[Array, Array]:
        found = positions(labels, elements, "element")
        flat = found[found >= len(cells)] - len(cells)
        return found[found < len(cells)], corners[flat[flat < len(corners)]]

    for key, (name, members) in model.sets.items():
        own = split(np.unique(np.concatenate(members)))
        for groups, items in zip((result.regions, result.surfaces), own, strict=True):
            if len(items) and key not in model.internal:
                groups[len(groups) + 1] = Group(name, items)
    for name, sides in model.surfaces.items():
        faces = [np.empty((0, 3), np.int64)]
        for side in sorted({side for _, side in sides}):
            solid, flat = split(
                np.concatenate([elements for elements, its in sides if its == side])
            )
            if len(solid) and side and side not in _SIDES:
                raise InputError(
                    f"the surface {name} names the face {side}, which no tetrahedron has"
                )
            if len(solid):
                faces.append(
                    result.cells[solid][:, _SIDES[side]] if side else _free_faces(result, solid)
                )
            faces.append(flat)
        result.surfaces[len(result.surfaces) + 1] = Group(name, np.concatenate(faces))
    return result
