"""Interpolation from a domain of one mesh to a domain of another."""

from collections.abc import Callable

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.domain import Domain, Located

#: Gives the values at those of some located points that this rank holds.
type Reader = Callable[[Located], Array]


def linear(source: Domain, values: Array) -> Reader:
    """Return the reader that interpolates nodal values linearly."""
    extended = source.halo.extend(values)
    return lambda place: np.einsum("ni,ni...->n...", place.weights, extended[place.nodes])


def on_all_ranks(source: Domain, read: Reader, place: Located) -> Array:
    """Return the values at all the located points."""
    own = read(place)
    values = np.zeros((len(place.distance), *own.shape[1:]), own.dtype)
    values[place.mine] = own
    return np.asarray(total(source.comm, values))


def interpolate(source: Domain, read: Reader, target: Domain, cellwise: bool = False) -> Array:
    """Return the values at the target's unknowns, or in its cells. The ranks take turns."""
    comm = target.comm
    in_cells = cellwise or target.node_depth > 0
    points = target.centroids if in_cells else target.probes
    inside = points
    if source.apart is not None and not in_cells:
        on_seam = target.faces.weights(target.faces.seams) > 0
        inside = np.where(on_seam[:, None], target.node_means(target.centroids), points)
    for rank in range(comm.size):
        place = _on_own_side(source, *comm.bcast((points, inside), root=rank))
        values = on_all_ranks(source, read, place)
        if rank == comm.rank:
            result = values
    return result


def nodal_values(source: Domain, values: Array, target: Domain) -> Array:
    """Return nodal values at the target's unknowns, by linear interpolation."""
    return interpolate(source, linear(source, values), target)


def cut_alike(source: Domain, target: Domain) -> Domain:
    """Return the target with a seam between any two parts that lie across a seam of the source."""
    if source.apart is None or target.node_depth > 0:
        return target
    found = interpolate(source, lambda place: source.parts[place.cells], target, cellwise=True)
    shared = np.zeros((len(seams.all_apart(target.mesh)), len(source.apart)))
    np.add.at(shared, (target.parts, found.astype(int)), target.cell_volumes)
    mostly = total(target.comm, shared).argmax(axis=1)
    apart = source.apart[np.ix_(mostly, mostly)]
    return target.cut(apart) if apart.any() else target


def _on_own_side(source: Domain, points: Array, inside: Array) -> Located:
    """Find each point on the same side of the source's seams as its twin `inside`.

    A curved seam moves as it is refined, so a node on it may lie in the other side's old cells.
    """
    place = source.locate(points)
    on_seam = (points != inside).any(axis=1)
    if source.apart is None or not on_seam.any():
        return place

    def parts(where: Located) -> Array:
        return on_all_ranks(source, lambda found: source.parts[found.cells], where).astype(int)

    own = parts(source.locate(inside))
    moved = points.copy()
    for share in (0.03, 0.1, 0.3, 1.0):
        wrong = on_seam & (source.apart[own, parts(place)] > 0)
        if not wrong.any():
            break
        moved[wrong] = points[wrong] + share * (inside - points)[wrong]
        place = source.locate(moved)
    return place
