"""Whether the images of a path are close enough to show each barrier, and make no detour.

Images that lie many wall widths apart can all rest, and still miss a barrier or lead to a wrong
one. The energy halfway between two of them tells that.
"""

import numpy as np

from femag.core.types import Array
from femag.optimize.band import Band, distance, turned, way_to

#: The energy halfway may be higher than the images foretell by these shares of the barrier, and of
#: their own difference.
_HIDDEN, _HIDDEN_ON_SLOPES = 0.03, 0.1
#: Nothing hides in a gap in which no node turns further than this, in radians. Beside an end, a
#: barrier can be as narrow as it likes, and is sought down to the second angle.
_NARROW, _NARROW_AT_ENDS = 0.5, 0.02


def halfway_states(chain: Band) -> dict[int, Array]:
    """Return the state halfway along each gap that may hide a peak. Gap i follows image i."""
    landscape = chain.landscape
    energies = chain.energies
    found = {}
    for i in range(len(energies) - 1):
        a, b = chain.images[i : i + 2]
        forth = way_to(landscape, a, b)
        halfway = turned(a, forth / 2)
        angle = landscape.longest(forth)
        fall = energies[i] - energies[i + 1]
        # The ends are minima, so a path that falls from one has jumped over a barrier.
        from_end = max(fall * (i == 0), -fall * (i + 2 == len(energies)))
        if angle > _NARROW_AT_ENDS and from_end > chain.resolution:
            found[i] = halfway
        elif angle > _NARROW:
            # The cubic through both energies and both slopes has this value in the middle.
            pulls = landscape.dot(chain.forces[i], forth)
            pulls += landscape.dot(chain.forces[i + 1], way_to(landscape, b, a))
            cubic = energies[i : i + 2].mean() - landscape.unit * pulls / 8
            allowed = _HIDDEN * chain.height + _HIDDEN_ON_SLOPES * abs(fall)
            if landscape.energy(halfway) > cubic + allowed:
                found[i] = halfway
    return found


def without_detours(chain: Band) -> list[Array] | None:
    """Return the images less those on a loop from an end back to it; `None` if there is none."""
    count = len(chain.images)
    if distance(chain.landscape, *chain.images[[0, -1]]) < chain.spacings().max():
        return None
    first = _last_return(chain, np.arange(count))
    last = _last_return(chain, np.arange(count)[::-1])
    if first >= last or (first, last) == (0, count - 1):
        return None
    inner = chain.images[max(first, 1) : min(last + 1, count - 1)]
    return [chain.images[0], *inner, chain.images[-1]]


def _last_return(chain: Band, order: Array) -> int:
    """Return the last image that is back beside the first of the `order`, and else that one."""
    landscape = chain.landscape
    end = chain.images[order[0]]
    away = np.array([distance(landscape, end, chain.images[i]) for i in order])
    was_far = np.maximum.accumulate(away) > 3 * away
    for i in order[was_far & (away < chain.spacings().mean())][::-1]:
        halfway = turned(end, way_to(landscape, end, chain.images[i]) / 2)
        if landscape.energy(halfway) <= chain.energies[i] + chain.resolution:
            return int(i)
    return int(order[0])
