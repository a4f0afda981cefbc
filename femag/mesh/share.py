"""One rank's cells, whatever their shape."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from femag.core.types import Array


@dataclass
class Share:
    """One rank's cells. No cell is on two ranks."""

    #: The cells' numbers in the whole mesh, which do not depend on the number of ranks.
    ids: Array
    #: Cells that belong to the same regions form a part. A grid's cells outside the body have -1.
    part: Array
    #: The part of the cell beyond each face; -1 if there is none.
    neighbour_part: Array
    #: The faces of each tagged surface, as flat indices into `neighbour_part`.
    faces: dict[int, Array]


@dataclass
class LocalCells(Share, ABC):
    """A rank's share with its geometry."""

    #: The places of the nodes, and their numbers in the whole mesh.
    points: Array
    node_ids: Array
    volumes: Array

    @abstractmethod
    def face_corners(self, cell: Array, face: Array) -> Array:
        """Return the (n, corners, 3) places of some faces' corners."""

    @abstractmethod
    def face_areas(self, cell: Array, face: Array) -> Array:
        """Return the areas of some faces."""
