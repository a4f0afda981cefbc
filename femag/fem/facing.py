"""Where two surfaces of triangles face each other."""

import numpy as np

from femag.bem import facing
from femag.core.parallel import concatenate, largest
from femag.core.types import Array
from femag.discretisation.overlap import Overlap
from femag.fem.p1 import P1Domain


def overlap(domain: P1Domain, first: Array, second: Array) -> Overlap:
    """Return the quadrature points of the triangles, clipped against each other."""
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
    return Overlap(
        domain, found.areas * scale**2, np.nonzero(first)[0][found.first], nodes, weights
    )
