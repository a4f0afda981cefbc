"""A plane through a field: its triangles, and their values as pixels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from femag.codegen.jit import kernel
from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.fields.field import Field
from femag.formats.grid_data import GridData
from femag.formats.mesh_fields import Stored
from femag.mesh.data import EDGES
from femag.mesh.lattice import Lattice
from femag.mesh.slabs import FACE_CORNERS

_MOST_COPIES = 1000

#: Takes a plane's axis and position, and returns the corners and the values of triangles.
type Cutter = Callable[[int, float], tuple[Array, Array]]


@dataclass
class Slice:
    """The triangles in which a plane cuts the cells, with the values at their corners."""

    name: str
    unit: str
    axis: int
    position: float
    #: (n, 3, 3) corners, and (n, 3, ...) values.
    corners: Array
    values: Array
    lattice: Lattice

    def repeated(self, repeat: int | Sequence[int]) -> "Slice":
        """Return it with its periodic images."""
        shifts = copies(self.lattice, repeat, [k for k in range(3) if k != self.axis])
        if len(shifts) == 1:
            return self
        corners = (shifts[:, None, None] + self.corners).reshape(-1, 3, 3)
        return replace(self, corners=corners, values=np.concatenate([self.values] * len(shifts)))


def copies(lattice: Lattice, repeat: int | Sequence[int], axes: list[int]) -> Array:
    """Return the shifts of the cells that a user's `repeat` asks for along a picture's axes."""
    counts = np.ones(3, int)
    periodic = lattice.periods[axes] > 0
    names = " and ".join("xyz"[axis] for axis in axes)
    if not isinstance(repeat, Sequence | np.ndarray):
        counts[axes] = np.where(periodic | ~periodic.any(), checks.count("repeat", repeat, 1), 1)
    elif len(repeat) == len(axes):
        counts[axes] = [checks.count("repeat", count, 1) for count in repeat]
    else:
        raise InputError(
            f"repeat is one number, or one each for {names}, not {checks.show(repeat)}"
        )
    wrong = np.flatnonzero((counts > 1) & (lattice.periods == 0))
    if len(wrong):
        raise InputError(
            f"repeat = {checks.show(repeat)} draws periodic cells, but the mesh is not periodic "
            f"along {'xyz'[wrong[0]]}; leave it out, or make the mesh with periodic="
        )
    if counts.prod() > _MOST_COPIES:
        raise InputError(f"repeat asks for {counts.prod()} cells; draw at most {_MOST_COPIES}")
    return np.indices(tuple(counts)).reshape(3, -1).T * lattice.periods


def plane(
    bounds: Array, x: float | None, y: float | None, z: float | None
) -> tuple[int, float | None]:
    """Return the axis across the plane, and its position if one is given."""
    if x is None and y is None and z is None:
        return 2 - int(np.argmin(np.ptp(bounds, axis=0)[::-1] * [0.99, 1, 1])), None
    name, position = checks.one_of("plot", x=x, y=y, z=z)
    return "xyz".index(name), checks.number(name, position)


def cut(
    points: Array, cells: Array, values: Array, axis: int, position: float
) -> tuple[Array, Array]:
    """Cut cells that have (cells, 4, ...) values at their corners. Returns corners and values."""
    height = points[cells, axis] - position
    above = height > 0
    crossed = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
    height = height[crossed]
    above = above[crossed]
    data = np.concatenate(
        [
            points[cells[crossed]],
            values[crossed].reshape(len(crossed), 4, int(np.prod(values.shape[2:]))),
        ],
        axis=2,
    )
    cuts = above[:, EDGES[:, 0]] != above[:, EDGES[:, 1]]
    triangles = []
    # In the order of EDGES, the second and third of four cut edges are a diagonal.
    for count, fans in ((3, [[0, 1, 2]]), (4, [[0, 1, 2], [1, 2, 3]])):
        which = np.flatnonzero(cuts.sum(axis=1) == count)[:, None]
        a, b = EDGES[np.nonzero(cuts[which[:, 0]])[1]].T.reshape(2, -1, count)
        share = (height[which, a] / (height[which, a] - height[which, b]))[..., None]
        polygon = data[which, a] + share * (data[which, b] - data[which, a])
        triangles += [polygon[:, fan] for fan in fans]
    joined = np.concatenate(triangles)
    return joined[..., :3].real, joined[..., 3:].reshape(len(joined), 3, *values.shape[2:])


def cut_cuboids(
    centres: Array, h: Array, values: Array, axis: int, position: float
) -> tuple[Array, Array]:
    """Cut cuboids that have one value each. Returns the corners and the values of triangles."""
    offsets = (position - centres[:, axis]) / h[axis]
    crossed = (offsets >= -0.5) & (offsets < 0.5)
    halves = FACE_CORNERS[2 * axis][[[0, 1, 2], [0, 2, 3]]] * h
    corners = (centres[crossed, None, None] + halves).reshape(-1, 3, 3)
    corners[..., axis] = position
    values = np.repeat(values[crossed], 2, axis=0)[:, None]
    return corners, np.broadcast_to(values, (len(corners), 3, *values.shape[2:]))


def through(
    source: Field | Stored | GridData,
    comm: Comm,
    bounds: Array,
    cutter: Cutter,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
) -> Slice:
    """Cut a field, and give every rank the result."""
    axis, position = plane(bounds, x, y, z)
    low, high = bounds[:, axis]
    lattice = source.domain.lattice if isinstance(source, Field) else Lattice()
    # The middle may lie in a gap between layers; then the nearest place that does not is taken.
    shares = sorted(np.linspace(0.02, 0.98, 49), key=lambda share: abs(share - 0.5001))
    for place in low + (high - low) * np.array(shares) if position is None else [position]:
        nudge = 1e-7 * (high - low)  # So that a plane on a face cuts cells.
        for shifted in (place - nudge, place + nudge):
            parts = comm.allgather(cutter(axis, lattice.wrap(np.full(3, shifted))[axis]))
            corners, found = (np.concatenate(part) for part in zip(*parts, strict=True))
            if len(corners):
                return Slice(source.name, source.unit, axis, float(place), corners, found, lattice)
    raise InputError(
        f"the plane {'xyz'[axis]} = {position} m misses {source.name}, which spans {low:.6g} to "
        f"{high:.6g} m"
    )


def of_stored(field: Stored | GridData, x: float | None, y: float | None, z: float | None) -> Slice:
    """Cut a field from a file, on this rank alone."""
    if isinstance(field, GridData):
        exists = np.ones(field.values.shape[:3], bool) if field.empty is None else ~field.empty
        centres = field.corner + (np.argwhere(exists) + 0.5) * field.step
        values = field.values[exists]
        values = values.reshape(len(values), *{1: (), 9: (3, 3)}.get(values.shape[1], (3,)))
        bounds = np.array(
            [centres.min(axis=0) - field.step / 2, centres.max(axis=0) + field.step / 2]
        )
        return through(
            field, MPI.COMM_SELF, bounds, partial(cut_cuboids, centres, field.step, values), x, y, z
        )
    values = (
        np.repeat(field.values[:, None], 4, axis=1) if field.cellwise else field.values[field.cells]
    )
    bounds = np.array([field.points.min(axis=0), field.points.max(axis=0)])
    return through(
        field, MPI.COMM_SELF, bounds, partial(cut, field.points, field.cells, values), x, y, z
    )


def colours(vectors: Array) -> Array:
    """Return the usual colours: the hue is the direction in the xy-plane, +z white, -z black."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    z = z / np.maximum(np.hypot(np.hypot(x, y), z), 1e-300)
    # Red, green and blue are full within 60° of 0°, 120° and 240°, and gone beyond 120°.
    sixths = np.arctan2(y, x) * (3 / np.pi)
    saturation = 1 - np.abs(z)
    white = np.maximum(z, 0)
    turns = (np.abs(sixths - middle) for middle in (0, 2, -2))
    pure = (2 - np.minimum(turn, 6 - turn) for turn in turns)
    return np.stack([part.clip(0, 1) * saturation + white for part in pure], axis=-1).clip(0, 1)


def raster(uv: Array, values: Array, extent: Array, shape: tuple[int, int]) -> Array:
    """Interpolate on a grid of (rows, columns) pixels; NaN where there is no triangle."""
    image = np.full((*shape, values.shape[2]), np.nan)
    _fill(
        (uv - extent[0]) / np.ptp(extent, axis=0) * shape[::-1] - 0.5,
        np.ascontiguousarray(values),
        image,
    )
    return image


@kernel
def _fill(uv: Array, values: Array, image: Array) -> None:
    for t in range(len(uv)):
        u = uv[t, :, 0]
        v = uv[t, :, 1]
        area = (u[1] - u[0]) * (v[2] - v[0]) - (u[2] - u[0]) * (v[1] - v[0])
        rows = range(
            max(int(v.min()), 0), min(int(v.max()) + 1, image.shape[0]) if abs(area) > 1e-9 else 0
        )
        for row in rows:
            for column in range(max(int(u.min()), 0), min(int(u.max()) + 1, image.shape[1])):
                b = ((column - u[0]) * (v[2] - v[0]) - (u[2] - u[0]) * (row - v[0])) / area
                c = ((u[1] - u[0]) * (row - v[0]) - (column - u[0]) * (v[1] - v[0])) / area
                for k in range(image.shape[2] if min(b, c, 1 - b - c) > -1e-3 else 0):
                    image[row, column, k] = (
                        (1 - b - c) * values[t, 0, k] + b * values[t, 1, k] + c * values[t, 2, k]
                    )
