"""Pairs of points on two magnetic surfaces that face each other, on whichever ranks they lie."""

import numpy as np
import scipy.sparse as sp

from femag.bem import facing
from femag.core.parallel import concatenate, largest, total
from femag.core.types import Array
from femag.fem.p1 import P1Domain
from femag.linalg.halo import localise
from femag.linalg.products import local_product


class FacingSurfaces:
    """Quadrature over the overlap. Each rank has the points on its faces of the first side."""

    def __init__(self, domain: P1Domain, first: Array, second: Array) -> None:
        comm = domain.comm
        scale = domain.mesh.summary.scale
        near, far = domain.face_nodes(first), domain.face_nodes(second)
        far_points = concatenate(comm, domain.points[far]) / scale
        found = facing.overlap(domain.points[near] / scale, far_points)
        # A face couples to the nearest surface that it sees, and not to those behind that.
        nearest, nearest_far = np.full(len(near), np.inf), np.full(len(far_points), np.inf)
        np.minimum.at(nearest, found.first, found.gaps)
        np.minimum.at(nearest_far, found.second, found.gaps)
        least = np.minimum(nearest[found.first], -largest(comm, -nearest_far)[found.second])
        found = facing.Overlap(*(part[found.gaps <= 1.5 * least + 0.25] for part in found))
        #: Each point's area, and its cell on the first side.
        self.areas, self.cells = found.areas * scale**2, np.nonzero(first)[0][found.first]
        self.area = float(total(comm, self.areas.sum()))
        #: For both sides, each point's three global nodes and their weights.
        self.nodes = (
            domain.numbers[near][found.first],
            concatenate(comm, domain.numbers[far])[found.second],
        )
        self.weights = tuple(
            np.where(w > 1e-8, w, 0) for w in (found.first_weights, found.second_weights)
        )
        self._halo, columns = localise(domain, *(nodes.ravel() for nodes in self.nodes))
        matrices = []
        for weights, local in zip(self.weights, columns, strict=True):
            parts = (weights.flatten(), local.astype(np.int64), 3 * np.arange(len(weights) + 1))
            matrices.append(sp.csr_array(parts, (len(weights), domain.size + self._halo.size)))
            matrices[-1].eliminate_zeros()
        self._interpolate = [local_product(matrix) for matrix in matrices]
        self._spread = [local_product(matrix.T.tocsr()) for matrix in matrices]

    def values(self, nodal: Array) -> list[Array]:
        """Return nodal values at the points, on the first and on the second side."""
        extended = self._halo.extend(nodal)
        return [interpolate(extended) for interpolate in self._interpolate]

    def spread(self, first: Array, second: Array) -> Array:
        """Add values at the points of both sides onto the nodes: the transpose of `values`."""
        return self._halo.accumulate(self._spread[0](first) + self._spread[1](second))
