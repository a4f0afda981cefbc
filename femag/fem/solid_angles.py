"""The topological charge of a P1 field, from solid angles (Berg and Lüscher's method)."""

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.solid_angles import covered_length, solid_angle
from femag.fem.p1 import P1Domain
from femag.mesh.data import FACES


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
