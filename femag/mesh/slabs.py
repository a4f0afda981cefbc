"""A grid's cells, dealt out to the ranks in slabs across its longest axis."""

from dataclasses import dataclass

import numpy as np

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.mesh.share import LocalCells

#: The step to the neighbour beyond each face of a cuboid: -x, +x, -y, +y, -z and +z.
STEPS = np.array([[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]])
#: The corners of each face in order round it, in cell sizes from the cell's centre.
_SQUARE = np.array([[0, -1, -1], [0, 1, -1], [0, 1, 1], [0, -1, 1]])
FACE_CORNERS = np.array([STEPS[f] + np.roll(_SQUARE, f // 2, axis=1) for f in range(6)]) / 2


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

    def indices(self, ids: Array) -> Array:
        """Return the (n, 3) indices of the cells with these ids."""
        return np.column_stack(np.unravel_index(ids, self.shape, order="F"))

    def centres(self, ids: Array) -> Array:
        """Return the (n, 3) centres of the cells with these ids."""
        # From the middle, so that a centred box is symmetric to the last bit.
        middle = self.corner + self.size / 2
        return middle + (self.indices(ids) - (np.array(self.shape) - 1) / 2) * self.h


@dataclass
class Slab(LocalCells):
    """Some planes of cells. Its nodes are their centres, and then those of the planes beside."""

    box: Box
    #: The axes from the one along which cells vary slowest in memory, which is cut, to the fastest.
    axes: tuple[int, ...]
    #: This rank has these planes along the first of those.
    planes: range

    def face_corners(self, cell: Array, face: Array) -> Array:
        """Return the (n, 4, 3) corners of some rectangles."""
        return self.points[cell, None] + FACE_CORNERS[face] * self.box.h

    def face_areas(self, cell: Array, face: Array) -> Array:
        """Return the areas of some rectangles."""
        return (self.box.h.prod() / self.box.h)[face // 2]


def even_cuts(count: int, ranks: int) -> Array:
    """Return where the ranks' shares of `count` things begin, and where the last ends."""
    return -(-count * np.arange(ranks + 1) // ranks)


def slab(comm: Comm, box: Box, parts: Array) -> Slab:
    """Return this rank's share. `parts` has the part of each cell, by its id."""
    shortest, middle, longest = np.argsort(box.shape, kind="stable").tolist()
    axes, strides = (longest, shortest, middle), np.cumprod([1, *box.shape[:2]])
    planes = range(*even_cuts(box.shape[longest], comm.size)[comm.rank : comm.rank + 2])

    def ids_in(chosen: range | list[int]) -> Array:
        ranges = [np.array(chosen, np.int64), *(np.arange(box.shape[k]) for k in axes[1:])]
        a, b, c = np.ix_(*(index * strides[k] for index, k in zip(ranges, axes, strict=True)))
        return (a + b + c).ravel()

    beside = [k for k in (planes.start - 1, planes.stop) if planes and 0 <= k < box.shape[longest]]
    ids = ids_in(planes)
    index, part, faces = box.indices(ids), parts[ids], {}
    beyond = np.empty((len(ids), 6), np.min_scalar_type(-2 - int(parts.max())))
    for face, step in enumerate(STEPS):
        at_end = index[:, face // 2] == (box.shape[face // 2] - 1) * (face % 2)
        beyond[:, face] = np.where(at_end, -1, parts.take(ids + step @ strides, mode="clip"))
        faces[face + 1] = 6 * np.flatnonzero(at_end & (part >= 0)) + face
    nodes, volumes = np.append(ids, ids_in(beside)), np.broadcast_to(box.h.prod(), len(ids))
    geometry = box.centres(nodes), nodes, volumes
    return Slab(nodes[: len(ids)], part, beyond, faces, *geometry, box, axes, planes)
