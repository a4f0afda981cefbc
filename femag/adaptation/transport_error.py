"""The error that the cells leave in spin transport, from a second solve on halved cells."""

import numpy as np

from femag.adaptation.finer_cells import FinerCells
from femag.core.parallel import total
from femag.core.types import Array
from femag.linalg import vectors
from femag.mesh.grid import Grid
from femag.mesh.refinement.refiner import halved
from femag.mesh.refinement.split_grid import split
from femag.model.contribution import Contribution
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet

#: Halved cells take away half of an error at an edge, and three quarters of any other.
_WHOLE_ERROR = 1.6
#: Anything less than this, in its unit, is rounding.
_LEAST = {"A/m": 1e-3, "V": 1e-15, "A": 1e-15}


def relative_error(field: EffectiveField) -> float:
    """Return the largest one in a region's torque, the pumping, a current or a voltage."""
    magnet, mesh = field.magnet, field.magnet.mesh
    labels = [label for label, part in field.parts.items() if part.heavy and not part.sources]
    if not labels:
        return 0.0
    finer_mesh = split(mesh, np.full(3, 2)) if isinstance(mesh, Grid) else halved(mesh)
    finer = FinerCells(field, finer_mesh, field.terms)
    finer.take(magnet, magnet.m, kinks=False)
    errors = [0.0]
    for label in labels:
        coarse = _results(field.parts[label], magnet)
        fine = _results(finer.field.parts[label], finer.field.magnet)
        for (first, _), (second, size) in zip(coarse, fine, strict=True):
            errors.append(np.abs(first - second).max() / max(size, 1e-300))
    return float(_WHOLE_ERROR * max(errors))


def _results(part: Contribution, magnet: Magnet) -> list[tuple[Array, float]]:
    """Return what a user reads off a transport, each kind with the size against which it counts."""
    domain, m, t = magnet.domain, magnet.m, magnet.t
    torques = vectors.cross(m, part.field_at_rest(m, t))
    in_cells = domain.cell_means(torques) * (magnet.Ms * domain.cell_volumes)[:, None]
    count = len(domain.mesh.summary.narrowest())
    sums = np.array([np.bincount(domain.parts, column, count) for column in in_cells.T], float)
    size = magnet.moments @ np.linalg.norm(torques, axis=1) + magnet.moments.sum() * _LEAST["A/m"]
    results = [(total(domain.comm, sums), float(total(domain.comm, size)))]
    if part.damping is not None:
        damping = float(total(domain.comm, part.damping.sum()))
        results.append((np.array([damping]), damping))
    columns = part.columns(m, t).values()
    for kind in sorted({unit for _, unit in columns}):
        values = np.array([value for value, unit in columns if unit == kind])
        results.append((values, float(np.abs(values).max() + _LEAST[kind])))
    return results
