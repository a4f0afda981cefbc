"""Pairs of points on two surfaces that face each other, on whichever ranks they lie."""

import numpy as np
import scipy.sparse as sp

from femag.core.parallel import total
from femag.core.types import Array
from femag.linalg.halo import localise
from femag.linalg.layout import Layout
from femag.linalg.products import local_product


class Overlap:
    """Quadrature over the overlap. Each rank has the points on its faces of the first side."""

    def __init__(
        self,
        layout: Layout,
        areas: Array,
        cells: Array,
        faces: Array,
        nodes: tuple[Array, ...],
        weights: tuple[Array, ...],
        springs: Array,
        offsets: tuple[Array, ...],
    ) -> None:
        #: The pairs whose coupling must be written as a spring, since it may be very stiff.
        self.springs = springs
        #: The area that each pair stands for, its cell and face on the first side, and the sum.
        self.areas = areas
        self.cells = cells
        self.faces = faces
        self.area = float(total(layout.comm, areas.sum()))
        #: For both sides, the numbers of the unknowns around each point, and their weights.
        self.nodes = nodes
        self.weights = weights
        #: The lattice vectors from those unknowns to the images of them that face each other.
        self.offsets = offsets
        self._halo, columns = localise(layout, *(side.ravel() for side in nodes))
        self._columns = columns
        self._size = layout.size + self._halo.size
        matrices = []
        for side, local in zip(weights, columns, strict=True):
            starts = side.shape[1] * np.arange(len(side) + 1)
            parts = (side.flatten(), local.astype(np.int64, copy=True), starts)
            matrices.append(sp.csr_array(parts, (len(side), self._size)))
            matrices[-1].eliminate_zeros()
        self._interpolate = [local_product(matrix) for matrix in matrices]
        self._spread = [local_product(matrix.T.tocsr()) for matrix in matrices]

    def values(self, nodal: Array) -> list[Array]:
        """Return nodal values at the points, on the first and on the second side."""
        extended = self._halo.extend(nodal)
        return [interpolate(extended) for interpolate in self._interpolate]

    def share(self, values: Array) -> Array:
        """Give each pair's value to the nodes on both its sides, in shares that are positive."""
        result = np.zeros(self._size)
        for side, columns in zip(self.weights, self._columns, strict=True):
            shares = side.clip(0) / side.clip(0).sum(axis=1, keepdims=True)
            result += np.bincount(columns, (shares * values[:, None]).ravel(), self._size)
        return self._halo.accumulate(result)

    def spread(self, first: Array, second: Array) -> Array:
        """Add values at the points of both sides onto the nodes: the transpose of `values`."""
        return self._halo.accumulate(self._spread[0](first) + self._spread[1](second))
