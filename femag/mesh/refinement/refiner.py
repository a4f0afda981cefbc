"""From the errors of a mesh's cells to the next mesh, which is always cut from the first one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.parallel import Comm, collective
from femag.core.timing import timed
from femag.core.types import Array
from femag.mesh import gather
from femag.mesh.base import BaseMesh
from femag.mesh.data import MeshData
from femag.mesh.lattice import as_arguments
from femag.mesh.mesh import Mesh
from femag.mesh.refinement.equidistribution import MAX_SHRINKING, Cells
from femag.mesh.refinement.films import Film
from femag.mesh.refinement.sizes import Sizes
from femag.mesh.refinement.solid_bodies import Tetrahedra
from femag.mesh.solids.tessellation import Grain

#: A film's layers are at most this many times as high as the texture's cells are wide.
_ASPECT = 3.0
#: The share of the error that a film's layers may have. Each runs through the whole film.
_OF_LAYERS = 0.25
#: Bisection gives more cells than were asked for, since it halves them, and grades their sizes.
_EXCESS = 1.6
_REFINERS = Attached["Refiner"]("the refiner")


@dataclass
class Demand:
    """What some cells ask of the next mesh. Lengths are in metres."""

    centres: Array
    extents: Array
    volumes: Array
    errors: Array
    #: The shares of the error that are due to the extents along x, y and z.
    shares: Array
    #: The size below which a cell is not to be split.
    least: Array
    #: Weights that single out the texture: the wall or the core.
    weights: Array
    #: The number of nodes of the mesh to which these cells belong.
    nodes: int
    #: The sum of the errors that the next mesh is to have.
    target: float
    #: The number of fine cells by which the texture's zone is widened.
    margin: float = 0.0


@dataclass
class Sheets:
    """Flat patches, across which the cells are to have some `sizes`. Lengths are in metres."""

    centres: Array
    normals: Array
    radii: Array
    sizes: Array


def _gathered[T: Demand | Sheets](own: T, comm: Comm) -> T:
    """Return what all ranks ask for, on rank 0."""
    arrays = {k: v for k, v in vars(own).items() if isinstance(v, np.ndarray)}
    if (parts := comm.gather(arrays)) is None:
        return own
    joined: dict[str, Any] = {k: np.concatenate([part[k] for part in parts]) for k in arrays}
    return replace(own, **joined)


def made_of(data: MeshData, unit: float, base: BaseMesh) -> Mesh:
    """Return the mesh that rank 0 holds, as a refinement of `base`."""
    mesh = Mesh(lambda: data, unit, base.comm, False, False, *as_arguments(base.period))
    mesh.base, mesh.solids = base, require_tetrahedra(base).solids
    return mesh


def require_tetrahedra(mesh: BaseMesh) -> Mesh:
    """Refuse a grid."""
    if not isinstance(mesh, Mesh):
        raise InputError(
            "a Grid has one cell size, so it cannot adapt; use a Mesh, such as "
            "fm.Mesh.from_solids gives. fm.estimate_error works on both"
        )
    return mesh


class Refiner:
    """Makes the refinements of one base mesh. Since each starts from it, cells also merge again."""

    def __init__(self, base: Mesh) -> None:
        self.base, self._unit = base, base.summary.scale
        data = gather.collect(base, self._unit)
        with collective(base.comm):
            if base.comm.rank == 0:
                leaves = (leaf for solid in base.solids or () for leaf in solid.leaves())
                # The mesher has merged the smallest facets of grains, so these lie off the solids.
                inner = not any(isinstance(leaf, Grain) for leaf in leaves)
                given = data, base.period / self._unit, base.solids, inner, self._unit
                self._way = Film.of(*given) or Tetrahedra(*given)

    @classmethod
    def of(cls, mesh: BaseMesh) -> Refiner:
        """Return the one for a mesh, or for the mesh of which that is a refinement."""
        base = require_tetrahedra(mesh.base or mesh)
        return _REFINERS.of(base, lambda: cls(base))

    @timed("remeshing")
    def next(self, own: list[Demand | Sheets], most: int) -> tuple[BaseMesh, bool]:
        """Return a mesh that meets all demands, and whether the `most` nodes have limited it."""
        comm, data, limited = self.base.comm, None, False
        demands = [_gathered(demand, comm) for demand in own]
        with collective(comm):
            for attempt in range(8 * (comm.rank == 0)):
                data, limited = self._attempt(demands, attempt, most)
                limited |= attempt > 0
                if data is not None:
                    break
        count, limited = comm.bcast((0 if data is None else len(data.cells), limited))
        if count <= self.base.num_cells:
            return self.base, limited
        return made_of(data or MeshData.empty(), self._unit, self.base), limited

    def _attempt(
        self, demands: list[Demand | Sheets], attempt: int, most: int
    ) -> tuple[MeshData | None, bool]:
        """Try for a mesh. Each further attempt asks for less."""
        way, wishes, limited = self._way, list[Sizes](), False
        layers = list[tuple[Array, Array]]()
        for demand in demands:
            if isinstance(demand, Sheets):
                sheets = replace(demand, sizes=demand.sizes * 1.4**attempt)
                sizes, heights = _of_sheets(sheets, way, self._unit)
                wishes, layers = wishes + sizes, [*layers, heights]
                continue
            demand = replace(demand, margin=demand.margin / 2**attempt)
            growth = most / demand.nodes / _EXCESS * 0.7**attempt
            if isinstance(way, Tetrahedra):
                sizes, bound = _of_solid(demand, way, self._unit, growth)
            else:
                sizes, bound, heights = _of_film(demand, way, self._unit, growth)
                layers.append(heights)
            wishes, limited = wishes + sizes, limited or bound
        if isinstance(way, Tetrahedra):
            return way.refined(wishes, most), limited
        levels = way.levels(*map(np.concatenate, zip(*layers, strict=True)))
        return way.refined(wishes, levels, most), limited


def _of_sheets(
    sheets: Sheets, way: Film | Tetrahedra, unit: float
) -> tuple[list[Sizes], tuple[Array, Array]]:
    """Return the sizes that they ask for. In a film, level ones ask for layers at their places."""
    centres, radii, sizes = sheets.centres / unit, sheets.radii / unit, sheets.sizes / unit
    if isinstance(way, Tetrahedra):
        return [Sizes(centres, radii, sizes)], (np.empty(0), np.empty(0))
    axis = way.layering.axis
    level, across = np.abs(sheets.normals[:, axis]) > 0.5, [(axis + 1) % 3, (axis + 2) % 3]
    places, which = np.unique(centres[level, axis].round(9), return_inverse=True)
    np.minimum.at(heights := np.full(len(places), np.inf), which, sizes[level])
    return [Sizes(centres[~level][:, across], radii[~level], sizes[~level])], (places, heights)


def _of_solid(
    demand: Demand, way: Tetrahedra, unit: float, growth: float
) -> tuple[list[Sizes], bool]:
    """Return the sizes for a demand, and whether the `growth` of the cells' number limits them."""
    centres, extents = demand.centres / unit, demand.extents / unit
    coarse = way.base.sizes[KDTree(way.base.centres).query(centres)[1]]
    sizes = np.cbrt(6 * demand.volumes) / unit
    floor = _floor(demand.least / unit, sizes, extents)
    wanted, limited = Cells(3, sizes, demand.errors, floor, 1.5 * coarse).wanted(
        demand.target, growth
    )
    return _wishes(demand, centres, extents, wanted)[0], limited


def _of_film(
    demand: Demand, way: Film, unit: float, growth: float
) -> tuple[list[Sizes], bool, tuple[Array, Array]]:
    """Do that in a film's plane. Also returns the middles of its layers, and their new heights."""
    centres, extents, least = demand.centres / unit, demand.extents / unit, demand.least / unit
    axis, plan, target = way.layering.axis, way.layering.plan, demand.target
    across, heights = [(axis + 1) % 3, (axis + 2) % 3], extents[:, axis]
    coarse = plan.sizes[KDTree(plan.centres).query(centres[:, across])[1]]
    vertical = demand.errors * demand.shares[:, axis]
    for_layers = min(_OF_LAYERS * target, vertical.sum() * 4)
    sizes = np.sqrt(6 * demand.volumes / unit**3 / heights)
    floor = _floor(least, sizes, extents[:, across])
    cells = Cells(2, sizes, demand.errors - vertical, floor, 1.5 * coarse)
    wanted, limited = cells.wanted(target - min(for_layers, vertical.sum()), growth)
    if limited:
        for_layers = max(for_layers, _OF_LAYERS * cells.errors @ (wanted / cells.sizes) ** 2)
    wishes, fine = _wishes(demand, centres[:, across], extents[:, across], wanted)
    middles, layer = np.unique(
        np.round(_middles(centres[:, axis], heights, way), 9), return_inverse=True
    )
    thickness = np.bincount(layer, heights) / np.bincount(layer)
    own = np.bincount(layer, vertical)
    highest = np.full(len(middles), max(_ASPECT * fine, thickness.max() / MAX_SHRINKING**2))
    lowest = np.minimum(least.min(), highest)
    layers = Cells(1, thickness, own, lowest, highest).wanted(for_layers, np.inf)[0]
    return wishes, limited, (middles, layers)


def _floor(least: Array, sizes: Array, extents: Array) -> Array:
    """Return the least sizes. Bisection keeps a needle a needle, so its length counts."""
    return np.asarray(least * np.minimum(2 * sizes / extents.max(axis=1), 1))


def _middles(z: Array, heights: Array, film: Film) -> Array:
    """Return the middles of the layers that hold some cells' centres."""
    levels = film.layering.levels
    below = levels[np.searchsorted(levels, z) - 1]
    return np.asarray(below + (np.floor((z - below) / heights) + 0.5) * heights)


def _wishes(
    demand: Demand, centres: Array, extents: Array, wanted: Array
) -> tuple[list[Sizes], float]:
    """Return the sizes around the cells, and the one that is typical of the texture."""
    radii, weights = np.linalg.norm(extents, axis=1) / 2, demand.weights + 1e-300
    fine = float(np.exp(np.average(np.log(wanted), weights=weights)))
    wishes = [Sizes(centres, radii, wanted)]
    if (
        margin := demand.margin
    ):  # The finest cells, as at edges, stay where they are, and need no margin.
        wishes.append(Sizes(centres, radii, np.maximum(wanted, fine), margin * fine))
    return wishes, fine
