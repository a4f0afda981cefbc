"""Moving nodal values between the domains of one mesh, and to the nearest node."""

from functools import partial

import numpy as np
import scipy

from femag.core.parallel import look_up
from femag.core.types import Array
from femag.discretisation.domain import Domain, from_corners
from femag.discretisation.wrapping import modulo
from femag.linalg.halo import gatherer, localise
from femag.linalg.products import Operator

#: Distances that agree to this, in units of the mesh's scale, are equal. The lower id then wins.
_TIE = 1e-9
#: Each rank shows the others this many of its nodes, by which they bound their distances.
_SAMPLES = 64


class Transfer:
    """The map from the unknowns of one domain to those of another, by their ids."""

    def __init__(self, source: Domain, target: Domain, nearest_for: Array | None = None) -> None:
        """Unknowns that the source lacks get zero, or if marked the nearest one's value."""
        each = [_by_ids(source, layer) for layer in target.layers]
        numbers, found = map(np.concatenate, zip(*each, strict=True))
        if nearest_for is not None:
            lost = nearest_for & ~found
            numbers[lost] = _nearest(source, np.ones(source.size, bool), target.positions[lost])
            found |= lost
        #: The mask of the target's unknowns that get a value.
        self.found = found
        self._halo, (self._places,) = localise(source, numbers[found])
        self._complete = found.all()
        self._size = source.size + self._halo.size

    def __call__(self, values: Array) -> Array:
        """Return the source's nodal values on the target."""
        gathered = self._halo.extend(values)[self._places]
        if self._complete:
            return gathered
        result = np.zeros((len(self.found), *values.shape[1:]), values.dtype)
        result[self.found] = gathered
        return result

    def transposed(self, amounts: Array) -> Array:
        """Add the (n, k) amounts of the target's unknowns to the source's from which they read."""
        sums = [np.bincount(self._places, column, self._size) for column in amounts[self.found].T]
        return self._halo.accumulate(np.column_stack(sums).astype(float))


def _by_ids(source: Domain, target: Domain) -> tuple[Array, Array]:
    """Return the source's numbers for the target's unknowns, and the mask of those that it has."""
    comm = source.comm
    copies = source.mesh.num_nodes
    wanted = target.ids
    if source.apart is not None:  # Of a node's unknowns, take the one in a common cell.
        corners = target.take_cells(source, source.halo.extend(source.ids)[source.cells] + 1)
        common = from_corners(target, corners) - 1
        wanted = np.where(common < 0, wanted % copies, common)
    numbers, found = look_up(comm, source.ids, source.own_numbers, wanted)
    first = look_up(comm, source.ids, source.own_numbers, target.ids[~found] % copies)
    numbers[~found], found[~found] = first  # A node's further unknowns take its first one's.
    return numbers, found


def nearest(domain: Domain, candidates: Array, points: Array) -> Operator:
    """Return the map from nodal values to those of the marked unknown nearest to each point."""
    return gatherer(domain, _nearest(domain, candidates, points))


def _nearest(domain: Domain, candidates: Array, points: Array) -> Array:
    """Return their numbers. A point is sent only to the ranks that may hold its nearest one."""
    comm = domain.comm
    scale = domain.mesh.summary.scale
    periods = domain.lattice.periods / scale
    places, points = (modulo(x / scale, periods) for x in (domain.positions[candidates], points))
    search = partial(scipy.spatial.KDTree, boxsize=periods if domain.lattice else None)
    tree, labels = search(places), np.array([domain.ids, domain.own_numbers])[:, candidates]
    box = places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf)
    shown = comm.allgather((box, places[:: 1 + len(places) // _SAMPLES]))
    bound = search(np.concatenate([sample for _, sample in shown])).query(points)[0]
    bound = np.minimum(bound, tree.query(points)[0]) + _TIE
    open_axes = periods == 0
    asks = [
        np.flatnonzero(
            np.linalg.norm(np.maximum(low - points, points - high).clip(0)[:, open_axes], axis=1)
            <= bound
        )
        if len(sample)
        else np.empty(0, int)
        for (low, high), sample in shown
    ]

    def answer(asked: Array) -> tuple[Array, ...]:
        if not len(asked):
            return np.empty(0), *np.empty((2, 0), np.int64)
        distances, near = tree.query(asked, list(range(1, min(8, len(places)) + 1)))
        ids = np.where(
            distances <= distances[:, :1] + _TIE, labels[0, near], np.iinfo(np.int64).max
        )
        return distances[:, 0], *labels[:, near[np.arange(len(near)), ids.argmin(axis=1)]]

    replies = comm.alltoall([answer(asked) for asked in comm.alltoall([points[k] for k in asks])])
    least = np.full(len(points), np.inf)
    lowest, numbers = np.zeros((2, len(points)), np.int64)
    for ask, (distance, ids, found) in zip(asks, replies, strict=True):
        tied = (distance <= least[ask] + _TIE) & (ids < lowest[ask])
        better = tied | (distance < least[ask] - _TIE)
        for best, new in ((least, distance), (lowest, ids), (numbers, found)):
            best[ask[better]] = new[better]
    return numbers
