"""The way from a whole mesh on rank 0 to a share of it on each rank."""

from __future__ import annotations

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from femag.core.parallel import Comm
from femag.core.requirements import dolfinx
from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.data import FACES
from femag.mesh.selection import area_vectors
from femag.mesh.share import LocalCells, Share
from femag.mesh.validate import CleanMesh


@dataclass
class LocalMesh(LocalCells):
    """A rank's tetrahedra, in the order of its DOLFINx mesh."""

    dolfinx: dolfinx.mesh.Mesh
    cells: Array
    #: The id of the cell beyond each face; -1 on the boundary.
    neighbours: Array
    #: For each node, the id of the one whose unknown it shares; `None` if each has its own.
    masters: Array | None = None

    def face_corners(self, cell: Array, face: Array) -> Array:
        """Return the (n, 3, 3) corners of some triangles."""
        return self.points[self.cells[cell[:, None], FACES[face]]]

    def face_areas(self, cell: Array, face: Array) -> Array:
        """Return the areas of some triangles."""
        return np.linalg.norm(area_vectors(self.face_corners(cell, face)), axis=1)


type _Parcel = tuple[Share, Array, Array, Array]


def distribute(comm: Comm, whole: CleanMesh | None) -> LocalMesh:
    """Return this rank's share. Only rank 0 passes the mesh."""
    parcels = None if whole is None else _parcels(whole, comm.size)
    share, neighbours, cells, points = (
        parcels[0] if parcels and comm.size == 1 else _scatter(comm, parcels)
    )

    def stay(*_: object) -> object:
        owners = np.full((len(cells), 1), comm.rank, np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(owners)

    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, points, stay if comm.size > 1 else None)
    order = mesh.topology.original_cell_index - (comm.exscan(len(cells)) or 0)
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    points, cells = mesh.geometry.x, np.array(mesh.geometry.dofmaps[0], np.int32)
    ids, masters = mesh.geometry.input_global_indices, None
    if comm.bcast(whole is not None and whole.masters is not None):
        masters = comm.bcast(whole and whole.masters)[ids]
    return LocalMesh(
        share.ids[order],
        share.part[order],
        share.neighbour_part[order],
        {tag: 4 * place[faces // 4] + faces % 4 for tag, faces in share.faces.items()},
        points,
        ids,
        topology.measure(points, cells)[0],
        mesh,
        cells,
        neighbours[order],
        masters,
    )


def _scatter(comm: Comm, parcels: list[_Parcel] | None) -> _Parcel:
    parcel: _Parcel = comm.scatter(parcels)
    return parcel


def _parcels(whole: CleanMesh, ranks: int) -> list[_Parcel]:
    everything = np.arange(len(whole.cells))
    shares = [everything]
    if ranks > 1:
        shares = _bisect(topology.centroids(whole.points, whole.cells), everything, ranks)
    part = np.append(whole.part, -1).astype(np.int32)
    parcels = []
    for ids, points in zip(shares, np.array_split(whole.points, ranks), strict=True):
        place = np.full(len(whole.cells), -1)
        place[ids] = np.arange(len(ids))
        faces = {tag: 4 * place[f // 4] + f % 4 for tag, f in whole.faces.items()}
        neighbours = whole.neighbours[ids]
        mine = {tag: f[f >= 0] for tag, f in faces.items()}
        share = Share(ids, part[ids], part[neighbours], mine)
        parcels.append((share, neighbours, whole.cells[ids], points))
    return parcels


def _bisect(centres: Array, ids: Array, ranks: int) -> list[Array]:
    """Cut across the longest side, again and again. A layer stack is thus cut through all its
    layers, so each rank gets its share of every material.
    """
    if ranks == 1 or not len(ids):
        return [ids] * ranks
    axis = np.argmax([np.ptp(centres[:, k]) for k in range(3)])
    cut = len(ids) * (ranks // 2) // ranks
    lower = np.zeros(len(ids), bool)
    lower[np.argpartition(centres[:, axis], cut)[:cut]] = True
    return [
        *_bisect(centres[lower], ids[lower], ranks // 2),
        *_bisect(centres[~lower], ids[~lower], ranks - ranks // 2),
    ]
