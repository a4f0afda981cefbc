"""The field outside cuboids that are each magnetised uniformly."""

from collections.abc import Iterator

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import total
from femag.core.types import Array
from femag.coulomb.integrals import charges
from femag.coulomb.treecode import fast_sum
from femag.fd.cells import CellDomain
from femag.mesh.slabs import STEPS
from femag.operators import image_sum

#: Beyond this many of its longest sides, a cell acts as dipoles at its eight Gauss points.
_FAR = 20.0
#: It stands for a zero distance from a face's plane or from an edge's line.
_TINY = 1e-20
#: From this many points on, and this many pairs of a point and a cell, the fast sum is quicker.
_MANY_POINTS, _MANY_PAIRS = 300, 2e7
#: Its error, which is about that of the Gauss points.
_TOL = 1e-6


def of_cells(domain: CellDomain, M: Array, points: Array) -> Array:
    """Return H at (n, 3) points, for the magnetisation M of each cell."""
    pairs = len(points) * total(domain.comm, len(M))
    if domain.lattice or (len(points) >= _MANY_POINTS and pairs >= _MANY_PAIRS):
        return _of_faces(domain, M, points, 0, _TOL)
    scale = domain.h.max()
    return total(domain.comm, _sum(points / scale, domain.centroids / scale, domain.h / scale, M))


def above(domain: CellDomain, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
    """Return ∂ᵏH/∂zᵏ at (n, 3) points above all cells."""
    return _of_faces(domain, m * Ms[:, None], x, derivative, tol)


def _of_faces(domain: CellDomain, M: Array, x: Array, derivative: int, tol: float) -> Array:
    """Sum the fields of the charges on the faces, which are the jumps of M across them."""
    scale, normal = domain.h.max(), np.arange(6) // 2
    beyond = np.vstack([domain.halo.extend(M), np.zeros(3)])[domain.neighbours, normal]
    density = (
        (M[:, normal] - beyond)
        * STEPS.sum(axis=1)
        * domain.faces.once(np.ones_like(domain.faces.outer))
    )
    first, second = np.eye(3)[(normal + 1) % 3], np.eye(3)[(normal + 2) % 3]
    arms = np.stack([STEPS + a * first + b * second for a in (-1, 1) for b in (-1, 1)], axis=1)

    def parts() -> Iterator[charges.Charges]:
        for block in fast_sum.blocks(len(M)):
            cell, face = np.nonzero(density[block])
            corners = domain.positions[block][cell, None] + (arms * domain.h / 2)[face]
            yield charges.rectangles(corners / scale, density[block][cell, face, None])

    return image_sum.field(domain, parts, x, scale, derivative, tol)


@kernel
def _sum(points: Array, centres: Array, h: Array, M: Array) -> Array:
    out, share = np.zeros(points.shape), h[0] * h[1] * h[2] / 8
    for i in range(len(points)):
        for c in range(len(centres)):
            rx, ry = points[i, 0] - centres[c, 0], points[i, 1] - centres[c, 1]
            rz = points[i, 2] - centres[c, 2]
            near = rx * rx + ry * ry + rz * rz < _FAR**2
            reach = 0.5 if near else 0.5 / np.sqrt(3)
            xx = yy = zz = xy = xz = yz = 0.0
            for corner in range(8):
                a, b, d = 2 * (corner & 1) - 1, (corner & 2) - 1, (corner & 4) // 2 - 1
                x, y, z = rx + a * reach * h[0], ry + b * reach * h[1], rz + d * reach * h[2]
                r = np.sqrt(x * x + y * y + z * z)
                if near:
                    sign = a * b * d
                    xx -= sign * np.arctan(y * z / ((x if x else _TINY) * r))
                    yy -= sign * np.arctan(x * z / ((y if y else _TINY) * r))
                    zz -= sign * np.arctan(x * y / ((z if z else _TINY) * r))
                    xy += sign * np.arcsinh(z / max(np.sqrt(x * x + y * y), _TINY))
                    xz += sign * np.arcsinh(y / max(np.sqrt(x * x + z * z), _TINY))
                    yz += sign * np.arcsinh(x / max(np.sqrt(y * y + z * z), _TINY))
                else:
                    w = share / (r * r * r)
                    v = 3 * w / (r * r)
                    xx, yy, zz = xx + v * x * x - w, yy + v * y * y - w, zz + v * z * z - w
                    xy, xz, yz = xy + v * x * y, xz + v * x * z, yz + v * y * z
            out[i, 0] += xx * M[c, 0] + xy * M[c, 1] + xz * M[c, 2]
            out[i, 1] += xy * M[c, 0] + yy * M[c, 1] + yz * M[c, 2]
            out[i, 2] += xz * M[c, 0] + yz * M[c, 1] + zz * M[c, 2]
    return out / (4 * np.pi)
