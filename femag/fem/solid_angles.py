"""The topological charge of a P1 field, from solid angles (Berg and Lüscher's method)."""

import numpy as np

from femag.core.parallel import concatenate, total
from femag.core.types import Array
from femag.fem.p1 import P1Domain
from femag.mesh.data import FACES


def topological_charge(domain: P1Domain, m: Array, mask: Array, normal: Array) -> float | None:
    """Return the charge in the planes across `normal`, averaged over the marked cells' height."""
    cells, m = domain.cells[mask], domain.halo.extend(m)
    height = (domain.points @ normal)[cells]
    flux = 0.0
    for face in FACES:  # The solid angle of each face is the topological flux through it.
        a, b, c = m[cells[:, face].T]
        angle = 2 * np.arctan2(
            (a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1)
        )
        flux += angle @ (height[:, face].mean(axis=1) - height.mean(axis=1))
    spans = np.column_stack([height.min(axis=1), height.max(axis=1)])
    thickness = np.diff(_merge(concatenate(domain.comm, _merge(spans)))).sum()
    return float(total(domain.comm, flux) / (4 * np.pi * thickness)) if thickness else None


def _merge(spans: Array) -> Array:
    """Return the union of (n, 2) intervals."""
    if not len(spans):
        return spans
    low, high = spans[np.argsort(spans[:, 0])].T
    high = np.maximum.accumulate(high)
    breaks = low[1:] > high[:-1]
    return np.column_stack([low[np.append(True, breaks)], high[np.append(breaks, True)]])
