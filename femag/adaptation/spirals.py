"""Where DMI would wind a state that is still uniform, and so shows no error, into a spiral.

Tilts a and b about m cost (C₁ a² + C₂ b²) / 2 + A (∇a² + ∇b²) + d·(a ∇b - b ∇a). A wave along d
sets in when √C₁ + √C₂ = 2q √(2A), with a wavenumber of q = |d| / 2A at most. Cells of the length h
lower the field in which it does so by the share (qh)² / 4.
"""

import numpy as np

from femag.adaptation import soft_surfaces
from femag.adaptation.estimate import local_energies, stiffness_of
from femag.adaptation.soft_surfaces import TILT
from femag.core.constants import MU0
from femag.core.types import Array
from femag.discretisation.energy_error import LocalEnergy, film_factor
from femag.mesh.refinement.equidistribution import MAX_SHRINKING
from femag.model.effective_field import EffectiveField
from femag.terms.demag import Demag

#: A spiral counts from this multiple of the critical √C₁ + √C₂ on.
_NEAR = 1.15
#: The qh that is asked for, over √tol. Cells are too long beyond this multiple of it.
_PHASE, _SLACK = 1.3, 1.6
#: A cell's own error takes over once m turns in it by this share of qh, or of a radian.
_WOUND = 0.3


def _chiral(field: EffectiveField) -> list[LocalEnergy]:
    return [e for e in local_energies(field).values() if e.has_gradients and not e.is_exchange]


def may_exist(field: EffectiveField) -> bool:
    """Tell whether any energy but the exchange holds a gradient."""
    return bool(_chiral(field))


def _couplings(energies: list[LocalEnergy], x: Array, m: Array, u: Array, v: Array) -> Array:
    """Return d in each cell, for tilts along u and v."""
    d = np.zeros(m.shape)
    for energy in energies:
        for axis in range(3):
            for sign, tilt, slope in (1, u, v), (-1, -u, v), (-1, v, u), (1, -v, u):
                slots = {0: m + TILT * tilt, axis + 1: slope}
                d[:, axis] += sign * energy.at(slice(None), x, slots) / (4 * TILT)
    return d


def _stray_curvatures(field: EffectiveField, q: Array, tilts: Array) -> Array:
    """Return the least that a wave's charges add: those of a film that holds the whole magnet."""
    domain = field.magnet.domain
    sides = np.where(domain.lattice.closes(domain.bounds), np.inf, np.ptp(domain.bounds, axis=0))
    if np.isinf(sides).all() or not any(isinstance(term, Demag) for term in field.terms.values()):
        return np.zeros(tilts.shape[:2])
    factor = 1 - film_factor(q * sides.min() + 1e-9)
    return np.asarray(MU0 * field.magnet.Ms**2 * factor * tilts[..., sides.argmin()] ** 2)


def sheets(
    field: EffectiveField, m: Array, curvatures: Array, tol: float
) -> tuple[tuple[Array, ...], float]:
    """Return what the cells ask for that may soon wind, and the greatest length over the allowed.

    They have the directions m, and local energies with these `curvatures` along the `tilts`.
    """
    domain, tilts = field.magnet.domain, np.array(soft_surfaces.tilts(m))
    d, A = _couplings(_chiral(field), domain.centroids, m, *tilts[:2]), stiffness_of(field).min(1)
    q = np.abs(d) / np.where(A > 0, 2 * A, np.inf)[:, None]
    size, extents = np.linalg.norm(q, axis=1), domain.cell_sizes()
    curvatures = curvatures + _stray_curvatures(field, size, tilts)
    least = soft_surfaces.least_curvature(*curvatures)
    roots = np.sqrt(np.maximum([least, curvatures[:2].sum(axis=0) - least], 0)).sum(axis=0)
    phases = np.minimum((q * extents).sum(axis=1), 1)
    even = domain.largest_steps(field.magnet.m, None) < _WOUND * phases
    winding = even & (roots < _NEAR * 2 * size * np.sqrt(2 * A))
    # An axis adds to the error by the fourth power of its part of q.
    rates = size[:, None] * (q / np.maximum(q.max(axis=1, keepdims=True), 1e-30)) ** 2
    rates *= winding[:, None] / (_PHASE * np.sqrt(tol))
    # Nothing is asked for where even a cell as large as the magnet would do.
    cells, axes = np.nonzero(rates * np.ptp(domain.bounds, axis=0) > 1)
    # The error is that of the mean square length, and not of the longest cell.
    spreads = domain.corners(np.arange(len(q))).reshape(-1, 4, 3).var(axis=1)
    lengths = 2 * np.sqrt(domain.cell_means(domain.node_means(spreads)))[cells, axes]
    wanted, radii = 1 / rates[cells, axes], np.linalg.norm(extents[cells], axis=1) / 2
    sizes = np.maximum(wanted, lengths / MAX_SHRINKING)
    found = domain.centroids[cells], np.eye(3)[axes], radii, sizes
    return found, float((lengths / (_SLACK * wanted)).max(initial=0))
