"""The error that the cells leave in spin transport, from a second solve on halved cells."""

from typing import TYPE_CHECKING, cast

import numpy as np

from femag.adaptation.finer_cells import bound_on, unnoticed
from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation import stack
from femag.linalg import vectors
from femag.mesh.refinement.refiner import halved
from femag.mesh.refinement.split_grid import split
from femag.model import migration
from femag.model.capabilities import Settles, dampings
from femag.model.contribution import Contribution
from femag.model.effective_field import EffectiveField
from femag.model.magnet import Magnet

if TYPE_CHECKING:
    from femag.mesh.grid import Grid

#: Halved cells take away half of an error at an edge, and more of any other.
_WHOLE_ERROR = 2.0
#: A value or a change counts against at least this share of the largest of its kind.
_SMALL = 0.1
#: A change below this share of the largest value is no signal.
_FAINTEST = 1e-5
#: Anything less than this, in its unit, is rounding.
_LEAST = {"A/m": 1e-3, "V": 1e-15, "A": 1e-15}


def relative_error(field: EffectiveField) -> float:
    """Return the largest one in a region's torque, the pumping, or a contact's signal."""
    magnet = field.magnet
    mesh = field.magnet.mesh
    labels = [label for label, part in field.parts.items() if isinstance(part, Settles)]
    if not labels:
        return 0.0
    finer_mesh = (
        split(cast("Grid", mesh), np.full(3, 2)) if magnet.domain.node_depth else halved(mesh, True)
    )
    coarse = [kind for label in labels for kind in _results(field.parts[label], magnet)]
    with unnoticed(field.terms):
        finer = bound_on(finer_mesh, magnet, field.terms)
        migration.carry_state(finer.magnet, magnet, False)
        migration.settle_variables(finer)
        fine = [kind for label in labels for kind in _results(finer.parts[label], finer.magnet)]
    errors = [
        np.abs(a - b).max() / max(size, 1e-300)
        for (a, _), (b, size) in zip(coarse, fine, strict=True)
    ]
    return float(_WHOLE_ERROR * max(errors))


def _results(part: Contribution, magnet: Magnet) -> list[tuple[Array, float]]:
    """Return what a user reads off a transport, each kind with the size against which it counts."""
    assert isinstance(part, Settles)
    m = magnet.m
    t = magnet.t
    states = [m, *(np.tile(axis, (len(m), 1)) for axis in np.eye(3))]
    torques = []
    rows = []
    for state in states:
        torques.append(_torque(part, magnet, state))
        rows.append(part.columns_at_rest(state, t))
    sums, sizes = zip(*torques, strict=True)
    results = [(np.array(sums), max(sizes))]
    for nodal in dampings([part]).values():
        damping = float(total(magnet.comm, nodal.sum()))
        results.append((np.array([damping]), damping))
    # A signal is a difference between two states, so each column's changes count on their own.
    for unit in sorted({unit for _, unit in rows[0].values()}):
        values = np.array([[value for value, own in row.values() if own == unit] for row in rows])
        sizes = np.abs(values[0])
        changes = np.ptp(values, axis=0)
        floor = _FAINTEST * sizes.max() + _LEAST[unit]
        for column, size, change in zip(values.T, sizes, changes, strict=True):
            results.append((column[:1], size + _SMALL * sizes.max() + floor))
            results.append((column - column[0], change + _SMALL * changes.max() + floor))
    return results


def _torque(part: Settles, magnet: Magnet, m: Array) -> tuple[Array, float]:
    """Return the torque on each region, and the sum of its sizes at all nodes."""
    domain = magnet.domain
    torques = vectors.cross(m, part.field_at_rest(m, magnet.t))
    in_cells = domain.cell_means(torques) * (magnet.Ms * domain.cell_volumes)[:, None]
    count = len(domain.mesh.summary.narrowest()) * len(domain.layers)
    sums = np.array(
        [np.bincount(stack.labels(domain), column, count) for column in in_cells.T], float
    )
    size = magnet.moments @ (np.linalg.norm(torques, axis=1) + _LEAST["A/m"])
    return total(domain.comm, sums), float(total(domain.comm, size))
