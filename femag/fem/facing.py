"""Where two surfaces of triangles face each other."""

import numpy as np

from femag.core.parallel import anywhere, concatenate, largest
from femag.core.types import Array
from femag.discretisation.overlap import Overlap
from femag.fem import triangle_overlap
from femag.fem.p1 import P1Domain


def overlap(domain: P1Domain, first: Array, second: Array) -> Overlap:
    """Return the quadrature points of the triangles.

    On a seam these are the corners, so a stiff coupling ties each node to its twin, and no more.
    """
    faces, outer = (
        first & domain.faces.seams,
        (first & domain.faces.outer, second & domain.faces.outer),
    )
    pairs = [_at_corners(domain, faces)] if domain.apart is not None else []
    if all(anywhere(domain.comm, side.any()) for side in outer) or not pairs:
        pairs.append(_across_gaps(domain, *outer))
    areas, cells, faces, springs, *sides = map(np.concatenate, zip(*pairs, strict=True))
    nodes, weights, offsets = (tuple(sides[i : i + 2]) for i in (0, 2, 4))
    return Overlap(domain, areas, cells, faces, nodes, weights, springs, offsets)


def _at_corners(domain: P1Domain, faces: Array) -> tuple[Array, ...]:
    areas = np.linalg.norm(domain.faces.vectors(faces), axis=1) / 3
    near, (far, far_offsets) = domain.faces.nodes(faces), domain.faces.twins(faces)
    each = areas, *np.nonzero(faces), np.ones(len(areas), bool), domain.numbers[near], far
    weights = np.tile(np.eye(3), (len(areas), 1))
    offsets = (np.repeat(v, 3, axis=0) for v in (domain.offsets[near], far_offsets))
    return *(np.repeat(v, 3, axis=0) for v in each), weights, weights, *offsets


def _across_gaps(domain: P1Domain, first: Array, second: Array) -> tuple[Array, ...]:
    """Clip the triangles against each other, and against their images in the cells around."""
    comm, lattice, scale = domain.comm, domain.lattice, domain.mesh.summary.scale
    near, far = domain.faces.nodes(first), domain.faces.nodes(second)
    far_points, far_numbers, far_offsets = (
        concatenate(comm, values[far]) for values in (domain.points, domain.numbers, domain.offsets)
    )
    shifts = lattice.translations(lattice.periods) * lattice.periods
    images = (far_points + shifts[:, None, None]).reshape(-1, 3, 3)
    found = triangle_overlap.overlap(domain.points[near] / scale, images / scale)
    # A face couples to the nearest surface that it sees, and not to those behind that.
    nearest, nearest_far = np.full(len(near), np.inf), np.full(len(far_points), np.inf)
    np.minimum.at(nearest, found.first, found.gaps)
    np.minimum.at(nearest_far, original := found.second % len(far_points), found.gaps)
    least = np.minimum(nearest[found.first], -largest(comm, -nearest_far)[original])
    period = lattice.periods[lattice.axes].min(initial=np.inf) / scale
    slack = np.minimum(least / 2 + 0.25, period / 2)  # A surface hides its own next image.
    found = triangle_overlap.Overlap(*(part[found.gaps <= least + slack] for part in found))
    image, original = np.divmod(found.second, len(far_points))
    nodes = domain.numbers[near][found.first], far_numbers[original]
    weights = tuple(np.where(w > 1e-8, w, 0) for w in (found.first_weights, found.second_weights))
    offsets = domain.offsets[near][found.first], far_offsets[original] + shifts[image, None]
    cells, faces = (index[found.first] for index in np.nonzero(first))
    return (
        found.areas * scale**2,
        cells,
        faces,
        np.zeros(len(cells), bool),
        *nodes,
        *weights,
        *offsets,
    )
