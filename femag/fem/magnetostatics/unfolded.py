"""Maps of values on a rank's nodes, with each periodic image as a node of its own.

Assembled matrices add up the images, and so cannot give them the phases of a Bloch wave.
"""

import numpy as np

from femag.core.types import Array
from femag.linalg.halo import Halo
from femag.linalg.products import Operator


def folded(
    halo: Halo, offsets: Array, k: Array, operator: Operator, whole_rows: bool = False
) -> Operator:
    """Return a map of extended values as one of a wave with the factor exp(-i k·R) in an image.

    With `whole_rows`, the map gives the owned values alone, to which no ghost has anything to add.
    """
    phases = np.exp(-1j * offsets @ k)

    def apply(values: Array) -> Array:
        result = operator(np.ascontiguousarray((halo.extend(values).T * phases).T))
        if whole_rows:
            return result
        return halo.accumulate(np.ascontiguousarray((result.T * phases.conj()).T))

    return apply
