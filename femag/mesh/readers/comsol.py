"""COMSOL's text format, `.mphtxt`.

Domains and boundaries keep the numbers that COMSOL shows. A selection gives its name to its one
domain or boundary, or else becomes a further group.
"""

import re

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import Group, MeshData, other_cells, positions, split_by_tag
from femag.mesh.readers.source import Source

_VOLUMES = {"hex": "hexahedron", "prism": "wedge", "pyr": "pyramid"}
_WORD = re.compile(r"(?:\s+|#.*)*+([^\s#]+)")
#: Up to this version of a mesh, its elements have parameters and their neighbouring domains.
_OLD = 3


class _Cursor:
    """Reads numbers, and strings that follow their length. Line ends mean nothing."""

    def __init__(self, content: str) -> None:
        self._content = content
        self._at = 0

    def integer(self, what: str) -> int:
        found = _WORD.match(self._content, self._at)
        if found is None:
            raise InputError(f"the file is truncated: it ends before {what}")
        if not re.fullmatch(r"\d{1,18}", found[1]):
            raise InputError(f"{found[1][:30]!r} stands in place of {what}: a count is wrong")
        self._at = found.end()
        return int(found[1])

    def string(self, what: str) -> str:
        length = self.integer(what)
        start = self._at + 1
        self._at = start + length
        return self._content[start : self._at].partition("\n")[0]

    def numbers(self, count: int, what: str) -> Array:
        if count > len(self._content):
            raise InputError(f"{count} numbers are announced for {what}: the count is wrong")
        found = re.compile(rf"(?:(?:\s+|#.*)*+[^\s#]++){{{count}}}+").match(self._content, self._at)
        if found is None:
            raise InputError(f"the file is truncated: it ends within {what}")
        self._at = found.end()
        try:
            return np.array(re.sub("#.*", "", found[0]).split(), float)
        except ValueError:
            raise InputError(f"{what} are fewer than announced: the count is wrong") from None

    def counted(self, what: str, width: int = 1) -> Array:
        count = self.integer(f"the count of {what}")
        return self.numbers(count * width, what).reshape(count, width)


def read(source: Source) -> MeshData:
    """Read the one mesh in a file, and the selections on it."""
    cursor = _Cursor(source.text)
    cursor.numbers(2, "the version")
    count = cursor.integer("the count of tags")
    for _ in range(count):
        cursor.string("a tag")
    for _ in range(cursor.integer("the count of types")):
        cursor.string("a type")
    data = None
    for _ in range(count):
        cursor.numbers(3, "an object's head")
        kind = cursor.string("an object's class")
        version = cursor.integer("an object's version")
        if kind == "Selection" and data is not None:
            _add_selection(cursor, data)
        elif kind == "Mesh" and data is None:
            data = _mesh(cursor, version)
        elif kind == "Mesh":
            raise InputError("the file holds several meshes; export them as one")
        else:
            raise InputError(f"the file holds COMSOL's {kind[:30]!r}; export the mesh instead")
    if data is None:
        raise InputError("the file holds no mesh")
    return data


def _mesh(cursor: _Cursor, version: int) -> MeshData:
    if cursor.integer("the dimension") != 3:
        raise InputError("the mesh is not three-dimensional, and so has no tetrahedra")
    count = cursor.integer("the count of vertices")
    first = cursor.integer("the lowest index of a vertex")
    points = cursor.numbers(3 * count, "the vertices").reshape(-1, 3)
    labels = first + np.arange(count)
    data = MeshData(points, np.empty((0, 4), np.int64))
    for _ in range(cursor.integer("the count of element types")):
        kind = cursor.string("an element type").rstrip("2")
        nodes = cursor.counted("the elements", cursor.integer("the vertices per element"))
        if version <= _OLD:
            values = cursor.integer("the parameters per element")
            cursor.counted(
                "the parameters", values * {"vtx": 1, "edg": 1, "tri": 2, "quad": 2}.get(kind, 3)
            )
        entities = cursor.counted("the entities").ravel().astype(np.int64)
        if version <= _OLD:
            cursor.counted("the neighbouring domains", 2)
        if len(entities) not in (0, len(nodes)):
            raise InputError(
                f"{len(nodes)} elements have {len(entities)} entities: a count is wrong"
            )
        if kind in _VOLUMES and len(nodes):
            raise other_cells(_VOLUMES[kind], len(nodes), f"under {kind}")
        if kind == "tet":
            data.cells = positions(labels, nodes[:, :4], "vertex")
            data.regions = split_by_tag(entities)
        elif kind == "tri" and len(entities):
            # The file counts boundaries from 0, and COMSOL shows them from 1.
            data.surfaces = split_by_tag(entities + 1, positions(labels, nodes[:, :3], "vertex"))
    return data


def _add_selection(cursor: _Cursor, data: MeshData) -> None:
    name = cursor.string("a selection's label")
    cursor.string("a selection's mesh")
    dimension = cursor.integer("a selection's dimension")
    entities = cursor.counted("a selection's entities").ravel().astype(int) + (dimension == 2)
    groups = {3: data.regions, 2: data.surfaces}.get(dimension, {})
    chosen = [groups[tag] for tag in entities.tolist() if tag in groups]
    if len(chosen) == 1 and chosen[0].name is None:
        chosen[0].name = name
    elif chosen:
        groups[max(groups) + 1] = Group(name, np.concatenate([part.members for part in chosen]))
