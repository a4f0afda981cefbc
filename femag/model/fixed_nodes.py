"""The unknowns that a user's `fixed=` holds."""

from collections.abc import Callable

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.mesh import selection
from femag.mesh.selection import Region

type Fixed = Region | Callable[[Array], object] | None


def masks(domain: Domain, value: Region | Callable[[Array], object]) -> tuple[Array, Array]:
    """Return the masks of the unknowns and of the cells, for a region or a predicate."""
    if callable(value):
        # A node on joined faces is held if the predicate is true at any of its places.
        corners = np.unique(domain.cells) if domain.lattice else np.empty(0, int)
        images = corners[domain.offsets[corners].any(axis=1)] if domain.lattice else corners
        nodes = np.append(np.arange(domain.size), images)
        x = np.ascontiguousarray(np.vstack([domain.probes, domain.points[images]]).T)
        with collective(domain.comm):
            found = selection.evaluate_predicate("fixed", value, x)
        mask = domain.gather_sum(nodes, found * 1.0) > 0
        cells = domain.cell_means(mask * 1.0) > 0.99
    else:
        try:
            cells = domain.region(value)
            mask = domain.lump(cells * 1.0) > 0
        except InputError as error:
            raise InputError(f"fixed must be a region or a predicate on x: {error}") from None
    if not anywhere(domain.comm, mask.any()):
        raise InputError(
            f"fixed = {checks.show(value)} holds no node of the magnet, which spans "
            f"{domain.bounds[0]} to {domain.bounds[1]}; x is in metres"
        )
    return mask, cells
