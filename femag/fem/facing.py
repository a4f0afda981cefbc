"""Where two surfaces of triangles face each other."""

import numpy as np

from femag.bem import facing
from femag.core.parallel import anywhere, concatenate, largest
from femag.core.types import Array
from femag.discretisation.overlap import Overlap
from femag.fem.p1 import P1Domain


def overlap(domain: P1Domain, first: Array, second: Array) -> Overlap:
    """Return the quadrature points of the triangles.

    On a seam these are the corners, so a stiff coupling ties each node to its twin, and no more.
    """
    faces, outer = first & domain.seams, (first & domain.outer, second & domain.outer)
    pairs = [_at_corners(domain, faces)] if domain.apart is not None else []
    if all(anywhere(domain.comm, side.any()) for side in outer) or not pairs:
        pairs.append(_across_gaps(domain, *outer))
    areas, cells, near, far, own, other, springs = map(np.concatenate, zip(*pairs, strict=True))
    return Overlap(domain, areas, cells, (near, far), (own, other), springs)


def _at_corners(domain: P1Domain, faces: Array) -> tuple[Array, ...]:
    areas = np.linalg.norm(domain.face_vectors(faces), axis=1) / 3
    each = (
        areas,
        np.nonzero(faces)[0],
        domain.numbers[domain.face_nodes(faces)],
        domain.twins(faces),
    )
    weights = np.tile(np.eye(3), (len(areas), 1))
    return *(np.repeat(v, 3, axis=0) for v in each), weights, weights, np.ones(len(weights), bool)


def _across_gaps(domain: P1Domain, first: Array, second: Array) -> tuple[Array, ...]:
    """Clip the triangles against each other."""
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
    nodes = domain.numbers[near][found.first], concatenate(comm, domain.numbers[far])[found.second]
    weights = tuple(np.where(w > 1e-8, w, 0) for w in (found.first_weights, found.second_weights))
    cells = np.nonzero(first)[0][found.first]
    return found.areas * scale**2, cells, *nodes, *weights, np.zeros(len(cells), bool)
