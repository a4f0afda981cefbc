"""The exact demagnetising field of uniform states, projected onto the nodes.

The potential u of a uniform state is the single layer of the charges on the faces where Ms jumps.
By parts, ∫ Ms φ H = ∫ Ms u ∇φ − ∮ [Ms] u φ n, which needs only values of u.
"""

import basix
import numpy as np

from femag.codegen.jit import kernel
from femag.core.timing import timed
from femag.core.types import Array
from femag.coulomb.treecode.potential import ChargedSurface
from femag.fem.magnetostatics.charges import ChargedFaces
from femag.fem.p1 import P1Domain

#: Quadrature degrees of (cells, triangles). The potential is singular along the magnet's edges.
_SMOOTH, _SINGULAR = (2, 3), (6, 10)
_POINTS_AT_ONCE = 1_000_000


def _rule(corners: int, degree: int) -> tuple[Array, Array]:
    """Return barycentric points, and weights that add up to one."""
    kind = basix.CellType.tetrahedron if corners == 4 else basix.CellType.triangle
    points, weights = (np.asarray(part) for part in basix.make_quadrature(kind, degree))
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


class UniformStates:
    """The faces of a magnet that a uniform state charges."""

    def __init__(self, domain: P1Domain, Ms: Array) -> None:
        self._domain, self._Ms = domain, Ms
        faces = ChargedFaces(domain, Ms)
        self._triangles, self._cells, self._edge = faces.triangles, faces.cells, faces.edge
        self._charges, self._densities = (
            faces.jumps[:, None] * v for v in (faces.areas, faces.normals)
        )

    @timed("set-up: uniform states")
    def forces(self, source: Array) -> Array:
        """Return ∫ Ms φ_i H_k, as [i, k, l], when the `source` cells are magnetised along l."""
        domain = self._domain
        scale, centre = domain.mesh.summary.scale, domain.bounds.mean(axis=0)
        points, charged = (domain.points - centre) / scale, source[self._cells]
        corners, densities = points[self._triangles[charged]], self._densities[charged]
        tol = float(np.clip(1e-8 * domain.mesh.num_cells, 1e-5, 2e-3))  # Cheap while small.
        if domain.comm.size > 1:
            boxes = domain.comm.allgather(
                (points.min(0, initial=np.inf), points.max(0, initial=-np.inf))
            )
            leaving = [(corners, densities)] * len(boxes)
            if len(corners):
                own = ChargedSurface(corners, densities, tol)
                leaving = [own.seen_from(*box) for box in boxes]
            corners, densities = map(np.vstack, zip(*domain.comm.alltoall(leaving), strict=True))
        surface = ChargedSurface(corners, densities, tol)
        result = np.zeros((len(points), 3, 3))
        for simplices, degrees in zip(
            (domain.cells, self._triangles), zip(_SMOOTH, _SINGULAR, strict=True), strict=True
        ):
            singular = self._edge[simplices].any(axis=1)
            for mask, degree in zip((~singular, singular), degrees, strict=True):
                rule, weights = _rule(simplices.shape[1], degree)
                chosen = np.flatnonzero(mask)
                for some in np.array_split(chosen, 1 + len(chosen) * len(rule) // _POINTS_AT_ONCE):
                    x = rule @ points[simplices[some]]
                    u = scale * surface.potential(x.reshape(-1, 3)).reshape(x.shape)
                    if simplices is domain.cells:
                        mean = (weights @ u) * (self._Ms * domain.cell_volumes)[some, None]
                        terms = domain.gradients(some)[..., None] * mean[:, None, None]
                    else:
                        moments = (rule.T * weights) @ u
                        terms = -self._charges[some, None, :, None] * moments[:, :, None]
                    _add_at(result, simplices[some], terms)
        return domain.halo.accumulate(result)


@kernel
def _add_at(result: Array, nodes: Array, terms: Array) -> None:
    for s in range(nodes.shape[0]):
        for i in range(nodes.shape[1]):
            for k in range(3):
                for j in range(3):
                    result[nodes[s, i], k, j] += terms[s, i, k, j]
