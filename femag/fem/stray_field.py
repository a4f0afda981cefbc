"""The field outside tetrahedra that are each magnetised uniformly, or linearly."""

from collections.abc import Iterator

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import total
from femag.core.types import Array
from femag.coulomb.integrals import charges
from femag.coulomb.integrals.triangles import single_layer_field
from femag.coulomb.treecode import fast_sum
from femag.fem.p1 import P1Domain
from femag.mesh.data import FACES
from femag.operators import image_sum

#: Beyond this many of its radii, a cell acts as a point dipole.
_FAR = 12.0
#: From this many points on, and this many pairs of a point and a cell, the fast sum is quicker.
_MANY_POINTS, _MANY_PAIRS = 3000, 3e8
#: Its error, which is below that of the point dipoles.
_TOL = 1e-5
#: A charge density of this share of Ms, or of Ms per cell, is rounding.
_ROUNDING = 1e-13


def of_cells(domain: P1Domain, M: Array, points: Array) -> Array:
    """Return H at (n, 3) points, for the magnetisation M of each cell."""
    pairs = len(points) * total(domain.comm, len(M))
    if domain.lattice or (len(points) >= _MANY_POINTS and pairs >= _MANY_PAIRS):
        return _of_jumps(domain, M, points)
    scale = domain.mesh.summary.scale
    corners, volumes = domain.points[domain.cells] / scale, domain.cell_volumes / scale**3
    return total(domain.comm, _sum(np.ascontiguousarray(points.T) / scale, corners, M, volumes)).T


def _of_jumps(domain: P1Domain, M: Array, x: Array) -> Array:
    """Sum the fields of the charges on the faces, which are the jumps of M across them."""
    scale, jumps = domain.mesh.summary.scale, M[:, None] - domain.faces.beyond(M)
    faces = domain.faces.once(jumps.any(axis=2))
    nodes, density = domain.faces.nodes(faces), (jumps[faces] * _normals(domain, faces)).sum(axis=1)

    def parts() -> Iterator[charges.Charges]:
        for block in fast_sum.blocks(len(nodes)):
            yield charges.triangles(domain.points[nodes[block]] / scale, density[block, None])

    return image_sum.field(domain, parts, x, scale, 0, _TOL)


def above(domain: P1Domain, m: Array, Ms: Array, x: Array, derivative: int, tol: float) -> Array:
    """Return ∂ᵏH/∂zᵏ at (n, 3) points above all cells, for an m that is linear in each.

    The cells' means would put charges on all faces, whose edges show in the derivatives.
    """
    scale, m = domain.mesh.summary.scale, domain.halo.extend(m)
    # At a seam each side has a charge of its own. Elsewhere both have the same m.
    jumps = Ms[:, None] - domain.faces.beyond(Ms) * ~domain.faces.seams
    faces = domain.faces.once(jumps != 0) | domain.faces.seams
    nodes, normal = domain.faces.nodes(faces), _normals(domain, faces)
    sheet = jumps[faces, None] * np.einsum("nik,nk->ni", m[nodes], normal)
    charged = np.abs(sheet).max(axis=1) > _ROUNDING * np.abs(jumps[faces])
    nodes, sheet = nodes[charged], sheet[charged]

    def parts() -> Iterator[charges.Charges]:
        for block in fast_sum.blocks(len(nodes)):
            yield charges.triangles(domain.points[nodes[block]] / scale, sheet[block])
        for block in fast_sum.blocks(len(Ms)):
            cells = domain.cells[block]
            divergence = scale * np.einsum("nik,nik->n", domain.gradients(block), m[cells])
            kept = np.abs(divergence) > _ROUNDING
            bulk = -(Ms[block] * divergence)[kept, None]
            yield charges.tetrahedra(domain.points[cells[kept]] / scale, bulk)

    return image_sum.field(domain, parts, x, scale, derivative, tol)


def _normals(domain: P1Domain, faces: Array) -> Array:
    vectors = domain.faces.vectors(faces)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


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
