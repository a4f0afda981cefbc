"""The topological charge on a grid, from solid angles (Berg and Lüscher's method)."""

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.solid_angles import covered_length, solid_angle
from femag.fd.cells import CellDomain


def topological_charge(domain: CellDomain, m: Array, mask: Array, normal: Array) -> float | None:
    """Return the charge in the planes across `normal`, averaged over the marked cells' height.

    Each cell spans a triangle with its two neighbours in each quadrant. Those cover the plane
    twice, except that one at a step of the rim has no partner.
    """
    marked, m = np.append(domain.halo.extend(mask), False), domain.halo.extend(m)
    links, flux = domain.links(None), 0.0
    for axis in np.flatnonzero(normal):
        a, b = 2 * ((axis + 1) % 3), 2 * ((axis + 2) % 3)
        for first, second in ((a + 1, b + 1), (b + 1, a), (a, b), (b, a + 1)):
            cells = np.flatnonzero(mask & marked[links[:, first]] & marked[links[:, second]])
            i, j = links[cells, first], links[cells, second]
            index = [domain.box.indices(domain.node_ids[nodes]) for nodes in (i, j, cells)]
            share = np.where(marked[domain.node_at(index[0] + index[1] - index[2])], 0.5, 1.0)
            flux += normal[axis] * domain.h[axis] * (solid_angle(m[cells], m[i], m[j]) @ share)
    half = np.abs(normal) @ domain.h / 2
    thickness = covered_length(
        domain.comm, (domain.positions[mask] @ normal)[:, None] + [-half, half]
    )
    return float(total(domain.comm, flux) / (4 * np.pi * thickness)) if thickness else None
