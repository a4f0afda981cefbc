"""Meshes from DOLFINx."""

from __future__ import annotations

import numpy as np

from femag.core.attached import Attached
from femag.core.checks import show
from femag.core.errors import InputError
from femag.core.requirements import dolfinx
from femag.core.types import Array
from femag.mesh.data import MeshData, split_by_tag

UNIT_OF_COPY = Attached[float]("the unit with which femag has last copied a DOLFINx mesh")


def collect(
    mesh: dolfinx.mesh.Mesh,
    cell_tags: dolfinx.mesh.MeshTags | None,
    facet_tags: dolfinx.mesh.MeshTags | None,
) -> MeshData:
    """Gather a distributed DOLFINx mesh and its tags on rank 0, in the order of its input."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"mesh must be a dolfinx.mesh.Mesh, not {show(mesh)}")
    topology, geometry = mesh.topology, mesh.geometry
    if topology.cell_type != dolfinx.mesh.CellType.tetrahedron:
        raise InputError(f"mesh has {topology.cell_type.name} cells; femag takes tetrahedra only")
    for name, tags, dim in (("cell_tags", cell_tags, 3), ("facet_tags", facet_tags, 2)):
        if tags is not None and getattr(tags, "dim", None) != dim:
            raise InputError(f"{name} must be MeshTags of dimension {dim}, not {show(tags)}")
    ids = geometry.input_global_indices
    cells, nodes = topology.index_map(3).size_local, geometry.index_map().size_local
    order = topology.original_cell_index
    local: dict[str, Array] = {
        "ids": ids[:nodes],
        "points": geometry.x[:nodes],
        "order": order[:cells],
        "cells": ids[geometry.dofmaps[0][:cells, :4]],
    }
    if cell_tags is not None:
        own = cell_tags.indices < cells
        local |= {"tagged": order[cell_tags.indices[own]], "cell_tags": cell_tags.values[own]}
    if facet_tags is not None:
        topology.create_connectivity(2, 3)
        corners = dolfinx.mesh.entities_to_geometry(mesh, 2, facet_tags.indices)[:, :3]
        local |= {"triangles": ids[corners], "facet_tags": facet_tags.values}
    parts = mesh.comm.gather(local)
    if parts is None:
        return MeshData.empty()
    whole = {key: np.concatenate([part[key] for part in parts]) for key in local}
    points = np.zeros((whole["ids"].max() + 1, 3))
    points[whole["ids"]] = whole["points"]
    data = MeshData(points, whole["cells"][np.argsort(whole["order"])])
    if cell_tags is not None:
        tagged = np.searchsorted(np.sort(whole["order"]), whole["tagged"])
        data.regions = split_by_tag(whole["cell_tags"], tagged)
    if facet_tags is not None:
        data.surfaces = split_by_tag(whole["facet_tags"], whole["triangles"])
    return data
