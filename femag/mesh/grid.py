"""The grid of cuboids that users hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import cast

import numpy as np

from femag.core import checks, memory_guard
from femag.core.errors import InputError, warn
from femag.core.foreign_names import explains_keywords
from femag.core.parallel import Comm, on_root, require_alike, wide
from femag.core.timing import timed
from femag.core.types import Array, FilePath
from femag.mesh import selection, slabs, topology
from femag.mesh.base import BaseMesh
from femag.mesh.data import BOX_FACES
from femag.mesh.filling import Filling
from femag.mesh.lattice import Lattice, Period, lattice_of, require_gaps
from femag.mesh.slabs import Box, Slab
from femag.mesh.solids import Solid, cuboids, cylinder
from femag.mesh.solids.solid import named_trees
from femag.mesh.solids.unit_cell import UnitCell
from femag.mesh.validate import Summary, fingerprint, with_lattice

type Predicate = Callable[[Array], object]

#: What the least simulation takes for each cell.
_BYTES_PER_CELL = 500
#: A length that is this close to a whole number of cells, in cells, is one.
_WHOLE = 1e-6
#: Layers are fitted by cells up to this many times thinner than were asked for.
_FINEST = 20


class Grid(BaseMesh):
    """A box of equal cuboid cells, for finite differences. It stands wherever a `Mesh` does.

    m lives at the centres of the cells, and cells with Ms = 0 are empty. The box's faces are named
    "xmin", "xmax", "ymin", "ymax", "zmin" and "zmax".

    - `size` (m): its three sides.
    - `cells`: the numbers of cells along x, y and z.
    - `h` (m): the greatest size of a cell, as one length or three, in place of `cells`.
    - `regions`: a dict `{name: predicate on x}`, tagged 1, 2, … A cell belongs to the last one
      that holds at its centre, and to the vacuum outside if none does. By default all cells are
      region 1.
    - `center` (m): the middle of the box.
    - `periodic`: the directions in which it repeats, such as "xy".
    - `period` (m): one length, or one for each of those; by default the box's sides.
    - `comm`: the ranks that share it; by default all.
    """

    cell_shape = "cuboid"
    local: Slab
    #: The cells that the body fills only in part, if there are any.
    filling: Filling | None = None

    @explains_keywords
    @timed("set-up: mesh")
    def __init__(
        self,
        size: Sequence[float],
        cells: Sequence[int] | None = None,
        h: float | Sequence[float] | None = None,
        *,
        regions: Mapping[str, Predicate] | None = None,
        center: Sequence[float] = (0, 0, 0),
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> None:
        self.comm = wide(comm)
        sides, middle = checks.lengths("size", size, 3), checks.array("center", center, (3,))
        if checks.one_of("Grid", cells=cells, h=h)[0] == "h":
            steps = (
                checks.lengths("h", h, 3)
                if isinstance(h, Sequence | np.ndarray)
                else checks.positive("h", h)
            )
            if np.min(steps) > 1e3 * sides.max():
                warn(f"h = {checks.show(h)} is far larger than the grid; lengths are in metres")
            counts = np.maximum(1, np.ceil(sides / steps - _WHOLE))
        else:
            counts = checks.cell_counts(cells).astype(float)
        box = _box(self.comm, sides, counts, middle)
        lattice = lattice_of(periodic, period, box.bounds)
        if regions is None:
            self._fill(box, np.zeros(int(counts.prod()), np.int32), {1: None}, lattice)
        else:
            parts = on_root(self.comm, partial(_parts, box, regions))
            self._fill(box, parts, dict(enumerate(regions, start=1)), lattice)

    @classmethod
    @explains_keywords
    @timed("set-up: mesh")
    def from_solids(
        cls,
        solids: Solid | Mapping[str, Solid],
        h: float | Sequence[float],
        dz: float | None = None,
        *,
        staircase: bool = False,
        dz_interface: None = None,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Grid:
        """Fill the bounding box of solids. Cells that their surface cuts count in part.

        - `solids`: one of `fm.solids`, or `{name: solid}` for regions tagged 1, 2, … Where they
          overlap, the later one wins.
        - `h` (m): the greatest size of a cell, as one length or three.
        - `dz` (m): the greatest height of a cell; by default `h`.
        - `staircase`: `True` for whole cells alone, by their centres, as in OOMMF.
        - `dz_interface`: refused, since a grid's cells are all alike.
        - `periodic`: the directions in which they repeat, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
          The cell is centred on that box, and what sticks out comes back on the other side.
        - `comm`: the ranks that share it; by default all.
        """
        comm = wide(comm)
        cuboids.refuse_grading(dz_interface)
        trees, steps = named_trees(solids), cuboids.steps(h, dz)
        cell = on_root(comm, lambda: UnitCell.around(trees, periodic, period))
        low, high = cell.bounds
        counts = np.maximum(1, np.ceil((high - low) / steps - _WHOLE))
        box = _box(comm, high - low, counts, (low + high) / 2)
        filled = partial(cell.filled, trees)
        parts, regions, filling = on_root(comm, lambda: cuboids.fill(box, filled(), staircase))
        grid = cls.from_parts(box, parts, regions, comm, cell.lattice, filling)
        if filling is not None:
            grid.former_outline = lambda: cls.from_solids(
                solids, h, dz, staircase=True, periodic=periodic, period=period, comm=comm
            )
        return grid

    @classmethod
    def from_parts(
        cls,
        box: Box,
        parts: Array,
        regions: Mapping[int, str | None],
        comm: Comm,
        lattice: Lattice | None = None,
        filling: Filling | None = None,
    ) -> Grid:
        """Make a grid of each cell's place among the `regions`, by its id; -1 is vacuum."""
        grid = object.__new__(cls)
        grid.comm, grid.filling = comm, filling
        Grid._fill(grid, box, parts.astype(np.int32), regions, lattice or Lattice())
        return grid

    def _fill(
        self, box: Box, parts: Array, regions: Mapping[int, str | None], lattice: Lattice
    ) -> None:
        bounds, closed = box.bounds, lattice.closes(box.bounds)
        filled, bodies = (parts >= 0).reshape(box.shape, order="F"), 1
        if not filled.all():
            bodies = topology.count_bodies(filled, closed)
        touched = [filled.take(-(face % 2), face // 2).any() for face in range(6)]
        cut = [] if self.filling is None else [self.filling.ids, self.filling.counts.ravel()]
        summary = Summary(
            nodes=len(parts),
            cells=len(parts),
            bodies=bodies,
            scale=float(np.cbrt(box.h.prod())),
            bounds=bounds,
            regions=dict(regions),
            surfaces={face + 1: name for face, name in enumerate(BOX_FACES) if touched[face]},
            parts={tag: [part] for part, tag in enumerate(regions)},
            fingerprint=fingerprint(bounds, np.array(box.shape), np.concatenate([parts, *cut])),
            warnings=[],
        )
        self.summary = with_lattice(summary, lattice)
        self.local = slabs.slab(self.comm, box, parts, closed)
        if self.filling is not None:
            self.local.cut(self.filling)

    @classmethod
    @explains_keywords
    def stack(
        cls,
        layers: Mapping[str, float],
        size: Sequence[float] | None = None,
        radius: float | None = None,
        h: float | None = None,
        dz: float | None = None,
        *,
        staircase: bool = False,
        dz_interface: None = None,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Grid:
        """Return layers along z, as `shapes.stack` does. Each is a whole number of cells thick.

        - `layers` (m): `{name: thickness}`, from the bottom up.
        - `size` (m): the sides (lx, ly) of a rectangular cross-section.
        - `radius` (m): that of a round one, in place of `size`.
        - `h` (m): the cell size across it.
        - `dz` (m): the greatest height of a cell; by default `h`.
        - `staircase`: `True` for whole cells alone, by their centres, as in OOMMF.
        - `dz_interface`: refused, since a grid's cells are all alike.
        - `periodic`: the directions in which it repeats, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
        - `comm`: the ranks that share it; by default all.
        """
        cuboids.refuse_grading(dz_interface)
        names, thicknesses = zip(*checks.layers(layers), strict=True)
        step, tops = checks.positive("h", h), np.cumsum(thicknesses)
        height = _common_step(
            np.array(thicknesses), step if dz is None else checks.positive("dz", dz)
        )
        if checks.one_of("stack", size=size, radius=radius)[0] == "size":
            sides, reach = checks.lengths("size", size, 2), np.inf
        else:
            sides = np.full(2, 2 * (reach := checks.positive("radius", radius)))
            require_gaps(periodic, period, np.append(sides, tops[-1]), "xy")

        def layer(bottom: float) -> Predicate:
            return lambda x: (x[2] > bottom) & (np.hypot(x[0], x[1]) < reach)

        regions = dict(zip(names, map(layer, tops - thicknesses - tops[-1] / 2), strict=True))
        steps = step, step, height
        whole = partial(
            cls, (*sides, tops[-1]), h=steps, regions=regions, periodic=periodic, period=period
        )
        if size is not None or staircase:
            return whole(comm=comm)
        discs = {
            name: cylinder(reach, d).translate((0, 0, top - (d + tops[-1]) / 2))
            for name, d, top in zip(names, thicknesses, tops, strict=True)
        }
        grid = cls.from_solids(discs, steps, periodic=periodic, period=period, comm=comm)
        grid.former_outline = partial(whole, comm=comm)
        return grid

    @classmethod
    def read(
        cls,
        path: FilePath,
        unit: float | None = None,
        *,
        periodic: str | None = None,
        period: Period = None,
        comm: Comm | None = None,
    ) -> Grid:
        """Return the grid of a field's file, in the file's own coordinates.

        `Field.read` then gives the file's values exactly. Its hidden cells and its zero vectors are
        vacuum, so that a constant Ms fills only the body. The zeros of a file whose title or unit
        is that of a field or a current are not.

        - `path`: an OVF file, one of VTK's grids, or a result folder for its last snapshot.
        - `unit` (m): the length of the file's unit, if the file does not say or says wrong.
        - `periodic`: the directions in which it repeats, such as "xy", or "" for none. By default
          they are those that femag has noted in the file, with their periods.
        - `period` (m): one length, or one for each of those; by default the box's sides.
        - `comm`: the ranks that share it; by default all.
        """
        files = import_module("femag.results.field_files")  # It builds on grids.
        return cast(Grid, files.read_grid(path, unit, periodic, period, wide(comm)))

    @property
    def cells(self) -> tuple[int, ...]:
        """The numbers of cells along x, y and z."""
        return self.local.box.shape

    @property
    def h(self) -> Array:
        """The three sides of a cell in metres."""
        return self.local.box.h

    def _counts(self) -> str:
        return " × ".join(map(str, self.cells)) + " cells"


def _box(comm: Comm, sides: Array, counts: Array, middle: Array) -> Box:
    """Return the box of so many cells, if all ranks ask for it and have the memory."""
    require_alike(comm, size=sides, cells=counts, center=middle)
    memory_guard.require(
        comm,
        counts.prod() * _BYTES_PER_CELL / comm.size,
        f"a grid of {counts.prod():.2g} cells",
        "use larger cells, and check that every length is in metres",
    )
    return Box(middle - sides / 2, sides, tuple(map(int, counts)))


def _parts(box: Box, regions: Mapping[str, Predicate]) -> Array:
    """Return the place among the regions of each cell, by its id."""
    if not (
        isinstance(regions, Mapping)
        and regions
        and all(isinstance(name, str) and callable(test) for name, test in regions.items())
    ):
        raise InputError(
            f"regions must be a dict such as {{'top': lambda x: x[2] > 0}}, not "
            f"{checks.show(regions)}"
        )
    x = np.ascontiguousarray(box.centres(np.arange(np.prod(box.shape))).T)
    parts = np.full(x.shape[1], -1, np.int32)
    for part, (name, test) in enumerate(regions.items()):
        parts[selection.evaluate_predicate(f"the region {name!r}", test, x)] = part
    for name, count in zip(
        regions, np.bincount(parts + 1, minlength=len(regions) + 1)[1:], strict=True
    ):
        if not count:
            raise InputError(
                f"the region {name!r} holds the centre of no cell, or later regions cover it. x is "
                f"in metres, the grid spans {box.corner.tolist()} to "
                f"{(box.corner + box.size).tolist()}, and its cells measure {box.h.tolist()}"
            )
    return parts


def _common_step(thicknesses: Array, most: float) -> float:
    """Return the greatest height, up to `most`, of which every thickness is a multiple."""
    thinnest = thicknesses.min()
    least = int(max(1, np.ceil(thinnest / most - _WHOLE)))
    for count in range(least, _FINEST * least + 1):
        cells = thicknesses * count / thinnest
        if np.abs(cells - cells.round()).max() < _WHOLE:
            return float(thicknesses.sum() / cells.round().sum())
    raise InputError(
        f"a grid's cells are all equally high, and no height down to {thinnest / count:.3g} m "
        f"fits into each of the thicknesses {checks.show(thicknesses)}; round those, or use "
        "fm.shapes.stack"
    )
