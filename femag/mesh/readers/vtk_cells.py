"""VTK's cells and grids, which its legacy and its XML files share."""

from itertools import permutations, product

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.data import other_cells
from femag.mesh.readers.dataset import Dataset, Lattice, require_count

#: Linear, quadratic, Lagrange and Bézier cells. All list their corners first.
_TETRAHEDRA, _TRIANGLES = (10, 24, 71, 78), (5, 22, 34, 69, 76)
_NO_VOLUME = (*range(10), 21, 22, 23, 28, 30, 34, 35, 36, 68, 69, 70, 75, 76, 77)
#: The bits of `vtkGhostType` for another piece's cell, a hidden cell, and a hidden point.
_COPY, _HIDDEN, _HIDDEN_POINT = 1, 32, 2
#: The six tetrahedra round a cuboid's diagonal, as steps from its lowest corner.
_SIX = np.cumsum([[(0, 0, 0), *order] for order in permutations(np.eye(3, dtype=int))], axis=1)
_VOLUMES = {
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (15, 16, 41, 42),
}


def unstructured(
    points: Array,
    types: Array,
    ends: Array,
    nodes: Array,
    on_points: dict[str, Array],
    on_cells: dict[str, Array],
) -> Dataset:
    """Make a dataset of cells whose lists of `nodes` stop at `ends`. Ghost cells are left out."""
    require_count("the list of cell types", len(types), len(ends))
    ends = ends.astype(np.int64)
    require_count("the connectivity", len(nodes), int(ends[-1]) if len(ends) else 0)
    if len(others := np.flatnonzero(~np.isin(types, _NO_VOLUME + _TETRAHEDRA))):
        kind = types[others[0]]
        name = next((k for k, known in _VOLUMES.items() if kind in known), f"VTK type {kind}")
        raise other_cells(name, int((types == kind).sum()), f"cell {others[0]}")
    starts = np.append(0, ends)[:-1]
    own = (
        on_cells.pop("vtkGhostType", np.zeros(len(types))).ravel().astype(int) & (_COPY | _HIDDEN)
        == 0
    )
    chosen = [np.flatnonzero(own & np.isin(types, kinds)) for kinds in (_TETRAHEDRA, _TRIANGLES)]
    rows = []
    for which, corners in zip(chosen, (4, 3), strict=True):
        if len(short := which[(ends - starts)[which] < corners]):
            raise InputError(f"cell {short[0]} has too few nodes for its type")
        rows.append(nodes[starts[which, None] + np.arange(corners)].astype(np.int64))
    on_cells = {name: values[np.concatenate(chosen)] for name, values in on_cells.items()}
    return Dataset(points.reshape(-1, 3), rows[0], rows[1], on_points, on_cells)


def shapes(points: Array) -> list[tuple[int, ...]]:
    """Return the numbers of points and of cells of a grid with that many points on each axis."""
    return [tuple(points.tolist()), tuple(np.maximum(points - 1, 1).tolist())]


def on_grid(values: Array, shape: tuple[int, ...]) -> Array:
    """Return values that run fastest along x as (nx, ny, nz, components)."""
    return values.reshape(*shape[::-1], -1).transpose(2, 1, 0, 3)


def lattice(axes: list[Array], on_points: dict[str, Array], on_cells: dict[str, Array]) -> Lattice:
    """Make a grid whose axes rise, of arrays as `on_grid` gives them."""
    flip = tuple(slice(None, None, -1 if axis[-1] < axis[0] else 1) for axis in axes)
    axes = [axis[way].astype(float) for axis, way in zip(axes, flip, strict=True)]
    if not all((np.diff(axis) > 0).all() and np.isfinite(axis).all() for axis in axes):
        raise InputError("the grid's coordinates do not rise along each axis")
    arrays = [{name: v[flip] for name, v in named.items()} for named in (on_points, on_cells)]
    return Lattice(axes, *arrays)


def hidden(on_points: dict[str, Array], on_cells: dict[str, Array], cellwise: bool) -> Array | None:
    """Return the mask of a grid's hidden cells, or of its hidden points, if it marks any."""
    points = on_points.get("vtkGhostType")
    points = None if points is None else points[..., 0].astype(int) & _HIDDEN_POINT > 0
    if not cellwise:
        return points
    cells = on_cells.get("vtkGhostType")
    cells = None if cells is None else cells[..., 0].astype(int) & _HIDDEN > 0
    if points is None:
        return cells
    ends = [(slice(-1), slice(1, None)) if n > 1 else (slice(None),) for n in points.shape]
    at_corners = np.any([points[corner] for corner in product(*ends)], axis=0)
    return at_corners if cells is None else cells | at_corners


def structured(
    points: Array, on_points: dict[str, Array], on_cells: dict[str, Array]
) -> Dataset | Lattice:
    """Make a grid of (nx, ny, nz, 3) points if they lie on one, and else cut it into tetrahedra."""
    size = np.ptp(points, axis=(0, 1, 2)).max()
    for order in permutations(range(3)):  # Any of the indices may run along x.
        turned = points.transpose(*order, 3)
        axes = [turned[:, 0, 0, 0], turned[0, :, 0, 1], turned[0, 0, :, 2]]
        straight = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        if np.abs(turned - straight).max() <= 1e-6 * size:
            arrays = (
                {name: values.transpose(*order, 3) for name, values in named.items()}
                for named in (on_points, on_cells)
            )
            return lattice(axes, *arrays)
    shape = np.array(points.shape[:3])
    if shape.min() < 2:
        raise InputError("the grid is one curved or slanted sheet; resample it along x, y and z")
    unseen = hidden(on_points, on_cells, cellwise=True)
    lowest = np.argwhere(np.ones(shape - 1, bool) if unseen is None else ~unseen)
    corners = (lowest[:, None, None] + _SIX).reshape(-1, 4, 3)
    x = points[*corners.transpose(2, 0, 1)]
    volumes = np.abs(np.linalg.det((x[:, 1:] - x[:, :1]) / size))
    kept = volumes > 1e-9 * volumes.mean()  # On a cylinder's axis, some corners coincide.
    return Dataset(
        points.reshape(-1, 3),
        np.ravel_multi_index(tuple(corners[kept].transpose(2, 0, 1)), shape),
        np.empty((0, 3), np.int64),
        {name: values.reshape(shape.prod(), -1) for name, values in on_points.items()},
        {name: np.repeat(v[*lowest.T], 6, axis=0)[kept] for name, v in on_cells.items()},
    )
