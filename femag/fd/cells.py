"""A part of a grid, with one unknown at the centre of each cell: its geometry and neighbours."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, largest, look_up, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.faces import Faces
from femag.discretisation.unknowns import NodeMap
from femag.linalg.layout import Layout
from femag.mesh import selection
from femag.mesh.grid import Grid
from femag.mesh.selection import Surface
from femag.mesh.slabs import STEPS

#: A term on a surface reads (1 + c) m₀ - c m₁ from the two outermost cells. Its torque then
#: stretches their link by 1 + c, and (1 + c)² = 3/2 makes that link as soft as the one and a half
#: cells of material that it stands for. With c = 0, results would err at first order.
_BEYOND = np.sqrt(1.5) - 1
#: The body holds the centre of each cell that it fills this much.
_HOLDS_CENTRE = 0.6


class CellDomain(Domain):
    """Cuboids, each of which is its own node. The ghosts are the cells around the rank's slab."""

    mesh: Grid
    node_depth = 0.5

    @timed("set-up: domain")
    def __init__(self, mesh: Grid, mask: Array, apart: Array | None) -> None:
        self.box = mesh.local.box
        self.h = mesh.local.box.h
        super().__init__(mesh, mask, apart)
        slab = mesh.local
        index = self.indices(slice(None))
        #: The filled share of each cell's volume and faces; `None` if the grid has no cut cells.
        self.shares = None if slab.shares is None else slab.shares[self.parent]
        self._first = np.where(np.arange(3) == slab.axes[0], slab.planes.start, 0) - 1
        shape = np.where(np.arange(3) == slab.axes[0], len(slab.planes), self.box.shape) + 2
        self._nodes = np.full(shape, -1, np.int32)
        places = np.ravel_multi_index(tuple((index - self._first).T), self._nodes.shape)
        self._nodes.ravel()[places] = np.arange(len(index))
        #: The node beyond each face of each cell; -1 outside the domain.
        self.neighbours = np.empty((self.size, 6), np.int32)
        for face, step in enumerate(STEPS @ np.array(self._nodes.strides) // 4):
            self.neighbours[:, face] = self._nodes.ravel()[places[: self.size] + step]
        self._links = self.neighbours
        if apart is not None:
            self._links = self.links(self.faces.seams)

    def _number(self, mask: Array) -> tuple[Array, NodeMap]:
        slab = self.mesh.local
        parent = np.flatnonzero(mask)
        ids = slab.ids if self.whole else slab.ids[parent]
        layout = Layout(self.comm, ids)
        plane = len(mask) // max(len(slab.planes), 1)
        outermost = (parent < plane) | (parent >= len(mask) - plane) | bool(self.lattice)
        beside = slab.node_ids[len(mask) :]
        ghosts, found = look_up(
            self.comm, layout.ids[outermost], layout.own_numbers[outermost], beside
        )
        nodes = np.append(parent, len(mask) + np.flatnonzero(found))
        cells = np.arange(len(parent), dtype=np.int32)[:, None]
        node_ids = slab.node_ids
        node_ids = node_ids if self.whole else node_ids[nodes]
        return parent, NodeMap(cells, nodes, node_ids, ids, ghosts[found])

    def indices(self, nodes: Array | slice) -> Array:
        """Return the (n, 3) indices of some nodes. Those of periodic images lie beyond the box."""
        return np.floor((self.points[nodes] - self.box.corner) / self.h).astype(np.int64)

    def node_at(self, index: Array) -> Array:
        """Return the rank's node, ghost or not, of the cells with (n, 3) indices; else -1."""
        index = index - self._first
        inside = ((index >= 0) & (index < self._nodes.shape)).all(axis=1)
        return np.where(inside, self._nodes[tuple((index * inside[:, None]).T)], -1)

    def links(self, cuts: Array | None) -> Array:
        """Return `neighbours`, without those to which m jumps: across `cuts` or seams."""
        return self._links if cuts is None else np.where(cuts, -1, self._links)

    def difference(self, face: int, links: Array, weights: Array | float = 1.0) -> sp.csr_array:
        """Return the map from extended values to each cell's difference quotient across a face.

        It is zero where there is no link.
        """
        linked = links[:, face] >= 0
        slope = (np.where(linked, weights, 0.0) * (2 * (face % 2) - 1) / self.h[face // 2])[linked]
        columns = np.column_stack([np.flatnonzero(linked).astype(np.int32), links[linked, face]])
        parts = (
            np.column_stack([-slope, slope]).ravel(),
            columns.ravel(),
            np.append(0, 2 * np.cumsum(linked)).astype(np.int32),
        )
        return sp.csr_array(parts, (self.size, len(self.points)))

    def derivative(self, axis: int, links: Array) -> sp.csr_array:
        """Return the central difference along an axis, which is one-sided where a link ends."""
        share = 1 / np.maximum((links[:, 2 * axis : 2 * axis + 2] >= 0).sum(axis=1), 1)
        return self.difference(2 * axis, links, share) + self.difference(2 * axis + 1, links, share)

    @cached_property
    def node_parts(self) -> Array:
        """Each node's part, and -1 after the last. All ranks must first ask for it together."""
        return np.append(self.halo.extend(self.parts), -1)

    def surface_stencil(self, faces: Array, free: Array) -> tuple[Array, Array]:
        """Return the two nodes, and their weights, that stand for m on each marked face.

        `free` tells for each whether the material ends there. If not, it is the cell's own m.
        """
        cell, face = np.nonzero(faces)
        inner = self._links[cell, face ^ 1]
        deep = free & (self.node_parts[inner] == self.parts[cell])
        weights = np.column_stack([1 + _BEYOND * deep, -_BEYOND * deep])
        return np.column_stack([cell, np.where(deep, inner, cell)]), weights

    def warn_if_stepped(self, faces: Array) -> None:
        """Warn if faces form a staircase, which has neither the true area nor the normal."""
        cell, face = np.nonzero(faces)
        parts = self.node_parts
        marked = np.vstack([self.halo.extend(faces), np.zeros(6, bool)])
        index = self.box.indices(self.ids[cell]) + STEPS[face]
        steps = np.zeros(len(cell), bool)
        for side in range(6):  # A step rises beside the face, and looks back over it.
            step = self.node_at(index + STEPS[side])
            own = self.faces.outer[faces] | (parts[step] == parts[cell])
            steps |= marked[step, side ^ 1] & own & (side // 2 != face // 2)
        stepped, count = total(self.comm, np.array([steps.sum(), len(cell)]))
        if stepped > 0.1 * count:
            warn(
                "a term acts on a curved or slanted surface, of which a grid makes a staircase. "
                "Its area and its normals stay wrong however small the cells are; use a Mesh"
            )

    # What `Domain` has in general, and is simpler here.

    @cached_property
    def centroids(self) -> Array:
        """The centres of the cells."""
        return self.positions

    @cached_property
    def probes(self) -> Array:
        """The cells' centres. Where one may lie outside the body, it is its filled part's."""
        if self.shares is None:
            return self.positions
        filled = self.shares[:, :1]
        inwards = np.diff(self.shares[:, 1:].reshape(-1, 3, 2))[..., 0]
        inwards /= np.maximum(np.linalg.norm(inwards, axis=1, keepdims=True), 1e-300)
        return self.positions + inwards * self.h * (1 - filled) / 2 * (filled < _HOLDS_CENTRE)

    @property
    def cell_probes(self) -> Array:
        """The same, as the cells are the unknowns."""
        return self.probes

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the whole domain's bounding box."""
        ends = np.stack([-self.positions, self.positions]).max(axis=1, initial=-np.inf)
        return (largest(self.comm, ends) + self.h / 2) * [[-1], [1]]

    def lump(self, values: Array) -> Array:
        """Return the integral of each cell's value."""
        if self.mesh.filling is None:
            return values * self.h.prod()
        return np.ascontiguousarray((values.T * self.cell_volumes).T)

    def spread(self, values: Array) -> Array:
        """Return a density in the filled part of each cell as its mean over the whole cell."""
        return values if self.shares is None else (values.T * self.shares[:, 0]).T

    def face_areas(self) -> Array:
        """Return the area of each face of each cell."""
        return self.mesh.local.face_areas(self.parent[:, None], np.arange(6)) * np.ones(
            (self.size, 1)
        )

    def cell_means(self, values: Array) -> Array:
        """Return the values themselves."""
        return values

    def node_means(self, values: Array) -> Array:
        """Return the values themselves."""
        return values

    def _connections(self) -> Array:
        own = np.arange(self.size, dtype=np.int32)[:, None]
        return np.hstack([own, np.where(self._links < 0, own, self._links)])

    @property
    def faces(self) -> "Rectangles":
        """The faces of its cells."""
        return Rectangles(self)

    def cell_sizes(self) -> Array:
        """Return each cell's extent along x, y and z."""
        return np.broadcast_to(self.h, (self.size, 3))

    def as_function(self, values: Array, cellwise: bool) -> None:
        """Refuse, since a grid has no finite elements."""
        raise InputError(
            "a field on a Grid has no DOLFINx function; use its gather() or at(), or assign it to "
            "a system on a Mesh"
        )


class Rectangles(Faces[CellDomain]):
    """The six faces of each cuboid."""

    def _find_outer(self) -> Array:
        return self._domain.neighbours < 0

    def on(self, surface: Surface) -> Array:
        """Return the mask of the faces on a surface. Faces to empty cells count as boundary."""
        slab = self._domain.mesh.local
        exposed = np.zeros(slab.neighbour_part.shape, bool)
        exposed[self._domain.parent] = self.outer
        exposed &= slab.neighbour_part == slab.part[:, None]
        return selection.faces(self._domain.mesh, surface, exposed)[self._domain.parent]

    def beyond(self, values: Array) -> Array:
        """Return, for each face, the value of the cell on its other side; zero outside."""
        outside = np.zeros((1, *values.shape[1:]), values.dtype)
        return np.concatenate([self._domain.halo.extend(values), outside])[self._domain.neighbours]

    def nodes(self, faces: Array) -> Array:
        """Return the cell of each marked face."""
        return np.nonzero(faces)[0][:, None]

    def vectors(self, faces: Array) -> Array:
        """Return the outward normal times the area of each marked face."""
        cell, face = np.nonzero(faces)
        return (
            STEPS[face]
            * self._domain.mesh.local.face_areas(self._domain.parent[cell], face)[:, None]
        )

    def corners(self, faces: Array) -> Array:
        """Return the four corners of some faces, in their order around each."""
        square = np.array([(0, -1, -1), (0, 1, -1), (0, 1, 1), (0, -1, 1)])
        arms = np.array([np.roll(square, axis, axis=1) for axis in range(3)]) * self._domain.h / 2
        return np.asarray(self.centres(faces)[:, None] + arms[np.nonzero(faces)[1] // 2])

    def centres(self, faces: Array) -> Array:
        """Return the centre of each marked face."""
        cell, face = np.nonzero(faces)
        return self._domain.points[cell] + STEPS[face] * self._domain.h / 2

    def heights(self, faces: Array) -> Array:
        """Return the cells' side across each marked face."""
        return self._domain.h[np.nonzero(faces)[1] // 2]

    def share_an_edge(self, first: Array, second: Array) -> bool:
        """Tell whether two sets of faces meet round a cell's edge, or side by side."""
        other = np.vstack([self._domain.halo.extend(second), np.zeros(6, bool)])
        cell, face = np.nonzero(first)
        meet = other[cell] | other[self._domain.neighbours[cell], face[:, None]]
        return anywhere(self._domain.comm, (meet & (np.arange(6) // 2 != face[:, None] // 2)).any())

    def free_between(self, first: Array, second: Array) -> Array:
        """Return all faces between the two sets of cells, since those share no unknown."""
        return first[:, None] & self.beyond(second)
