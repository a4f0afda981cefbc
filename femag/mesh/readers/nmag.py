"""Nmag's meshes, as text and as HDF5."""

import re
from typing import Any

import numpy as np

from femag.core.errors import InputError
from femag.mesh.data import MeshData, split_by_tag
from femag.mesh.readers.source import Lines, Source


def read_text(source: Source) -> MeshData:
    """Read the text format. Its surface list holds no groups, so only its length is checked."""
    lines = Lines(source.text)
    points = lines.table(lines.counted("points"), float, (3, 2, 1), "points")
    if points.shape[1] < 3:
        raise InputError(f"the mesh has {points.shape[1]} dimensions, and so no tetrahedra")
    cells = lines.table(lines.counted("cells"), np.int64, (5,), "tetrahedra")
    lines.counted("surface elements")
    for key, found in (("nodes", points), ("simplices", cells)):
        announced = re.search(rf"#.*\b{key} = (\d+)", source.text[:500])
        if announced and int(announced[1]) != len(found):
            raise InputError(f"{announced[1]} {key} are announced, but the file holds {len(found)}")
    return MeshData(points, cells[:, 1:], split_by_tag(cells[:, 0]))


def read_hdf5(file: dict[str, Any]) -> MeshData:
    """Read the HDF5 format."""
    points, cells, tags = (
        file[f"mesh/{key}"] for key in ("points", "simplices", "simplicesregions")
    )
    if points.shape[1:] != (3,) or cells.shape[1:] != (4,):
        raise InputError("the mesh is not three-dimensional, and so has no tetrahedra")
    if tags.shape != cells.shape[:1]:
        raise InputError(f"the file is damaged: it has {len(tags)} regions for {len(cells)} cells")
    return MeshData(points.astype(float), cells.astype(np.int64), split_by_tag(tags))
