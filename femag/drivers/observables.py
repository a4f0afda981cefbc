"""Numbers that describe a state."""

from collections.abc import Sequence

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import concatenate, total
from femag.core.types import Array
from femag.fem.field import Field
from femag.mesh.data import FACES
from femag.mesh.selection import Region
from femag.system import System


def skyrmion_number(
    state: System | Field, region: Region | None = None, normal: Sequence[float] = (0, 0, 1)
) -> float:
    """Return `∫ m·(∂x m × ∂y m) / 4π` in the planes across `normal`, averaged over the thickness.

    A skyrmion with its core against the normal has -1. The sum is over solid angles, so it is a
    whole number even on a coarse mesh. The function can serve as a table column.
    """
    field = state.m if isinstance(state, System) else state
    if not isinstance(field, Field) or field._values.shape[1:] != (3,):
        raise InputError(
            f"skyrmion_number takes a System or a vector Field, not {checks.show(state)}"
        )
    domain = field._domain
    cells = domain.cells[domain.region(region)]
    m = domain.halo.extend(field._node_values())
    m = m / np.maximum(np.linalg.norm(m, axis=1, keepdims=True), 1e-300)
    height = (domain.points @ checks.direction("normal", normal))[cells]
    flux = 0.0
    for face in FACES:  # The solid angle of each face is the topological flux through it.
        a, b, c = m[cells[:, face].T]
        angle = 2 * np.arctan2(
            (a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1)
        )
        flux += angle @ (height[:, face].mean(axis=1) - height.mean(axis=1))
    spans = np.column_stack([height.min(axis=1), height.max(axis=1)])
    thickness = np.diff(_merge(concatenate(domain.comm, _merge(spans)))).sum()
    if thickness == 0:
        raise InputError(f"{field.name} does not exist in region {region!r}")
    return float(total(domain.comm, flux) / (4 * np.pi * thickness))


def _merge(spans: Array) -> Array:
    """Return the union of (n, 2) intervals."""
    if not len(spans):
        return spans
    low, high = spans[np.argsort(spans[:, 0])].T
    high = np.maximum.accumulate(high)
    breaks = low[1:] > high[:-1]
    return np.column_stack([low[np.append(True, breaks)], high[np.append(breaks, True)]])
