"""Where two sets of a grid's faces face each other."""

import numpy as np

from femag.core.parallel import concatenate, largest
from femag.core.types import Array
from femag.discretisation.overlap import Overlap
from femag.fd.cells import CellDomain
from femag.mesh.slabs import STEPS


def overlap(domain: CellDomain, first: Array, second: Array) -> Overlap:
    """Pair each face of the first set with the nearest of the second that looks back at it.

    That one may lie in the next periodic cell.
    """
    comm, lattice, length = domain.comm, domain.lattice, 4 * max(domain.box.shape) + 4
    near, far = (
        _along_lines(domain, faces, sign, length) for faces, sign in ((first, 0), (second, 1))
    )
    (nodes, weights), others = (
        domain.surface_stencil(faces, np.ones(faces.sum(), bool)) for faces in (first, second)
    )
    offsets = domain.offsets
    areas, far_areas = (domain.face_areas()[faces] for faces in (first, second))
    far, far_nodes, far_weights, far_offsets, far_areas = (
        concatenate(comm, part)
        for part in (far, domain.numbers[others[0]], others[1], offsets[others[0]], far_areas)
    )
    # Only the order along a line matters, so any gap between the cells counts as one cell wide.
    period = np.array(domain.box.shape) + ~lattice.closes(domain.mesh.bounds)
    direction = far // length % 6
    repeated = np.flatnonzero(lattice.periods[direction // 2])
    original = np.append(np.arange(count := len(far)), repeated)
    far = np.append(far, far[repeated] + period[direction[repeated] // 2])
    order = np.argsort(far)
    found = np.searchsorted(far[order], near)
    place, far = np.append(order, -1)[found], np.append(far[order], -length)[found]
    partner = np.append(original, count)[place]
    gap = np.where(far // length == near // length, far - near, np.inf)
    least = np.full(count + 1, np.inf)
    np.minimum.at(least, partner, gap)  # Of several faces that see one, the nearest hides the rest.
    paired = np.isfinite(gap) & (gap == -largest(comm, -least)[partner])
    used = np.zeros_like(first)
    used[first], partner = paired, partner[paired]
    domain.warn_if_stepped(used)
    shifts = STEPS[direction[partner]] * lattice.periods * (place[paired, None] >= count)
    return Overlap(
        domain,
        np.minimum(areas[paired], far_areas[partner]),
        np.nonzero(used)[0],
        np.nonzero(used)[1],
        (domain.numbers[nodes[paired]], far_nodes[partner]),
        (weights[paired], far_weights[partner]),
        np.ones(len(partner), bool),
        (offsets[nodes[paired]], far_offsets[partner] + shifts[:, None]),
    )


def _along_lines(domain: CellDomain, faces: Array, looks_back: int, length: int) -> Array:
    """Return a number for each face, which counts along the line on which it looks out.

    Each line of cells, in each of its two directions, has `length` numbers of its own.
    """
    cell, face = np.nonzero(faces)
    index, rows = domain.box.indices(domain.ids[cell]), np.arange(len(cell))
    place, direction = index[rows, face // 2] + face % 2, face ^ looks_back
    index[rows, face // 2] = 0
    line = 6 * np.ravel_multi_index(tuple(index.T), domain.box.shape) + direction
    return line * length + length // 2 + np.where(direction % 2, place, -place)
