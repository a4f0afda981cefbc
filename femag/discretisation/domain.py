"""A part of a mesh with its unknowns: the interface of every discretisation."""

from __future__ import annotations

import hashlib
import weakref
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from functools import cached_property, reduce
from pkgutil import resolve_name
from typing import Any, ClassVar, Self, cast

import numpy as np

from femag.core.attached import Attached
from femag.core.parallel import anywhere, concatenate, extremes
from femag.core.requirements import dolfinx
from femag.core.types import Array
from femag.discretisation.faces import Faces
from femag.discretisation.overlap import Overlap
from femag.discretisation.unknowns import NodeMap
from femag.linalg.halo import Halo
from femag.linalg.layout import Layout
from femag.mesh import selection, topology
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Region

#: The domain for each shape of cell. Those build on this module, so they are loaded at their use.
_KINDS = {
    "tetrahedron": "femag.fem.finite_elements:FiniteElements",
    "cuboid": "femag.fd.finite_differences:FiniteDifferences",
}
#: A share of a cell that is far above rounding, and far below any error of the discretisation.
_HAIR = 1e-5


@dataclass
class Located:
    """Where each of a list of points lies. Exactly one rank holds each point."""

    #: The points that this rank holds, their cells, and the nodes and weights that interpolate.
    mine: Array
    cells: Array
    nodes: Array
    weights: Array
    #: For every point, how far outside it is, in units of the nearest cell's size.
    distance: Array


class Keeper:
    """Keeps a mesh's last domains alive, so that they are not built again and again.

    A domain refers to its mesh, so the mesh must not own it: neither would be freed when it is
    dropped. The magnets on the mesh own the keeper in its place.
    """

    def __init__(self) -> None:
        self.recent: deque[Domain] = deque(maxlen=6)
        self.whole: Domain | None = None

    @classmethod
    def of(cls, mesh: BaseMesh) -> Keeper:
        """Return the one that somebody owns for a mesh, or else a new one."""
        known = _KEEPERS.get(mesh)
        keeper = (known and known()) or cls()
        _KEEPERS.set(mesh, weakref.ref(keeper))
        return keeper


_KEEPERS = Attached[weakref.ref[Keeper]]("the keeper of the domains")
_ALIVE = Attached[weakref.WeakValueDictionary[tuple[bytes, ...], "Domain"]]("the domains in use")


def _rows(values: Array, which: Array) -> Array:
    """Return some rows of an array, without a copy if they are all of them in order."""
    return values if np.array_equal(which, np.arange(len(values))) else values[which]


def _cells_of(*domains: Domain) -> Array:
    """Return the mask of the mesh's cells that lie in any of some domains."""
    mask = np.zeros(len(domains[0].mesh.local.ids), bool)
    mask[np.concatenate([domain.parent for domain in domains])] = True
    return mask


class Domain(Layout, ABC):
    """Some cells of a mesh, such as the magnet's or the conductors', and their unknowns.

    A *nodal array* has one row for each unknown that the rank owns, so no ghost value can be
    stale. `halo.extend` gives the values at all the rank's nodes, which `cells` refers to.
    """

    #: How far behind a face its unknowns lie, over the cell's height.
    node_depth: ClassVar[float]

    def __init__(self, mesh: BaseMesh, mask: Array, apart: Array | None) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.lattice = mesh.summary.lattice
        #: For each two parts of the mesh, whether m may jump between them; `None` if it never may.
        self.apart = apart
        self.whole = not anywhere(self.comm, not mask.all())
        #: This rank's cells, as positions among its cells of the mesh.
        self.parent, nodes = self._number(mask)
        super().__init__(mesh.comm, nodes.ids)
        self.cells = nodes.cells
        self.node_ids = nodes.node_ids
        self.halo = Halo(self, nodes.ghosts)
        #: The map from nodes to unknowns: the number of each node's unknown.
        self.numbers = np.append(self.own_numbers, nodes.ghosts)
        self.points: Array = _rows(mesh.local.points, nodes.mesh_nodes)
        self.cell_ids: Array = _rows(mesh.local.ids, self.parent)
        self.cell_volumes: Array = _rows(mesh.local.volumes, self.parent)
        #: The volume that each unknown stands for.
        self.volumes = self.lump(np.ones(len(self.cells)))

    @classmethod
    def of(cls, mesh: BaseMesh, mask: Array, apart: Array | None = None) -> Self:
        """Return the domain of the cells in `mask`: the same object, for as long as it is used.

        Two parts that the matrix `apart` marks have unknowns of their own where they touch.
        """
        alive = _ALIVE.of(mesh, weakref.WeakValueDictionary)
        digest = hashlib.sha1(np.packbits(mask).data)
        digest.update(b"" if apart is None else apart.astype(np.int8).tobytes())
        key = tuple(mesh.comm.allgather(digest.digest()))
        domain = alive.get(key)
        if anywhere(mesh.comm, domain is None) or domain is None:
            kind = resolve_name(_KINDS[mesh.cell_shape])
            domain = alive[key] = kind(mesh, mask, apart)
        recent = Keeper.of(mesh).recent
        if domain not in recent:
            recent.append(domain)
        return cast(Self, domain)

    @classmethod
    def everywhere(cls, mesh: BaseMesh) -> Self:
        """Return the domain of all cells."""
        keeper = Keeper.of(mesh)
        if anywhere(mesh.comm, keeper.whole is None):
            keeper.whole = cls.of(mesh, np.ones(len(mesh.local.ids), bool))
        return cast(Self, keeper.whole)

    def joined(self, *others: Domain) -> Self:
        """Return the domain of the cells of this one and of some others, cut as this is."""
        if all(other is self for other in others):
            return self
        return self.of(self.mesh, _cells_of(self, *others), self.apart)

    def cut(self, apart: Array | None) -> Self:
        """Return the domain of the same cells, in which other parts are apart, or none."""
        return self if apart is self.apart else self.of(self.mesh, _cells_of(self), apart)

    # Cells and nodes.

    @property
    def layers(self) -> tuple[Domain, ...]:
        """The domains of its sublattices. A plain domain is its own only one."""
        return (self,)

    @property
    def positions(self) -> Array:
        """The places of the owned unknowns."""
        return self.points[: self.size]

    @cached_property
    def offsets(self) -> Array:
        """The lattice vector from each node's unknown to the node. All ranks must ask together."""
        steps = self.lattice.steps(self.points - self.halo.extend(self.positions))
        return steps * self.lattice.periods

    @cached_property
    def probes(self) -> Array:
        """The places at which the unknowns read a function of x.

        On a seam they lie a hair inside their own side, so that a step there is read as a jump.
        """
        if self.apart is None:
            return self.positions
        inwards = self.node_means(self.centroids) - self.positions
        return (
            self.positions + _HAIR * inwards * (self.faces.weights(self.faces.seams) > 0)[:, None]
        )

    @property
    def cell_probes(self) -> Array:
        """The places at which the cells read a function of x."""
        return self.centroids

    @property
    def parts(self) -> Array:
        """Each cell's part: cells of the same regions have the same."""
        return self.mesh.local.part[self.parent]

    @cached_property
    def centroids(self) -> Array:
        """The centres of the cells."""
        return topology.centroids(self.points, self.cells)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the whole domain's bounding box."""
        return extremes(self.comm, self.points)

    def corners(self, cells: Array) -> Array:
        """Return the places of some cells' nodes, one cell's after another's, images included."""
        return self.points[self.cells[cells].ravel()]

    def region(self, region: Region | None) -> Array:
        """Return the mask of the cells in a region."""
        return selection.cells(self.mesh, region)[self.parent]

    def gather_sum(self, nodes: Array, values: Array) -> Array:
        """Add up values at the rank's nodes, ghosts too, on their unknowns."""
        shape = values.shape[nodes.ndim :]
        columns = values.reshape(nodes.size, int(np.prod(shape))).T
        sums = [np.bincount(nodes.ravel(), column, len(self.points)) for column in columns]
        return self.halo.accumulate(np.stack(sums, axis=1).reshape(-1, *shape).astype(float))

    def lump(self, values: Array) -> Array:
        """Return the integral of a cell-wise constant times each unknown's shape function."""
        corners = self.cells.shape[1]
        shares = (values.T * self.cell_volumes / corners).T
        return self.gather_sum(self.cells, np.repeat(shares[:, None], corners, axis=1))

    def cell_means(self, values: Array) -> Array:
        """Return the mean of nodal values over each cell."""
        extended = self.halo.extend(values)
        return reduce(np.add, (extended[corner] for corner in self.cells.T)) / self.cells.shape[1]

    def node_means(self, values: Array) -> Array:
        """Return the mean of cell values around each node."""
        return np.ascontiguousarray((self.lump(values).T / self.volumes).T)

    def take_cells(self, other: Domain, values: Array) -> Array:
        """Bring cell values from another domain of the mesh; zero where it has none."""
        everywhere = np.zeros((len(self.mesh.local.ids), *values.shape[1:]), values.dtype)
        everywhere[other.parent] = values
        return everywhere[self.parent]

    def shared_cells(self, other: Domain) -> Array:
        """Return the mask of the cells that another domain has too."""
        return self.take_cells(other, np.ones(len(other.cells), bool))

    def _connections(self) -> Array:
        """Return rows of nodes that hang together."""
        return self.cells

    @cached_property
    def bodies(self) -> tuple[int, Array]:
        """The number of connected pieces, and the piece of each node, ghosts included.

        The pieces are numbered by their lowest node id, so alike on any number of ranks.
        """
        local = topology.components(self._connections(), len(self.points))
        lowest = np.full(local.max(initial=-1) + 1, np.iinfo(np.int64).max)
        np.minimum.at(lowest, local, self.node_ids)
        label = lowest[local]
        pairs = np.column_stack([label[self.size :], self.halo.ghosts(label[: self.size])])
        links = concatenate(self.comm, np.unique(pairs, axis=0))
        names = np.unique(concatenate(self.comm, lowest))
        body = topology.components(np.searchsorted(names, links), len(names))
        return int(body.max(initial=-1)) + 1, body[np.searchsorted(names, label)]

    # What each discretisation supplies.

    @property
    @abstractmethod
    def faces(self) -> Faces[Any]:
        """The faces of its cells."""

    @abstractmethod
    def _number(self, mask: Array) -> tuple[Array, NodeMap]:
        """Return the cells in the order in which the domain keeps them, and their nodes."""

    @abstractmethod
    def cell_sizes(self) -> Array:
        """Return each cell's extent along x, y and z."""

    @abstractmethod
    def locate(self, points: Array, nearest: bool = True) -> Located:
        """Find the cell of each point; all ranks pass the same points.

        A point outside gets a place in a cell nearby, or without `nearest` an infinite distance.
        """

    @abstractmethod
    def as_function(self, values: Array, cellwise: bool) -> dolfinx.fem.Function:
        """Return a copy of nodal or cell values as a DOLFINx function."""

    @abstractmethod
    def overlap(self, first: Array, second: Array) -> Overlap:
        """Return the points at which two sets of faces touch, or see each other across a gap."""

    @abstractmethod
    def edges(self, cells: Array) -> Array:
        """Return the (n, 2) pairs of neighbouring nodes, ghosts too, within the marked cells."""

    @abstractmethod
    def tetrahedra(self) -> Array:
        """Return the (n, 4) corners of tetrahedra of positive orientation between the nodes."""


def from_corners(domain: Domain, ids: Array) -> Array:
    """Return, for each unknown, the largest of the whole numbers at the cells' corners."""
    found = np.zeros(len(domain.points))
    np.maximum.at(found, domain.cells, ids.astype(float))
    return domain.halo.accumulate(found, np.maximum).astype(np.int64)
