"""Which sublattices an interface couples, and the points at which they face each other."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from femag.core.types import Array
from femag.discretisation import seams
from femag.discretisation.domain import Domain
from femag.discretisation.overlap import Overlap
from femag.discretisation.stack import Stack, read_at


def in_pieces(stack: Stack) -> Domain:
    """Return the crystal's cells, cut between all parts. Each piece has its own sublattices."""
    return stack.footprint.cut(seams.all_apart(stack.mesh))


def between_sublattices(
    stack: Stack, overlap: Overlap, names: Sequence[str] | None, ends: Array, is_directed: bool
) -> Overlap:
    """Turn an overlap of `in_pieces` into one of the stack.

    Two `names` are joined with each other. Otherwise a sublattice on both sides is joined with
    itself, at the faces where it `ends`, and those on one side only with those on the other only.
    Unless the overlap `is_directed`, it has each face from both sides.
    """
    pieces = in_pieces(stack)
    found = [stack.unknowns_on(pieces, k) for k in range(len(stack.layers))]
    numbers, shifts = (np.stack(part, axis=1) for part in zip(*found, strict=True))
    sides = [
        _Side(read_at(pieces, nodes, numbers), weights, offsets, read_at(pieces, nodes, shifts))
        for nodes, weights, offsets in zip(
            overlap.nodes, overlap.weights, overlap.offsets, strict=True
        )
    ]
    chosen = [stack.index(name) for name in names or stack.names]
    near, far = (side.present for side in sides)
    parts = []
    for first, second in product(set(chosen), repeat=2):
        layer = stack.layers[first]
        own_cells = stack.cell_rows[first].start + np.arange(len(layer.cells))
        cells = pieces.take_cells(layer, own_cells)[overlap.cells]
        used = near[:, first] & far[:, second]
        is_end = np.zeros(len(used), bool)
        is_end[used] = ends[cells[used], overlap.faces[used]]
        if first == second:
            used &= is_end & (len(names or ()) != 2 or chosen[0] == chosen[1])
        elif len(names or ()) != 2:
            used &= ~far[:, first] & ~near[:, second]
        elif not is_directed:
            used &= is_end | ~near[:, second]
        elif first != chosen[0]:  # The names may come in either order, if only one makes sense.
            used &= ~(near[:, second] & far[:, first])
        on_first, on_second = sides[0].of(first, used), sides[1].of(second, used)
        own = overlap.areas[used], cells[used], overlap.faces[used], overlap.springs[used]
        parts.append((*own, *on_first, *on_second))
    areas, cells, faces, springs, *both = map(np.concatenate, zip(*parts, strict=True))
    nodes, weights, offsets = (tuple(both[k::3]) for k in range(3))
    return Overlap(stack, areas, cells, faces, nodes, weights, springs, offsets)


class _Side:
    """The unknowns around each point of one side, as [point, corner, sublattice]."""

    def __init__(self, numbers: Array, weights: Array, offsets: Array, shifts: Array) -> None:
        self._numbers = numbers
        self._weights = weights
        self._offsets = offsets[:, :, None] + shifts
        #: The corner that counts most, and the sublattices that it has.
        self._main = weights.argmax(axis=1)
        self.present = numbers[np.arange(len(numbers)), self._main] >= 0

    def of(self, k: int, used: Array) -> tuple[Array, Array, Array]:
        """Return a sublattice's numbers, weights and offsets at some points."""
        numbers = self._numbers[used, :, k]
        offsets = self._offsets[used, :, k]
        main = np.arange(len(numbers)), self._main[used]
        missing = numbers < 0  # The main corner stands in for those that lack it.
        numbers = np.where(missing, numbers[main][:, None], numbers)
        offsets = np.where(missing[..., None], offsets[main][:, None], offsets)
        return numbers, self._weights[used], offsets
