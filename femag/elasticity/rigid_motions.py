"""The shifts and turns of whole bodies, which cost no energy unless something holds them."""

import numpy as np
import scipy.sparse as sp

from femag.core.parallel import total
from femag.core.types import Array
from femag.operators.elastic_elements import ElasticNodes

#: A motion is free if its squares at the held nodes sum to less than this.
_FREE = 1e-13
#: One with less than this share of its body's inertia moves nothing.
_NO_INERTIA = 1e-9


def six_motions(arms: Array) -> Array:
    """Return three shifts and three turns at some (n, 3) places, as [place, axis, motion]."""
    turns = np.cross(np.eye(3), arms[:, None]).swapaxes(1, 2)
    return np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=2)


class RigidMotions:
    """Those of all bodies, orthonormal in the nodes' `masses`."""

    def __init__(
        self, nodes: ElasticNodes, held: Array, masses: Array, bloch: bool = False
    ) -> None:
        """`held` marks components of u. In a `bloch` wave, no endless body moves as a whole."""
        self._comm = nodes.comm
        self._masses = masses[:, None]
        count, body = nodes.bodies
        own = body[: nodes.size]

        def sums(values: Array, where: Array = own) -> Array:
            found = np.zeros((count, *values.shape[1:]))
            np.add.at(found, where, values)
            return np.asarray(total(nodes.comm, found))

        def squares(motions: Array) -> Array:
            return np.asarray(motions.swapaxes(1, 2) @ motions)

        weights = sums(masses)
        arms = nodes.positions - (sums(self._masses * nodes.positions) / weights[:, None])[own]
        # A body of one periodic cell has all its unknowns at one place.
        radii = (
            np.sqrt(sums(masses * (arms**2).sum(axis=1)) / weights)
            + 1e-6 * nodes.mesh.summary.scale
        )
        motions = six_motions(arms / radii[own, None])
        is_image = nodes.offsets.any(axis=1)
        offsets = nodes.offsets[is_image]
        torn = six_motions(offsets / np.linalg.norm(offsets, axis=1, keepdims=True))
        torn[:, :, :3] *= bloch
        hindrance = sums(squares(motions * held[:, :, None])) + sums(squares(torn), body[is_image])
        costs, axes = np.linalg.eigh(hindrance)
        axes = axes * (costs < _FREE * (1 + costs[:, -1:]))[:, None]
        inertia = sums(masses[:, None, None] * squares(motions))
        inertias, turns = np.linalg.eigh(axes.swapaxes(1, 2) @ inertia @ axes)
        is_free = inertias > _NO_INERTIA * weights[:, None]
        axes = axes @ turns / np.sqrt(np.where(is_free, inertias, np.inf))[:, None]
        parts = motions @ axes[own], own, np.arange(nodes.size + 1)
        matrix = sp.bsr_array(parts, (3 * nodes.size, 6 * count), blocksize=(3, 6))
        #: One motion in each column.
        self.matrix = sp.csr_array(matrix)[:, np.flatnonzero(is_free)]
        #: Each one's body, and whether that reaches through the periodic cell.
        self.bodies = np.nonzero(is_free)[0]
        self.is_endless = (sums(np.ones(len(offsets)), body[is_image]) > 0)[self.bodies]

    def work(self, forces: Array) -> Array:
        """Return what nodal forces do on each motion."""
        return np.asarray(total(self._comm, self.matrix.T @ forces.ravel()))

    def taken_out(self, u: Array) -> Array:
        """Return a displacement without them."""
        return (
            u - (self.matrix @ self.work(self._masses * u)).reshape(u.shape)
            if len(self.bodies)
            else u
        )

    def balanced(self, forces: Array) -> Array:
        """Return nodal forces, less those that would accelerate the bodies as wholes."""
        if not len(self.bodies):
            return forces
        return forces - self._masses * (self.matrix @ self.work(forces)).reshape(forces.shape)
