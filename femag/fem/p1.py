"""Linear (P1) elements on a part of a tetrahedral mesh: their geometry and DOLFINx's spaces."""

from __future__ import annotations

import weakref
from collections.abc import Callable

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from femag.core.attached import Attached
from femag.core.parallel import anywhere, largest, look_up, total
from femag.core.timing import timed
from femag.core.types import Array, Options
from femag.discretisation import unknowns
from femag.discretisation.domain import Domain
from femag.discretisation.faces import Faces
from femag.discretisation.unknowns import NodeMap
from femag.linalg.halo import Halo, index_map
from femag.linalg.layout import Layout
from femag.mesh import selection, topology
from femag.mesh.data import FACES
from femag.mesh.mesh import Mesh

type Function = dolfinx.fem.Function

#: Integrate by the values at the corners, which is what lumps the mass.
VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}
#: Each DOLFINx mesh takes about ten MPI communicators, so only this many submeshes are kept.
_MAX_SUBMESHES = 24
_WITH_SUBMESH = Attached[list[weakref.ref["P1Domain"]]]("domains with a submesh")
_NEIGHBOURS = Attached[Array]("the cell beyond each face")


class P1Domain(Domain):
    """Tetrahedra with one unknown at each corner, and a hat function for each unknown."""

    mesh: Mesh
    node_depth = 0.0

    @timed("set-up: domain")
    def __init__(self, mesh: Mesh, mask: Array, apart: Array | None) -> None:
        self._dolfinx: dolfinx.mesh.Mesh | None = mesh.local.dolfinx
        self._selected = np.flatnonzero(mask).astype(np.int32)
        self._spaces: dict[tuple[str, tuple[int, ...]], dolfinx.fem.FunctionSpace] = {}
        #: DOLFINx's map of the unknowns and each cell's places in it, if femag has numbered them.
        self._dofs: tuple[dolfinx.common.IndexMap, Array] | None = None
        self._by_planes = False
        super().__init__(mesh, mask, apart)
        self._spaces = {}
        #: The halo of the ghosts in DOLFINx's vectors, which hold each unknown only once.
        self.dof_halo = self.halo
        if apart is not None or mesh.local.masters is not None or self._by_planes:
            indices, places = index_map(self, self.numbers)
            self._dofs = indices, places[self.cells].astype(np.int32)
            self.dof_halo = Halo(self, np.array(indices.ghosts))

    def _number(self, mask: Array) -> tuple[Array, NodeMap]:
        local, parent = self.mesh.local, self._selected
        if not self.whole:
            own = np.arange(len(parent), dtype=np.int32)
            parent = self._make_submesh().sub_topology_to_topology(own, False)
        if self.apart is not None or local.masters is not None:
            masters = local.node_ids if local.masters is None else local.masters
            cells, sides = local.cells[parent], np.zeros((len(parent), 1), int)
            if self.apart is not None:
                corners = masters[cells], local.part[parent]
                contacts = np.zeros((len(self.apart), len(self.apart) + 1))
                np.add.at(contacts, (local.part[:, None], local.neighbour_part), 1)
                contacts = total(self.comm, contacts)
                sides = unknowns.sides_of_corners(self.comm, *corners, self.apart, contacts)
            nodes = cells, local.node_ids, self.mesh.num_nodes
            return parent, unknowns.number(self.comm, *nodes, masters, sides)
        # One unknown for each node: DOLFINx numbers those so that neighbours lie close in memory.
        dofmap = self.space().dofmap
        cells, ghosts = np.array(dofmap.list, np.int32), np.array(dofmap.index_map.ghosts)
        size = dofmap.index_map.size_local
        mesh_nodes = np.zeros(size + len(ghosts), np.int64)
        mesh_nodes[cells] = local.cells[parent]
        sides = np.subtract(*topology.boxes(local.points, local.cells[parent])[::-1])
        most, least = largest(self.comm, np.stack([sides, -sides]).max(axis=1, initial=-np.inf))
        # In a mesh of equal cuboids, numbers that go plane by plane make the matrices' rows repeat.
        if np.isfinite(most).all() and (most + least < 1e-9 * most).all():
            self._by_planes, bounds = True, self.mesh.summary.bounds
            steps = np.rint(2 * (local.points[mesh_nodes[:size]] - bounds[0]) / most).T
            # A plate's cuts alternate along y, so the numbers run along x or z first.
            counts = np.ptp(bounds, axis=0) / most
            first = 0 if counts[0] >= counts[2] else 2
            order = np.lexsort(steps[[first, *sorted({1, 2 - first}, key=counts.__getitem__)]])
            layout, new = Layout(self.comm, order), np.argsort(order)
            ghosts = Halo(layout, ghosts).ghosts(layout.offset + new)
            cells = np.append(new, size + np.arange(len(ghosts))).astype(np.int32)[cells]
            mesh_nodes[:size] = mesh_nodes[order]
        ids = local.node_ids[mesh_nodes]
        return parent, NodeMap(cells, mesh_nodes, ids, ids[:size], ghosts)

    @property
    def dolfinx_mesh(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh. All ranks must ask for it together, since it may be built anew."""
        if self._dolfinx is None:
            self._make_submesh()
        return self._dolfinx

    def _make_submesh(self) -> dolfinx.mesh.EntityMap:
        """Build it, and return the map of its cells. Older ones that are not in use give way."""
        held = _WITH_SUBMESH.of(self.mesh, list)
        if len(held) >= _MAX_SUBMESHES:
            older = [reference() for reference in held]
            watched = [None if domain is None else domain.release() for domain in older]
            used = [watch and watch() for watch in watched]
            unused = largest(self.comm, np.array([submesh is None for submesh in used], float))
            held.clear()
            for domain, submesh, free in zip(older, used, unused, strict=True):
                if domain is not None and not free:
                    domain.retain(submesh)
        whole = self.mesh.local.dolfinx
        self._dolfinx, cell_map, *_ = dolfinx.mesh.create_submesh(whole, 3, self._selected)
        held.append(weakref.ref(self))
        return cell_map

    def release(self) -> Callable[[], dolfinx.mesh.Mesh | None]:
        """Let go of the submesh. Returns a weak reference, which lives on while forms use it."""
        watch, self._dolfinx, self._spaces = weakref.ref(self._dolfinx), None, {}
        return watch

    def retain(self, submesh: dolfinx.mesh.Mesh) -> None:
        """Take back a submesh that is still in use."""
        self._dolfinx = submesh

    def space(
        self, shape: tuple[int, ...] = (), family: str = "Lagrange"
    ) -> dolfinx.fem.FunctionSpace:
        """Return the DOLFINx space of linear ("Lagrange") or cell-wise constant ("DG") values.

        In that of the family "corners", each cell has linear values of its own.
        """
        if (family, shape) not in self._spaces:
            kind = ("DG", 1) if family == "corners" else (family, int(family == "Lagrange"))
            element = (*kind, *([shape] if shape else []))
            space = dolfinx.fem.functionspace(self.dolfinx_mesh, element)
            if family == "Lagrange" and self._dofs is not None:
                space = renumbered(space, *self._dofs)
            self._spaces[family, shape] = space
        return self._spaces[family, shape]

    def unfolded_space(self) -> dolfinx.fem.FunctionSpace:
        """Return the space of vectors in which each of the rank's nodes has values of its own."""
        nodes = dolfinx.common.IndexMap(self.comm, len(self.points))
        return renumbered(self.space((3,)), nodes, self.cells.astype(np.int32))

    def nodal_function(self, owned: Array, into: Function | None = None) -> Function:
        """Put nodal values into a DOLFINx function: a new one, or `into`."""
        if into is None:
            into = dolfinx.fem.Function(self.space(owned.shape[1:]), dtype=owned.dtype)
        into.x.array[:] = self.dof_halo.extend(owned).ravel()
        return into

    def cell_function(self, values: Array, into: Function | None = None) -> Function:
        """Put one value per cell into a DOLFINx function: a new one, or `into`."""
        shape = values.shape[1:]
        into = dolfinx.fem.Function(self.space(shape, "DG")) if into is None else into
        into.x.array.reshape(-1, *shape)[into.function_space.dofmap.list[:, 0]] = values
        return into

    def corner_function(self, values: Array, into: Function | None = None) -> Function:
        """Put a value for each corner of each cell into a function: a new one, or `into`."""
        shape = values.shape[2:]
        if into is None:
            into = dolfinx.fem.Function(self.space(shape, "corners"))
        into.x.array.reshape(-1, *shape)[into.function_space.dofmap.list] = values
        return into

    def as_function(self, values: Array, cellwise: bool) -> Function:
        """Return a copy of nodal or cell values as a DOLFINx function."""
        return self.cell_function(values) if cellwise else self.nodal_function(values)

    def dx(self, rule: Options | None = None, cells: Array | None = None) -> ufl.Measure:
        """Return the UFL measure of the volume, or of a mask's cells as subdomains 0 and 1."""
        if cells is None:
            return ufl.Measure("dx", domain=self.dolfinx_mesh, metadata=rule)
        data = [(i, np.flatnonzero(cells).astype(np.int32)) for i in range(2)]
        return ufl.Measure("dx", domain=self.dolfinx_mesh, subdomain_data=data, metadata=rule)(0)

    def ds(self, faces: list[Array], rule: Options | None = None) -> ufl.Measure:
        """Return a UFL measure whose i-th subdomain is the i-th mask, seen from its cells."""
        self.dolfinx_mesh.topology.create_connectivity(2, 3)
        data = [(i, np.argwhere(mask).astype(np.int32).ravel()) for i, mask in enumerate(faces)]
        return ufl.Measure("ds", domain=self.dolfinx_mesh, subdomain_data=data, metadata=rule)

    def gradients(self, cells: Array | slice = slice(None)) -> Array:
        """Return the (cells, 4, 3) gradients of the hat functions."""
        return topology.gradients(self.points, self.cells[cells], self.cell_volumes[cells])

    def cell_sizes(self) -> Array:
        """Return each cell's extent along x, y and z."""
        return np.subtract(*topology.boxes(self.points, self.cells)[::-1])

    @property
    def faces(self) -> Triangles:
        """The faces of its cells."""
        return Triangles(self)


class Triangles(Faces[P1Domain]):
    """The four faces of each tetrahedron."""

    @property
    def _neighbour_ids(self) -> Array:
        return self._domain.mesh.local.neighbours[self._domain.parent]

    def _neighbour_cells(self) -> Array:
        """Return the local cell beyond each face, or -1."""
        domain = self._domain
        numbers = np.arange(1, len(domain.cells) + 1, dtype=np.int32)
        wanted = self._neighbour_ids
        if domain.comm.size > 1:
            found = look_up(MPI.COMM_SELF, domain.cell_ids, numbers, wanted.ravel())[0]
            return found.reshape(-1, 4) - 1
        place = np.zeros(domain.mesh.num_cells + 1, np.int32)
        place[domain.cell_ids] = numbers
        return place[wanted] - 1

    def beyond(self, values: Array) -> Array:
        """Return, for each face, the value of the cell on its other side; zero outside."""
        near = _NEIGHBOURS.of(self._domain, self._neighbour_cells)
        result = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[near]
        if self._domain.comm.size > 1:
            far = (near < 0) & (self._neighbour_ids >= 0)
            outermost = far.any(axis=1)
            wanted = self._neighbour_ids[far]
            result[far] = look_up(
                self._domain.comm, self._domain.cell_ids[outermost], values[outermost], wanted
            )[0]
        return result

    def nodes(self, faces: Array) -> Array:
        """Return the marked faces' corners, ordered so that normals point out of the cells."""
        cell, face = np.nonzero(faces)
        return self._domain.cells[cell[:, None], FACES[face]]

    def vectors(self, faces: Array) -> Array:
        """Return the outward normal times the area of each marked face."""
        return selection.area_vectors(self._domain.points[self.nodes(faces)])

    def centres(self, faces: Array) -> Array:
        """Return the centre of each marked face."""
        return self._domain.points[self.nodes(faces)].mean(axis=1)

    def heights(self, faces: Array) -> Array:
        """Return the height of the tetrahedron over each marked face."""
        areas = np.linalg.norm(self.vectors(faces), axis=1)
        return 3 * self._domain.cell_volumes[np.nonzero(faces)[0]] / areas

    def share_an_edge(self, first: Array, second: Array) -> bool:
        """Tell whether two sets of faces have a node in common."""
        return anywhere(self._domain.comm, (self.weights(first) * self.weights(second)).any())

    def free_between(self, first: Array, second: Array) -> Array:
        """Return the seams between the two sets of cells. Elsewhere, cells share their nodes."""
        return self.seams & first[:, None] & self.beyond(second)

    def twins(self, faces: Array) -> tuple[Array, Array]:
        """Return the numbers of the unknowns at the marked seams' corners, on their other side.

        With them come the lattice vectors from those unknowns to the corners.
        """
        near = self.seams.any(axis=1)
        corners = np.column_stack(
            [self._domain.points, self._domain.offsets, self._domain.numbers]
        )[self._domain.cells[near]]
        other = look_up(
            self._domain.comm, self._domain.cell_ids[near], corners, self._neighbour_ids[faces]
        )[0]
        own, each = self._domain.points[self.nodes(faces)], np.arange(len(other))
        # The other cell may lie a period away, where one of its faces is an image of this one.
        away = own.mean(axis=1)[:, None] - other[:, FACES, :3].mean(axis=2)
        shared = np.linalg.norm(self._domain.lattice.nearest(away), axis=2).argmin(axis=1)
        shift = (self._domain.lattice.steps(away[each, shared]) * self._domain.lattice.periods)[
            :, None
        ]
        distances = np.linalg.norm((own - shift)[:, :, None] - other[:, None, :, :3], axis=3)
        found = other[each[:, None], distances.argmin(axis=2)]
        return found[..., 6].astype(np.int64), found[..., 3:6] + shift


def renumbered(
    space: dolfinx.fem.FunctionSpace, indices: dolfinx.common.IndexMap, cells: Array
) -> dolfinx.fem.FunctionSpace:
    """Return the same elements on the same geometry, with other unknowns at the cells' corners."""
    cpp, old = dolfinx.cpp, space.dofmap
    adjacency = cpp.graph.AdjacencyList_int32(cells)
    dofmap = cpp.fem.DofMap(old.dof_layout, indices, old.index_map_bs, adjacency, old.bs)
    inner = space._cpp_object  # noqa: SLF001  (DOLFINx takes a map of one's own only in C++)
    made = type(inner)(inner.mesh, inner.element, dofmap)
    return dolfinx.fem.FunctionSpace(space.mesh, space.ufl_element(), made)
