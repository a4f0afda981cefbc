"""Soft places that the field could reverse. Coarse cells lend them their neighbours' anisotropy.

They would then reverse far too late, and no error of the state before would show it. A nucleus
reaches into its harder neighbour by √(2A / ΔC), with ΔC the difference of the curvatures of their
local energies. Beside a place without anisotropy, that is the width of a wall.
"""

from dataclasses import dataclass

import numpy as np

from femag.adaptation.estimate import on_site_energies, stiffness_of, varies
from femag.adaptation.grains import applied, has_uniform_field, pressing
from femag.core.constants import MU0
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.linalg import vectors
from femag.linalg.tangent import transport_frames
from femag.mesh.refinement.demands import Sheets
from femag.mesh.refinement.equidistribution import MAX_SHRINKING
from femag.model.effective_field import EffectiveField
from femag.operators.energy_error import LocalEnergy

#: A wall needs cells of this number times √tol times its width.
_OF_A_WALL = 5.0
#: The tilt by which a curvature is found.
_TILT = 0.02
#: In a field that varies in space, a nucleus extends over about this many cells.
_STEPS = 8
#: A cell is too coarse once it is this many times as high as it should be.
_SLACK = 1.5


@dataclass
class SoftSpots:
    """The cells that the sheets of the soft places ask for."""

    sheets: Sheets
    #: The greatest height of a present cell there, over what is allowed.
    excess: float


def _may_exist(field: EffectiveField) -> bool:
    """Tell whether Ms, an anisotropy or the field varies."""
    energies = on_site_energies(field).values()
    parameters = (values for energy in energies for values in energy.parameters.values())
    varied = any(varies(field, values) for values in (field.magnet.Ms, *parameters))
    return varied or not has_uniform_field(field)


def _least_curvature(energies: list[tuple[LocalEnergy, Array]], x: Array, m: Array) -> Array:
    """Return that of some energies, each in its cells, from two axes and their diagonal."""

    def energy(tilt: Array) -> Array:
        tilted = {0: vectors.normalise(m + _TILT * tilt)}
        each = (np.where(cells, term.at(slice(None), x, tilted), 0) for term, cells in energies)
        return sum(each, np.zeros(len(m)))

    frames = np.zeros((len(m), 2, 3))
    transport_frames(frames, m)
    u, v = frames.transpose(1, 0, 2)
    level = energy(0 * m)
    a, b, c = (energy(tilt) + energy(-tilt) - 2 * level for tilt in (u, v, (u + v) / np.sqrt(2)))
    return np.asarray((a + b) / 2 - np.hypot((a - b) / 2, c - (a + b) / 2)) / _TILT**2


def find(field: EffectiveField, tol: float, leeway: float, more: Array) -> SoftSpots | None:
    """Return those that so much `more` field could reverse, if there are any.

    The cells at their sheets may be higher than `tol` asks for, by the factor `leeway`.
    """
    if not _may_exist(field):
        return None
    magnet = field.magnet
    domain = field.magnet.domain
    energies = [*on_site_energies(field).values()]
    share = leeway * _OF_A_WALL * np.sqrt(tol)
    m = vectors.normalise(domain.cell_means(magnet.m) + 1e-9)
    acting = [(own, field.terms[k].cells_in(magnet)) for k, own in on_site_energies(field).items()]
    holding = _least_curvature(acting, domain.centroids, m)
    opposing = -domain.cell_means(vectors.dots(magnet.m, pressing(field, magnet.m) + more))
    push = MU0 * magnet.Ms * opposing
    A = stiffness_of(field).max(axis=1)
    # A field at 45° to the easy axis switches m at half the anisotropy field.
    curvature = holding - push
    yields = push > np.maximum(holding / 2, 0)
    rise = domain.faces.beyond(curvature) - curvature[:, None]
    near = yields[:, None] | domain.faces.beyond(yields)
    # Within one material, only steps of the applied field count. Other steps of the field come from
    # m, and the estimate sees those.
    H = domain.cell_means(applied(field))
    steps = (
        np.abs(np.einsum("cfk,ck->cf", domain.faces.beyond(H) - H[:, None], m))
        * ~domain.faces.outer
    )
    borders = _borders(field, energies)
    contrast = near * np.where(borders, np.abs(rise), MU0 * magnet.Ms[:, None] * steps * _STEPS)
    harder = np.where(borders & (rise > 0), domain.faces.beyond(A), A[:, None])
    rates = np.sqrt(contrast / np.where(harder > 0, 2 * harder, np.inf))
    # Ignore a field that varies so gently that a cell as large as the magnet would resolve it.
    rates *= borders | (rates * np.ptp(domain.bounds, axis=0).max() > share)
    faces = rates > 0
    if not anywhere(magnet.comm, faces.any()):
        return None
    wanted = share / rates[faces]
    heights = domain.faces.heights(faces)
    normals = domain.faces.vectors(faces)
    areas = np.linalg.norm(normals, axis=1)
    sizes = np.maximum(wanted, heights / MAX_SHRINKING)
    sheets = Sheets(domain.faces.centres(faces), normals / areas[:, None], np.sqrt(areas), sizes)
    excess = (heights / (_SLACK * wanted)).max(initial=0)
    return SoftSpots(sheets, float(largest(magnet.comm, excess)))


def _borders(field: EffectiveField, energies: list[LocalEnergy]) -> Array:
    """Return the mask of the faces across which m is continuous, and the material is not."""
    domain = field.magnet.domain
    cuts = field.magnet.bound.cuts
    found = np.zeros(domain.faces.outer.shape, bool)
    for values in (
        field.magnet.Ms,
        *(v for energy in energies for v in energy.parameters.values()),
    ):
        differs = domain.faces.beyond(np.ascontiguousarray(values)) != values[:, None]
        found |= differs.any(axis=tuple(range(2, differs.ndim)))
    return np.asarray(
        found & ~domain.faces.outer & ~domain.faces.seams & (True if cuts is None else ~cuts)
    )
