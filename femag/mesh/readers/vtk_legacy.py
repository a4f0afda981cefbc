"""VTK's legacy files, as text or binary: unstructured grids, and structured ones."""

import math
import re
from urllib.parse import unquote

import numpy as np

from femag.core.errors import InputError
from femag.core.text import decode
from femag.core.types import Array
from femag.mesh.readers import vtk_cells
from femag.mesh.readers.dataset import Dataset, Lattice, require_count
from femag.mesh.readers.source import Source

_INTEGERS = {"char": 1, "short": 2, "int": 4, "long": 8}
_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
_TYPES |= {name: f"i{size}" for name, size in _INTEGERS.items()}
_TYPES |= {f"unsigned_{name}": f"u{size}" for name, size in _INTEGERS.items()}
_TYPES |= {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
#: The components of the attributes whose line is `KEYWORD name type`.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= {"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_GRIDS = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID")
_HEAD = re.compile(rb"\s*[^\n]*\n(?:[^\n]*\n)??\s*(ASCII|BINARY)\s", re.IGNORECASE)
_LINE = re.compile(rb"\s*([^\n]*)\n?")


class _Reader:
    def __init__(self, source: Source) -> None:
        self.content = source.content
        if not re.search(rb"^\s*BINARY", self.content[:1000], re.MULTILINE | re.IGNORECASE):
            self.content = source.text.encode()
        if (head := _HEAD.match(self.content)) is None:
            raise InputError("its third line must say ASCII or BINARY")
        self.binary, self.at = head[1].upper() == b"BINARY", head.end()
        #: The arrays that describe the mesh, by their keywords.
        self.parts: dict[str, Array] = {}
        self.arrays: dict[str, dict[str, Array]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        self.section, self.rows, self.kind = "", 0, ""

    def words(self, only: bytes = b"") -> list[str]:
        """Read the next line that is not blank, if it starts with `only`."""
        found = _LINE.match(self.content, self.at)
        if found is None or not found[1].upper().startswith(only):
            return []
        self.at = found.end()
        return decode(found[1]).split()

    def numbers(self, count: int, kind: str, what: str) -> Array:
        """Read an array, and the METADATA that may follow it."""
        if kind.lower() not in _TYPES and not self.content[self.at :].strip():
            raise InputError(f"the file is truncated: it ends at {what}")
        dtype, rest = np.dtype(_TYPES[kind.lower()]), self.content[self.at :]
        if self.binary:
            found = len(rest) // dtype.itemsize
        else:
            words = rest.split(None, min(count, len(rest)))
            found = len(words)
        if not 0 <= count <= found:
            raise InputError(
                f"{what} announces {count} values, and the file ends after {found}: it is "
                "truncated, or the count is wrong"
            )
        if self.binary:
            values = np.frombuffer(rest, dtype.newbyteorder(">"), count)
            self.at += values.nbytes
        else:
            try:
                values = np.array(words[:count], float)
            except ValueError:
                raise InputError(f"{what} holds fewer than its {count} numbers") from None
            self.at = len(self.content) - len(b"".join(words[count:]))
        if self.words(b"METADATA"):
            end = re.compile(rb"\n[ \t\r]*\n|\Z").search(self.content, self.at - 1)
            self.at = end.end() if end else self.at
        return values.astype(dtype)

    def attribute(self, name: str, width: int, kind: str, rows: int) -> None:
        if kind.lower() in ("string", "utf8_string"):
            return self.skip_strings(rows * width)
        if kind.lower() == "bit":
            self.numbers(-(-rows * width // 8) if self.binary else rows * width, "char", name)
            return None
        values = self.numbers(rows * width, kind, f"the array {name!r}")
        self.arrays[self.section][unquote(name)] = (
            values.reshape(-1, width) if width > 1 else values
        )
        return None

    def skip_strings(self, count: int) -> None:
        for _ in range(min(count, len(self.content))):
            if self.binary:  # The first two bits tell how many bytes give the length.
                size = 8 >> (self.content[self.at] >> 6)
                length = int.from_bytes(self.content[self.at : self.at + size])
                self.at += size + length % (1 << 8 * size - 2)
            else:
                self.at = self.content.index(b"\n", self.at) + 1

    def cells(self, count: int, size: int) -> None:
        if offsets := self.words(b"OFFSETS"):  # Version 5.
            self.parts["ENDS"] = self.numbers(count, offsets[1], "OFFSETS")[1:]
            kind = [*self.words(b"CONNECTIVITY"), "", ""][1]
            self.parts["CELLS"] = self.numbers(size, kind, "CONNECTIVITY")
            return
        listed, heads, at = self.numbers(size, "int", "CELLS"), [], 0
        while at < size:
            heads.append(at)
            at += max(listed.item(at), 0) + 1
        require_count("CELLS", len(heads), count)
        self.parts |= {"ENDS": np.cumsum(listed[heads]), "CELLS": np.delete(listed, heads)}

    def card(self, keyword: str, words: list[str]) -> None:
        if keyword == "DATASET":
            self.kind = words[0].upper()
            if self.kind not in ("UNSTRUCTURED_GRID", *_GRIDS):
                raise InputError(f"this VTK file holds {self.kind}, and so has no tetrahedra")
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            count = int(words[0]) * (3 if keyword == "POINTS" else 1)
            self.parts[keyword] = self.numbers(count, words[1], keyword)
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            self.parts[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words, float)
        elif keyword == "CELLS":
            self.cells(int(words[0]), int(words[1]))
        elif keyword == "CELL_TYPES":
            self.parts[keyword] = self.numbers(int(words[0]), "int", keyword)
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            self.section, self.rows = keyword, int(words[0])
        elif keyword == "SCALARS":
            self.words(b"LOOKUP_TABLE")
            self.attribute(words[0], int([*words, "1"][2]), words[1], self.rows)
        elif keyword in _WIDTHS:
            self.attribute(words[0], _WIDTHS[keyword], words[1], self.rows)
        elif keyword == "TEXTURE_COORDINATES":
            self.attribute(words[0], int(words[1]), words[2], self.rows)
        elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            count = int(words[1]) * (4 if keyword == "LOOKUP_TABLE" else self.rows)
            self.numbers(count, "unsigned_char" if self.binary else "float", keyword)
        elif keyword == "FIELD":
            for _ in range(min(int(words[1]), len(self.content))):
                if not (listed := self.words()):
                    raise InputError("the file is truncated: it ends before FIELD's last array")
                if listed[0] != "NULL_ARRAY":
                    self.attribute(listed[0], int(listed[1]), listed[3], int(listed[2]))
        elif not keyword.startswith("#"):
            raise InputError(
                f"{keyword[:30]!r} stands where a keyword should: the count before it is wrong"
                + ", or the file is truncated" * (self.at >= len(self.content))
            )

    def counted(self, section: str, rows: int) -> dict[str, Array]:
        for name, values in self.arrays[section].items():
            require_count(f"the array {name!r}", len(values), rows)
        return self.arrays[section]


def load(source: Source) -> Dataset | Lattice:
    """Read a file."""
    reader = _Reader(source)
    while words := reader.words():
        reader.card(words[0].upper(), words[1:])
    parts = reader.parts
    if reader.kind in _GRIDS:
        points = parts["DIMENSIONS"].astype(np.int64)
        named = [
            {
                name: vtk_cells.on_grid(values, shape)
                for name, values in reader.counted(section, math.prod(shape)).items()
            }
            for section, shape in zip(
                ("POINT_DATA", "CELL_DATA"), vtk_cells.shapes(points), strict=True
            )
        ]
        if reader.kind == "STRUCTURED_GRID":
            require_count("the grid", len(parts["POINTS"]), 3 * int(points.prod()))
            return vtk_cells.structured(vtk_cells.on_grid(parts["POINTS"], tuple(points)), *named)
        if not any(named):
            raise InputError("the grid holds no field")
        if reader.kind == "RECTILINEAR_GRID":
            axes = [parts[f"{axis}_COORDINATES"] for axis in "XYZ"]
            require_count("the grid", math.prod(map(len, axes)), int(points.prod()))
        else:
            origin, spacing = parts.get("ORIGIN", np.zeros(3)), parts.get("SPACING", np.ones(3))
            axes = [origin[k] + spacing[k] * np.arange(points[k]) for k in range(3)]
        return vtk_cells.lattice(axes, *named)
    if missing := [key for key in ("POINTS", "CELLS", "CELL_TYPES") if key not in parts]:
        raise InputError(f"the file is truncated or incomplete: it has no {missing[0]}")
    dataset = vtk_cells.unstructured(
        parts["POINTS"],
        parts["CELL_TYPES"],
        parts["ENDS"],
        parts["CELLS"],
        reader.counted("POINT_DATA", len(parts["POINTS"]) // 3),
        reader.counted("CELL_DATA", len(parts["CELL_TYPES"])),
    )
    dataset.notes = reader.arrays[""]
    return dataset
