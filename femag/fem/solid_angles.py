"""The topology of a P1 field: its charge, from solid angles (Berg and Lüscher), and its zeros."""

from functools import reduce
from itertools import combinations

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.fem.p1 import P1Domain
from femag.mesh.data import FACES
from femag.textures import zeros
from femag.textures.solid_angles import covered_length, solid_angle


def topological_charge(domain: P1Domain, m: Array, mask: Array, normal: Array) -> float | None:
    """Return the charge in the planes across `normal`, averaged over the marked cells' height."""
    cells, m = domain.cells[mask], domain.halo.extend(m)
    height = (domain.points @ normal)[cells]
    flux = 0.0
    for face in FACES:  # The solid angle of each face is the topological flux through it.
        angle = solid_angle(*m[cells[:, face].T])
        flux += angle @ (height[:, face].mean(axis=1) - height.mean(axis=1))
    spans = np.column_stack([height.min(axis=1), height.max(axis=1)])
    thickness = covered_length(domain.comm, spans)
    return float(total(domain.comm, flux) / (4 * np.pi * thickness)) if thickness else None


def edges(domain: P1Domain, mask: Array) -> Array:
    """Return the edges of the marked cells, each once."""
    cells, count = np.sort(domain.cells[mask], axis=1).astype(np.int64), len(domain.points)
    keys = np.sort([cells[:, i] * count + cells[:, j] for i, j in combinations(range(4), 2)], None)
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.column_stack(np.divmod(keys, max(count, 1))).astype(np.int32)


def zero_line(domain: P1Domain, w: Array, mask: Array, normal: Array) -> tuple[Array, Array, Array]:
    """Return the straight pieces from the face where the line enters a cell to where it leaves."""
    w = domain.halo.extend(w)
    signs = reduce(np.bitwise_or, zeros.signs(w).take(domain.cells).T)
    cells = domain.cells[mask & (signs == zeros.ALL_SIGNS)]
    winding, x = zeros.in_triangles(w[cells[:, FACES]], domain.points[cells[:, FACES]])
    crossed = winding.any(axis=1) & (winding.sum(axis=1) == 0)
    winding, x = winding[crossed], x[crossed]
    return cells[crossed], x.sum(axis=1) / 2, (winding * (x @ normal)).sum(axis=1)
