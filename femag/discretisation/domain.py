"""A part of a mesh with its unknowns: the interface of every discretisation."""

from __future__ import annotations

import gc
import hashlib
import itertools
import weakref
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, ClassVar, Self, cast

import dolfinx
import numpy as np
import scipy.sparse as sp

from femag.core.attached import Attached
from femag.core.parallel import anywhere, concatenate, extremes
from femag.core.types import Array, Options
from femag.discretisation.overlap import Overlap
from femag.discretisation.unknowns import NodeMap
from femag.linalg.halo import Halo
from femag.linalg.layout import Layout
from femag.mesh import selection, topology
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Region, Surface
from femag.operators.contracts import (
    Advection,
    BiotSavart,
    Density,
    LocalOperator,
    MagnetostaticOptions,
    Magnetostatics,
)
from femag.operators.energy_error import CellErrors, Energies

if TYPE_CHECKING:
    from femag.operators.transport import TransportEquations, TransportProblem

# A domain may hold MPI communicators, of which a process has some 2000. Python's collector knows
# nothing of that limit, so it is run every so many domains.
_COLLECT_EVERY = 48
_made = itertools.count(1)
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


class _Known:
    """The domains of one mesh."""

    def __init__(self) -> None:
        self.alive = weakref.WeakValueDictionary[tuple[bytes, ...], "Domain"]()
        #: These stay alive, for the next system of a sweep.
        self.recent: deque[Domain] = deque(maxlen=6)
        self.whole: Domain | None = None


_KNOWN = Attached[_Known]("domains")


def _rows(values: Array, which: Array) -> Array:
    """Return some rows of an array, without a copy if they are all of them in order."""
    return values if np.array_equal(which, np.arange(len(values))) else values[which]


class Domain(Layout, ABC):
    """Some cells of a mesh, such as the magnet's or the conductors', and their unknowns.

    A *nodal array* has one row for each unknown that the rank owns, so no ghost value can be
    stale. `halo.extend` gives the values at all the rank's nodes, which `cells` refers to.
    """

    #: The discretisation of each kind of mesh.
    kinds: ClassVar[dict[type, type[Domain]]] = {}
    #: How far behind a face its unknowns lie, over the cell's height.
    node_depth: ClassVar[float]

    def __init_subclass__(cls, discretises: type | None = None) -> None:
        if discretises is not None:
            Domain.kinds[discretises] = cls

    def __init__(self, mesh: BaseMesh, mask: Array, apart: Array | None) -> None:
        self.mesh, self.comm, self.lattice = mesh, mesh.comm, mesh.summary.lattice
        #: For each two parts of the mesh, whether m may jump between them; `None` if it never may.
        self.apart = apart
        self.whole = not anywhere(self.comm, not mask.all())
        #: This rank's cells, as positions among its cells of the mesh.
        self.parent, nodes = self._number(mask)
        super().__init__(mesh.comm, nodes.ids)
        self.cells, self.node_ids = nodes.cells, nodes.node_ids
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
        known = _KNOWN.of(mesh, _Known)
        digest = hashlib.sha1(np.packbits(mask).data)
        digest.update(b"" if apart is None else apart.astype(np.int8).tobytes())
        domain = known.alive.get(key := tuple(mesh.comm.allgather(digest.digest())))
        if anywhere(mesh.comm, domain is None) or domain is None:
            if next(_made) % _COLLECT_EVERY == 0:
                gc.collect()
            kind = next(kind for key, kind in cls.kinds.items() if isinstance(mesh, key))
            domain = known.alive[key] = kind(mesh, mask, apart)
        if domain not in known.recent:
            known.recent.append(domain)
        return cast(Self, domain)

    @classmethod
    def everywhere(cls, mesh: BaseMesh) -> Self:
        """Return the domain of all cells."""
        known = _KNOWN.of(mesh, _Known)
        known.whole = known.whole or cls.of(mesh, np.ones(len(mesh.local.ids), bool))
        return cast(Self, known.whole)

    def joined(self, *others: Domain) -> Self:
        """Return the domain of the cells of this one and of some others, cut as this is."""
        if all(other is self for other in others):
            return self
        return self.of(self.mesh, self._mask(*others), self.apart)

    def cut(self, apart: Array | None) -> Self:
        """Return the domain of the same cells, in which other parts are apart, or none."""
        return self if apart is self.apart else self.of(self.mesh, self._mask(), apart)

    def _mask(self, *others: Domain) -> Array:
        mask = np.zeros(len(self.mesh.local.ids), bool)
        mask[np.concatenate([self.parent, *(other.parent for other in others)])] = True
        return mask

    # Cells and nodes.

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
        return self.positions + _HAIR * inwards * (self.face_weights(self.seams) > 0)[:, None]

    @property
    def cell_probes(self) -> Array:
        """The places at which the cells read a function of x."""
        return self.centroids

    @property
    def parts(self) -> Array:
        """Each cell's part: cells of the same regions have the same."""
        return self.mesh.local.part[self.parent]

    @cached_property
    def filled_cells(self) -> Array:
        """The indices of the cells in any region: all, but for a grid's empty ones."""
        return np.flatnonzero(self.region(None)).astype(np.int32)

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

    def lump_by_label(self, labels: Array, values: Array) -> tuple[Array, Array, Array]:
        """Return `lump` of each label's cells alone: its unknown, label and amount where not zero.

        They are in the order of the unknowns. Cells with a negative label are left out.
        """
        shares = (values * self.cell_volumes / self.cells.shape[1])[:, None]
        left = np.broadcast_to(labels[:, None] + 1, self.cells.shape)
        labelled, lumps = [], []
        while anywhere(self.comm, left.any()):  # Once for each label that meets at a node.
            highest = self.from_corners(left)
            taken = left == self.halo.extend(highest)[self.cells]
            labelled.append(highest - 1)
            lumps.append(self.gather_sum(self.cells, shares * (taken & (left > 0))))
            left = left * ~taken
        label, amount = (np.reshape(a, (len(a), self.size)).T for a in (labelled, lumps))
        return np.nonzero(amount)[0], label[amount != 0], amount[amount != 0]

    def cell_means(self, values: Array) -> Array:
        """Return the mean of nodal values over each cell."""
        extended = self.halo.extend(values)
        return reduce(np.add, (extended[corner] for corner in self.cells.T)) / self.cells.shape[1]

    def node_means(self, values: Array) -> Array:
        """Return the mean of cell values around each node."""
        return np.ascontiguousarray((self.lump(values).T / self.volumes).T)

    def from_corners(self, ids: Array) -> Array:
        """Return, for each unknown, the largest of the whole numbers at the cells' corners."""
        found = np.zeros(len(self.points))
        np.maximum.at(found, self.cells, ids.astype(float))
        return self.halo.accumulate(found, np.maximum).astype(np.int64)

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

    # Faces, which are marked in masks of the shape (cells, faces of a cell).

    def surface(self, surface: Surface) -> Array:
        """Return the mask of the faces on a surface."""
        return selection.faces(self.mesh, surface)[self.parent]

    @cached_property
    def outer(self) -> Array:
        """The mask of the faces on the domain's boundary."""
        return ~self.beyond(np.ones(len(self.cells), bool))

    @cached_property
    def seams(self) -> Array:
        """The mask of the faces, from both sides, between parts that are apart."""
        if self.apart is None:
            return np.zeros_like(self.outer)
        return ~self.outer & (self.apart[self.parts[:, None], self.beyond(self.parts)] > 0)

    def region_boundary(self, region: Region | None) -> Array:
        """Return the mask of a region's faces on the domain's boundary."""
        return self.region(region)[:, None] & self.outer

    def once(self, faces: Array) -> Array:
        """Keep one side of each face that a mask marks from both."""
        return faces & (self.outer | (self.cell_ids[:, None] < self.beyond(self.cell_ids)))

    def face_weights(self, faces: Array, values: Array | float = 1.0) -> Array:
        """Return the integral over the marked faces of `values` times each shape function."""
        nodes = self.face_nodes(faces)
        shares = values * np.linalg.norm(self.face_vectors(faces), axis=1) / nodes.shape[1]
        return self.gather_sum(nodes, np.repeat(shares[:, None], nodes.shape[1], axis=1))

    # What each discretisation supplies: its geometry, and then its operators.

    @abstractmethod
    def _number(self, mask: Array) -> tuple[Array, NodeMap]:
        """Return the cells in the order in which the domain keeps them, and their nodes."""

    @abstractmethod
    def beyond(self, values: Array) -> Array:
        """Return, for each face, the value of the cell on its other side; zero outside."""

    @abstractmethod
    def face_nodes(self, faces: Array) -> Array:
        """Return the nodes whose mean is the value on each marked face."""

    @abstractmethod
    def face_vectors(self, faces: Array) -> Array:
        """Return the outward normal times the area of each marked face."""

    def face_corners(self, faces: Array) -> Array:
        """Return the corners of some faces, in their order around each."""
        return self.points[self.face_nodes(faces)]

    @abstractmethod
    def face_centres(self, faces: Array) -> Array:
        """Return the centre of each marked face."""

    @abstractmethod
    def heights(self, faces: Array) -> Array:
        """Return the height of the cell behind each marked face."""

    @abstractmethod
    def share_an_edge(self, first: Array, second: Array) -> bool:
        """Tell whether two sets of outer faces touch, anywhere."""

    @abstractmethod
    def free_interface(self, first: Array, second: Array) -> Array:
        """Return the faces of the first cells that touch the second, and where m may jump."""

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
    def local_operator(self, density: Density, Ms: Array) -> LocalOperator:
        """Return the field of a local energy or torque, for a magnet with Ms in each cell."""

    @abstractmethod
    def magnetostatics(self, Ms: Array, options: MagnetostaticOptions) -> Magnetostatics:
        """Return the demagnetising field's operator."""

    @abstractmethod
    def biot_savart(self, options: Options) -> BiotSavart:
        """Return the operator of the magnetic field of a current in these cells."""

    @abstractmethod
    def advection(self, velocity: Array, xi: Array, cuts: Array | None) -> Advection:
        """Return the derivative along a velocity, which like ξ has one value in each cell.

        It is not taken across the faces marked in `cuts`.
        """

    @abstractmethod
    def energy_errors(self, energies: Energies) -> CellErrors:
        """Return what each cell adds to the discretisation error of the energy."""

    @abstractmethod
    def largest_steps(self, m: Array, cuts: Array | None) -> Array:
        """Return, for each cell, the largest |m_i - m_j| of neighbours that no cut separates."""

    @abstractmethod
    def values_on(self, target: Domain, values: Array) -> Array:
        """Return nodal values on a domain of another mesh of the same shape."""

    @abstractmethod
    def directions_on(self, target: Domain, m: Array, kinks: bool) -> Array:
        """Do that for unit vectors. `kinks` says whether their slope may jump between parts."""

    @abstractmethod
    def spin_transport(self, problem: TransportProblem, carrier: Domain) -> TransportEquations:
        """Return the discrete equations of spin diffusion in these cells, for m on `carrier`."""

    @abstractmethod
    def conduction(self, conductivity: Array) -> sp.csr_array:
        """Return the row matrix from a nodal temperature to the heat that leaves each unknown."""

    @abstractmethod
    def overlap(self, first: Array, second: Array) -> Overlap:
        """Return the points at which two sets of faces touch, or see each other across a gap."""

    @abstractmethod
    def stray_field(self, M: Array, points: Array) -> Array:
        """Return the field at (n, 3) points outside, for a magnetisation M in each cell."""

    @abstractmethod
    def topological_charge(self, m: Array, cells: Array, normal: Array) -> float | None:
        """Return the mean skyrmion number of the marked cells; `None` if there are none."""

    @abstractmethod
    def edges(self, cells: Array) -> Array:
        """Return the (n, 2) pairs of neighbouring nodes, ghosts too, within the marked cells."""

    @abstractmethod
    def zero_line(self, w: Array, cells: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Return the pieces of the lines on which both columns of the nodal array `w` vanish.

        Each has the nodes around it, its middle, and its length along `normal` times its winding.
        """

    @abstractmethod
    def field_above(self, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
        """Return ∂ᵏH/∂zᵏ at (n, 3) points above all cells, for a nodal m and each cell's Ms."""

    @abstractmethod
    def tetrahedra(self) -> Array:
        """Return the (n, 4) corners of tetrahedra of positive orientation between the nodes."""
