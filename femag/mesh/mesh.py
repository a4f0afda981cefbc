"""The mesh that users hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.foreign_names import explains_keywords
from femag.core.log import logger
from femag.core.parallel import Comm, collective, on_root, wide
from femag.core.requirements import dolfinx
from femag.core.timing import timed
from femag.core.types import Array, FilePath
from femag.mesh import chunks, dolfinx_mesh, geo_script, gmsh_model, periodic_faces, prisms
from femag.mesh.base import BaseMesh
from femag.mesh.chunks import Chunk
from femag.mesh.data import MeshData, split_by_tag
from femag.mesh.distribute import LocalMesh, distribute
from femag.mesh.lattice import Period, as_arguments, periodic_axes
from femag.mesh.solids import Solid, meshing
from femag.mesh.solids.solid import named_trees
from femag.mesh.solids.tree import Node
from femag.mesh.solids.unit_cell import UnitCell
from femag.mesh.validate import clean


class Mesh(BaseMesh):
    """A tetrahedral mesh in metres, distributed over the ranks.

    Make one with `fm.shapes` or with a constructor below. Every number that a mesh returns is
    that of the whole mesh.
    """

    cell_shape = "tetrahedron"
    local: LocalMesh
    #: The solids that it was made of, if they are known.
    solids: tuple[Node, ...] | None = None

    @timed("set-up: mesh")
    def __init__(
        self,
        source: Callable[[], MeshData],
        unit: float | None,
        comm: Comm | None,
        merge: bool,
        recut: bool = True,
        periodic: str = "",
        period: Period = None,
        chunk: Callable[[Comm], Chunk | None] | None = None,
    ) -> None:
        if unit is None:
            raise InputError(
                "unit is required: the length of the mesh's unit in metres, such as unit=1e-9"
            )
        unit = checks.positive("unit", unit)
        self.comm = wide(comm)
        periodic_axes(periodic, period)
        self.former: Callable[[], Mesh] | None = None
        if chunk and self.comm.size > 1 and not (periodic or merge) and (own := chunk(self.comm)):
            if (made := chunks.assemble(self.comm, own, unit)) is not None:
                self.summary, self.local = made
                return
            logger.info("rank 0 reads the whole mesh, which needs mending or a closer look")
        data = MeshData.empty()
        whole = better = None
        with collective(self.comm):
            if self.comm.rank == 0:
                whole = clean(data := source(), unit, merge)
                if periodic:
                    whole = periodic_faces.repeated(whole, periodic, period, recut)
                elif recut:
                    better = prisms.recut(whole)
        if self.comm.bcast(better is not None):
            logger.debug("cutting the extruded prisms in order")
            whole, self.former = better, partial(Mesh, lambda: data, unit, comm, merge, False)
        self.summary = self.comm.bcast(whole and whole.summary)
        self.local = distribute(self.comm, whole)
        for message in self.summary.warnings:
            warn(message)

    @classmethod
    @explains_keywords
    def read(
        cls,
        path: FilePath,
        unit: float | None = None,
        *,
        merge: bool = False,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Mesh:
        """Read a mesh file. Its format is found from its content.

        - `path`: the file.
        - `unit` (m): the length of the source's unit, such as 1e-9. It is required.
        - `merge`: whether to join nodes that coincide.
        - `periodic`: the directions in which it repeats, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
        - `comm`: the ranks that share it; by default all.
        """
        from femag.mesh.readers import read, xdmf_chunks

        def chunk(comm: Comm) -> Chunk | None:
            return xdmf_chunks.read(comm, Path(path))

        try:
            return cls(lambda: read(Path(path)), unit, comm, merge, True, periodic, period, chunk)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    @explains_keywords
    def from_solids(
        cls,
        solids: Solid | Mapping[str, Solid],
        h: float | Mapping[Any, float] | Callable[[Array], Any],
        dz: float | None = None,
        *,
        dz_interface: float | None = None,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Mesh:
        """Mesh solids. Those that touch share their nodes, and flat ones are extruded in layers.

        Flat faces in the sides of the bounding box are named "xmin", "xmax", … "zmax".

        - `solids`: one of `fm.solids`, or `{name: solid}` for regions tagged 1, 2, … Where they
          overlap, the later one wins.
        - `h` (m): the cell size: a number, a dict by region, or a function of x.
        - `dz` (m): the greatest height of a cell in solids that are flat along z; by default `h`.
        - `dz_interface` (m): that on both sides of each of their flat faces. The cells then grow
          inwards, up to `dz`.
        - `periodic`: the directions in which they repeat, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
          The cell is centred on that box, and what sticks out comes back on the other side.
        - `comm`: the ranks that share it; by default all.
        """
        comm, cell = wide(comm), None
        if periodic_axes(periodic, period):
            cell = on_root(comm, lambda: UnitCell.around(named_trees(solids), periodic, period))
            periodic, period = as_arguments(cell.lattice.periods)

        trees = named_trees(solids)
        quick = []

        def source(may_be_quick: bool) -> MeshData:
            data = meshing.tetrahedra(trees, h, dz, cell, dz_interface, may_be_quick)
            quick.append(data.is_quick)
            return data

        def make(may_be_quick: bool) -> Mesh:
            mesh = cls(partial(source, may_be_quick), 1.0, comm, False, False, periodic, period)
            mesh.solids = tuple((trees if cell is None else cell.filled(trees)).values())
            return mesh

        mesh = make(may_be_quick=True)
        if comm.bcast(any(quick)):
            mesh.former_outline = partial(make, may_be_quick=False)
        return mesh

    @classmethod
    def from_gmsh(
        cls,
        model: Any,
        unit: float | None = None,
        *,
        merge: bool = False,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Mesh:
        """Copy a meshed `gmsh.model`. Its physical groups become the regions and surfaces.

        - `model`: the model.
        - `unit` (m): the length of the source's unit, such as 1e-9. It is required.
        - `merge`: whether to join nodes that coincide.
        - `periodic`: the directions in which it repeats, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
        - `comm`: the ranks that share it; by default all.
        """
        return cls(lambda: gmsh_model.extract(model), unit, comm, merge, True, periodic, period)

    @classmethod
    def from_geo(
        cls,
        path: FilePath,
        unit: float | None = None,
        *,
        merge: bool = False,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Mesh:
        """Run a Gmsh geometry script and mesh it. A script can run commands: trust it first.

        - `path`: the script.
        - `unit` (m): the length of the source's unit, such as 1e-9. It is required.
        - `merge`: whether to join nodes that coincide.
        - `periodic`: the directions in which it repeats, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
        - `comm`: the ranks that share it; by default all.
        """
        return cls(
            lambda: geo_script.mesh(Path(path), unit or 1),
            unit,
            comm,
            merge,
            True,
            periodic,
            period,
        )

    @classmethod
    def from_dolfinx(
        cls,
        mesh: dolfinx.mesh.Mesh,
        unit: float | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        *,
        merge: bool = False,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Mesh:
        """Copy a DOLFINx mesh.

        - `mesh`: a mesh of tetrahedra.
        - `cell_tags`, `facet_tags`: its `MeshTags`, which become regions and surfaces.
        - `unit` (m): the length of the source's unit, such as 1e-9. It is required.
        - `merge`: whether to join nodes that coincide.
        - `periodic`: the directions in which it repeats, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
        - `comm`: the ranks that share it; by default the DOLFINx mesh's.
        """
        data = dolfinx_mesh.collect(mesh, cell_tags, facet_tags)
        dolfinx_mesh.UNIT_OF_COPY.set(mesh, unit)
        if comm is not None and comm.size < mesh.comm.size:
            data = mesh.comm.bcast(data)
        return cls(
            lambda: data, unit, mesh.comm if comm is None else comm, merge, True, periodic, period
        )

    @classmethod
    def from_arrays(
        cls,
        points: ArrayLike,
        tetrahedra: ArrayLike,
        unit: float | None = None,
        regions: ArrayLike | None = None,
        *,
        merge: bool = False,
        periodic: str = "",
        period: Period = None,
        comm: Comm | None = None,
    ) -> Mesh:
        """Make a mesh of arrays.

        - `points`: (n, 3) coordinates.
        - `tetrahedra`: (m, 4) node numbers, from 0.
        - `regions`: one tag for each cell.
        - `unit` (m): the length of the source's unit, such as 1e-9. It is required.
        - `merge`: whether to join nodes that coincide.
        - `periodic`: the directions in which it repeats, such as "xy".
        - `period` (m): one length, or one for each of those; by default the bounding box's sides.
        - `comm`: the ranks that share it; by default all.
        """

        def whole_numbers(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
            numbers = checks.array(name, value, shape)
            if (numbers % 1).any():
                raise InputError(f"{name} must be whole numbers, not {checks.show(value)}")
            return numbers.astype(np.int64)

        def source() -> MeshData:
            cells = whole_numbers("tetrahedra", tetrahedra, (-1, 4))
            data = MeshData(checks.array("points", points, (-1, 3)), cells)
            if regions is not None:
                data.regions = split_by_tag(whole_numbers("regions", regions, (len(cells),)))
            return data

        return cls(source, unit, comm, merge, True, periodic, period)

    def _counts(self) -> str:
        return f"{self.num_nodes} nodes, {self.num_cells} cells"
