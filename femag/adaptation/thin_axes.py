"""The error of a grid that has just one cell across the magnet, so that m cannot vary that way.

No difference shows it. So the cells are split, and the error is what the energy gains when m yields
to the torques that differ between the parts of a cell.
"""

from typing import TYPE_CHECKING, cast

import numpy as np

from femag.adaptation.finer_cells import FinerCells, energy_terms
from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.linalg import vectors
from femag.mesh.refinement.split_grid import split
from femag.model.effective_field import EffectiveField
from femag.optimize.landscape import Landscape

if TYPE_CHECKING:
    from femag.mesh.grid import Grid

#: Cells are split if they are longer than this share of their material's shortest length: in two,
#: or beyond that length in four, which also holds a bulge between two faces.
_THIN = 0.3


def _counts(field: EffectiveField, lengths: Array) -> Array:
    """Return into how many parts the cells are cut along each axis."""
    domain = field.magnet.domain
    cuts = field.magnet.bound.cuts
    ends = domain.faces.outer | domain.faces.seams | (False if cuts is None else cuts)
    alone = total(domain.comm, ends.reshape(-1, 3, 2).all(axis=2).sum(axis=0))
    counts = np.ones(3, int)
    for axis in np.flatnonzero(alone > 0.5 * domain.global_size):
        ratios = domain.cell_sizes()[:, axis] / np.where(lengths > 0, lengths, np.inf)
        counts[axis] = 1 << sum(anywhere(domain.comm, (ratios > r).any()) for r in (_THIN, 1))
    return counts


def _by_cells(source: Domain, values: Array, target: Domain) -> Array:
    return Field(source, values, "values", "1", cellwise=True).values_on(target, True)


def gains(field: EffectiveField, lengths: Array) -> Array:
    """Return each cell's part of that error, in J. `lengths` are the material's shortest ones."""
    magnet = field.magnet
    domain = field.magnet.domain
    # An m that the user has assigned is exact as it is. Coarse cells have not kept it from
    # relaxing.
    is_formula = magnet.state.assigned and magnet.texture is not None
    if is_formula:
        return np.zeros(len(lengths))
    counts = _counts(field, lengths)
    if counts.max() == 1:
        return np.zeros(len(lengths))
    finer = FinerCells(field, split(cast("Grid", magnet.mesh), counts)).field
    landscape = Landscape(finer, {})
    m = _by_cells(domain, magnet.m, landscape.domain)
    H = landscape.field(m)
    own = EffectiveField(magnet, energy_terms(field))(magnet.m, magnet.t)
    force = landscape.where_free(
        vectors.tangential(m, H - _by_cells(domain, own, landscape.domain))
    )
    # This is one step of conjugate gradients.
    way = landscape.precondition(m, H, force)
    work = landscape.dot(force, way)
    curvature = max(landscape.dot(way, landscape.hessian(m, H)(way)), work / 3)
    sizes = _by_cells(landscape.domain, vectors.dots(force, force), domain) * magnet.moments
    whole = total(domain.comm, sizes.sum())
    if not whole > 0:
        return np.zeros(len(lengths))
    return np.asarray(landscape.unit * work**2 / (2 * curvature) * sizes / whole)
