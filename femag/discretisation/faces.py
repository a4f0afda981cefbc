"""The faces of a domain's cells. A set of them is a mask of the shape (cells, faces of a cell)."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from femag.core.attached import Attached
from femag.core.types import Array
from femag.mesh import selection
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Surface

_OUTER = Attached[Array]("the outer faces")
_SEAMS = Attached[Array]("the seams")


class Cells(Protocol):
    """What the faces need of their domain."""

    parent: Array
    points: Array
    cell_ids: Array
    apart: Array | None

    @property
    def mesh(self) -> BaseMesh:
        """The mesh."""

    @property
    def parts(self) -> Array:
        """Each cell's part."""

    def gather_sum(self, nodes: Array, values: Array) -> Array:
        """Add up values at the rank's nodes on their unknowns."""


class Faces[D: Cells](ABC):
    """A view of a domain, which keeps nothing of its own."""

    def __init__(self, domain: D) -> None:
        self._domain = domain

    def on(self, surface: Surface) -> Array:
        """Return the mask of the faces on a surface."""
        return selection.faces(self._domain.mesh, surface)[self._domain.parent]

    @property
    def outer(self) -> Array:
        """The mask of the faces on the domain's boundary."""
        return _OUTER.of(self._domain, self._find_outer)

    def _find_outer(self) -> Array:
        return ~self.beyond(np.ones(len(self._domain.parent), bool))

    @property
    def seams(self) -> Array:
        """The mask of the seams, from both sides: the inner faces across which m may jump."""
        return _SEAMS.of(self._domain, self._find_seams)

    def _find_seams(self) -> Array:
        apart = self._domain.apart
        if apart is None:
            return np.zeros_like(self.outer)
        parts = self._domain.parts
        return np.asarray(~self.outer & (apart[parts[:, None], self.beyond(parts)] > 0))

    def once(self, faces: Array) -> Array:
        """Keep one side of each face that a mask marks from both."""
        ids = self._domain.cell_ids
        return np.asarray(faces & (self.outer | (ids[:, None] < self.beyond(ids))))

    def weights(self, faces: Array, values: Array | float = 1.0) -> Array:
        """Return the integral over the marked faces of `values` times each shape function."""
        nodes = self.nodes(faces)
        shares = values * np.linalg.norm(self.vectors(faces), axis=1) / nodes.shape[1]
        return self._domain.gather_sum(nodes, np.repeat(shares[:, None], nodes.shape[1], axis=1))

    def corners(self, faces: Array) -> Array:
        """Return the corners of some faces, in their order around each."""
        return self._domain.points[self.nodes(faces)]

    @abstractmethod
    def beyond(self, values: Array) -> Array:
        """Return, for each face, the value of the cell on its other side; zero outside."""

    @abstractmethod
    def nodes(self, faces: Array) -> Array:
        """Return the nodes whose mean is the value on each marked face."""

    @abstractmethod
    def vectors(self, faces: Array) -> Array:
        """Return the outward normal times the area of each marked face."""

    @abstractmethod
    def centres(self, faces: Array) -> Array:
        """Return the centre of each marked face."""

    @abstractmethod
    def heights(self, faces: Array) -> Array:
        """Return the height of the cell behind each marked face."""

    @abstractmethod
    def share_an_edge(self, first: Array, second: Array) -> bool:
        """Tell whether two sets of outer faces touch, anywhere."""

    @abstractmethod
    def free_between(self, first: Array, second: Array) -> Array:
        """Return the faces of the first cells that touch the second, and where m may jump."""
