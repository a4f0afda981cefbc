"""Soft places that the field could reverse. Coarse cells lend them their neighbours' anisotropy.

They would then reverse far too late, and no error of the state before would show it. A nucleus
reaches into its harder neighbour by √(2A / ΔC), with ΔC the difference of the curvatures of their
local energies. Beside a place without anisotropy, that is the width of a wall.
"""

from dataclasses import dataclass

import numpy as np

from femag.adaptation.estimate import local_energies, stiffness_of, varies
from femag.adaptation.grains import pressing
from femag.core.constants import MU0
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.energy_error import LocalEnergy
from femag.linalg import vectors
from femag.linalg.tangent import transport_frames
from femag.mesh.refinement.demands import Sheets
from femag.mesh.refinement.equidistribution import MAX_SHRINKING
from femag.model.effective_field import EffectiveField

#: The tilt by which a curvature is found.
_TILT = 0.02
#: Cells are too coarse if they are so many times as high as is wanted.
_SLACK = 1.5


@dataclass
class SoftSpots:
    """The cells that the rims of the soft places ask for, and whether they have them."""

    rims: Sheets
    resolved: bool


def _on_site(field: EffectiveField) -> list[LocalEnergy]:
    return [energy for energy in local_energies(field).values() if not energy.has_gradients]


def _coated(field: EffectiveField) -> Array:
    """Return the mask of the faces that have an energy of their own."""
    found = np.zeros(field.magnet.domain.outer.shape, bool)
    for part in field.contributions:
        if part.has_energy and part.density_at is not None:
            faces = part.density_at(field.magnet.t).faces
            found |= False if faces is None else faces
    return found


def may_exist(field: EffectiveField) -> bool:
    """Tell whether Ms or an anisotropy differs from place to place, or a surface has an energy."""
    parameters = (values for energy in _on_site(field) for values in energy.parameters.values())
    varied = any(varies(field, values) for values in (field.magnet.Ms, *parameters))
    return varied or anywhere(field.magnet.comm, _coated(field).any())


def _curvatures(energies: list[LocalEnergy], x: Array, m: Array) -> Array:
    """Return the least curvature of some energies by the angle, in each cell."""
    transport_frames(frames := np.zeros((len(m), 2, 3)), m)

    def energy(tilt: Array) -> Array:
        tilted = {0: vectors.normalise(m + _TILT * tilt)}
        return sum((term.at(slice(None), x, tilted) for term in energies), np.zeros(len(m)))

    level, (u, v) = energy(0 * m), frames.transpose(1, 0, 2)
    a, b, c = ((energy(t) + energy(-t) - 2 * level) / _TILT**2 for t in (u, v, (u + v) / 2**0.5))
    return np.asarray((a + b) / 2 - np.hypot((a - b) / 2, c - (a + b) / 2))


def find(field: EffectiveField, share: float, more: Array) -> SoftSpots | None:
    """Return those that so much `more` field could reverse, if there are any.

    The cells at their rims are to be a `share` of the nucleus's reach high.
    """
    if not may_exist(field):
        return None
    magnet, domain, energies = field.magnet, field.magnet.domain, _on_site(field)
    m = vectors.normalise(domain.cell_means(magnet.m) + 1e-9)
    holding = _curvatures(energies, domain.centroids, m)
    opposing = -domain.cell_means(vectors.dots(magnet.m, pressing(field, magnet.m) + more))
    push, A = MU0 * magnet.Ms * opposing, stiffness_of(field).max(axis=1)
    # At 45°, half the anisotropy field is enough.
    curvature, yields = holding - push, push > np.maximum(holding / 2, 0)
    rise = domain.beyond(curvature) - curvature[:, None]
    rims = _borders(field, energies) & (yields[:, None] | domain.beyond(yields))
    contrast, A = np.abs(rise) * rims, np.where(rims & (rise > 0), domain.beyond(A), A[:, None])
    # A surface's energy may take any share of the anisotropy beneath it.
    contrast = np.maximum(contrast, _coated(field) * (holding * (push > 0))[:, None])
    rims = A * contrast > 0
    if not anywhere(magnet.comm, rims.any()):
        return None
    wanted, heights = share * np.sqrt(2 * A[rims] / contrast[rims]), domain.heights(rims)
    areas = np.linalg.norm(normals := domain.face_vectors(rims), axis=1)
    sizes = np.maximum(wanted, heights / MAX_SHRINKING)
    sheets = Sheets(domain.face_centres(rims), normals / areas[:, None], np.sqrt(areas), sizes)
    return SoftSpots(sheets, not anywhere(magnet.comm, (heights > _SLACK * wanted).any()))


def _borders(field: EffectiveField, energies: list[LocalEnergy]) -> Array:
    """Return the mask of the faces across which m is continuous, and the material is not."""
    domain, cuts = field.magnet.domain, field.magnet.bound.cuts
    found = np.zeros(domain.outer.shape, bool)
    for values in (
        field.magnet.Ms,
        *(v for energy in energies for v in energy.parameters.values()),
    ):
        differs = domain.beyond(np.ascontiguousarray(values)) != values[:, None]
        found |= differs.any(axis=tuple(range(2, differs.ndim)))
    return np.asarray(found & ~domain.outer & ~domain.seams & (True if cuts is None else ~cuts))
