"""The displacement at the corners of a grid's cells.

It is trilinear, plus Wilson's parabolas along each axis, which each cell sets for itself. With
those, a single layer of cuboids bends as it should.
"""

from itertools import product

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.linalg.repeated_rows import distinct_rows
from femag.mesh.slabs import STEPS
from femag.operators.elastic_elements import BASIS, ElasticElements, ElasticNodes, summed_blocks

#: The corners of the cell from -1 to 1.
_CORNERS = np.array(list(product((-1, 1), repeat=3)))
_GAUSS_POINTS = _CORNERS / np.sqrt(3)


class Cuboids(ElasticElements):
    """A cut cell counts with the share that is filled."""

    order = 1
    mass_shares = np.full(8, 1 / 8)
    on_face = STEPS @ _CORNERS.T > 0
    load_shares = on_face / 4
    face_hats = np.ones((6, 1))

    def __init__(self, body: CellDomain) -> None:
        self._body = body
        box = body.box
        counts = np.add(box.shape, 1)
        corners = box.indices(body.ids)[:, None] + (_CORNERS > 0)
        flat = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), counts)
        ids, cells = np.unique(flat, return_inverse=True)
        index = np.column_stack(np.unravel_index(ids, counts))
        wrapped = index % (counts - body.lattice.closes(box.bounds))
        masters = np.ravel_multi_index(tuple(wrapped.T), counts)
        self.nodes = ElasticNodes(
            body, cells.reshape(-1, 8), box.corner + index * box.h, ids, masters
        )

    def _gradients(self, points: Array) -> Array:
        """Return those of the eight φ and the three parabolas, as [point, function, axis]."""
        factors = 1 + points[:, None] * _CORNERS
        others = np.roll(factors, 1, axis=2) * np.roll(factors, 2, axis=2)
        slopes = np.hstack([_CORNERS * others / 8, points[:, None] * np.eye(3)])
        return np.asarray(2 * slopes / self._body.h)

    def _strains(self, points: Array, C: Array) -> Array:
        """Return the 6×24 maps from a cell's u to the strain, for some stiffnesses and points."""

        def of_all(points: Array) -> Array:
            return np.einsum("kij,pnj->pkni", BASIS, self._gradients(points)).reshape(-1, 6, 33)

        inside = of_all(_GAUSS_POINTS)
        rows = (inside[:, :, 24:].swapaxes(1, 2) @ C[:, None] @ inside).sum(axis=1)
        parabolas = -np.linalg.solve(rows[:, :, 24:], rows[:, :, :24])
        there = of_all(points)
        return np.asarray(there[:, :, :24] + there[:, :, 24:] @ parabolas[:, None])

    def stiffness(self, C: Array) -> sp.bsr_array:
        """Integrate once for each material."""
        kept, which = distinct_rows(C.reshape(-1, 36))
        strains = self._strains(_GAUSS_POINTS, C[kept])
        each = (strains.swapaxes(2, 3) @ C[kept, None] @ strains).mean(axis=1)
        blocks = each.reshape(-1, 8, 3, 8, 3).swapaxes(2, 3)[which]
        blocks *= self._body.cell_volumes.reshape(-1, 1, 1, 1, 1)
        cells = self.nodes.cells
        return summed_blocks(cells, cells, blocks, (len(self.nodes.points),) * 2)

    def hat_gradients(self, cells: Array) -> Array:
        """Take ∇φ at the centre. The parabolas have no mean slope."""
        volumes = self._body.cell_volumes[cells]
        return np.multiply.outer(volumes, self._gradients(np.zeros((1, 3)))[:, :8])

    def face_strains(self, u: Array, C: Array) -> Array:
        """Include the parabolas."""
        kept, which = distinct_rows(C.reshape(-1, 36))
        own = self.nodes.halo.extend(u)[self.nodes.cells].reshape(-1, 24)
        maps = self._strains(STEPS, C[kept])
        return np.stack([np.einsum("cki,ci->ck", maps[which, f], own) for f in range(6)], axis=1)

    def on_body(self, u: Array) -> Array:
        """Return the values at the cells' centres."""
        return self.nodes.cell_means(u)

    def review_load(self, faces: Array) -> None:
        """Warn of a staircase."""
        self._body.warn_if_stepped(faces)
