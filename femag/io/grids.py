"""Between a field on a mesh and values on a regular grid."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from femag.core import checks, memory
from femag.core.errors import InputError, warn
from femag.core.log import logger
from femag.core.parallel import total
from femag.core.types import Array
from femag.fem.domain import Domain
from femag.fem.field import Field
from femag.fem.locate import locate
from femag.io.ovf import Grid
from femag.mesh.mesh import Mesh


def sample(field: Field, cells: Sequence[int] | None, h: float | None) -> Grid:
    """Sample a field at the centres of a grid over its bounding box; outside it is zero."""
    domain, shape = field._domain, field._values.shape[1:]
    if shape not in ((), (3,)) or field._values.dtype.kind == "c":
        raise InputError(f"OVF holds real scalars and vectors, not {field!r}; save it as .vtu")
    size = np.ptp(domain.bounds, axis=0)
    if cells is None and h is None:
        extents = np.ptp(domain.points[domain.cells], axis=1)
        sums = total(domain.comm, np.append(extents.sum(axis=0), len(extents)))
        counts = np.maximum(np.round(size * sums[3] / sums[:3]), 1)
    elif checks.one_of("save", cells=cells, h=h)[0] == "h":
        counts = np.maximum(np.round(size / checks.positive("h", h)), 1)
    else:
        checks.array("cells", cells, (3,))
        counts = np.array(
            [checks.count("each of cells", n) for n in np.asarray(cells).tolist()], float
        )
    memory.require(
        domain.comm, 200 * counts.prod(), f"a grid of {counts.prod():.3g} cells", "use fewer"
    )
    step, dims = size / counts, tuple(map(int, counts))
    points = domain.bounds[0] + (np.indices(dims).reshape(3, -1).T + 0.5) * step
    values = field._sample(locate(domain, np.ascontiguousarray(points), nearest=False))
    return Grid(values.reshape(*dims, -1), domain.bounds[0], step, 1.0, field.name, field.unit)


def _place(grid: Grid, mesh: Mesh, unit: float | None, fit: bool) -> tuple[Array, Array]:
    """Return the grid's corner and step in the mesh's coordinates."""
    low, high = mesh.bounds
    counts, length = np.array(grid.values.shape[:3]), unit or grid.length
    corner, step = grid.corner * (length or 1), grid.step * (length or 1)
    size, slack = step * counts, np.minimum(1.01 * step, 0.1 * step * counts) + 0.02 * (high - low)
    if not fit and (step > 0).all():
        inside = (corner <= low + step / 2).all() and (corner + size >= high - step / 2).all()
        if inside and (length or (size < 100 * (high - low)).all()):
            return corner, step
        if (np.abs(size - (high - low)) <= slack).all():
            shift = (low + high) / 2 - (corner + size / 2)
            logger.info(
                "the grid has the mesh's size, and is moved onto it by %s m", checks.show(shift)
            )
            return corner + shift, step
        if length and (corner >= low - slack).all() and (corner + size <= high + slack).all():
            return corner, step
        if length:
            raise InputError(
                f"the grid spans {corner.tolist()} to {(corner + size).tolist()} m, and the mesh "
                f"{low.tolist()} to {high.tolist()} m; pass fit=True to stretch it over the mesh"
            )
    if not fit:
        warn(
            "the file gives its grid no size in a known unit, so it is stretched over the mesh; "
            "pass fit=True to confirm that, or unit= in metres"
        )
    return low, (high - low) / counts


def interpolate(grid: Grid, mesh: Mesh, unit: float | None, fit: bool) -> Field:
    """Put a grid's values on the cells that it covers.

    Empty cells of a vector field do not count: a node among them takes the nearest full one.
    """
    corner, step = _place(grid, mesh, unit, fit)
    counts = np.array(grid.values.shape[:3])
    whole = Domain.of(mesh, np.ones(len(mesh._cells), bool))
    index = (whole.centroids - corner) / step
    domain = Domain.of(mesh, ((index > -1) & (index < counts + 1)).all(axis=1))
    x = np.clip((domain.points[: domain.size] - corner) / step - 0.5, 0, counts - 1)
    full = grid.values.any(axis=3) | (grid.values.shape[3] != 3)
    base = np.floor(x).astype(int)
    values, weight = np.zeros((len(x), grid.values.shape[3])), np.zeros((len(x), 1))
    for offset in product((0, 1), repeat=3):
        cell = tuple(np.minimum(base + offset, counts - 1).T)
        share = (np.where(offset, x - base, 1 - x + base).prod(axis=1) * full[cell])[:, None]
        values, weight = values + share * grid.values[cell], weight + share
    values /= np.maximum(weight, 1e-300)
    lost = np.abs(values).max(axis=1) <= 1e-9 * np.abs(grid.values).max()
    if grid.values.shape[3] == 3 and lost.any() and full.any():
        aspect = step / step.max()
        values[lost] = grid.values[full][
            KDTree(np.argwhere(full) * aspect).query(x[lost] * aspect)[1]
        ]
    return Field(domain, values[:, 0] if values.shape[1] == 1 else values, grid.name, grid.unit)
