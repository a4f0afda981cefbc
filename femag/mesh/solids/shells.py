"""From closed surfaces to solids: a shell within another is a cavity."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy

from femag.mesh.solids.bodies import Polyhedron
from femag.mesh.solids.tree import Node, combine


def enclosed(shells: Sequence[Polyhedron]) -> list[Node]:
    """Return the bodies that some shells bound."""
    around = _around_each(shells)
    cavities = defaultdict(list)
    for shell, outer in zip(shells, around, strict=True):
        for k in outer:
            if len(around[k]) == len(outer) - 1:
                cavities[k].append(shell)
    return [
        combine("difference", shell, *cavities[k])
        for k, shell in enumerate(shells)
        if len(around[k]) % 2 == 0
    ]


def _around_each(shells: Sequence[Polyhedron]) -> list[list[int]]:
    """Return for each shell the places of those that it lies within."""
    around: list[list[int]] = [[] for _ in shells]
    if len(shells) < 2:
        return around
    low, high = np.array([shell.hull for shell in shells]).transpose(1, 0, 2)
    # In units of a typical shell's sides, a cube about a shell's box holds few other centres.
    unit = np.median(high - low, axis=0)
    centres = (low + high) / 2 / unit
    radii = ((high - low) / 2 / unit).max(axis=1)
    for k, near in enumerate(
        scipy.spatial.KDTree(centres).query_ball_point(centres, radii, p=np.inf)
    ):
        boxed = (low[near] > low[k]).all(axis=1) & (high[near] < high[k]).all(axis=1)
        for inner in np.array(near)[boxed].tolist():
            if shells[k].contains(shells[inner].extremes()).all():
                around[inner].append(k)
    return around
