"""The near field on a regular mesh, where few pairs of cuboids are distinct.

What two cuboids add to the rows depends only on their kinds and on the steps between them. So each
such block is worked out when it is first met, and a cuboid's rows are a sum of known blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femag.codegen.jit import kernel
from femag.codegen.lanes import WIDTH, copy_transposed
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

    def by_kind(self) -> list[Array]:
        """Return the cuboids of each kind."""
        return np.split(
            np.argsort(self.kinds, kind="stable"), np.cumsum(np.bincount(self.kinds))[:-1]
        )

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

    def rows(self, place: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each target, a list of nodes and the first ones' `half_rows`.

        `place` is room with -1 for each node.
        """
        known = _KnownBlocks(self, 8, place)
        for alike in self.targets.by_kind():
            known.forget(alike[0])
            for t in alike.tolist():
                near, which = known.around(t)
                if len(near):
                    nodes = self.targets.nodes[t, known.corners]
                    yield _add_up(nodes, self.sources.nodes, near, which, known.blocks, place)

    def add_row_sums(self, place: Array, sums: Array) -> None:
        """Add each node's whole row, with all columns as one."""
        known = _KnownBlocks(self, 1, place)
        for alike in self.targets.by_kind():
            known.forget(alike[0])
            sites = self.targets.sites[alike]
            nodes = self.targets.nodes[alike][:, known.corners]
            done = 0
            while done < len(alike):
                known.around(alike[done])
                done += _add_known(sites[done:], nodes[done:], known.index, known.blocks, sums)


class _Index(NamedTuple):
    """Where to find the block of a target with the source that lies some steps away."""

    steps: Array
    box: Array
    kinds: Array
    #: The number of the block, by the source's kind and the step. Blocks are numbered as they are
    #: met, and those before the `first` are forgotten. The first one is the block of zeros.
    numbers: Array
    first: int


class _KnownBlocks:
    """The blocks of one kind of target, with one column or eight for each source."""

    def __init__(self, pairs: CuboidPairs, width: int, place: Array) -> None:
        self._pairs = pairs
        self._width = width
        self._place = place
        numbers = np.full((pairs.sources.kinds.max() + 1, len(pairs.steps)), -1)
        self.index = _Index(pairs.steps, pairs.box, pairs.sources.kinds, numbers, 0)
        self._count = 0

    def forget(self, target: int) -> None:
        """Start anew, for targets like this one."""
        self.corners = np.flatnonzero(self._pairs.targets.nodes[target] >= 0)
        self.blocks = np.zeros((64, self._width, 9 * len(self.corners)))
        self.index = self.index._replace(first=self.index.first + self._count)
        self._count = 1

    def around(self, target: int) -> tuple[Array, Array]:
        """Return the sources that act on a target, and their blocks, which are then known."""
        if self._count * self.blocks[0].size > _MOST_KEPT:
            self.forget(target)
        site = self._pairs.targets.sites[target]
        near, which, missing = _look_up(site, self.index)
        if not len(missing):
            return near, which
        sources = self.index.box[site + self.index.steps[missing]]
        blocks = self._work_out(target, sources)
        counts = blocks.any(axis=(1, 2))
        end = self._count + int(counts.sum())
        if end > len(self.blocks):
            self.blocks = np.pad(self.blocks, [(0, end), (0, 0), (0, 0)])
        self.blocks[self._count : end] = blocks[counts]
        numbers = counts * (self._count + np.cumsum(counts) - 1)
        self.index.numbers[self.index.kinds[sources], missing] = self.index.first + numbers
        self._count = end
        return np.append(near, sources[counts]), np.append(which, numbers[counts])

    def _work_out(self, target: int, sources: Array) -> Array:
        pairs = self._pairs
        given = pairs.given
        width = self._width
        place = self._place
        nodes = pairs.targets.nodes[target, self.corners]
        group = pairs.targets.elements(np.array([target]))[0]
        tests = pair_weights.tests_of(given.clouds, given.elements, group, self.blocks[0, 0])
        some, slots = pairs.sources.elements(sources)
        counts = pair_weights.within_reach(tests, given.elements, some, given.limits)
        some = some[counts]
        slots = width * slots[counts, None] + pairs.corners[some] * (width > 1)
        listed = list_nodes(given.elements.nodes, given.backs, group, some, place)[0]
        place[nodes] = np.arange(len(nodes))
        listed[: len(nodes)] = nodes
        far = pairs.between(listed, len(nodes))
        size = width * len(sources)
        missed = element_pairs.missed_potentials(given, group, tests, some, far, place, slots, size)
        rows = half_rows(given, group, len(nodes), place, missed)
        place[listed] = -1
        return rows.reshape(9 * len(nodes), -1)[:, :size].T.reshape(len(sources), width, -1)


@kernel
def _look_up(site: int, index: _Index) -> tuple[Array, Array, Array]:
    """Return the sources around a site with their known blocks, and the steps to all others."""
    found = np.empty((3, len(index.steps)), np.int64)
    used = 0
    missing = 0
    for k in range(len(index.steps)):
        source = index.box[site + index.steps[k]]
        if source < 0:
            continue
        number = index.numbers[index.kinds[source], k] - index.first
        found[0, used] = source
        found[1, used] = number
        found[2, missing] = k
        used += number > 0
        missing += number < 0
    return found[0, :used], found[1, :used], found[2, :missing]


@kernel
def _add_known(sites: Array, nodes: Array, index: _Index, blocks: Array, sums: Array) -> int:
    """Add twice the targets' blocks to their nodes, and count them, until one lacks a block."""
    flat = sums.reshape(len(sums), 9)
    for t in range(len(sites)):
        _, which, missing = _look_up(sites[t], index)
        if len(missing):
            return t
        whole = np.zeros(blocks.shape[2])
        for number in which:
            for k in range(len(whole)):
                whole[k] += blocks[number, 0, k]
        for k in range(len(whole)):
            flat[nodes[t, k // 9], k % 9] += 2 * whole[k]
    return len(sites)


@kernel
def _add_up(
    own: Array, corners: Array, near: Array, which: Array, blocks: Array, place: Array
) -> tuple[Array, Array]:
    """Return a list of the nodes, and the sum of the blocks as rows."""
    listed = np.empty(8 * len(near) + 8, np.int64)
    count = 0
    for node in own:
        listed[count] = node
        place[node] = count
        count += 1
    for source in near:
        for node in corners[source, :8]:
            if node >= 0 and place[node] < 0:
                listed[count] = node
                place[node] = count
                count += 1
    size = blocks.shape[2]
    height = (count + WIDTH - 1) // WIDTH * WIDTH
    width = (size + WIDTH - 1) // WIDTH * WIDTH
    columns = np.zeros((height, width))
    for n in range(len(near)):
        for corner in range(8):
            node = corners[near[n], corner]
            if node >= 0:
                column = columns[place[node]]
                block = blocks[which[n], corner]
                for k in range(size):
                    column[k] += block[k]
    rows = np.empty((width, height))
    for c in range(0, height, WIDTH):
        for r in range(0, width, WIDTH):
            copy_transposed(columns, c * width + r, rows, r * height + c)
    place[listed[:count]] = -1
    return listed[:count], rows[:size].reshape(len(own), 3, 3, height)
