"""The matrix of the magnetoelastic energy, between the magnet's nodes and the displacement's."""

import numpy as np
import scipy.sparse as sp

from femag.core.errors import InputError
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.elasticity.medium import Medium
from femag.operators.elastic_elements import BASIS, summed_blocks

#: So many cells are integrated at once.
_CHUNK = 20_000


class Coupling:
    """The energy is the sum of q·S over the magnet's nodes, where S is linear in u.

    q is the `quadrupole` of m, and is interpolated between the nodes as m is.
    """

    def __init__(self, medium: Medium, magnet: Domain, B: Array) -> None:
        """Take the 5×5 matrix B in each of the magnet's cells."""
        self.magnet = magnet
        self.B = B
        self._medium = medium
        self._nodes = nodes = medium.nodes
        #: The magnet's cells that are coupled, and their places among those of the elastic body.
        self._cells = np.flatnonzero(B.any(axis=(1, 2)))
        numbers = magnet.take_cells(medium.body, 1 + np.arange(len(medium.body.cells)))
        self._places = numbers[self._cells] - 1
        if anywhere(magnet.comm, (self._places < 0).any()):
            raise InputError(
                "Magnetoelastic acts in cells that its Elasticity does not cover; give C11, C12 "
                "and C44 in all of the magnet"
            )
        shape = len(magnet.points), len(nodes.points)
        self._matrix = sp.csr_array((5 * shape[0], 3 * shape[1]))
        for first in range(0, len(self._cells), _CHUNK):
            cells = self._cells[first : first + _CHUNK]
            places = self._places[first : first + _CHUNK]
            stresses = np.tensordot(B[cells], BASIS[:5], 1)
            gradients = medium.elements.hat_gradients(places)
            blocks = np.einsum("caij,chnj->chnai", stresses, gradients, optimize=True)
            own = summed_blocks(magnet.cells[cells], nodes.cells[places], blocks, shape)
            self._matrix = self._matrix + sp.csr_array(own)
        self._transposed = self._matrix.T
        #: In each of the magnet's cells: the most by which a unit of q changes S, per volume.
        self.yielding = np.zeros(len(B))
        softest = np.linalg.eigvalsh(medium.C[self._places, :5, :5])[:, 0]
        self.yielding[self._cells] = (
            np.linalg.eigvalsh(B[self._cells] @ B[self._cells])[:, -1] / softest
        )

    def _phases(self, k: Array) -> tuple[Array, Array]:
        return np.exp(-1j * (self.magnet.offsets @ k))[:, None], self._nodes.phases(k)[:, None]

    def on_magnet(self, u: Array, k: Array | None = None) -> Array:
        """Return S for a displacement, which may be a Bloch wave."""
        u = self._nodes.halo.extend(u)
        if k is None:
            return self.magnet.halo.accumulate(_product(self._matrix, u, 5))
        of_magnet, own = self._phases(k)
        return self.magnet.halo.accumulate(_product(self._matrix, u * own, 5) / of_magnet)

    def forces(self, q: Array, k: Array | None = None) -> Array:
        """Return the nodal forces that a q exerts."""
        q = -self.magnet.halo.extend(q)
        if k is None:
            return self._nodes.halo.accumulate(_product(self._transposed, q, 3))
        of_magnet, own = self._phases(k)
        return self._nodes.halo.accumulate(_product(self._transposed, q * of_magnet, 3) / own)

    def face_stresses(self, q: Array) -> Array:
        """Return the stress that a q adds at the centre of each face of the body's cells."""
        hats = self._medium.elements.face_hats
        at_faces = hats @ self.magnet.halo.extend(q)[self.magnet.cells[self._cells]]
        stresses = np.zeros((len(self._medium.C), len(hats), 6))
        np.add.at(stresses[:, :, :5], self._places, at_faces @ self.B[self._cells])
        return stresses


def _product(matrix: sp.sparray, x: Array, width: int) -> Array:
    if x.dtype.kind == "c":  # SciPy would make a complex copy of the matrix.
        return _product(matrix, x.real, width) + 1j * _product(matrix, x.imag, width)
    return np.asarray(matrix @ x.ravel()).reshape(-1, width)
