"""A first path on which a turn runs through the magnet as one front.

If all of a large magnet turns at once, the path falls apart into many domains as it relaxes. It may
then keep several walls where one would do, and have a barrier that is several times too high.
"""

from itertools import pairwise

import numpy as np

from femag.core.parallel import extremes, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.optimize.band import way_to
from femag.optimize.landscape import Landscape

#: A turn prefers no place if it varies by less than this, in radians and in the root mean square.
_UNIFORM = 0.1
#: The fronts that are tried have these widths, over the magnet's length.
_WIDTHS = 2.0 ** -np.arange(2, 13)
#: A front is taken if it lowers the path by this share of its range.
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


def lower_path(landscape: Landscape, images: Array) -> Array:
    """Return the same turn as a front along the magnet, if that is lower, and else the images."""
    places = _places(landscape)
    energy, width = _best_width(landscape, images, places)
    mirrored_energy, mirrored_width = _best_width(landscape, images, -places)
    if mirrored_energy < energy:  # With a DMI, walls of one handedness cost less.
        places = -places
        width = mirrored_width
    centres = np.linspace(-0.5 - 2 * width, 0.5 + 2 * width, len(images))[1:-1]
    fronts = [_front(images, (places - centre) / width) for centre in centres]
    plain = np.array([landscape.energy(m) for m in images])
    if max(map(landscape.energy, fronts)) > plain.max() - _GAIN * np.ptp(plain):
        return images
    return np.array([images[0], *fronts, images[-1]])


def _best_width(landscape: Landscape, images: Array, places: Array) -> tuple[float, float]:
    """Return the least energy of a front in the magnet's middle, and its width."""
    best = np.inf, _WIDTHS[0]
    for width in _WIDTHS:
        energy = landscape.energy(_front(images, places / width))
        if energy >= best[0]:
            break
        best = energy, width
    return best


def _places(landscape: Landscape) -> Array:
    """Return each node's place along the magnet's longest axis, from -1/2 to 1/2."""
    comm, shares = landscape.comm, landscape.shares
    points = landscape.domain.positions[: len(shares)]
    points = points - total(comm, shares @ points)
    spread = total(comm, (shares * points.T) @ points)
    # Among equal axes x comes first, whatever the rounding is.
    preference = 1e-3 * np.trace(spread) * np.diag([2, 1, 0])
    places = points @ np.linalg.eigh(spread + preference)[1][:, -1]
    low, high = extremes(comm, places[:, None])[:, 0]
    return np.asarray((places - (low + high) / 2) / max(high - low, 1e-300))


def _front(images: Array, ahead: Array) -> Array:
    """Return a state whose nodes are as far along the path as a wall's profile has it.

    `ahead` is each node's distance from the front, in its widths.
    """
    progress = (len(images) - 1) * (0.5 - 2 / np.pi * np.arctan(np.tanh(ahead / 2)))
    before = np.clip(progress.astype(int), 0, len(images) - 2)
    share = (progress - before)[:, None]
    nodes = np.arange(len(ahead))
    return vectors.normalise(
        (1 - share) * images[before, nodes] + share * images[before + 1, nodes]
    )
