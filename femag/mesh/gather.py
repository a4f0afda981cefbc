"""The way from a distributed mesh back to a whole one on rank 0."""

import numpy as np

from femag.mesh import selection
from femag.mesh.data import FACES, Group, MeshData
from femag.mesh.mesh import Mesh


def collect(mesh: Mesh, unit: float) -> MeshData:
    """Gather a mesh on rank 0, in a unit of length."""
    ids, share = mesh.local.node_ids, mesh.local
    cells = ids[mesh.local.cells]
    regions = {tag: share.ids[selection.cells(mesh, tag)] for tag in mesh.regions}
    surfaces = {tag: cells[f[:, None] // 4, FACES[f % 4]] for tag, f in share.faces.items()}
    parts = mesh.comm.gather((ids, mesh.local.points, share.ids, cells, regions, surfaces))
    if parts is None:
        return MeshData.empty()
    data = MeshData(np.empty((mesh.num_nodes, 3)), np.empty((mesh.num_cells, 4), np.int64))
    for nodes, points, numbers, corners, *_ in parts:
        data.points[nodes], data.cells[numbers] = points / unit, corners
    for groups, names, k in ((data.regions, mesh.regions, 4), (data.surfaces, mesh.surfaces, 5)):
        for tag, name in names.items():
            groups[tag] = Group(name, np.concatenate([part[k][tag] for part in parts]))
    return data
