"""The demagnetising energy that changes when a cut cell's moment is spread over the whole cell.

A cell with the filled share f has M = f Ms. The trace of its demagnetising tensor is then f² in
place of f, so f (1 - f) is missing. That part belongs to waves as short as the cell, whose charges
lie on the true surface. The steps of M from cell to cell make further such waves, whose charges
face along the axes, and should face as that surface does. Both are put right within each cut cell.
"""

import numpy as np

from femag.core.types import Array
from femag.fd.cells import CellDomain
from femag.operators.energy_error import film_factor

#: The wave number of those waves, times the cell's side. It is fitted to discs on fine meshes.
_WAVE = 2.5
#: A row of steps of the height 1 has this mean square about the ramp that it stands for.
_SAWTOOTH = 1 / 12


def own_tensors(domain: CellDomain) -> tuple[Array, Array]:
    """Return the cut cells, and the tensors that give their further field as -Ms N m."""
    assert domain.shares is not None
    f = domain.shares[:, 0]
    cells, beyond = np.flatnonzero(f < 1), domain.faces.beyond(f)
    f, beyond = f[cells, None], beyond[cells]
    # By Gauss's theorem, the surface within a cell closes what its faces leave open.
    normals = -np.diff(domain.shares[cells, 1:].reshape(-1, 3, 2))[..., 0] / domain.h
    # A wall that is thinner than the cell has two surfaces, which face its emptiest faces.
    walls = np.flatnonzero(~normals.any(axis=1))
    openings = domain.shares[cells[walls], 1:].reshape(-1, 3, 2).sum(axis=2)
    normals[walls] = openings == openings.min(axis=1, keepdims=True)
    crossed = normals != 0
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    # Two cut cells share the step between them. A flat face of the body is no step.
    steps = (f - beyond) ** 2 * np.where((beyond > 0) & (beyond < 1), 0.5, 1)
    steps = _SAWTOOTH * steps.reshape(-1, 3, 2).sum(axis=2) * crossed
    missing = f * (1 - f) + steps.sum(axis=1, keepdims=True)
    tensors = missing[..., None] * _of_waves(domain, normals)
    tensors -= np.tensordot(steps, _of_waves(domain, np.eye(3)), 1)
    return cells, tensors / f[..., None]


def _of_waves(domain: CellDomain, directions: Array) -> Array:
    """Return the demagnetising tensors of short waves. Some of their charges lie on the body's
    faces, above all if that is a film.
    """
    sides = np.where(domain.lattice.closes(domain.bounds), np.inf, np.ptp(domain.bounds, axis=0))
    waves = _WAVE / np.maximum(np.linalg.norm(directions * domain.h, axis=1), domain.h.min())
    across = (1 - film_factor(np.minimum(np.outer(waves, sides), 1e9))) * (1 - directions**2)
    along = directions[:, :, None] * directions[:, None]
    return np.asarray((1 - across.sum(axis=1))[:, None, None] * along + across[:, None] * np.eye(3))
