"""Finding points in a periodic cell, of which any image may be meant."""

from collections.abc import Callable
from itertools import product

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.discretisation.domain import Domain, Located

#: No caller takes a place that is more than this many cells from a point.
_REACH = 3


def locate(domain: Domain, points: Array, search: Callable[[Array], Located]) -> Located:
    """Return what a search in the one cell finds for the best image of each point."""
    lattice = domain.lattice
    if not lattice:
        return search(points)
    points = lattice.wrap(points)
    place = search(points)
    lost = np.flatnonzero(place.distance > 0)
    if not len(lost):
        return place
    # A point on a face of the cell, or beside one, may belong to cells at the opposite face.
    reach = _REACH * largest(domain.comm, domain.cell_sizes().max(initial=0))
    low, high = domain.bounds + np.array([[-reach], [reach]])
    across = np.where(points[lost] > lattice.centre, -1, 1) * lattice.periods
    best = points.copy()
    distance = place.distance.copy()
    for moved in list(product(*((0, 1) if period else (0,) for period in lattice.periods)))[1:]:
        images = points[lost] + across * moved
        close = ((images >= low) & (images <= high)).all(axis=1)
        if close.any():
            which = lost[close]
            images = images[close]
            found = search(images).distance
            better = found < distance[which]
            best[which[better]], distance[which[better]] = images[better], found[better]
    return place if np.array_equal(best, points) else search(best)


def modulo(x: Array, periods: Array) -> Array:
    """Return coordinates from 0 to below the periods, as a periodic `KDTree` takes them."""
    x = x.copy()
    axes = periods > 0
    x[:, axes] = x[:, axes] % periods[axes] % periods[axes]  # A hair below 0 rounds to the period.
    return x
