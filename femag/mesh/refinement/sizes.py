"""The cell sizes that are wanted around some points, and bisection until a mesh has them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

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

    boxsize = periods if periods.any() else None
    classes = [
        (size, radius, margin, scipy.spatial.KDTree(wrapped(places), boxsize=boxsize))
        for size, radius, margin, places in _classes(wishes, base.sizes.max())
    ]
    mesh, known = base, 0
    for _ in range(_MAX_BISECTIONS):
        marked, centres = np.zeros(len(mesh.cells), bool), wrapped(mesh.centres)
        # Cells that the last round has left whole need no second look. A search is quick only if
        # its bound is tight, so cells of like size go together.
        new = np.flatnonzero(mesh.cells.max(axis=1) >= known)
        octaves = np.floor(np.log2(mesh.sizes[new]))
        for open_ in (new[octaves == octave] for octave in np.unique(octaves)):
            for size, radius, margin, tree in classes:
                if not len(open_ := open_[~marked[open_] & (mesh.sizes[open_] > size)]):
                    break
                reach = np.maximum(mesh.radii[open_], radius) * 0.7 + margin
                reach += (mesh.sizes[open_] - size) / _GRADING
                gaps = tree.query(centres[open_], eps=0.1, distance_upper_bound=reach.max())[0]
                marked[open_] = gaps < reach
        known = len(mesh.points)
        if (finer := bisected(mesh, marked, periods, snap)) is None:
            break
        if len((mesh := finer).points) > most:
            return None
    return mesh


def _classes(wishes: list[Sizes], largest: float) -> Iterator[tuple[float, float, float, Array]]:
    """Yield a size, a radius, a margin and the centres that share them, from the finest size on."""
    rows = [
        np.column_stack([w.wanted, w.radii, np.full(len(w.radii), w.margin), w.centres])
        for w in wishes
    ]
    table = (table := np.vstack(rows))[table[:, 0] < largest]
    bases, (margins, kind) = np.array([_CLASSES, 2.0]), np.unique(table[:, 2], return_inverse=True)
    powers = np.rint(np.log(table[:, :2]) / np.log(bases))
    keys = powers @ [2.0**32, 2.0**16] + kind
    for key in np.unique(keys):
        first = (own := np.flatnonzero(keys == key))[0]
        size, radius = bases ** powers[first]
        yield size, radius, margins[kind[first]], table[own, 3:]
