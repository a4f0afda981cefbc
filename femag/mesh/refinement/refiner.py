"""From some demands to the next mesh, which is always cut from the first one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.parallel import Comm, collective
from femag.core.timing import timed
from femag.mesh import gather
from femag.mesh.base import BaseMesh
from femag.mesh.data import MeshData
from femag.mesh.lattice import as_arguments
from femag.mesh.mesh import Mesh
from femag.mesh.refinement.demands import Demand, Sheets, of_film, of_sheets, of_solid
from femag.mesh.refinement.films import Film
from femag.mesh.refinement.sizes import Sizes
from femag.mesh.refinement.solid_bodies import Tetrahedra
from femag.mesh.solids.tessellation import Grain

#: Bisection gives more cells than were asked for, since it halves them, and grades their sizes.
_EXCESS = 1.6
_REFINERS = Attached["Refiner"]("the refiner")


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


def halved(mesh: BaseMesh, keep_layers: bool = False) -> Mesh:
    """Return a mesh of the same facets, whose cells are half as large along every axis.

    A film stays layered, and with `keep_layers` any layered mesh does.
    """
    unit = mesh.summary.scale
    data = gather.collect(require_tetrahedra(mesh), unit)
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            given = data, mesh.period / unit, None, True, unit
            data = (Film.of(*given, keep_layers) or Tetrahedra(*given)).halved()
    return made_of(data, unit, mesh.base or mesh)


class Refiner:
    """Makes the refinements of one base mesh. Since each starts from it, cells also merge again."""

    def __init__(self, base: Mesh) -> None:
        self.base, self._unit = base, base.summary.scale
        data, axis = gather.collect(base, self._unit), None
        with collective(base.comm):
            if base.comm.rank == 0:
                leaves = (leaf for solid in base.solids or () for leaf in solid.leaves())
                # The mesher has merged the smallest facets of grains, so these lie off the solids.
                inner = not any(isinstance(leaf, Grain) for leaf in leaves)
                given = data, base.period / self._unit, base.solids, inner, self._unit
                self._way = Film.of(*given) or Tetrahedra(*given)
                axis = self._way.layering.axis if isinstance(self._way, Film) else None
        #: The axis of a film's layers, and the number of directions in which cells are bisected.
        self.axis: int | None = base.comm.bcast(axis)
        self.dimension = 3 if self.axis is None else 2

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
        layers = list[Sizes]()
        for demand in demands:
            if isinstance(demand, Sheets):
                sheets = replace(demand, sizes=demand.sizes * 1.4**attempt)
                sizes, heights = of_sheets(sheets, way, self._unit)
                wishes, layers = wishes + sizes, layers + heights
                continue
            demand = replace(demand, margin=demand.margin / 2**attempt)
            growth = most / demand.nodes / _EXCESS * 0.7**attempt
            if isinstance(way, Tetrahedra):
                sizes, bound = of_solid(demand, way, self._unit, growth)
            else:
                sizes, bound, heights = of_film(demand, way, self._unit, growth)
                layers += heights
            wishes, limited = wishes + sizes, limited or bound
        if isinstance(way, Tetrahedra):
            return way.refined(wishes, most), limited
        return way.refined(wishes, way.levels(layers), most), limited
