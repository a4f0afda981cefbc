"""The pairs of points that lie within the reach of their radii."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from femag.codegen.jit import kernel
from femag.codegen.lanes import WIDTH, load, positive
from femag.core import threads
from femag.core.threads import Share
from femag.core.types import Array
from femag.coulomb import tree
from femag.coulomb.tree import Tree

_LEAF = 32
#: A thread is worth its start for so many points.
_LEAST_POINTS = 2000


class Pairs(NamedTuple):
    """A symmetric pattern with sorted rows. Both (i, j) and (j, i) have the pair's slot.

    The slots of row i's later columns follow one another, from a multiple of eight on.
    """

    start: Array
    columns: Array
    slots: Array
    #: The first slot of each row, and last the number of all slots.
    first_slots: Array


def earlier_within(points: Array, radii: Array, rows: int) -> tuple[Array, Array]:
    """Return, in the CSR format, each point's earlier partners among the first `rows` points.

    Two points are partners within √(2 (r² + s²)), for their radii r and s.
    """
    boxes = tree.build(points, _LEAF)
    leaves = np.flatnonzero(boxes.child == 0)
    leaves = leaves[np.argsort(boxes.start[leaves])]
    shares = threads.balanced(np.append(boxes.start[leaves], len(points)), _LEAST_POINTS)
    values = np.column_stack([points, 2 * radii**2])
    search = partial(_search, boxes, leaves, tree.largest(boxes, radii), values, rows)
    start = np.zeros(len(points) + 1, np.int64)
    threads.each(partial(search, start, np.empty(0, np.int32)), shares)
    start = np.cumsum(start)
    columns = np.empty(start[-1], np.int32)
    if len(columns):
        threads.each(partial(search, start, columns), shares)
    return start, columns


def pairs_within(points: Array, radii: Array, rows: int) -> Pairs:
    """Pair each of the first `rows` points with all others within the reach of their radii."""
    return _both_halves(*earlier_within(points, radii, rows), rows)


@kernel
def _search(
    boxes: Tree,
    leaves: Array,
    radii: Array,
    values: Array,
    rows: int,
    start: Array,
    columns: Array,
    share: Share,
) -> None:
    """Write the partners of some leaves' points, or with no room for them, only their counts."""
    for leaf in leaves[share[0] : share[1]]:
        near = tree.near(boxes, radii, boxes, leaf, radii[leaf], 1.001)
        size = len(near) + WIDTH
        others = np.full((5, size), 1e100)
        for n, j in enumerate(near):
            for k in range(4):
                others[k, n] = values[j, k]
            others[4, n] = j
        for i in boxes.order[boxes.start[leaf] : boxes.end[leaf]]:
            x, y, z, reach = values[i]
            count = 0
            for n in range(0, len(near), WIDTH):
                dx = load(others, n) - x
                dy = load(others, n + size) - y
                dz = load(others, n + 2 * size) - z
                inside = (load(others, n + 3 * size) + reach) - (dx * dx + dy * dy + dz * dz)
                found = positive(min(inside, min(i, rows) - load(others, n + 4 * size)))
                while found:
                    if len(columns):
                        columns[start[i] + count] = near[n + trailing_zeros(found)]
                    count += 1
                    found &= found - 1
            if not len(columns):
                start[i + 1] = count


@kernel
def _both_halves(ends: Array, earlier: Array, rows: int) -> Pairs:
    later = np.zeros(rows, np.int64)
    for j in earlier:
        later[j] += 1
    start = np.zeros(rows + 1, np.int64)
    first_slots = np.zeros(rows + 1, np.int64)
    for i in range(rows):
        start[i + 1] = start[i] + ends[i + 1] - ends[i] + later[i]
        first_slots[i + 1] = first_slots[i] + (later[i] + WIDTH - 1) // WIDTH * WIDTH
    columns = np.empty(start[rows], np.int32)
    slots = np.empty(start[rows], np.int32)
    # Each half is filled as the transpose of the other, which sorts it.
    cursor = start[1:] - later
    for i in range(len(ends) - 1):
        for j in earlier[ends[i] : ends[i + 1]]:
            columns[cursor[j]] = i
            cursor[j] += 1
    cursor = start.copy()
    for i in range(rows):
        for n in range(later[i]):
            k = start[i + 1] - later[i] + n
            j = columns[k]
            slots[k] = first_slots[i] + n
            if j < rows:
                columns[cursor[j]] = i
                slots[cursor[j]] = slots[k]
                cursor[j] += 1
    return Pairs(start, columns, slots, first_slots)
