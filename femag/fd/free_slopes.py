"""The slope of m across a free face, where a stiffness has entries off its diagonal.

No neighbour gives that slope, so it takes the value with the least energy. That is the natural
boundary condition, A_jk n_j ∂_k m = 0, which ties it to the slopes along the face.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array


def gradients_in_octants(
    stiffness: Array, links: Array, halves: list[list[sp.csr_array]]
) -> Iterator[list[sp.csr_array]]:
    """Yield the three stencils of the gradient in each octant, for (n, 3, 3) tensors.

    `halves` holds each axis's difference in the lower and in the upper half of the cells.
    """
    size = np.trace(stiffness, axis1=1, axis2=2)
    stiffness = stiffness / np.where(size > 0, size, 1.0)[:, None, None]
    for sides in product(range(2), repeat=3):
        known = [halves[axis][side] for axis, side in enumerate(sides)]
        is_free = links[:, 2 * np.arange(3) + sides] < 0
        rows = stiffness * is_free[:, :, None]
        # The tiny diagonal decides for zero where a slope costs nothing.
        among_free = rows * is_free[:, None] + 1e-12 * np.eye(3)
        mix = np.eye(3) - np.linalg.solve(among_free, rows * ~is_free[:, None])
        parts = ([sp.diags_array(mix[:, j, k]) @ known[k] for k in range(3)] for j in range(3))
        yield [sp.csr_array(x + y + z) for x, y, z in parts]
