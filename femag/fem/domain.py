"""A part of the mesh with linear elements on it: the magnet, or the conductors."""

from __future__ import annotations

import gc
import hashlib
import itertools
import weakref
from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy.spatial import KDTree

from femag.core.parallel import anywhere, concatenate, largest, look_up
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem.halo import Halo
from femag.mesh import selection, topology
from femag.mesh.data import FACES
from femag.mesh.mesh import Mesh
from femag.mesh.selection import Region, Surface

#: Integrate by the values at the corners, which is what lumps the mass.
VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}


# Each DOLFINx mesh takes about ten MPI communicators, of which a process has some 2000. So only
# this many parts of a mesh keep theirs, and Python's collector, which knows nothing of that limit,
# is run every so many domains.
_MAX_SUBMESHES, _COLLECT_EVERY = 24, 48
_made = itertools.count(1)


class _Domains:
    """The domains of one mesh."""

    def __init__(self) -> None:
        self.alive = weakref.WeakValueDictionary[tuple[bytes, ...], "Domain"]()
        #: These stay alive, for the next system of a sweep.
        self.recent: deque[Domain] = deque(maxlen=6)
        self.with_submesh: list[weakref.ref[Domain]] = []

    @classmethod
    def of(cls, mesh: Mesh) -> _Domains:
        known: _Domains = mesh._cache.get("domains") or mesh._cache.setdefault("domains", cls())
        return known


class Domain:
    """Some cells of a mesh, and their nodes.

    A rank's nodes are the `size` that it owns, followed by ghosts. Nodal arrays hold the owned
    nodes only, so no ghost value can be stale; `halo.extend` fetches the ghosts when needed.
    """

    @timed("set-up: domain")
    def __init__(self, mesh: Mesh, mask: Array) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.whole = not anywhere(self.comm, not mask.all())
        #: This rank's cells, as positions among its cells of the mesh.
        self.parent = np.flatnonzero(mask).astype(np.int32)
        self._dolfinx, self._selected = mesh._dolfinx, self.parent
        self._spaces: dict[tuple[str, tuple[int, ...]], Any] = {}
        if not self.whole:
            own = np.arange(len(self.parent), dtype=np.int32)
            self.parent = self._make_submesh().sub_topology_to_topology(own, False)
        dofmap = self.space().dofmap
        self.cells: Array = np.array(dofmap.list, np.int32)
        self.size: int = dofmap.index_map.size_local
        self.ranges: Array = np.cumsum([0, *self.comm.allgather(self.size)])
        self.offset, self.global_size = int(self.ranges[self.comm.rank]), int(self.ranges[-1])
        ghosts = np.array(dofmap.index_map.ghosts)
        self.halo = Halo(self.comm, self.ranges, ghosts)
        #: The global number of each node in this domain's matrices.
        self.numbers = np.append(self.offset + np.arange(self.size), ghosts)
        source = np.zeros(len(self.numbers), np.int64)
        source[self.cells] = mesh._cells[self.parent]
        self.points: Array = mesh._points[source]
        #: The number of each node in the whole mesh, whatever the number of ranks.
        self.ids: Array = mesh._dolfinx.geometry.input_global_indices[source]
        self.cell_ids: Array = mesh._share.ids[self.parent]
        self.cell_volumes: Array = mesh._volumes[self.parent]
        self.volumes = self.lump(np.ones(len(self.cells)))

    @classmethod
    def of(cls, mesh: Mesh, mask: Array) -> Domain:
        """Return the domain of the cells in `mask`: the same object, for as long as it is used."""
        known = _Domains.of(mesh)
        key = tuple(mesh.comm.allgather(hashlib.sha1(np.packbits(mask).data).digest()))
        domain = known.alive.get(key)
        if anywhere(mesh.comm, domain is None) or domain is None:
            if next(_made) % _COLLECT_EVERY == 0:
                gc.collect()
            domain = known.alive[key] = cls(mesh, mask)
        if domain not in known.recent:
            known.recent.append(domain)
        return domain

    @classmethod
    def everywhere(cls, mesh: Mesh) -> Domain:
        """Return the domain of all cells."""
        if "whole domain" not in mesh._cache:
            mesh._cache["whole domain"] = cls.of(mesh, np.ones(len(mesh._cells), bool))
        domain: Domain = mesh._cache["whole domain"]
        return domain

    @property
    def dolfinx(self) -> Any:
        """The DOLFINx mesh. All ranks must ask for it together, since it may be built anew."""
        if self._dolfinx is None:
            self._make_submesh()
        return self._dolfinx

    def _make_submesh(self) -> Any:
        """Build it, and return the map of its cells. Older ones that are not in use give way."""
        held = _Domains.of(self.mesh).with_submesh
        if len(held) >= _MAX_SUBMESHES:
            older = [reference() for reference in held]
            watched = [domain and domain._drop_submesh() for domain in older]
            gc.collect()
            used = [watch and watch() for watch in watched]
            unused = largest(self.comm, np.array([submesh is None for submesh in used], float))
            held.clear()
            for domain, submesh, free in zip(older, used, unused, strict=True):
                if domain is not None and not free:
                    domain._dolfinx = submesh
        self._dolfinx, cell_map, *_ = dolfinx.mesh.create_submesh(
            self.mesh._dolfinx, 3, self._selected
        )
        held.append(weakref.ref(self))
        return cell_map

    def _drop_submesh(self) -> Callable[[], Any]:
        watch, self._dolfinx, self._spaces = weakref.ref(self._dolfinx), None, {}
        return watch

    def space(self, shape: tuple[int, ...] = (), family: str = "Lagrange") -> Any:
        """Return the DOLFINx space of linear ("Lagrange") or cell-wise constant ("DG") values."""
        if (family, shape) not in self._spaces:
            element: Any = (family, int(family == "Lagrange"), *([shape] if shape else []))
            self._spaces[family, shape] = dolfinx.fem.functionspace(self.dolfinx, element)
        return self._spaces[family, shape]

    def nodal_function(self, owned: Array, into: Any = None) -> Any:
        """Put nodal values into a DOLFINx function: a new one, or `into`."""
        if into is None:
            into = dolfinx.fem.Function(self.space(owned.shape[1:]), dtype=owned.dtype)
        into.x.array[:] = self.halo.extend(owned).ravel()
        return into

    def cell_function(self, values: Array, into: Any = None) -> Any:
        """Put one value per cell into a DOLFINx function: a new one, or `into`."""
        shape = values.shape[1:]
        into = dolfinx.fem.Function(self.space(shape, "DG")) if into is None else into
        into.x.array.reshape(-1, *shape)[into.function_space.dofmap.list[:, 0]] = values
        return into

    @cached_property
    def centroids(self) -> Array:
        """The centres of the cells."""
        return topology.centroids(self.points, self.cells)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the whole domain's bounding box."""
        ends = np.stack([-self.points, self.points]).max(axis=1, initial=-np.inf)
        return largest(self.comm, ends) * [[-1], [1]]

    def gradients(self, cells: Array | slice = slice(None)) -> Array:
        """Return the (cells, 4, 3) gradients of the hat functions."""
        corners = self.points[self.cells[cells][:, FACES]].reshape(-1, 3, 3)
        outward = selection.area_vectors(corners).reshape(-1, 4, 3)
        return outward / (-3 * self.cell_volumes[cells, None, None])

    def gather_sum(self, nodes: Array, values: Array) -> Array:
        """Add up values at local node numbers, ghosts too, on the nodes' owners."""
        shape = values.shape[nodes.ndim :]
        columns = values.reshape(nodes.size, int(np.prod(shape))).T
        sums = [np.bincount(nodes.ravel(), column, len(self.points)) for column in columns]
        return self.halo.accumulate(np.stack(sums, axis=1).reshape(-1, *shape).astype(float))

    def lump(self, values: Array) -> Array:
        """Return the integral of a cell-wise constant times each hat function."""
        quarters = (values.T * self.cell_volumes / 4).T
        return self.gather_sum(self.cells, np.repeat(quarters[:, None], 4, axis=1))

    def region(self, region: Region | None) -> Array:
        """Return the mask of the cells in a region."""
        return selection.cells(self.mesh, region)[self.parent]

    def surface(self, surface: Surface) -> Array:
        """Return the (cells, 4) mask of the faces on a surface."""
        return selection.faces(self.mesh, surface)[self.parent]

    @cached_property
    def _neighbour_ids(self) -> Array:
        return self.mesh._share.neighbours[self.parent]

    @cached_property
    def _neighbour_cells(self) -> Array:
        """The local cell beyond each face, or -1."""
        place = np.full(self.mesh.num_cells + 1, -1, np.int32)
        place[self.cell_ids] = np.arange(len(self.cells))
        return place[self._neighbour_ids]

    def beyond(self, values: Array) -> Array:
        """Return, for each face, the value of the cell on its other side; zero outside."""
        near = self._neighbour_cells
        result = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[near]
        if self.comm.size > 1:
            far = (near < 0) & (self._neighbour_ids >= 0)
            rim = far.any(axis=1)
            wanted = self._neighbour_ids[far]
            result[far] = look_up(self.comm, self.cell_ids[rim], values[rim], wanted)[0]
        return result

    @cached_property
    def outer(self) -> Array:
        """The (cells, 4) mask of the faces on the domain's boundary."""
        return ~self.beyond(np.ones(len(self.cells), bool))

    def once(self, faces: Array) -> Array:
        """Keep one side of each face that a mask marks from both."""
        return faces & (self.outer | (self.cell_ids[:, None] < self._neighbour_ids))

    def triangles(self, faces: Array) -> Array:
        """Return the nodes of the marked faces, ordered so that normals point out of the cells."""
        cell, face = np.nonzero(faces)
        return self.cells[cell[:, None], FACES[face]]

    def face_weights(self, faces: Array, values: Array | float = 1.0) -> Array:
        """Return the integral over the marked faces of `values` times each hat function."""
        triangles = self.triangles(faces)
        areas = np.linalg.norm(selection.area_vectors(self.points[triangles]), axis=1)
        return self.gather_sum(triangles, np.repeat((values * areas / 3)[:, None], 3, axis=1))

    def dx(self, rule: dict[str, Any] | None = None, cells: Array | None = None) -> Any:
        """Return the UFL measure of the volume, or of the cells in a mask."""
        if cells is None:
            return ufl.Measure("dx", domain=self.dolfinx, metadata=rule)
        data = [(0, np.flatnonzero(cells).astype(np.int32))]
        return ufl.Measure("dx", domain=self.dolfinx, subdomain_data=data, metadata=rule)(0)

    def ds(self, faces: list[Array], rule: dict[str, Any] | None = None) -> Any:
        """Return a UFL measure whose i-th subdomain is the i-th mask, seen from its cells."""
        self.dolfinx.topology.create_connectivity(2, 3)
        data = [(i, np.argwhere(mask).astype(np.int32).ravel()) for i, mask in enumerate(faces)]
        return ufl.Measure("ds", domain=self.dolfinx, subdomain_data=data, metadata=rule)

    @cached_property
    def bodies(self) -> tuple[int, Array]:
        """The number of connected pieces, and the piece of each node, ghosts included.

        The pieces are numbered by their lowest node id, so alike on any number of ranks.
        """
        local = topology.components(self.cells, len(self.points))
        lowest = np.full(local.max(initial=-1) + 1, self.mesh.num_nodes)
        np.minimum.at(lowest, local, self.ids)
        label = lowest[local]
        pairs = np.column_stack([label, self.halo.extend(label[: self.size])])[self.size :]
        links = concatenate(self.comm, np.unique(pairs, axis=0))
        names = np.unique(concatenate(self.comm, lowest))
        body = topology.components(np.searchsorted(names, links), len(names))
        return int(body.max(initial=-1)) + 1, body[np.searchsorted(names, label)]

    def take(self, other: Domain, owned: Array) -> tuple[Array, Array]:
        """Bring nodal values from another domain of the mesh. Also returns where it has any."""
        if other is self:
            return owned, np.ones(self.size, bool)
        return look_up(self.comm, other.ids[: other.size], owned, self.ids[: self.size])

    def nearest(self, candidates: Array, points: Array) -> Callable[[Array], Array]:
        """Return the map from nodal values to those of the marked node nearest to each point."""
        nodes = np.flatnonzero(candidates)
        order = np.argsort(concatenate(self.comm, self.ids[nodes]))
        places = concatenate(self.comm, self.points[nodes])[order] / self.mesh._summary.scale
        found = KDTree(places).query(points / self.mesh._summary.scale)[1]
        numbers = concatenate(self.comm, self.numbers[nodes])[order][found]
        wanted, inverse = np.unique(numbers, return_inverse=True)
        halo = Halo(self.comm, self.ranges, wanted)
        return lambda owned: halo.extend(owned)[len(owned) + inverse]

    def take_cells(self, other: Domain, values: Array) -> Array:
        """Bring cell values from another domain of the mesh; zero where it has none."""
        everywhere = np.zeros((len(self.mesh._cells), *values.shape[1:]), values.dtype)
        everywhere[other.parent] = values
        return everywhere[self.parent]
