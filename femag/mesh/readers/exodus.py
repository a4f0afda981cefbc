"""Exodus II, in netCDF or HDF5. Element blocks are regions, and side sets are surfaces."""

import io
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import numpy as np

from femag.core import text
from femag.core.errors import InputError
from femag.mesh.data import Group, MeshData, other_cells, positions
from femag.mesh.readers.source import Source

_SIDES = np.array([[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]])
_VOLUMES = {"HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid", "NFA": "polyhedron"}


class _Whole(io.BytesIO):
    """A file that says so when it is read past its end."""

    def read(self, size: int | None = -1, /) -> bytes:
        if len(found := super().read(size)) < (size or 0):
            raise InputError("the file is truncated: it ends before the data that it announces")
        return found


def read_netcdf(source: Source) -> MeshData:
    """Read the classic container."""
    from scipy.io import netcdf_file

    if source.head[3:4] not in (b"\x01", b"\x02"):
        raise InputError("this is netCDF with 64-bit data; convert it with `nccopy -k nc4`")
    with netcdf_file(_Whole(source.content), mmap=False) as file:
        return read(file.variables, file.dimensions.get("num_elem"))


def read(variables: Mapping[str, Any], elements: int | None = None) -> MeshData:
    """Read the variables of either container."""

    def labels(prefix: str) -> list[tuple[int, str | None]]:
        ids = variables[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in variables else []
        rows = (
            variables[f"{prefix}_names"][:]
            if f"{prefix}_names" in variables
            else np.zeros((len(ids), 1))
        )
        names = [text.decode(row.tobytes().split(b"\0")[0]).strip() or None for row in rows]
        return list(zip(ids, names, strict=True))

    if "coord" not in variables and "coordx" not in variables:
        raise InputError("this netCDF file is no Exodus mesh: it has no coordinates")
    axes = (
        variables["coord"][:]
        if "coord" in variables
        else [variables[f"coord{k}"][:] for k in "xyz" if f"coord{k}" in variables]
    )
    data = MeshData(np.array(axes, float).T, np.empty((0, 4), np.int64))
    blocks = labels("eb") or [
        (i, None) for i in takewhile(lambda i: f"connect{i}" in variables, count(1))
    ]
    numbers, first = np.empty(0, np.int64), 1
    for i, (tag, name) in enumerate(blocks, start=1):
        if (block := variables.get(f"connect{i}")) is None:
            continue
        kind = variables.get(f"connect{i}@elem_type") or block.elem_type
        kind, rows = (
            (kind.decode() if isinstance(kind, bytes) else kind).upper()[:3],
            np.array(block[:], np.int64) - 1,
        )
        if kind in _VOLUMES:
            raise other_cells(_VOLUMES[kind], len(rows), f"in block {tag}")
        if kind == "TET":
            data.regions[tag] = Group(name, len(data.cells) + np.arange(len(rows)))
            data.cells = np.concatenate([data.cells, rows[:, :4]])
            numbers = np.append(numbers, first + np.arange(len(rows)))
        first += len(rows)
    elements = len(variables["num_elem"]) if "num_elem" in variables else elements
    if elements is not None and elements != first - 1:
        raise InputError(f"{elements} elements are announced, but the blocks hold {first - 1}")
    data.cell_labels = numbers
    for i, (tag, name) in enumerate(labels("ss"), start=1):
        if f"elem_ss{i}" in variables and len(numbers):
            listed, sides = (
                np.array(variables[f"{key}_ss{i}"][:], np.int64) for key in ("elem", "side")
            )
            solid = np.isin(listed, numbers)
            cell = positions(numbers, listed[solid], "element")
            data.surfaces[tag] = Group(name, data.cells[cell[:, None], _SIDES[sides[solid] - 1]])
    return data
