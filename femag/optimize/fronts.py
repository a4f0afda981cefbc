"""A first path on which a turn runs through the magnet as one front.

If all of a large magnet turns at once, the path falls apart into many domains as it relaxes. It may
then keep several walls where one would do, and have a barrier that is several times too high.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from femag.core.parallel import extremes, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.band import way_to
from femag.optimize.landscape import Landscape

#: A turn prefers no place if it varies by less than this, in radians and in the root mean square.
_UNIFORM = 0.1
#: The fronts that are tried have these widths, over the length of their way.
_WIDTHS = 2.0 ** -np.arange(2, 13)
#: A wall is also tried with its m turned by these angles, as from Bloch's kind to Néel's.
_TWISTS = np.pi / 4 * np.array([1, -1, 2, -2])
#: A front is taken if it lowers the path by this share of the barrier.
_GAIN = 0.03


def prefer_no_place(landscape: Landscape, states: list[Array]) -> bool:
    """Tell whether all of the magnet turns alike from each state to the next."""
    weights = landscape.where_free(landscape.shares)
    weights = weights / max(total(landscape.comm, weights.sum()), 1e-300)
    for a, b in pairwise(states):
        angles = np.linalg.norm(way_to(landscape, a, b), axis=1)
        mean = total(landscape.comm, weights @ angles)
        if total(landscape.comm, weights @ (angles - mean) ** 2) > _UNIFORM**2:
            return False
    return True


@dataclass(frozen=True)
class _Front:
    """A front that passes the nodes in the order of their `places`, which lie from 0 to 1."""

    #: The path of the uniform turn, which each node follows.
    images: Array
    places: Array
    width: float = _WIDTHS[0]
    twist: float = 0.0

    def at(self, centre: float) -> Array:
        """Return the state in which the front has come to a place."""
        images, last = self.images, len(self.images) - 1
        ahead = (self.places - centre) / self.width
        progress = last * (0.5 - 2 / np.pi * np.arctan(np.tanh(ahead / 2)))  # A wall's profile.
        before = np.clip(progress.astype(int), 0, last - 1)
        share = (progress - before)[:, None]
        nodes = np.arange(len(ahead))
        m = (1 - share) * images[before, nodes] + share * images[before + 1, nodes]
        across = vectors.tangential(images[0], m)
        m += (np.cos(self.twist) - 1) * across + np.sin(self.twist) * vectors.cross(images[0], m)
        return vectors.normalise(m)

    def centres(self, count: int) -> Array:
        """Return the places of a path's inner images."""
        return np.linspace(-2 * self.width, 1 + 2 * self.width, count)[1:-1]


def lower_path(landscape: Landscape, images: Array) -> Array:
    """Return the same turn as a front through the magnet, if that is lower, and else the images."""
    plain = np.array([landscape.energy(m) for m in images])
    lowest = plain.max() - _GAIN * (plain.max() - plain[[0, -1]].max())
    # Ties go to the earlier choice, whatever the rounding is.
    margin = 1e-6 * np.ptp(plain)
    opposite = landscape.dot(images[0], images[-1]) < -0.9
    best = None
    for places in _ways(landscape):
        front = _shaped(landscape, _Front(images, places), margin, opposite)
        near_ends = front.width * np.arange(-1, 6)
        centres = np.concatenate([front.centres(9), near_ends, 1 - near_ends])
        top = max(landscape.energy(front.at(centre)) for centre in centres)
        if top < lowest - margin:
            best = front
            lowest = top
    if best is None:
        return images
    return np.array([images[0], *map(best.at, best.centres(len(images))), images[-1]])


def _shaped(landscape: Landscape, front: _Front, margin: float, may_twist: bool) -> _Front:
    """Return the front with the width and the twist that cost least halfway."""
    energy = landscape.energy(front.at(0.5))
    for width in _WIDTHS[1:]:
        narrower = replace(front, width=width)
        tried = landscape.energy(narrower.at(0.5))
        if tried > energy - margin:
            break
        front = narrower
        energy = tried
    for twist in _TWISTS if may_twist else ():
        twisted = replace(front, twist=twist)
        tried = landscape.energy(twisted.at(0.5))
        if tried < energy - margin:
            front = twisted
            energy = tried
    return front


def _ways(landscape: Landscape) -> list[Array]:
    """Return the nodes' places for fronts from either end of the magnet, and from its middle."""
    comm, shares = landscape.comm, landscape.shares
    points = landscape.domain.positions
    points = points - total(comm, shares @ points)
    spread = total(comm, (shares * points.T) @ points)
    # Among equal axes x comes first, whatever the rounding is.
    preference = 1e-3 * np.trace(spread) * np.diag([2, 1, 0])
    longest = np.linalg.eigh(spread + preference)[1][:, -1]
    along = points @ (longest * np.sign(longest @ [1, 0.7, 0.4]))
    ways = [np.abs(along), np.linalg.norm(points, axis=1)]
    if np.abs(longest) @ (landscape.domain.lattice.periods > 0) < 0.5:  # It has ends.
        ways = [along, -along, ways[1]]
    lows, highs = extremes(comm, np.column_stack(ways))
    return list(((np.column_stack(ways) - lows) / np.maximum(highs - lows, 1e-300)).T)
