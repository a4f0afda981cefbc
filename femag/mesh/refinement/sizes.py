"""The cell sizes that are wanted around some points, and bisection until a mesh has them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from femag.core.types import Array
from femag.mesh.refinement.simplices import Simplices, Snap, bisected

#: Wanted sizes fall into classes that differ by this factor.
_CLASSES = 2 ** (1 / 6)
#: Beyond the margin, the wanted size grows by this share of the distance.
_GRADING = 0.8
_MAX_BISECTIONS = 100


@dataclass
class Sizes:
    """Cells within `margin` of the balls with these centres and radii are to have these sizes."""

    centres: Array
    radii: Array
    wanted: Array
    margin: float = 0.0


def refined(
    base: Simplices, wishes: list[Sizes], periods: Array, snap: Snap | None, most: float
) -> Simplices | None:
    """Return the base mesh, bisected to the sizes; `None` if that takes over `most` points."""
    low = base.points.min(axis=0)

    def wrapped(x: Array) -> Array:
        return np.where(periods > 0, (x - low) % np.where(periods > 0, periods, 1) * (1 - 1e-12), x)

    classes = []
    for sizes in wishes:
        kept = sizes.wanted < base.sizes.max()
        logs = np.log([sizes.wanted[kept], sizes.radii[kept]]) / np.log([[_CLASSES], [2.0]])
        kinds, which = np.unique(np.rint(logs).T @ [1, 1j], return_inverse=True)
        places = wrapped(sizes.centres[kept])
        for k, kind in enumerate(kinds):
            tree = KDTree(places[which == k], boxsize=periods if periods.any() else None)
            classes.append((_CLASSES**kind.real, 2**kind.imag, sizes.margin, tree))
    mesh = base
    for _ in range(_MAX_BISECTIONS):
        marked, centres = np.zeros(len(mesh.cells), bool), wrapped(mesh.centres)
        for size, radius, margin, tree in classes:
            if len(open_ := np.flatnonzero(~marked & (mesh.sizes > size))):
                reach = np.maximum(mesh.radii[open_], radius) * 0.7 + margin
                reach += (mesh.sizes[open_] - size) / _GRADING
                gaps = tree.query(centres[open_], eps=0.1, distance_upper_bound=reach.max())[0]
                marked[open_] = gaps < reach
        if (finer := bisected(mesh, marked, periods, snap)) is None:
            break
        if len((mesh := finer).points) > most:
            return None
    return mesh
