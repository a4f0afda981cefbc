"""Refinement of tetrahedra in all three directions."""

import numpy as np

from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.data import Group, MeshData
from femag.mesh.refinement import true_surface
from femag.mesh.refinement.simplices import Simplices, halved
from femag.mesh.refinement.sizes import Sizes, refined
from femag.mesh.refinement.true_surface import Solids
from femag.mesh.validate import partition


def parts_of(data: MeshData) -> Array:
    """Return a number for each cell, which is the same for the cells of the same regions."""
    return partition(data.regions, len(data.cells))[1]


def _outward(corners: Array, behind: Array) -> Array:
    """Return the unit normals of triangles, away from some points."""
    a, b, c = np.moveaxis(corners, -2, 0)
    normals = np.cross(b - a, c - a)
    signs = np.sign((normals * (a - behind)).sum(axis=-1, keepdims=True))
    return np.asarray(normals * signs / np.linalg.norm(normals, axis=-1, keepdims=True))


class Tetrahedra:
    """A base mesh, whose new nodes on surfaces go onto the `solids`.

    Lengths are in the mesh's `unit`. Without `inner`, only the outer surface is that of the solids.
    """

    def __init__(
        self, data: MeshData, periods: Array, solids: Solids | None, inner: bool, unit: float
    ) -> None:
        self._data, self._periods, self._solids, self._unit = data, periods, solids, unit
        self.base, parts = Simplices.base(data.points, data.cells), parts_of(data)
        listed = [group.members for group in data.surfaces.values()]
        twin, found, _ = topology.match_faces(
            data.cells, len(data.points), np.vstack([np.empty((0, 3), np.int64), *listed])
        )
        #: The faces of each surface, as 4 * cell + face.
        self._surfaces = np.split(found, np.cumsum([len(members) for members in listed])[:-1])
        beyond = np.where(twin < 0, -1, parts[twin // 4]).reshape(-1, 4)
        # Each interface counts once, from its side with the higher number.
        self._on_solid = np.where(beyond < 0, 2, inner * (beyond < parts[:, None]))
        if solids is not None:
            cell, face = np.nonzero(self._on_solid)
            nodes, images = self.base.face_nodes(cell, face), self.base.images(periods)
            corners, behind = data.points[nodes] * unit, self.base.centres[cell] * unit
            given = corners, images[nodes], _outward(corners, behind), behind
            self.base = self.base.moved(
                true_surface.settling(solids, images.max() + 1, *given)[images] / unit
            )

    def refined(self, sizes: list[Sizes], most: float) -> MeshData | None:
        """Return the mesh with these sizes; `None` if it would have over `most` nodes."""
        snap = None if self._solids is None else self._snap
        mesh = refined(self.base, sizes, self._periods, snap, most)
        return None if mesh is None else self._data_of(mesh)

    def halved(self) -> MeshData:
        """Return the mesh with every edge split."""
        return self._data_of(halved(self.base))

    def _data_of(self, mesh: Simplices) -> MeshData:
        cell, face = np.nonzero(mesh.faces >= 0)
        origins, triangles = (
            4 * mesh.origins[cell] + mesh.faces[cell, face],
            mesh.face_nodes(cell, face),
        )
        regions = {
            tag: Group(group.name, np.flatnonzero(np.isin(mesh.origins, group.members)))
            for tag, group in self._data.regions.items()
        }
        surfaces = {
            tag: Group(group.name, triangles[np.isin(origins, faces)])
            for (tag, group), faces in zip(
                self._data.surfaces.items(), self._surfaces, strict=False
            )
        }
        return MeshData(mesh.points, mesh.cells, regions, surfaces, conforming=True)

    def _snap(self, mesh: Simplices, edges: Array) -> Array:
        assert self._solids is not None
        kinds = np.where(mesh.faces < 0, 0, self._on_solid[mesh.origins[:, None], mesh.faces])
        cell, face = np.nonzero(kinds)
        nodes, count = mesh.face_nodes(cell, face), len(mesh.points)
        keys = (np.sort(np.stack([nodes, np.roll(nodes, 1, axis=1)], axis=2)) @ [count, 1]).ravel()
        # Of the faces on an edge, the outer ones come first. The first and the last then give
        # the edge of an interface both surfaces on which it lies.
        order = np.lexsort((-np.repeat(kinds[cell, face], 3), keys))
        first, end = (
            np.searchsorted(keys[order], edges @ [count, 1], side) for side in ("left", "right")
        )
        on = np.flatnonzero(end > first)
        two = order[np.column_stack([first[on], end[on] - 1])] // 3
        corners, behind = mesh.points[nodes[two]], mesh.centres[cell[two]]
        middles, normals = corners.mean(axis=2), _outward(corners, behind)
        ends, unit, result = mesh.points[edges[on]], self._unit, np.zeros((len(edges), 3))
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        given = ends.mean(axis=1) * unit, lengths * unit, normals, middles * unit, behind * unit
        result[on] = true_surface.moves(self._solids, *given) / unit
        return result
