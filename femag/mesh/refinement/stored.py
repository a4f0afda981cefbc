"""A refined mesh as arrays, so that a checkpoint can hold the mesh of its state."""

import numpy as np

from femag.core.types import Array
from femag.mesh import gather
from femag.mesh.base import BaseMesh
from femag.mesh.data import Group, MeshData
from femag.mesh.refinement.refiner import made_of, require_tetrahedra

#: What the names of those arrays begin with.
PREFIX = "mesh: "


def as_arrays(mesh: BaseMesh) -> dict[str, Array]:
    """Return the arrays, which have no rows but on rank 0. A base mesh needs none."""
    if mesh.base is None:
        return {}
    data = gather.collect(require_tetrahedra(mesh), 1.0)
    arrays = {"points": data.points, "cells": data.cells}
    for kind, names, groups, empty in (
        ("region", mesh.regions, data.regions, np.empty(0, np.int64)),
        ("surface", mesh.surfaces, data.surfaces, np.empty((0, 3), np.int64)),
    ):
        for tag in names:
            arrays[f"{kind} {tag}"] = groups[tag].members.astype(np.int64) if groups else empty
    return {PREFIX + name: rows for name, rows in arrays.items()}


def from_arrays(arrays: dict[str, Array], base: BaseMesh) -> BaseMesh:
    """Return the mesh of such arrays, whose rows may run through the ranks."""
    if PREFIX + "cells" not in arrays:
        return base

    def whole(name: str) -> Array:
        parts = base.comm.gather(own := arrays[PREFIX + name])
        return own[:0] if parts is None else np.concatenate(parts)

    regions, surfaces = (
        {
            tag: Group(name, whole(f"{kind} {tag}"))
            for tag, name in names.items()
            if f"{PREFIX}{kind} {tag}" in arrays
        }
        for kind, names in (("region", base.regions), ("surface", base.surfaces))
    )
    data = MeshData(whole("points"), whole("cells"), regions, surfaces, conforming=True)
    return made_of(data, 1.0, base)
