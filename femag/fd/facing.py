"""Where two sets of a grid's faces face each other."""

import numpy as np

from femag.core.parallel import concatenate, largest
from femag.core.types import Array
from femag.discretisation.overlap import Overlap
from femag.fd.cells import CellDomain


def overlap(domain: CellDomain, first: Array, second: Array) -> Overlap:
    """Pair each face of the first set with the nearest of the second that looks back at it."""
    comm, length = domain.comm, 2 * max(domain.box.shape) + 2
    near, far = (
        _along_lines(domain, faces, sign, length) for faces, sign in ((first, 0), (second, 1))
    )
    (nodes, weights), others = (
        domain.surface_stencil(faces, np.ones(faces.sum(), bool)) for faces in (first, second)
    )
    order = np.argsort(far := concatenate(comm, far))
    far_nodes = concatenate(comm, domain.numbers[others[0]])[order]
    far_weights, far = concatenate(comm, others[1])[order], np.append(far[order], -length)
    partner = np.searchsorted(far[:-1], near)
    gap = np.where(far[partner] // length == near // length, far[partner] - near, np.inf)
    least = np.full(len(far), np.inf)
    np.minimum.at(least, partner, gap)  # Of several faces that see one, the nearest hides the rest.
    paired = np.isfinite(gap) & (gap == -largest(comm, -least)[partner])
    used = np.zeros_like(first)
    used[first], partner = paired, partner[paired]
    domain.warn_if_stepped(used)
    return Overlap(
        domain,
        np.linalg.norm(domain.face_vectors(used), axis=1),
        np.nonzero(used)[0],
        (domain.numbers[nodes[paired]], far_nodes[partner]),
        (weights[paired], far_weights[partner]),
        np.ones(len(partner), bool),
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
