"""A grid's cells, dealt out to the ranks in slabs across its longest axis."""

from dataclasses import dataclass

import numpy as np

from femag.core.parallel import Comm, even_cuts
from femag.core.types import Array
from femag.mesh.filling import Filling
from femag.mesh.share import LocalCells

#: The step to the neighbour beyond each face of a cuboid: -x, +x, -y, +y, -z and +z.
STEPS = np.array([[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]])
#: The corners of each face in order round it, in cell sizes from the cell's centre.
_SQUARE = np.array([[0, -1, -1], [0, 1, -1], [0, 1, 1], [0, -1, 1]])
FACE_CORNERS = np.array([STEPS[f] + np.roll(_SQUARE, f // 2, axis=1) for f in range(6)]) / 2
#: A face keeps this share of its area at least, and so its direction.
_LEAST_APERTURE = 1e-4


@dataclass(frozen=True)
class Box:
    """Equal cuboids that fill a box. A cell's id counts along x first, as OVF and VTK do."""

    corner: Array
    size: Array
    shape: tuple[int, ...]

    @property
    def h(self) -> Array:
        """The sides of a cell."""
        return self.size / self.shape

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner."""
        return np.array([self.corner, self.corner + self.size])

    def indices(self, ids: Array) -> Array:
        """Return the (n, 3) indices of the cells with these ids."""
        return np.column_stack(np.unravel_index(ids, self.shape, order="F"))

    def centres(self, ids: Array) -> Array:
        """Return the (n, 3) centres of the cells with these ids."""
        return self.places(self.indices(ids))

    def places(self, indices: Array) -> Array:
        """Return the centres of the cells with (n, 3) indices, which may lie beyond the box."""
        # From the middle, so that a centred box is symmetric to the last bit.
        middle = self.corner + self.size / 2
        return middle + (indices - (np.array(self.shape) - 1) / 2) * self.h


@dataclass
class Slab(LocalCells):
    """Some planes of cells. Its nodes are their centres, and then those of the cells around.

    Beyond a periodic face, those are images.
    """

    box: Box
    #: The axes from the one along which cells vary slowest in memory, which is cut, to the fastest.
    axes: tuple[int, ...]
    #: This rank has these planes along the first of those.
    planes: range
    #: The indices of the cells around, from -1 to the number of cells.
    around: Array
    #: The filled share of each cell's volume and of its faces; `None` if all cells are whole.
    shares: Array | None = None
    #: The share of each face through which its cell touches the next one, or the outside.
    apertures: Array | None = None

    def face_corners(self, cell: Array, face: Array) -> Array:
        """Return the (n, 4, 3) corners of some rectangles."""
        return self.points[cell, None] + FACE_CORNERS[face] * self.box.h

    def face_areas(self, cell: Array, face: Array) -> Array:
        """Return the areas of some rectangles."""
        whole = (self.box.h.prod() / self.box.h)[face // 2]
        return whole if self.apertures is None else whole * self.apertures[cell, face]

    def cut(self, filling: Filling) -> None:
        """Give the cells that the body fills only in part their volumes and areas."""
        self.shares = filling.shares(self.ids)
        self.volumes = self.volumes * self.shares[:, 0]
        own, index = self.shares[:, 1:], self.box.indices(self.ids)
        # At the outside, a face stands for all of the surface that is seen from its side.
        apertures = np.repeat(own.reshape(-1, 3, 2).max(axis=2), 2, axis=1)
        for face, step in enumerate(STEPS):
            beside = np.ravel_multi_index(tuple((index + step).T), self.box.shape, "wrap", "F")
            shared = np.minimum(own[:, face], filling.shares(beside)[:, 1 + (face ^ 1)])
            inner = self.neighbour_part[:, face] >= 0
            apertures[inner, face] = shared[inner]
        self.apertures = np.maximum(apertures, _LEAST_APERTURE)


def slab(comm: Comm, box: Box, parts: Array, closed: Array) -> Slab:
    """Return this rank's share. `parts` has the part of each cell, by its id.

    Along the `closed` axes, the last cell's neighbour is the first.
    """
    shortest, middle, longest = np.argsort(box.shape, kind="stable").tolist()
    axes, strides = (longest, shortest, middle), np.cumprod([1, *box.shape[:2]])
    planes = range(*even_cuts(box.shape[longest], comm.size)[comm.rank : comm.rank + 2])

    own = [planes if k == longest else range(n) for k, n in enumerate(box.shape)]
    a, b, c = np.ix_(*(np.array(own[k], np.int64) * strides[k] for k in axes))
    ids = (a + b + c).ravel()
    index, part, faces = box.indices(ids), parts[ids], {}
    beyond = np.empty((len(ids), 6), np.min_scalar_type(-2 - int(parts.max())))
    for face, step in enumerate(STEPS @ strides):
        count = box.shape[axis := face // 2]
        at_end = index[:, axis] == (count - 1) * (face % 2)
        beyond[:, face] = parts[ids + step * (1 - count * at_end)]
        if not closed[axis]:
            beyond[at_end, face] = -1
        faces[face + 1] = 6 * np.flatnonzero(at_end & (part >= 0)) + face
    for face in (face for face in range(6) if closed[face // 2]):  # Both sides of an inner face.
        other = (index[:, face // 2] == (box.shape[face // 2] - 1) * (1 - face % 2)) & (part >= 0)
        seen = 6 * np.flatnonzero(other & (beyond[:, face ^ 1] >= 0)) + (face ^ 1)
        faces[face + 1] = np.append(faces[face + 1], seen)
    faces = {tag: some.astype(np.min_scalar_type(-6 * len(ids) - 1)) for tag, some in faces.items()}
    around = _around(box, own, closed)
    nodes = np.append(ids, around % box.shape @ strides)
    volumes = np.broadcast_to(box.h.prod(), len(ids))
    geometry = box.places(np.concatenate([index, around])), nodes, volumes
    return Slab(nodes[: len(ids)], part, beyond, faces, *geometry, box, axes, planes, around)


def _around(box: Box, own: list[range], closed: Array) -> Array:
    """Return the indices of the cells that touch a block of cells, if only in a corner."""
    rims = [
        [k for k in (side.start - 1, side.stop) if wraps or 0 <= k < count]
        for side, count, wraps in zip(own, box.shape, closed, strict=True)
    ]
    found = [np.empty((0, 3), np.int64)]
    for axis in range(3 if all(own) else 0):
        sides = [[*own[k], *rims[k]] for k in range(axis)] + [rims[axis], *own[axis + 1 :]]
        mesh = np.meshgrid(*(np.array(side, np.int64) for side in sides), indexing="ij")
        found.append(np.stack(mesh, axis=-1).reshape(-1, 3))
    return np.concatenate(found)
