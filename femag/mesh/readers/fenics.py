"""DOLFIN's XML, whose tags meshio loses."""

import re
from array import array
from typing import Any
from xml.parsers import expat

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import FACES, MeshData, positions, split_by_tag
from femag.mesh.readers.source import Source

_ROWS = {
    "vertex": ("index", "x", "y", "z"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "value": ("cell_index", "local_entity", "value"),
    "entity": ("index", "value"),
}


def _tables(source: Source) -> dict[Any, Array]:
    """Collect DOLFIN XML's elements in tables. Those of tags are keyed with their dimension."""
    tables: dict[Any, Any] = {}
    sizes, dim, parser = {}, [""], expat.ParserCreate()

    def start(name: str, attributes: dict[str, str]) -> None:
        if name in _ROWS:
            key = name if name in ("vertex", "tetrahedron") else (name, dim[0])
            tables.setdefault(key, array("d")).extend([float(attributes[k]) for k in _ROWS[name]])
        elif name == "mesh" and (kind := attributes.get("celltype")) != "tetrahedron":
            raise InputError(
                f"the mesh has {kind} cells and no tetrahedra: it is a surface, or of another kind"
            )
        elif name in ("vertices", "cells"):
            sizes["vertex" if name == "vertices" else "tetrahedron"] = int(attributes["size"])
        elif "dim" in attributes:
            dim[0] = attributes["dim"]

    parser.StartElementHandler = start
    try:
        parser.Parse(re.sub(r"<\?xml.*?\?>", "", source.text, count=1), True)
    except expat.ExpatError as error:
        fault = "damaged" if "</dolfin>" in source.text[-200:] else "truncated"
        raise InputError(f"the XML is {fault}: {error}") from None
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise InputError(
            f"line {parser.CurrentLineNumber}: an attribute is missing or no number ({error})"
        ) from None
    for key, values in tables.items():
        tables[key] = np.reshape(values, (-1, len(_ROWS[key if isinstance(key, str) else key[0]])))
    for key, size in sizes.items():
        if (found := len(tables.setdefault(key, np.empty((0, len(_ROWS[key])))))) != size:
            raise InputError(
                f"{size} {key} elements are announced, but the file holds {found}: the count is "
                "wrong"
            )
    return tables


def read_xml(source: Source) -> MeshData:
    """Read DOLFIN XML, with the regions that dolfin-convert writes beside it."""
    tables = _tables(source)
    if "vertex" not in tables or "tetrahedron" not in tables:
        raise InputError(
            "this DOLFIN file holds no mesh; give the file with the vertices and the cells"
        )
    vertices, rows = tables["vertex"], tables["tetrahedron"].astype(np.int64)
    cells = positions(vertices[:, 0], rows[:, 1:], "vertex")
    data = MeshData(vertices[:, 1:], cells, cell_labels=rows[:, 0])
    beside = source.path.with_name(
        re.sub(r"(\.xml(\.gz)?)?$", r"_physical_region\1", source.path.name, count=1)
    )
    if beside.is_file():
        tables = _tables(Source(beside)) | tables
    if (tags := tables.get(("value", "3"), tables.get(("entity", "3")))) is not None:
        data.regions = split_by_tag(tags[:, -1], positions(rows[:, 0], tags[:, 0], "cell"))
    if (tags := tables.get(("value", "2"))) is not None:
        cell = positions(rows[:, 0], tags[:, 0], "cell")[:, None]
        ordered = np.take_along_axis(cells, rows[:, 1:].argsort(axis=1), axis=1)  # As DOLFIN does.
        data.surfaces = split_by_tag(tags[:, 2], ordered[cell, FACES[tags[:, 1].astype(int)]])
    return data
