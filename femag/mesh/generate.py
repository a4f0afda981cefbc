"""The meshers behind `shapes`: grids, extrusions, and Gmsh's free tetrahedra."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from femag.core.errors import FemagError
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.mesh import gmsh_model, topology
from femag.mesh.chunks import Chunk
from femag.mesh.data import BOX_FACES, FACES, Group, MeshData

#: In a graded layer, each cell is at most this many times as high as the one before.
_GROWTH = 1.4


def options(h: float) -> dict[str, float]:
    """Fix every size option, since the user's own Gmsh session may have changed them."""
    return {
        "Mesh.MeshSizeMin": h,
        "Mesh.MeshSizeMax": h,
        "Mesh.MeshSizeFactor": 1,
        "Mesh.MeshSizeFromCurvature": 0,
        "Mesh.Algorithm": 6,
        "Mesh.Algorithm3D": 1,
        "Mesh.ElementOrder": 1,
        "Mesh.RecombineAll": 0,
        "Mesh.SubdivisionAlgorithm": 0,
        "Mesh.Optimize": 1,
        "Mesh.OptimizeNetgen": 1,
    }


def free_tetrahedra(build: Callable[[Any], Any], h: float, periods: Any = ()) -> MeshData:
    """Mesh the solid that `build` adds to an OpenCASCADE kernel, in units of the cell size.

    If it is a box, its opposite faces are meshed alike where its `periods` are not zero.
    """
    with gmsh_model.private_model(options(h)) as gmsh:
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for axis in np.flatnonzero(periods).tolist():  # The faces' tags follow `BOX_FACES`.
            matrix = np.eye(4)
            matrix[axis, 3] = periods[axis]
            gmsh.model.mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], matrix.ravel())
        try:
            gmsh.model.mesh.generate(3)
        except Exception as error:  # Gmsh raises nothing more specific.
            raise FemagError(f"Gmsh cannot mesh this shape ({error}); try a smaller h") from None
        return gmsh_model.extract(gmsh.model)


def rectangle(
    size: Array, cells: Array, mirror: int | None = None, columns: range | None = None
) -> tuple[Array, Array]:
    """Return the points and the triangles of a regular grid, or of some `columns` along x.

    Along the axis `mirror`, each row is the mirror image of the last. In that herringbone, neither
    diagonal is preferred.
    """
    x, y = (np.linspace(-side / 2, side / 2, n + 1) for side, n in zip(size, cells, strict=True))
    columns = range(cells[0]) if columns is None else columns
    x = x[columns.start : columns.stop + 1]
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    node = np.arange(len(points)).reshape(len(x), len(y))
    (i, k), (j, n) = (
        (rows + (flip := (axis == mirror) * ((rows + first) % 2)), rows + 1 - flip)
        for axis, rows, first in (
            (0, np.arange(len(columns)), columns.start),
            (1, np.arange(cells[1]), 0),
        )
    )
    low, high, sides = node[i][:, j], node[k][:, n], (node[k][:, j], node[i][:, n])
    halves = [np.stack([low, side, high], axis=-1) for side in sides]
    return points, np.stack(halves, axis=2).reshape(-1, 3)


def extrude(
    plane: tuple[Array, Array],
    layers: list[tuple[str | None, float, int]],
    steps: Array | None = None,
) -> MeshData:
    """Extrude triangles through `(name, thickness, cell layers)`, centred on z = 0.

    Each prism is cut along the order of its triangle's corners. Neighbours conform if they list
    their common edge in the same direction. `steps` gives the cells' heights, if they are not even.
    """
    xy, triangles = plane
    if steps is None:
        steps = np.concatenate([np.full(n, thickness / n) for _, thickness, n in layers])
    z = np.append(0, np.cumsum(steps)) - steps.sum() / 2
    points = np.column_stack([np.repeat(xy, len(z), axis=0), np.tile(z, len(xy))])
    a, b, c = triangles.T[:, :, None] * len(z) + np.arange(len(steps))
    prism = [(a, b, c, c + 1), (a, b, b + 1, c + 1), (a, a + 1, b + 1, c + 1)]
    cells = np.stack([np.stack(corners, axis=-1) for corners in prism], axis=2)
    number = np.arange(cells.size // 4).reshape(cells.shape[:3])
    data = MeshData(points, cells.reshape(-1, 4))
    bottom = 0
    for tag, (name, _, n) in enumerate(layers, start=1):
        data.regions[tag] = Group(name, number[:, bottom : bottom + n].ravel())
        bottom += n
    return data


def name_faces(data: MeshData, axes: tuple[int, ...]) -> MeshData:
    """Name the flat faces of one of femag's own shapes, at both ends of the given axes."""
    data.conforming = True
    cells = np.ascontiguousarray(data.cells, np.int64)
    twin = topology.match_faces(cells, len(data.points), np.empty((0, 3), np.int64))[0]
    outer = np.flatnonzero(twin < 0)
    triangles = cells[outer[:, None] // 4, FACES[outer % 4]]
    for axis in axes:
        x = data.points[:, axis]
        for side, end in enumerate((x.min(), x.max())):
            on_face = (np.abs(x - end) < 1e-7 * np.ptp(x))[triangles].all(axis=1)
            index = 2 * axis + side
            data.surfaces[index + 1] = Group(BOX_FACES[index], triangles[on_face])
    return data


def slab(
    build: Callable[[range], MeshData], columns: int, names: list[str | None], comm: Comm
) -> Chunk:
    """Return this rank's chunk of a box, of which `build` makes any range of columns along x."""
    own = range(columns * comm.rank // comm.size, columns * (comm.rank + 1) // comm.size)
    data = build(own) if own else MeshData.empty()
    plane, tags = len(data.points) // (len(own) + 1), np.zeros(len(data.cells), np.int64)
    for tag, group in data.regions.items():
        tags[group.members] = tag
    inside = {1: own.start > 0, 2: own.stop < columns}
    faces = {tag: group.members for tag, group in data.surfaces.items() if not inside.get(tag)}
    return Chunk(
        data.points[: len(data.points) - plane * inside[2]],
        data.cells + plane * own.start,
        tags,
        np.concatenate([np.empty((0, 3), np.int64), *faces.values()]) + plane * own.start,
        np.repeat([*faces], [len(members) for members in faces.values()]).astype(np.int64),
        dict(enumerate(names, start=1)),
        dict(enumerate(BOX_FACES, start=1)),
        conforming=True,
    )


def graded(thickness: float, step: float, finest: float) -> Array:
    """Return the heights of a layer's cells: `finest` at both faces, and growing up to `step`."""
    for count in itertools.count(1):
        depth = np.minimum(np.arange(count), np.arange(count)[::-1])
        heights = np.minimum(finest * _GROWTH ** np.minimum(depth, 100), step)
        if heights.sum() >= thickness * (1 - 1e-9):
            break
    return np.asarray(heights * thickness / heights.sum())
