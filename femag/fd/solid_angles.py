"""The topology on a grid: the charge, from solid angles (Berg and Lüscher), and the zeros."""

from collections.abc import Iterator
from functools import reduce
from itertools import permutations

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.textures import zeros
from femag.textures.solid_angles import covered_length, solid_angle


def _triangles(
    domain: CellDomain, links: Array, mask: Array, among: Array, normal: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield triangles of marked cells, and the height along `normal` that each stands for.

    Each cell `among` them spans a triangle with its two neighbours in each quadrant. Those cover
    the plane twice, except that one at a step of the rim has no partner.
    """
    marked, own = np.append(domain.halo.extend(mask), False), np.flatnonzero(among)
    for axis in np.flatnonzero(normal):
        a, b = 2 * ((axis + 1) % 3), 2 * ((axis + 2) % 3)
        for first, second in ((a + 1, b + 1), (b + 1, a), (a, b), (b, a + 1)):
            cells = own[marked[links[own, first]] & marked[links[own, second]]]
            nodes = np.stack([cells, links[cells, first], links[cells, second]])
            index = [domain.indices(corner) for corner in nodes]
            share = np.where(marked[domain.node_at(index[1] + index[2] - index[0])], 0.5, 1.0)
            yield nodes.T, normal[axis] * domain.h[axis] * share


def topological_charge(domain: CellDomain, m: Array, mask: Array, normal: Array) -> float | None:
    """Return the charge in the planes across `normal`, averaged over the marked cells' height."""
    m, triangles = domain.halo.extend(m), _triangles(domain, domain.links(None), mask, mask, normal)
    flux = sum(solid_angle(*m[nodes.T]) @ heights for nodes, heights in triangles)
    half = np.abs(normal) @ domain.h / 2
    thickness = covered_length(
        domain.comm, (domain.positions[mask] @ normal)[:, None] + [-half, half]
    )
    return float(total(domain.comm, flux) / (4 * np.pi * thickness)) if thickness else None


def edges(domain: CellDomain, mask: Array) -> Array:
    """Return the pairs of marked cells that share a face, each once."""
    marked, above = np.append(domain.halo.extend(mask), False), domain.neighbours[:, 1::2]
    cell, axis = np.nonzero(mask[:, None] & marked[above])
    return np.column_stack([cell, above[cell, axis]]).astype(np.int32)


def zero_line(
    domain: CellDomain, w: Array, mask: Array, normal: Array
) -> tuple[Array, Array, Array]:
    """Return the points at which the line crosses the layers of cells."""
    w = domain.halo.extend(w)
    signs = np.append(zeros.signs(w), np.uint8(0))
    signs = reduce(np.bitwise_or, signs.take(domain.neighbours).T, signs[: domain.size])
    found = _triangles(domain, domain.neighbours, mask, mask & (signs == zeros.ALL_SIGNS), normal)
    nodes, heights = (np.concatenate(parts) for parts in zip(*found, strict=True))
    winding, x = zeros.in_triangles(w[nodes], domain.points[nodes])
    crossed = winding != 0
    return nodes[crossed], x[crossed], (winding * heights)[crossed]


def tetrahedra(domain: CellDomain) -> Array:
    """Return Kuhn's six tetrahedra in each cube of centres, where all their corners exist."""
    index, found = domain.box.indices(domain.ids), []
    opposite = domain.node_at(index + 1)
    for axes in permutations(range(3)):
        steps = np.eye(3, dtype=int)[list(axes)]
        path = [domain.neighbours[:, 2 * axes[0] + 1], domain.node_at(index + 1 - steps[2])]
        path = path if np.linalg.det(steps) > 0 else path[::-1]
        corners = np.column_stack([np.arange(domain.size, dtype=np.int32), *path, opposite])
        found.append(corners[(corners >= 0).all(axis=1)])
    return np.concatenate(found)
