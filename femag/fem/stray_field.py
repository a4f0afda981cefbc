"""The field outside tetrahedra that are each magnetised uniformly."""

import numpy as np

from femag.bem.integrals import single_layer_field
from femag.codegen.jit import kernel
from femag.core.parallel import total
from femag.core.types import Array
from femag.fem.p1 import P1Domain
from femag.mesh.data import FACES

#: Beyond this many of its radii, a cell acts as a point dipole.
_FAR = 12.0


def of_cells(domain: P1Domain, M: Array, points: Array) -> Array:
    """Return H at (n, 3) points, for the magnetisation M of each cell."""
    scale = domain.mesh.summary.scale
    corners, volumes = domain.points[domain.cells] / scale, domain.cell_volumes / scale**3
    return total(domain.comm, _sum(np.ascontiguousarray(points.T) / scale, corners, M, volumes)).T


@kernel
def _sum(x: Array, corners: Array, M: Array, volumes: Array) -> Array:
    out, squares = np.zeros(x.shape), np.empty(x.shape[1])
    px, py, pz, hx, hy, hz = x[0], x[1], x[2], out[0], out[1], out[2]
    for c in range(len(corners)):
        v, moment = corners[c], M[c] * volumes[c] / (4 * np.pi)
        centre = (v[0] + v[1] + v[2] + v[3]) / 4
        near = _FAR**2 * ((v - centre) ** 2).sum(axis=1).max()
        (cx, cy, cz), (a, b, d) = centre, moment
        for i in range(len(squares)):
            rx, ry, rz = px[i] - cx, py[i] - cy, pz[i] - cz
            squares[i] = square = rx * rx + ry * ry + rz * rz
            cube = 1 / (square * np.sqrt(square)) if square > near else 0.0
            along = 3 * (a * rx + b * ry + d * rz) / square
            hx[i] += cube * (along * rx - a)
            hy[i] += cube * (along * ry - b)
            hz[i] += cube * (along * rz - d)
        for i in range(len(squares)):
            for f in range(4 if squares[i] <= near else 0):
                j, k, n = FACES[f]
                first, second = (v[j, 0], v[j, 1], v[j, 2]), (v[k, 0], v[k, 1], v[k, 2])
                field, normal = single_layer_field(
                    (px[i], py[i], pz[i]), first, second, (v[n, 0], v[n, 1], v[n, 2])
                )
                charge = M[c, 0] * normal[0] + M[c, 1] * normal[1] + M[c, 2] * normal[2]
                for axis in range(3):
                    out[axis, i] += charge * field[axis]
    return out
