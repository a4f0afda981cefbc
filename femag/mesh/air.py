"""Air around a mesh, for the demag methods that need it."""

from typing import Any

import numpy as np
import scipy

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh import generate, gmsh_model, topology
from femag.mesh.data import FACES, Group, MeshData


def _sphere(centre: Array, radius: float, h: float) -> tuple[Array, Array]:
    """Return the points and triangles of a sphere with edges of about h."""
    count = max(int(14.5 * (radius / h) ** 2), 50)
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    unit = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    return centre + radius * unit, scipy.spatial.ConvexHull(unit).simplices.astype(np.int64)


def _encloses(corners: Array, point: Array) -> bool:
    a, b, c = np.moveaxis(
        (corners - point) / np.linalg.norm(corners - point, axis=2, keepdims=True), 1, 0
    )
    halves = np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1))
    return bool(abs(halves.sum()) > np.pi)


def surround(data: MeshData, factor: float, shell: bool, h: float) -> MeshData:
    """Fill a sphere of `factor` times the mesh's radius, and its cavities, with air.

    `h` is the size of the outermost cells, over that sphere's radius.
    """
    twin = topology.match_faces(data.cells, len(data.points), np.empty((0, 3), np.int64))[0]
    outer = np.flatnonzero(twin < 0)
    triangles = np.ascontiguousarray(data.cells[outer[:, None] // 4, FACES[outer % 4]])
    piece = topology.components(triangles, len(data.points))[triangles[:, 0]]
    surfaces = [triangles[piece == label] for label in np.unique(piece)]
    volumes = [np.linalg.det(data.points[s] - data.points[s[0, 0]]).sum() for s in surfaces]
    centre = (data.points.min(axis=0) + data.points.max(axis=0)) / 2
    radius = factor * np.linalg.norm(data.points - centre, axis=1).max()

    # Each pocket of air is a wall around it, and the bodies within. The last wall is the sphere.
    pockets = {
        k: [k]
        for k in sorted((k for k, v in enumerate(volumes) if v < 0), key=lambda k: -volumes[k])
    }
    pockets[len(surfaces)] = [len(surfaces)]
    for k in (k for k, volume in enumerate(volumes) if volume > 0):
        point = data.points[surfaces[k][0, 0]]
        pockets[
            next(
                w
                for w in pockets
                if w == len(surfaces) or _encloses(data.points[surfaces[w]], point)
            )
        ].append(k)
    points = data.points
    for r in (radius, 1.5 * radius)[: 1 + shell]:
        more, faces = _sphere(centre, r, h * radius)
        surfaces.append(faces + len(points))
        points = np.concatenate([points, more])
    regions = {"air": list(pockets.values())} | (
        {"shell": [[len(surfaces) - 1, len(surfaces) - 2]]} if shell else {}
    )
    air = _fill(points, surfaces, regions)

    gap, nearest = scipy.spatial.KDTree(data.points).query(air.points)
    number = np.where(gap < 1e-9, nearest, len(data.points) + np.arange(len(air.points)))
    cells = np.concatenate([data.cells, number[air.cells]])
    result = MeshData(
        np.concatenate([data.points, air.points]), cells, dict(data.regions), data.surfaces
    )
    for group in air.regions.values():
        result.regions[max(0, *result.regions) + 1] = Group(
            group.name, len(data.cells) + group.members
        )
    if (topology.match_faces(cells, len(result.points), triangles[:0])[0] < 0).sum() != len(
        surfaces[-1]
    ):
        raise InputError("Gmsh cannot fit air to this surface; mesh the air with the geometry")
    return result


def _fill(points: Array, surfaces: list[Array], regions: dict[str, list[list[int]]]) -> MeshData:
    options = generate.options(1e22) | {"Mesh.MeshSizeMin": 0, "Mesh.MeshSizeExtendFromBoundary": 1}
    with gmsh_model.private_model(options | {"Mesh.OptimizeNetgen": 0}) as gmsh:
        model: Any = gmsh.model
        for tag, triangles in enumerate(surfaces, start=1):
            nodes = np.unique(triangles)
            model.addDiscreteEntity(2, tag)
            model.mesh.addNodes(2, tag, nodes + 1, points[nodes].ravel())
            model.mesh.addElementsByType(tag, 2, [], triangles.ravel() + 1)
        volumes = {
            name: [
                model.geo.addVolume([model.geo.addSurfaceLoop([k + 1]) for k in walls])
                for walls in pockets
            ]
            for name, pockets in regions.items()
        }
        model.geo.synchronize()
        for name, tags in volumes.items():
            model.addPhysicalGroup(3, tags, name=name)
        try:
            model.mesh.generate(3)
        except Exception as error:  # Gmsh raises nothing more specific.
            raise InputError(f"Gmsh cannot fit air to this surface ({error})") from None
        return gmsh_model.extract(model)
