"""Between a field on a mesh and values on a regular grid."""

from collections.abc import Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import scipy

from femag.core import checks, memory_guard
from femag.core.errors import InputError, warn
from femag.core.log import logger
from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.formats.grid_data import GridData
from femag.mesh.base import BaseMesh

#: Writing a grid takes about 10 µs for each cell.
_MANY_CELLS = 5e6
_MOST_CELLS = 1e8


def sample(
    field: Field, cells: Sequence[int] | None, h: float | None, box: Array | None = None
) -> GridData:
    """Sample a field at the centres of a grid over a box, by default its own; outside it is 0."""
    domain = field.domain
    shape = field.values.shape[1:]
    box = domain.bounds if box is None else box
    size = np.ptp(box, axis=0)
    if cells is None and h is None:
        extents = domain.cell_sizes()
        sums = total(domain.comm, np.append(extents.sum(axis=0), len(extents)))
        counts = np.maximum(np.round(size * sums[3] / sums[:3]), 1)
    elif checks.one_of("save", cells=cells, h=h)[0] == "h":
        steps = checks.lengths("h", h, 3) if isinstance(h, Sized) else checks.positive("h", h)
        counts = np.maximum(np.round(size / steps), 1)
    else:
        counts = checks.cell_counts(cells).astype(float)
    cause = f"a grid of {counts.prod():.3g} cells"
    if counts.prod() > _MOST_CELLS:
        raise InputError(f"{cause} is over the limit of {_MOST_CELLS:.0e}; h is in metres")
    if counts.prod() > max(_MANY_CELLS, 100 * domain.global_size):
        warn(f"{cause} is far finer than the mesh, and will take minutes to write; h is in metres")
    memory_guard.require(domain.comm, 200 * counts.prod(), cause, "use fewer")
    step = size / counts
    dims = tuple(map(int, counts))
    points = box[0] + (np.indices(dims).reshape(3, -1).T + 0.5) * step
    place = domain.locate(np.ascontiguousarray(points), nearest=False)
    values = field.sample(place).reshape(*dims, -1)
    outside = np.isinf(place.distance)
    empty = outside.reshape(dims) if shape else None
    return GridData(values, box[0], size, 1.0, field.name, field.unit, empty=empty)


def place_over(
    grid: GridData, mesh: BaseMesh, unit: float | None, fit: bool
) -> tuple[Array, Array]:
    """Return the grid's corner and size in the mesh's coordinates."""
    low, high = mesh.bounds
    length = unit or grid.length
    corner, size, step = (v * (length or 1) for v in (grid.corner, grid.size, grid.step))
    if (size > 0).any():  # Across a plane or a row of points, the values hold throughout.
        corner, step, size = np.where(size > 0, [corner, step, size], [low, *[high - low] * 2])
    slack = np.minimum(1.01 * step, 0.1 * size) + 0.02 * (high - low)
    if not fit and (step > 0).all():
        inside = (corner <= low + step / 2).all() and (corner + size >= high - step / 2).all()
        if inside and (length or (size < 100 * (high - low)).all()):
            return corner, size
        if (np.abs(size - (high - low)) <= slack).all():
            shift = (low + high) / 2 - (corner + size / 2)
            logger.info(
                "the grid has the mesh's size, and is moved onto it by %s m", checks.show(shift)
            )
            return corner + shift, size
        if length and (corner >= low - slack).all() and (corner + size <= high + slack).all():
            return corner, size
        if length:
            raise InputError(
                f"the grid spans {corner.tolist()} to {(corner + size).tolist()} m, and the mesh "
                f"{low.tolist()} to {high.tolist()} m; pass fit=True to stretch it over the mesh, "
                "or unit= if it is not in metres"
            )
    if not fit:
        warn(
            "the file gives its grid no size in a known unit, so it is stretched over the mesh; "
            "pass fit=True to confirm that, or unit= in metres"
        )
    return low, high - low


def interpolate(grid: GridData, mesh: BaseMesh, corner: Array, size: Array, is_m: bool) -> Field:
    """Put a grid's values, in a box from `corner` of that `size`, on the cells that it covers.

    A magnetisation's zeros are empty cells: they do not count, and a node among them takes the
    nearest full one. Any other field's zeros are zeros. Its name tells which a field is, until its
    use as a direction or as a vector does.
    """
    whole = Domain.everywhere(mesh)
    margin = grid.step / np.where(grid.size > 0, grid.size, np.inf)
    fractions = (whole.centroids - corner) / size
    domain = Domain.of(mesh, ((fractions > -margin) & (fractions < 1 + margin)).all(axis=1))
    x = (domain.positions - corner) / size
    nonzero = grid.values.any(axis=3)
    vector = grid.values.shape[3] == 3

    def field(counts: Array, fill: bool) -> Field:
        if grid.scattered is None:
            values = _multilinear(grid, x, counts)
        else:
            values = _scattered(grid, x, counts.ravel(), size)
        lost = np.abs(values).max(axis=1) <= 1e-9 * np.abs(grid.values).max()
        if fill and lost.any() and nonzero.any():
            places = scipy.spatial.KDTree(_fractions(grid, nonzero) * size / size.max())
            values[lost] = grid.values[nonzero][places.query(x[lost] * size / size.max())[1]]
        name = grid.name or ("m" if is_m else "field")
        return Field(domain, values[:, 0] if values.shape[1] == 1 else values, name, grid.unit)

    if is_m and nonzero.all():
        return field(nonzero, fill=True)
    empty = np.zeros(nonzero.shape, bool)
    if vector and grid.empty is not None:
        empty = grid.empty
    elif vector and grid.scattered is None:
        from scipy.ndimage import binary_dilation

        # Programs write zero outside their body, and that must not dilute the field at its rim.
        beside = binary_dilation(nonzero, np.ones((3, 3, 3), bool)) & ~nonzero
        inset = 1e-6 * np.ptp(mesh.bounds, axis=0)
        centres = corner + _fractions(grid, beside) * size
        centres = centres.clip(mesh.bounds[0] + inset, mesh.bounds[1] - inset)
        empty[beside] = np.isinf(whole.locate(centres, nearest=False).distance)
    result = field(~empty, fill=False)
    if vector and empty.any():  # The field's own nodes may lie among the cells outside it.
        stranded = _multilinear(replace(grid, values=~empty[..., None]), x, ~empty)[:, 0] == 0
        near = scipy.spatial.KDTree(_fractions(grid, ~empty) * size / size.max())
        gap, nearest = near.query(x[stranded] * size / size.max())
        close = gap < np.linalg.norm(margin * size / size.max())
        result.values[np.flatnonzero(stranded)[close]] = grid.values[~empty][nearest[close]]
    if vector and not nonzero.all():
        filled = field(nonzero, fill=True)
        result.as_direction = filled
        filled.as_vector = result
        return filled if is_m else result
    return result


def _fractions(grid: GridData, chosen: Array) -> Array:
    """Return the places of some values, as fractions of the grid's box."""
    if grid.scattered is not None:
        return grid.scattered[chosen.ravel()]
    return np.column_stack([axis[i] for axis, i in zip(grid.axes(), chosen.nonzero(), strict=True)])


def _multilinear(grid: GridData, x: Array, counts: Array) -> Array:
    """Interpolate between those values that count; zero where none does."""
    last = np.array(grid.values.shape[:3]) - 1
    index = np.transpose(
        [np.interp(x[:, k], axis, np.arange(len(axis))) for k, axis in enumerate(grid.axes())]
    )
    base = np.floor(index).astype(int)
    values = np.zeros((len(x), grid.values.shape[3]))
    weight = np.zeros((len(x), 1))
    for offset in product((0, 1), repeat=3):
        cell = tuple(np.minimum(base + offset, last).T)
        share = np.where(offset, index - base, 1 - index + base).prod(axis=1) * counts[cell]
        values = values + share[:, None] * grid.values[cell]
        weight = weight + share[:, None]
    return values / np.maximum(weight, 1e-300)


def _scattered(grid: GridData, x: Array, counts: Array, size: Array) -> Array:
    """Interpolate linearly within the points that count, and take the nearest one outside."""
    from scipy.interpolate import griddata

    if grid.scattered is None or not counts.any() or not len(x):
        return np.zeros((len(x), grid.values.shape[3]))
    values = grid.values[counts, 0, 0]
    spread = np.ptp(grid.scattered[counts], axis=0) > 0
    points, x = (p * size / size.max() * spread for p in (grid.scattered[counts], x))
    result: Array = values[scipy.spatial.KDTree(points).query(x)[1]]
    # This fails if the points lie in a slanted plane, or are too few.
    with suppress(scipy.spatial.QhullError, ValueError):
        linear = griddata(points[:, spread], values, x[:, spread]).reshape(result.shape)
        result = np.where(np.isnan(linear), result, linear)
    return result
