"""Simple shapes, centred on the origin. Lengths are in metres; `h` is the cell size.

Flat faces are named "xmin", "xmax", "ymin", "ymax", "zmin" and "zmax".
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Any, cast

import numpy as np

from femag.core import checks, memory_guard
from femag.core.errors import InputError
from femag.core.foreign_names import explains_keywords
from femag.core.parallel import Comm, wide
from femag.core.types import Array
from femag.mesh import air, gather, generate, solids
from femag.mesh.chunks import Chunk
from femag.mesh.data import Group, MeshData
from femag.mesh.lattice import Period, given_periods, require_gaps
from femag.mesh.mesh import Mesh

__all__ = ["box", "cylinder", "ellipsoid", "sphere", "stack", "with_air"]

_BYTES_PER_CELL = 800


def _divisions(length: Any, h: float) -> Any:
    return np.maximum(1, np.ceil(length / h - 1e-6))


def _mesh(
    source: Callable[[], MeshData],
    unit: float,
    cuboids: float,
    comm: Comm | None,
    periodic: str = "",
    period: Period = None,
    chunk: Callable[[Comm], Chunk] | None = None,
) -> Mesh:
    comm = wide(comm)
    memory_guard.require(
        comm,
        6
        * cuboids
        * _BYTES_PER_CELL
        * (1 / comm.size if chunk and not periodic else comm.rank == 0),
        f"a mesh of {6 * cuboids:.2g} cells",
        "use larger cells, and check that every length is in metres",
    )
    return Mesh(source, unit, comm, False, True, periodic, period, chunk)


def _cuboids(
    sides: Array,
    counts: Array,
    layers: list[tuple[str | None, float, int]],
    unit: float,
    mirror: int | None,
    comm: Comm | None,
    periodic: str = "",
    period: Period = None,
    heights: Array | None = None,
) -> Mesh:
    def source(columns: range | None = None) -> MeshData:
        plane = generate.rectangle(sides, counts.astype(int), mirror, columns)
        if mirror is not None and len(layers) > 1:
            # With cuts that all lean one way, the nodes of an interface have equal volumes.
            points, triangles = plane
            rank = np.argsort(np.lexsort(points.T))
            plane = points, np.take_along_axis(triangles, np.argsort(rank[triangles]), 1)
        return generate.name_faces(generate.extrude(plane, layers, heights), (0, 1, 2))

    chunk = partial(generate.slab, source, int(counts[0]), [name for name, *_ in layers])
    cuboids = counts.prod(dtype=float) * sum(n for *_, n in layers)
    mesh = _mesh(source, unit, cuboids, comm, periodic, period, chunk)
    if mirror is not None and counts[mirror] > 1 and not periodic and heights is None:
        mesh.former = partial(_cuboids, sides, counts, layers, unit, None, comm)
    return mesh


def _solid(
    build: Callable[[Any], Any], h: float, axes: tuple[int, ...], periods: Any = ()
) -> MeshData:
    data = generate.free_tetrahedra(build, h, periods)
    data.regions = {1: Group(None, np.arange(len(data.cells)))}
    return generate.name_faces(data, axes)


@explains_keywords
def box(
    size: Sequence[float],
    cells: Sequence[int] | None = None,
    h: float | None = None,
    *,
    periodic: str = "",
    period: Period = None,
    comm: Comm | None = None,
) -> Mesh:
    """Return a box.

    In a plate, each row of cuboids mirrors the last, so that no diagonal is preferred.

    - `size` (m): its three sides.
    - `cells`: the numbers of cuboids along x, y and z, each of which is cut into six.
    - `h` (m): the size of free tetrahedra, in place of `cells`.
    - `periodic`: the directions in which it repeats, such as "xy".
    - `period` (m): one length, or one for each of those; by default the bounding box's sides.
    - `comm`: the ranks that share it; by default all.
    """
    sides = checks.lengths("size", size, 3)
    if checks.one_of("box", cells=cells, h=h)[0] == "h":
        unit = checks.positive("h", h)
        scaled = sides / unit
        periods = scaled * (given_periods(periodic, period, sides) == sides)
        return _mesh(
            lambda: _solid(lambda occ: occ.addBox(*-scaled / 2, *scaled), 1.0, (0, 1, 2), periods),
            unit,
            _divisions(sides, unit).prod(),
            comm,
            periodic,
            period,
        )
    counts = checks.cell_counts(cells)
    # Other boxes are cut alike along all three axes, which keeps a cube's threefold symmetry.
    thinnest, plate = sides.argmin(), np.sort(sides)[0] < np.sort(sides)[1] / 2
    mirror = (0 if thinnest == 1 else 1) if plate else None
    return _cuboids(
        sides[:2], counts[:2], [(None, sides[2], counts[2])], 1.0, mirror, comm, periodic, period
    )


def ellipsoid(
    semi_axes: Sequence[float],
    h: float,
    *,
    periodic: str = "",
    period: Period = None,
    comm: Comm | None = None,
) -> Mesh:
    """Return an ellipsoid of free tetrahedra.

    - `semi_axes` (m): those along x, y and z.
    - `h` (m): the cell size.
    - `periodic`: the directions in which it repeats, such as "xy".
    - `period` (m): one length, or one for each of those. It must exceed the width.
    - `comm`: the ranks that share it; by default all.
    """
    unit, halves = checks.positive("h", h), checks.lengths("semi_axes", semi_axes, 3)
    require_gaps(periodic, period, 2 * halves, "xyz")
    solid = solids.ellipsoid(halves.tolist())
    mesh = Mesh.from_solids(solid, unit, periodic=periodic, period=period, comm=comm)
    return _with_former(mesh, unit, period, "ellipsoid", halves / unit)


def _with_former(mesh: Mesh, unit: float, period: Period, shape: str, *sizes: object) -> Mesh:
    def former() -> Mesh:
        source = partial(resolve_name(f"femag.formats.stored.shapes:{shape}"), *sizes)
        result = Mesh(source, unit, mesh.comm, False, True, mesh.periodic, period)
        result.solids = mesh.solids
        return result

    mesh.former_outline = former
    return mesh


def sphere(
    radius: float, h: float, *, periodic: str = "", period: Period = None, comm: Comm | None = None
) -> Mesh:
    """Return a sphere of free tetrahedra.

    - `radius` (m): its radius.
    - `h` (m): the cell size.
    - `periodic`: the directions in which it repeats, such as "xy".
    - `period` (m): one length, or one for each of those. It must exceed the width.
    - `comm`: the ranks that share it; by default all.
    """
    return ellipsoid(
        [checks.positive("radius", radius)] * 3, h, periodic=periodic, period=period, comm=comm
    )


@explains_keywords
def cylinder(
    radius: float,
    height: float,
    h: float,
    dz: float | None = None,
    *,
    periodic: str = "",
    period: Period = None,
    comm: Comm | None = None,
) -> Mesh:
    """Return a cylinder along z, extruded in layers.

    - `radius`, `height` (m): its size.
    - `h` (m): the cell size across it.
    - `dz` (m): the greatest height of a cell; by default `h`.
    - `periodic`: the directions in which it repeats, such as "z" for an endless wire.
    - `period` (m): one length, or one for each of those; by default the bounding box's sides.
      Across a round shape, it must exceed the diameter.
    - `comm`: the ranks that share it; by default all.
    """
    return _stack(
        [(None, checks.positive("height", height))], None, radius, h, dz, comm, periodic, period
    )


@explains_keywords
def stack(
    layers: Mapping[str, float],
    size: Sequence[float] | None = None,
    radius: float | None = None,
    h: float | None = None,
    dz: float | None = None,
    *,
    dz_interface: float | None = None,
    periodic: str = "",
    period: Period = None,
    comm: Comm | None = None,
) -> Mesh:
    """Return conforming, extruded layers, tagged 1, 2, … from the bottom up.

    - `layers` (m): `{name: thickness}`, from the bottom up.
    - `size` (m): the sides (lx, ly) of a rectangular cross-section.
    - `radius` (m): that of a round one, in place of `size`.
    - `h` (m): the cell size across it.
    - `dz` (m): the greatest height of a cell; by default `h`.
    - `dz_interface` (m): that at both faces of each layer. The cells then grow inwards, up to `dz`.
    - `periodic`: the directions in which it repeats, such as "xy".
    - `period` (m): one length, or one for each of those; by default the bounding box's sides.
      Across a round shape, it must exceed the diameter.
    - `comm`: the ranks that share it; by default all.
    """
    listed = checks.layers(layers)
    checks.one_of("stack", size=size, radius=radius)
    return _stack(listed, size, radius, h, dz, comm, periodic, period, dz_interface)


def _stack(
    layers: Sequence[tuple[str | None, float]],
    size: Sequence[float] | None,
    radius: float | None,
    h: float | None,
    dz: float | None,
    comm: Comm | None,
    periodic: str,
    period: Period,
    finest: float | None = None,
) -> Mesh:
    unit = checks.positive("h", h)
    step = unit if dz is None else checks.positive("dz", dz)
    steps = [(name, d / unit, int(_divisions(d, step))) for name, d in layers]
    heights = None
    if finest is not None:
        finest = checks.positive("dz_interface", finest)
        cells = [generate.graded(d, step, finest) / unit for _, d in layers]
        steps = [(name, d, len(own)) for (name, d, _), own in zip(steps, cells, strict=True)]
        heights = np.concatenate(cells)
    if size is not None:
        sides = checks.lengths("size", size, 2)
        counts = _divisions(sides, unit)
        mirror = 1 if counts[0] > 1 else None
        return _cuboids(sides / unit, counts, steps, unit, mirror, comm, periodic, period, heights)
    diameter = 2 * checks.positive("radius", radius)
    require_gaps(periodic, period, np.array([diameter, diameter, sum(d for _, d in layers)]), "xy")
    tops = np.cumsum([d for _, d in layers])
    discs = {
        name: solids.cylinder(diameter / 2, d).translate((0, 0, top - (d + tops[-1]) / 2))
        for (name, d), top in zip(layers, tops, strict=True)
    }
    whole = discs[None] if None in discs else {str(name): disc for name, disc in discs.items()}
    mesh = Mesh.from_solids(
        whole, unit, step, dz_interface=finest, periodic=periodic, period=period, comm=comm
    )
    return _with_former(mesh, unit, period, "pillar", diameter / 2 / unit, steps, heights)


def with_air(mesh: Mesh, factor: float | None = None, shell: bool = False, h: float = 0.2) -> Mesh:
    """Return any mesh inside a sphere of the new region "air", which also fills its cavities.

    - `mesh`: the mesh. It keeps its regions, so give the magnet by them, as in `Ms={1: 8e5}`.
    - `factor` (1): the sphere's radius over the mesh's; by default 5, or 1.3 with a shell.
    - `shell`: whether to put the region "shell" around the air, for `Demag("shell")`.
    - `h` (1): the size of the outermost cells over the sphere's radius.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"with_air takes a Mesh, not {checks.show(mesh)}; a Grid needs no air")
    if mesh.periodic:
        raise InputError(
            "a periodic mesh cannot lie in a sphere of air, and needs none; use fm.Demag() on it"
        )
    factor = (1.3 if shell else 5.0) if factor is None else checks.number("factor", factor)
    if factor < 1.1 or not 0.01 <= checks.number("h", h) <= 0.5:
        raise InputError(f"factor = {factor} must be at least 1.1, and h = {h} from 0.01 to 0.5")
    if taken := {"air", "shell"} & set(mesh.regions.values()):
        raise InputError(f"the mesh already has a region named {taken.pop()!r}")
    data = gather.collect(mesh, mesh.summary.scale)
    source = partial(air.surround, data, factor, shell, h)
    result = Mesh(source, mesh.summary.scale, mesh.comm, merge=False, recut=False)
    if (former := mesh.former) is not None:
        result.former = lambda: with_air(former(), factor, shell, h)
    if (outline := mesh.former_outline) is not None:
        result.former_outline = lambda: with_air(cast(Mesh, outline()), factor, shell, h)
    return result
