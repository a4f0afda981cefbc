"""Whether the images of a path are close enough to show each barrier between them.

Images that lie many wall widths apart can all rest, and still miss a barrier or lead to a wrong
one. The energy halfway between two of them tells that.
"""

import numpy as np

from femag.core.types import Array
from femag.optimize.band import PROMINENCE, Band, turned, way_to

#: The energy halfway may be higher than the images foretell by this share of the barrier.
_HIDDEN = 0.03
#: An image lies below an end if it does so by this share of the path's range.
_BELOW = 1e-6


def halfway_states(chain: Band) -> dict[int, Array]:
    """Return the state halfway along each gap that may hide a peak. Gap i follows image i."""
    landscape = chain.landscape
    energies = chain.energies
    span = np.ptp(energies)
    barrier = energies.max() - energies[[0, -1]].max()
    allowed = max(_HIDDEN * barrier, PROMINENCE * span)
    last = len(energies) - 1
    found = {}
    for i in range(last):
        a, b = chain.images[i : i + 2]
        forth = way_to(landscape, a, b)
        back = way_to(landscape, b, a)
        halfway = turned(a, forth / 2)
        # The cubic through both energies and both slopes has this value in the middle.
        rises = -landscape.dot(chain.forces[i], forth) - landscape.dot(chain.forces[i + 1], back)
        cubic = energies[i : i + 2].mean() + landscape.unit * rises / 8
        foretold = max(cubic, *energies[i : i + 2])
        # The ends are minima, so a path that falls from one has jumped over a barrier.
        fall = energies[i] - energies[i + 1]
        falls_from_end = max(fall * (i == 0), -fall * (i + 1 == last)) > _BELOW * span
        if falls_from_end or landscape.energy(halfway) > foretold + allowed:
            found[i] = halfway
    return found
