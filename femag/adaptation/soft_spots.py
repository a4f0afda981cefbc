"""Soft places that the field could reverse. Coarse cells lend them their neighbours' anisotropy.

They would then reverse far too late, and no error of the state before would show it. A nucleus
reaches into its harder neighbour by √(2A / ΔC), with ΔC the difference of the curvatures of their
local energies. Beside a place without anisotropy, that is the width of a wall.
"""

from dataclasses import dataclass

import numpy as np

from femag.adaptation import soft_surfaces, spirals
from femag.adaptation.estimate import on_site_energies, stiffness_of, varies
from femag.adaptation.grains import applied, has_uniform_field, pressing
from femag.adaptation.soft_surfaces import TILT
from femag.core.constants import MU0
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.discretisation.energy_error import LocalEnergy
from femag.linalg import vectors
from femag.mesh.refinement.demands import Sheets
from femag.mesh.refinement.equidistribution import MAX_SHRINKING
from femag.model.effective_field import EffectiveField

#: A wall needs cells of so many times √tol of its width.
_OF_A_WALL = 5.0
#: The depths beneath a soft surface, in decay lengths, at which cells are asked for. The first
#: are this much smaller than those at the rim of a soft place.
_DEPTHS, _FINER = np.array([0, 0.25, 0.5, 0.8, 1.2, 1.7]), 0.25
#: A nucleus in a field that varies feels about so many of the steps from cell to cell.
_STEPS = 8
#: Cells are too coarse if they are so many times as high as is wanted.
_SLACK = 1.5


@dataclass
class SoftSpots:
    """The cells that the rims of the soft places ask for."""

    rims: Sheets
    #: The greatest height of a present cell there, over what is allowed.
    excess: float


def may_exist(field: EffectiveField) -> bool:
    """Tell whether Ms, an anisotropy or the field varies, or there is DMI or a surface energy."""
    energies = on_site_energies(field).values()
    parameters = (values for energy in energies for values in energy.parameters.values())
    varied = any(varies(field, values) for values in (field.magnet.Ms, *parameters))
    varied = varied or not has_uniform_field(field)
    return varied or soft_surfaces.may_exist(field) or spirals.may_exist(field)


def _curvatures(energies: list[LocalEnergy], x: Array, m: Array) -> Array:
    """Return the curvatures of some energies along the three `tilts`, in each cell."""

    def energy(tilt: Array) -> Array:
        tilted = {0: vectors.normalise(m + TILT * tilt)}
        return sum((term.at(slice(None), x, tilted) for term in energies), np.zeros(len(m)))

    level = energy(0 * m)
    sums = [energy(tilt) + energy(-tilt) - 2 * level for tilt in soft_surfaces.tilts(m)]
    return np.array(sums) / TILT**2


def find(field: EffectiveField, tol: float, leeway: float, more: Array) -> SoftSpots | None:
    """Return those that so much `more` field could reverse, if there are any.

    The cells at their rims may be higher than `tol` asks for, by the factor `leeway`.
    """
    if not may_exist(field):
        return None
    magnet, domain = field.magnet, field.magnet.domain
    energies, share = [*on_site_energies(field).values()], leeway * _OF_A_WALL * np.sqrt(tol)
    m = vectors.normalise(domain.cell_means(magnet.m) + 1e-9)
    curvatures = _curvatures(energies, domain.centroids, m)
    holding = soft_surfaces.least_curvature(*curvatures)
    opposing = -domain.cell_means(vectors.dots(magnet.m, pressing(field, magnet.m) + more))
    push, A = MU0 * magnet.Ms * opposing, stiffness_of(field).max(axis=1)
    # At 45°, half the anisotropy field is enough.
    curvature, yields = holding - push, push > np.maximum(holding / 2, 0)
    rise = domain.beyond(curvature) - curvature[:, None]
    near = yields[:, None] | domain.beyond(yields)
    # Within one material only the applied field counts. Other steps come from m, whose error shows.
    H = domain.cell_means(applied(field))
    steps = np.abs(np.einsum("cfk,ck->cf", domain.beyond(H) - H[:, None], m)) * ~domain.outer
    borders = _borders(field, energies)
    contrast = near * np.where(borders, np.abs(rise), MU0 * magnet.Ms[:, None] * steps * _STEPS)
    # A surface's energy may take any share of the anisotropy beneath it.
    contrast = np.maximum(contrast, soft_surfaces.coated(field) * (holding * (push > 0))[:, None])
    harder = np.where(borders & (rise > 0), domain.beyond(A), A[:, None])
    rates = np.sqrt(contrast / np.where(harder > 0, 2 * harder, np.inf))
    # A field asks for nothing where even a cell as large as the magnet would do.
    rates *= borders | domain.outer | (rates * np.ptp(domain.bounds, axis=0).max() > share)
    asked = [
        _sheets(field, rates, share, _DEPTHS[:1]),
        _sheets(field, soft_surfaces.decay_rates(field, A, curvature), _FINER * share, _DEPTHS),
    ]
    if spirals.may_exist(field):
        asked.append(spirals.sheets(field, m, curvatures - push, tol))
    columns = zip(*(sheets for sheets, _ in asked), strict=True)
    rims = Sheets(*map(np.concatenate, columns))
    if not anywhere(magnet.comm, len(rims.sizes) > 0):
        return None
    return SoftSpots(rims, float(largest(magnet.comm, max(excess for _, excess in asked))))


def _sheets(
    field: EffectiveField, rates: Array, share: float, depths: Array
) -> tuple[tuple[Array, ...], float]:
    """Return what faces with these decay `rates` ask for, and the cells' `excess`."""
    domain, faces = field.magnet.domain, rates > 0
    lengths, heights = 1 / rates[faces], domain.heights(faces)
    areas = np.linalg.norm(normals := domain.face_vectors(faces), axis=1)
    normals, sizes = normals / areas[:, None], np.maximum(share * lengths, heights / MAX_SHRINKING)
    centres = domain.face_centres(faces) - np.multiply.outer(depths, lengths[:, None] * normals)
    alike = np.tile(normals, (len(depths), 1)), np.tile(np.sqrt(areas), len(depths))
    sizes = np.outer(np.exp(2 / 3 * depths), sizes).ravel()  # This gives all the same error.
    excess = float((heights / (_SLACK * share * lengths)).max(initial=0))
    return (centres.reshape(-1, 3), *alike, sizes), excess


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
