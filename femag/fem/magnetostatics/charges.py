"""The magnetic charges of a linear m: -∇·M in the cells, and the jumps of M·n on the faces."""

import numpy as np

from femag.codegen.jit import kernel
from femag.core.parallel import ask_homes
from femag.core.types import Array
from femag.coulomb.clouds import CORE, SPREAD, WEIGHT
from femag.coulomb.integrals.elements import EDGE_TRIANGLE, PLUMP, TETRAHEDRON, TRIANGLE, Elements
from femag.fem.p1 import P1Domain
from femag.mesh import topology
from femag.mesh.selection import area_vectors

#: A node's core has this many times the mean radius of the cells around it.
CORE_SIZE = 1.8
#: With this factor in `_radii`, the sixth of a cube has about the radius of the cube.
_RADIUS = 0.305
#: This factor on a range reaches beyond the whole near field.
_ANY_RANGE = 10.0


class ChargedFaces:
    """The faces on which Ms jumps, each once, seen from its stronger side.

    A seam counts twice, with the whole M·n of each side.
    """

    def __init__(self, domain: P1Domain, Ms: Array) -> None:
        jump = Ms[:, None] - np.where(domain.faces.seams, 0, domain.faces.beyond(Ms))
        faces = jump > 1e-12 * Ms[:, None]
        self._domain = domain
        self._faces = faces
        self.triangles, self.cells = domain.faces.nodes(faces), np.nonzero(faces)[0]
        self.areas, self.jumps = area_vectors(domain.points[self.triangles]), jump[faces]
        self.normals = self.areas / np.linalg.norm(self.areas, axis=1, keepdims=True)
        #: Whether the jump is a sizeable part of Ms, and no step of a smooth Ms(x).
        self.strong = self.jumps > 0.1 * Ms[self.cells]
        values = np.repeat(np.insert(self.normals[self.strong], 3, 1, axis=1)[:, None], 3, axis=1)
        sums = domain.gather_sum(self.triangles[self.strong], values)
        bent = np.linalg.norm(sums[:, :3], axis=1) < 0.97 * sums[:, 3]
        #: Whether a node, ghosts included, is on an edge: the normals around it differ by 20°.
        self.edge = domain.halo.extend(_over_sides(domain, bent[:, None] * 1.0)[:, 0] > 0)

    def of_cells(self, values: Array) -> Array:
        """Return the value of each face's cell. On a seam it is the mean of both cells' values.

        The two sides of a seam are then treated alike, and their charges cancel where m is smooth.
        """
        if self._domain.apart is None:
            return values[self.cells]
        faces = self._domain.faces
        means = (values[:, None] + faces.beyond(values)) / 2
        return np.where(faces.seams, means, values[:, None])[self._faces]


def charged_elements(
    domain: P1Domain, Ms: Array, faces: ChargedFaces, regular: bool = False
) -> Elements:
    """Return this rank's cells and then its charged faces, in units of the mesh's scale.

    On a `regular` mesh few pairs are distinct, so the faces can afford the longest ranges.
    """
    scale = domain.mesh.summary.scale
    cells = domain.cells
    triangles = faces.triangles
    points = scaled(domain)
    nodes = np.concatenate([cells, np.insert(triangles, 3, -1, axis=1)]).astype(np.int64)
    volumes = domain.cell_volumes / scale**3
    inside = -(Ms * volumes * scale)[:, None, None] * domain.gradients()
    outside = np.repeat((faces.areas * faces.jumps[:, None] / (3 * scale**2))[:, None], 4, axis=1)
    # All parts of a flat prism have one bounding box, and so are treated alike.
    boxes = (topology.boxes(points, simplices) for simplices in (cells, triangles))
    low, high = map(np.concatenate, zip(*boxes, strict=True))
    layered = _has_upright_edge(points, cells)
    radii = _cell_radii(domain, layered)
    flatness = np.sqrt(radii**3 / volumes) / 5  # A cube's sixth has 0.39.
    of_faces = np.maximum(1.25 * flatness, np.where(layered, 0.75, 0.5))
    of_faces = np.ones(len(triangles)) if regular else faces.of_cells(of_faces.clip(0, 1))
    ranges = np.append(flatness.clip(0.4, 1), of_faces)
    # Layers keep their symmetries if the closed forms are taken from both sides. Between bodies,
    # that holds for all pairs, since each side takes over its own sum of the further blocks.
    # In flat cells, the errors of their top and bottom cancel only if both are treated alike.
    in_layers, is_flat = (
        np.append(mask, faces.of_cells(1.0 * mask) > 0) for mask in (layered, flatness > PLUMP)
    )
    both_sides = ranges * (in_layers | is_flat)
    if domain.bodies[0] > 1:
        both_sides[in_layers] = _ANY_RANGE
    singular = faces.edge[triangles].any(axis=1)
    return Elements(
        nodes,
        np.concatenate([inside, outside]),
        (low + high) / 2,
        np.append(radii, faces.of_cells(radii)),  # A needle's end lies within its nodes' cores.
        ranges,
        both_sides,
        np.append(np.full(len(cells), TETRAHEDRON), np.where(singular, EDGE_TRIANGLE, TRIANGLE)),
    )


def _cell_radii(domain: P1Domain, layered: Array) -> Array:
    """Return the cells' lengths by which the ranges are measured."""
    scale = domain.mesh.summary.scale
    boxes = np.linalg.norm(domain.cell_sizes(), axis=1) / (2 * scale)
    # Cells in layers are all turned alike, so their errors add up. Those of others average out.
    own = _radii(scaled(domain), domain.cells, domain.cell_volumes / scale**3)
    return np.where(layered, boxes, np.minimum(boxes, own))


def largest_core(domain: P1Domain) -> float:
    """Return that of this rank's clouds, or a little more at seams, without making them."""
    radii = _cell_radii(domain, _has_upright_edge(scaled(domain), domain.cells))
    return float(CORE_SIZE * domain.node_means(radii).max(initial=0))


@kernel
def _has_upright_edge(points: Array, cells: Array) -> Array:
    """Tell for each cell whether an edge runs along x, y or z, as in all parts of a prism."""
    found = np.zeros(len(cells), np.bool_)
    for c in range(len(cells)):
        for i in range(4):
            for j in range(i):
                whole = 0.0
                most = 0.0
                for k in range(3):
                    side = abs(points[cells[c, i], k] - points[cells[c, j], k])
                    whole += side
                    most = max(most, side)
                found[c] |= whole - most < 1e-6 * most
    return found


@kernel
def _radii(points: Array, cells: Array, volumes: Array) -> Array:
    """Return the lengths that set how far the lumping of each cell's charge is felt.

    The error of lumping falls as (edge / distance)³. It grows with the charge that a cell can hold
    for its volume, and so with edge³ / volume. Thus it is alike for all cells at a distance in
    proportion to edge² / ∛volume.
    """
    radii = np.zeros(len(cells))
    for c in range(len(cells)):
        for i in range(4):
            for j in range(i):
                for k in range(3):
                    radii[c] += (points[cells[c, i], k] - points[cells[c, j], k]) ** 2 / 6
        radii[c] *= _RADIUS / np.cbrt(volumes[c])
    return radii


def node_clouds(domain: P1Domain, faces: ChargedFaces, elements: Elements) -> Array:
    """Return the values of the `Clouds` of this rank's own nodes, alike on all sides of a seam."""
    sizes = domain.lump(elements.radii[: len(domain.cells)])
    sums = _over_sides(domain, np.column_stack([sizes, domain.volumes, lumping(domain, faces)]))
    return clouds_of(domain, sums[:, 2:], CORE_SIZE * sums[:, 0] / sums[:, 1])


def lumping(domain: P1Domain, faces: ChargedFaces) -> Array:
    """Return each node's squared weight, and its `_spreads` of the cells and of the faces."""
    points = scaled(domain)
    slopes = domain.gradients()
    volumes = domain.cell_volumes
    # The weight is the most charge that M can put on a node, over the norm of M.
    squares = np.einsum("cak,cak,c->ca", slopes, slopes, volumes / domain.mesh.summary.scale)
    areas = (faces.jumps * np.linalg.norm(faces.areas, axis=1))[faces.strong]
    inside = _spreads(points, domain.cells, volumes)
    outside = _spreads(points, faces.triangles[faces.strong], areas)
    spreads = domain.halo.accumulate(np.hstack([inside, outside]))
    return np.column_stack([domain.gather_sum(domain.cells, squares), spreads])


def clouds_of(domain: P1Domain, sums: Array, cores: Array) -> Array:
    """Return the values of the `Clouds` with these sums of `lumping`, and these cores."""
    clouds = np.empty((SPREAD + 6, domain.size))
    clouds[:3] = scaled(domain)[: domain.size].T
    clouds[WEIGHT] = np.sqrt(sums[:, 0])
    clouds[CORE] = cores
    inside = sums[:, 1:8]
    outside = sums[:, 8:]
    spreads = np.where(outside[:, 6:] > 0, outside, inside)  # Faces' charges outweigh the cells'.
    clouds[SPREAD:] = (spreads[:, :6] / spreads[:, 6:]).T
    return clouds


def _over_sides(domain: P1Domain, values: Array) -> Array:
    """Add up the values of all the unknowns that a node has on the sides of a seam."""
    if domain.apart is None:
        return values

    def add(claims: Array) -> Array:
        nodes, place = np.unique(claims[:, 0], return_inverse=True)
        sums = np.zeros((len(nodes), values.shape[1]))
        np.add.at(sums, place, claims[:, 1:])
        return sums[place]

    nodes = domain.ids % domain.mesh.num_nodes
    return ask_homes(domain.comm, np.column_stack([nodes, values]), add)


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
