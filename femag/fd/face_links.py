"""Interface laws on a grid, which act on the values at the faces, behind two half cells."""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.discretisation.links import Links
from femag.fd.cells import CellDomain
from femag.linalg.layout import Layout


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each vector by its own matrix. Further leading axes of the vectors share those."""
    width = vectors.shape[-1]
    stacks = matrices.reshape(-1, width, width), vectors.reshape(-1, width)
    return _products(*map(np.ascontiguousarray, stacks)).reshape(vectors.shape)


@kernel
def _products(matrices: Array, vectors: Array) -> Array:
    out = np.empty(vectors.shape)
    for n in range(len(out)):
        matrix = matrices[n % len(matrices)]
        for i in range(out.shape[1]):
            product = 0.0
            for j in range(out.shape[1]):
                product += matrix[i, j] * vectors[n, j]
            out[n, i] = product
    return out


class FaceLinks:
    """A linked face is first taken as closed. The law's current then lowers its value.

    That is Thévenin's theorem: a source with the half cell as its inner resistance.
    """

    def __init__(self, domain: CellDomain, links: Links) -> None:
        directions = np.column_stack([links.faces, links.faces ^ 1])
        numbers = np.where(links.numbers < 0, -1, 6 * links.numbers + directions)
        faces = Layout(domain.comm, np.arange(6 * domain.size))
        self._links = Links(faces, numbers, np.ones(len(numbers)), links.faces)
        on_faces = self._links.integrate(np.repeat(links.areas, 2).reshape(-1, 2, 1))
        #: The area of the link on each face, as [face, cell]; zero where there is none.
        self.areas = on_faces.reshape(-1, 6).T
        self._steps = np.eye(3)[links.faces // 2] * domain.h * (2 * (links.faces % 2) - 1)[:, None]

    def _at_ends(self, values: Array) -> Array:
        """Return values that are given as [face, cell, ...] at the links' ends."""
        return self._links.values(values.swapaxes(0, 1).reshape(-1, *values.shape[2:]))

    def set_law(self, conductances: Array, resistances: Array) -> None:
        """Take the law's matrices, and the resistance of the half cell behind each face."""
        width, self._law = resistances.shape[-1], conductances
        self._resistances, self._inner = resistances, np.zeros(conductances.shape)
        ends = self._at_ends(resistances)
        self._inner[:, :width, :width], self._inner[:, width:, width:] = ends[:, 0], ends[:, 1]
        self._gain = np.linalg.inv(np.eye(2 * width) + conductances @ self._inner)
        #: The conductances between the two cells' centres.
        self.in_series = self._gain @ conductances

    def scaled(self, factors: Array) -> Array:
        """Return `in_series`, with each end's rows multiplied by its face's matrix."""
        ends, width = self._at_ends(factors), factors.shape[-1]
        rows = self.in_series.reshape(-1, 2, width, 2 * width)
        return np.asarray(ends @ rows).reshape(self.in_series.shape)

    def load(
        self, x: Array, offsets: Array, sources: Array | None, ramp: Array | None
    ) -> tuple[Array, Array]:
        """Return the closed faces' offsets with the law's currents, and the values at the links."""
        width = x.shape[-1]
        closed = self._at_ends(offsets + x).reshape(-1, 2 * width)
        if ramp is not None and ramp.any():
            closed[:, -1] += self._steps @ ramp
        outward = times(self.in_series, closed)
        if sources is not None:
            outward += times(self._gain, sources)
        on_faces = self._links.integrate(outward.reshape(-1, 2, width))
        drop = times(self._resistances, on_faces.reshape(-1, 6, width).swapaxes(0, 1))
        return offsets - drop, (closed - times(self._inner, outward)).reshape(-1, 2, width)
