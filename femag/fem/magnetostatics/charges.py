"""The magnetic charges of a linear m: -∇·M in the cells, and the jumps of M·n on the faces."""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb.clouds import CORE, SPREAD, WEIGHT
from femag.coulomb.integrals.elements import EDGE_TRIANGLE, TETRAHEDRON, TRIANGLE, Elements
from femag.fem.p1 import P1Domain
from femag.mesh import topology
from femag.mesh.selection import area_vectors

#: A node's core has this many times the radius of the largest cell around it.
CORE_SIZE = 1.8


class ChargedFaces:
    """The faces on which Ms jumps, each once, seen from its stronger side.

    A seam counts twice, with the whole M·n of each side.
    """

    def __init__(self, domain: P1Domain, Ms: Array) -> None:
        jump = Ms[:, None] - np.where(domain.faces.seams, 0, domain.faces.beyond(Ms))
        faces = jump > 1e-12 * Ms[:, None]
        self.triangles, self.cells = domain.faces.nodes(faces), np.nonzero(faces)[0]
        self.areas, self.jumps = area_vectors(domain.points[self.triangles]), jump[faces]
        self.normals = self.areas / np.linalg.norm(self.areas, axis=1, keepdims=True)
        #: Whether the jump is a sizeable part of Ms, and no step of a smooth Ms(x).
        self.strong = self.jumps > 0.1 * Ms[self.cells]
        values = np.repeat(np.insert(self.normals[self.strong], 3, 1, axis=1)[:, None], 3, axis=1)
        sums = domain.gather_sum(self.triangles[self.strong], values)
        #: Whether a node, ghosts included, is on an edge: the normals around it differ by 20°.
        self.edge = domain.halo.extend(np.linalg.norm(sums[:, :3], axis=1) < 0.97 * sums[:, 3])


def charged_elements(domain: P1Domain, Ms: Array, faces: ChargedFaces) -> Elements:
    """Return this rank's cells and then its charged faces, in units of the mesh's scale."""
    scale, cells, triangles = domain.mesh.summary.scale, domain.cells, faces.triangles
    nodes = np.concatenate([cells, np.insert(triangles, 3, -1, axis=1)]).astype(np.int64)
    volumes = domain.cell_volumes / scale**3
    inside = -(Ms * volumes * scale)[:, None, None] * domain.gradients()
    outside = np.repeat((faces.areas * faces.jumps[:, None] / (3 * scale**2))[:, None], 4, axis=1)
    # All parts of a flat prism have one bounding box, and so are treated alike.
    boxes = (topology.boxes(scaled(domain), simplices) for simplices in (cells, triangles))
    low, high = map(np.concatenate, zip(*boxes, strict=True))
    radii = np.linalg.norm(high - low, axis=1) / 2
    radii[len(cells) :] = radii[faces.cells]  # A needle's end lies within its nodes' cores.
    flatness = np.sqrt(radii[: len(cells)] ** 3 / volumes) / 5  # A cube's sixth has 0.39.
    singular = faces.edge[triangles].any(axis=1)
    return Elements(
        nodes,
        np.concatenate([inside, outside]),
        (low + high) / 2,
        radii,
        np.append(np.clip(flatness, 0.4, 1), np.ones(len(triangles))),
        np.append(np.full(len(cells), TETRAHEDRON), np.where(singular, EDGE_TRIANGLE, TRIANGLE)),
    )


def node_clouds(domain: P1Domain, faces: ChargedFaces, elements: Elements) -> Array:
    """Return the values of the `Clouds` of this rank's own nodes."""
    scale, cells, points = domain.mesh.summary.scale, domain.cells, scaled(domain)
    clouds = np.empty((SPREAD + 6, domain.size))
    clouds[:3] = points[: domain.size].T
    # This is the most charge that M can put on a node, over the norm of M.
    squares = np.einsum(
        "cak,cak,c->ca", slopes := domain.gradients(), slopes, domain.cell_volumes / scale
    )
    clouds[WEIGHT] = np.sqrt(domain.gather_sum(cells, squares))
    radii = np.zeros(len(points))
    np.maximum.at(radii, cells, elements.radii[: len(cells), None])
    clouds[CORE] = CORE_SIZE * domain.halo.accumulate(radii, np.maximum)
    areas = (faces.jumps * np.linalg.norm(faces.areas, axis=1))[faces.strong]
    inside, outside = (
        domain.halo.accumulate(_spreads(points, simplices, weights))
        for simplices, weights in (
            (cells, domain.cell_volumes),
            (faces.triangles[faces.strong], areas),
        )
    )
    sums = np.where(outside[:, 6:] > 0, outside, inside)  # The faces' charges outweigh the cells'.
    clouds[SPREAD:] = (sums[:, :6] / sums[:, 6:]).T
    return clouds


def scaled(domain: P1Domain) -> Array:
    """Return the nodes' places from the centre, in units of the mesh's scale."""
    return (domain.points - domain.bounds.mean(axis=0)) / domain.mesh.summary.scale


@kernel
def _spreads(points: Array, simplices: Array, weights: Array) -> Array:
    """Sum, for each node, the weighted covariance that lumping adds, and last the weights.

    That covariance is half the mean of e eᵀ over the node's edges e, weighted by the mass matrix.
    """
    sums, n = np.zeros((len(points), 7)), simplices.shape[1]
    for s in range(len(simplices)):
        for i in simplices[s]:
            sums[i, 6] += weights[s]
            for j in simplices[s]:
                for k in range(3):
                    other = (k + 1) % 3
                    part = weights[s] / (2 * n + 2) * (points[j, k] - points[i, k])
                    sums[i, k] += part * (points[j, k] - points[i, k])
                    sums[i, 3 + k] += part * (points[j, other] - points[i, other])
    return sums
