"""What a discretisation supplies for elasticity: the displacement's nodes, and their integrals.

A symmetric tensor is kept as its six components along the orthonormal `BASIS`.
"""

from abc import ABC, abstractmethod
from typing import NoReturn

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from femag.core.types import Array
from femag.discretisation import unknowns
from femag.discretisation.domain import Domain
from femag.linalg import sparse
from femag.linalg.halo import Halo
from femag.linalg.layout import Layout


def _basis() -> Array:
    tensors = [np.diag([1.0, -1, 0]), np.diag([1.0, 1, -2])]
    for i, j in (1, 2), (0, 2), (0, 1):
        shear = np.outer(np.eye(3)[i], np.eye(3)[j])
        tensors.append(shear + shear.T)
    return np.array([own / np.linalg.norm(own) for own in [*tensors, np.eye(3)]])


#: Five tensors without a trace, and then a multiple of the identity.
BASIS = _basis()


class ElasticNodes(Domain):
    """The nodes of the displacement in the cells of a `body`. They never jump between regions."""

    def __init__(
        self, body: Domain, cells: Array, points: Array, node_ids: Array, masters: Array
    ) -> None:
        """`cells` refer to the rank's `points`. Those with the same `masters` share an unknown."""
        found = unknowns.number(body.comm, cells, node_ids, 0, masters, 0 * cells[:, :1])
        Layout.__init__(self, body.comm, found.ids)
        self.body = body
        self.mesh = body.mesh
        self.lattice = body.lattice
        self.apart = None
        self.cells = found.cells
        self.node_ids = found.node_ids
        self.halo = Halo(self, found.ghosts)
        self.numbers = np.append(self.own_numbers, found.ghosts)
        self.points = points[found.mesh_nodes]

    def phases(self, k: Array | None) -> Array:
        """Return a Bloch wave's factor from each node's unknown to the node."""
        return np.ones(len(self.points)) if k is None else np.exp(-1j * (self.offsets @ k))

    def folded(self, matrix: sp.bsr_array, k: Array | None = None) -> sp.bsr_array:
        """Turn a matrix between the rank's nodes into a row matrix, perhaps for a Bloch wave."""
        if self.comm.size == 1 and not self.halo.size:
            return matrix
        rows = sparse.row_numbers(matrix)
        phases = self.phases(k)
        blocks = matrix.data * (phases[rows].conj() * phases[matrix.indices])[:, None, None]
        return sparse.from_blocks(self, self.numbers[rows], self.numbers[matrix.indices], blocks)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("fields lie on the body, and not on the nodes of its displacement")

    _number = cell_sizes = locate = as_function = overlap = edges = tetrahedra = _refuse
    faces = property(_refuse)


def summed_blocks(
    rows: Array, columns: Array, blocks: Array, shape: tuple[int, int]
) -> sp.bsr_array:
    """Add up the cells' blocks, given as [cell, row, column, ...], between a rank's nodes."""
    size = max(shape)
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    height, width = blocks.shape[3:]
    flat = blocks.reshape(-1, height, width)
    square = sparse.from_blocks(
        Layout(MPI.COMM_SELF, np.arange(size)), rows.ravel(), columns.ravel(), flat
    )
    parts = square.data, square.indices, square.indptr[: shape[0] + 1]
    return sp.bsr_array(parts, (height * shape[0], width * shape[1]), blocksize=(height, width))


class ElasticElements(ABC):
    """Each cell has the shape functions φ of its `nodes`, and the hat functions of a nodal m."""

    nodes: ElasticNodes
    #: The degree of φ along an edge.
    order: int
    #: Each node's share of its cell's mass.
    mass_shares: Array
    #: For each face: each node's share of a load on it, and each hat's value at its centre.
    load_shares: Array
    face_hats: Array
    #: For each face, the mask of the nodes that lie on it.
    on_face: Array

    @abstractmethod
    def stiffness(self, C: Array) -> sp.bsr_array:
        """Return the matrix between the rank's nodes, for a 6×6 stiffness in each cell."""

    @abstractmethod
    def hat_gradients(self, cells: Array) -> Array:
        """Return the integrals of each hat times ∇φ in some cells, as [cell, hat, node, axis]."""

    @abstractmethod
    def face_strains(self, u: Array, C: Array) -> Array:
        """Return the strain of a displacement at the centre of each face of each cell."""

    @abstractmethod
    def on_body(self, u: Array) -> Array:
        """Return nodal vectors as those of the body's own unknowns."""

    def review_load(self, faces: Array) -> None:
        """Warn if these faces have not the area of the surface that they stand for."""
        return
