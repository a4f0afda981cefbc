"""The near field on a regular mesh, where few pairs of cuboids are distinct.

What two cuboids add to the rows depends only on their kinds and on the steps between them. So each
such block is worked out when it is first met, and a cuboid's rows are a sum of known blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.splitmix import GOLDEN, stir
from femag.core.types import Array
from femag.coulomb.lattice.node_grid import GridPairs, NodeGrid
from femag.coulomb.near import element_pairs, pair_weights
from femag.coulomb.near.element_pairs import Pass, half_rows, list_nodes
from femag.linalg.convolution import strides_of

#: With more kinds of cuboids than this, too few pairs repeat.
_MOST_KINDS = 1500
#: The known blocks are forgotten once they hold so many numbers.
_MOST_KEPT = 1 << 22


def cuboid_groups(grid: NodeGrid, centres: Array) -> list[Array]:
    """Return the elements with these centres, in blocks of 2×2×2 cuboids."""
    block = np.floor(grid.places(centres) / 2 - 0.25).astype(np.int64)
    block -= block.min(axis=0)
    keys = block @ strides_of(block.max(axis=0) + 1)
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


class _Cuboids:
    """Some elements, each in the cuboid that holds it. A triangle on a face is in the one above."""

    def __init__(self, chosen: Array, sites: Array, hashes: Array, corners: Array, nodes: Array):
        order = chosen[np.argsort(sites[chosen], kind="stable")]
        self.sites, first, counts = np.unique(sites[order], return_index=True, return_counts=True)
        self.kinds = np.unique(np.add.reduceat(hashes[order], first), return_inverse=True)[1]
        self._elements = order
        self._first = first
        self._counts = counts
        #: The node at each corner, or -1. The last column takes the triangles' fourth nodes.
        self.nodes = np.full((len(first), 9), -1)
        self.nodes[np.repeat(np.arange(len(first)), counts)[:, None], corners[order]] = nodes[order]

    def elements(self, cuboids: Array) -> tuple[Array, Array]:
        """Return the elements of some cuboids, and for each one its cuboid's place among those."""
        counts = self._counts[cuboids]
        which = np.repeat(np.arange(len(cuboids)), counts)
        starts = self._first[cuboids] - np.cumsum(counts) + counts
        return self._elements[starts[which] + np.arange(len(which))], which


@dataclass
class CuboidPairs:
    """The cuboids of the targets and of the sources, in a flattened box with a margin."""

    between: GridPairs
    given: Pass
    targets: _Cuboids
    sources: _Cuboids
    #: Which corner of its cuboid each node of each element is.
    corners: Array
    #: The steps to the cuboids within reach, and the source at each place in the box.
    steps: Array
    box: Array

    @classmethod
    def of(
        cls, between: GridPairs, given: Pass, shapes: Array, targets: int, sources: Array
    ) -> "CuboidPairs | None":
        """Return them, unless nodes coincide or the material varies from cell to cell."""
        grid = between.grid
        elements = given.elements
        nodes = elements.nodes
        index = grid.index(given.clouds)
        low = index.min(axis=0)
        reach = pair_weights.reach(elements, given.limits.fall[1])
        extent = np.ptp(index, axis=0)
        margin = np.minimum(np.ceil(reach / grid.steps + 0.5).astype(int), extent)
        shape = extent + 1 + 2 * margin
        strides = strides_of(shape)
        at = (index - low + margin) @ strides
        if np.bincount(at).max() > 1:
            return None
        halves = np.rint(2 * (grid.places(elements.centres) - low)).astype(np.int64)
        sites = (halves // 2 + margin) @ strides
        corner_steps = np.array(list(np.ndindex(2, 2, 2))) @ strides
        corners = np.where(nodes < 0, 8, np.searchsorted(corner_steps, at[nodes] - sites[:, None]))
        marks = stir((9 * between.kinds[nodes] + corners + 1).astype(np.uint64) * GOLDEN)
        hashes = stir(shapes + (marks * (nodes >= 0)).sum(axis=1))
        ours, theirs = (
            _Cuboids(chosen, sites, hashes, corners, nodes)
            for chosen in (np.arange(targets), sources)
        )
        if max(ours.kinds.max(), theirs.kinds.max()) > _MOST_KINDS:
            return None
        offsets = np.indices((2 * margin + 1).tolist()).reshape(3, -1).T - margin
        gaps = np.linalg.norm((np.abs(offsets) - 0.5).clip(0) * grid.steps, axis=1)
        box = np.full(shape.prod(), -1, np.int32)
        box[theirs.sites] = np.arange(len(theirs.sites))
        steps = offsets[gaps < reach] @ strides
        return cls(between, given, ours, theirs, corners, steps, box)

    def rows(self, summed: bool, place: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each target, a list of nodes and the first ones' `half_rows`.

        If `summed`, all columns count as one. `place` is room with -1 for each node.
        """
        targets = self.targets
        sources = self.sources
        # Blocks are numbered as they are met. Those before the `first` are of other targets.
        numbers = np.full((sources.kinds.max() + 1, len(self.steps)), -1)
        width = 1 if summed else 8
        kind = -1
        first = 0
        count = 0
        blocks = np.empty((0, 1, 9))
        around = self.steps, self.box, sources.kinds, numbers
        for t in np.argsort(targets.kinds, kind="stable").tolist():
            if kind != targets.kinds[t] or (count - first) * 72 * width > _MOST_KEPT:
                kind = targets.kinds[t]
                first = count
                own = np.flatnonzero(targets.nodes[t] >= 0)
                blocks = np.empty((64, width, 9 * len(own)))
            nodes = targets.nodes[t, own]
            near, which, new = _look_up(targets.sites[t], *around, first, count)
            if len(new):
                if len(blocks) < (end := count - first + len(new)):
                    known = blocks[: count - first]
                    blocks = np.empty((2 * end, *blocks.shape[1:]))
                    blocks[: len(known)] = known
                rows = self._new_rows(t, nodes, new, summed, place)
                blocks[count - first : end] = rows.T.reshape(len(new), width, -1)
                count = count + len(new)
            if len(near):
                listed, rows = _add_up(nodes, sources.nodes, near, which, blocks, place)
                place[listed] = -1
                yield listed, rows

    def _new_rows(self, target: int, nodes: Array, new: Array, summed: bool, place: Array) -> Array:
        """Return a target's `half_rows` as a matrix, with one column or eight for each source."""
        given = self.given
        width = 1 if summed else 8
        group = self.targets.elements(np.array([target]))[0]
        some, slots = self.sources.elements(new)
        slots = width * slots[:, None] + self.corners[some] * (not summed)
        listed = list_nodes(given.elements.nodes, given.backs, group, some, place)[0]
        place[nodes] = np.arange(len(nodes))
        listed[: len(nodes)] = nodes
        far = self.between(listed, len(nodes))
        tests = pair_weights.tests_of(given.clouds, given.elements, group, far)
        size = width * len(new)
        missed = element_pairs.missed_potentials(given, group, tests, some, far, place, slots, size)
        rows = half_rows(given, group, len(nodes), place, missed)
        place[listed] = -1
        return rows.reshape(9 * len(nodes), -1)[:, :size]


@kernel
def _look_up(
    site: int, steps: Array, box: Array, kinds: Array, numbers: Array, first: int, count: int
) -> tuple[Array, Array, Array]:
    """Return the sources around a site, their blocks, and the sources whose blocks are new."""
    found = np.empty((3, len(steps)), np.int64)
    used = 0
    new = 0
    for k in range(len(steps)):
        source = box[site + steps[k]]
        if source < 0:
            continue
        if numbers[kinds[source], k] < first:
            numbers[kinds[source], k] = count + new
            found[2, new] = source
            new += 1
        found[1, used] = numbers[kinds[source], k] - first
        found[0, used] = source
        used += 1
    return found[0, :used], found[1, :used], found[2, :new]


@kernel
def _add_up(
    own: Array, corners: Array, near: Array, which: Array, blocks: Array, place: Array
) -> tuple[Array, Array]:
    """List the nodes, mark them in `place`, and return the sum of the blocks as rows.

    A block has a column for each corner of its source, or one for all.
    """
    width = blocks.shape[1]
    size = np.uint64(blocks.shape[2])
    listed = np.empty(8 * len(near) + 8, np.int64)
    count = 0
    for node in own:
        listed[count] = node
        place[node] = count
        count += 1
    columns = np.empty((len(listed) if width > 1 else 8) * blocks.shape[2])
    flat = blocks.reshape(-1)
    columns[: count * blocks.shape[2]] = 0.0
    for n in range(len(near)):
        for corner in range(width):
            node = corners[near[n], corner]
            at = np.uint64(which[n] * width + corner) * size
            if width > 1 and (node < 0 or _is_zero(flat, at, size)):
                continue
            if width > 1 and place[node] < 0:
                listed[count] = node
                place[node] = count
                for k in range(size):
                    columns[np.uint64(count) * size + k] = 0.0
                count += 1
            to = np.uint64(place[node] if width > 1 else 0) * size
            for k in range(size):
                columns[to + k] += flat[at + k]
    rows = np.empty((9 * len(own), count if width > 1 else 1))
    for r in range(len(rows)):
        for c in range(rows.shape[1]):
            rows[r, c] = columns[np.uint64(c) * size + np.uint64(r)]
    return listed[:count], rows.reshape(len(own), 3, 3, rows.shape[1])


@inline
def _is_zero(values: Array, first: np.uint64, count: np.uint64) -> bool:
    for k in range(count):  # noqa: SIM110  (numba has no generators)
        if values[first + k] != 0:
            return False
    return True
