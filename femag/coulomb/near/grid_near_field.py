"""The near field of nodes on a regular grid, where most nodes have the same surroundings.

It is worked out on a short copy of the mesh, from which the planes that only repeat are left out.
Each node then takes its row from the node of that copy which has the same planes around it.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from femag.codegen.jit import kernel
from femag.codegen.splitmix import GOLDEN, stir
from femag.core.types import Array
from femag.coulomb.integrals.elements import Elements
from femag.coulomb.lattice.node_grid import GridPairs, NodeGrid
from femag.coulomb.near import near_field, pair_weights, repeats
from femag.coulomb.near.near_rows import Correction, Nodes
from femag.coulomb.near.pairs import Pairs, pairs_within
from femag.coulomb.near.stencil_blocks import StencilBlocks
from femag.linalg.convolution import strides_of
from femag.linalg.repeated_rows import distinct_rows, distinct_sparse_rows

#: The cuts of the cuboids may alternate from one plane to the next.
_PERIOD = 2


class Patch(NamedTuple):
    """A rank's nodes and elements, with all those around that its own nodes feel."""

    clouds: Array
    nodes: Nodes
    elements: Elements


def _random(count: int, seed: int) -> Array:
    return stir((np.arange(count, dtype=np.uint64) + np.uint64(seed << 32)) * GOLDEN) | np.uint64(1)


class ShortCopy:
    """A patch without its repeated planes. `size` is its number of nodes."""

    def __init__(self, grid: NodeGrid, patch: Patch, bodies: int) -> None:
        self._grid = grid
        self._patch = patch
        clouds, nodes, elements = patch
        self._kinds, self._weights = grid.stencils(clouds)
        index = grid.index(clouds)
        self._low = index.min(axis=0)
        self.index = index - self._low
        self.shape = np.ptp(index, axis=0) + 1
        halves = np.rint(2 * (grid.places(elements.centres) - self._low)).astype(np.int64)
        self._corners = halves // 2
        strides = strides_of(self.shape)
        # A hash of the node at each grid point, and of the cuboid that begins there.
        sites = np.zeros(self.shape.prod(), np.uint64)
        kinds = distinct_rows(nodes.volumes[:, None], 26)[1]
        for seed, numbers in enumerate((self._kinds, nodes.bodies, kinds), start=1):
            sites[self.index @ strides] += _random(numbers.max() + 1, seed)[numbers]
        shapes = repeats.shapes(clouds, elements) + (halves % 2 @ [4, 2, 1]).astype(np.uint64)
        np.add.at(sites, self._corners @ strides, stir(shapes))
        sites = sites.reshape(self.shape)
        self._planes = [self._hashes(np.moveaxis(sites, axis, 0)) for axis in range(3)]
        #: How many planes away a node's blocks, and its sum over the further ones, can see.
        self._close = np.ceil(2 * nodes.radii.max() / grid.steps).astype(int) + 1
        self._wide = np.ceil(pair_weights.reach(elements) / grid.steps).astype(int) + 1
        self._one_body = bodies == 1
        if bodies > 1:
            # A node's interaction with the distant nodes of another body is added to its blocks
            # with the near ones.
            self._close = self._wide = self._wide + self._close
        self._shorten(self._wide)
        #: Whether any two nodes lie at one point, which leaves the copy of no use.
        self.has_twins = np.bincount(self.index @ strides).max() > 1

    def _shorten(self, reach: Array) -> None:
        self._kept = [*map(_kept, self._planes, reach)]
        self._nodes = np.flatnonzero(self._survives(self.index))
        self.size = len(self._nodes)

    @staticmethod
    def _hashes(sites: Array) -> Array:
        flat = sites.reshape(len(sites), -1)
        return stir((flat * _random(flat.shape[1], 4)).sum(axis=1))

    def _survives(self, index: Array) -> Array:
        return np.logical_and.reduce([kept[k] for kept, k in zip(self._kept, index.T, strict=True)])

    def _shortened(self, index: Array) -> Array:
        places = (np.cumsum(kept) - kept for kept in self._kept)
        return np.column_stack([new[k] for new, k in zip(places, index.T, strict=True)])

    def _node_at(self, index: Array) -> Array:
        """Return the copy's nodes at some of its grid points."""
        nodes = np.full([kept.sum() for kept in self._kept], -1)
        nodes[tuple(self._shortened(self.index[self._nodes]).T)] = np.arange(self.size)
        return np.asarray(nodes[tuple(index.T)])

    def _alike(self, count: int, reach: Array) -> Array:
        """Return, for the first nodes, one of the copy's that is alike within some planes."""
        found = []
        for planes, kept, width, k in zip(
            self._planes, self._kept, reach, self.index.T, strict=True
        ):
            whole, short = (
                sliding_window_view(np.pad(hashes, width), 2 * width + 1)
                @ _random(2 * width + 1, 5)
                for hashes in (planes, planes[kept])
            )
            known, first = np.unique(short, return_index=True)
            found.append(first[np.searchsorted(known, whole)][k[:count]])
        return self._node_at(np.column_stack(found))

    def _moves(self, index: Array) -> Array:
        return ((self._shortened(index) - index) * self._grid.steps)[:, np.argsort(self._grid.axes)]

    def _work_out(self, *passes: pair_weights.Limits) -> tuple[Pairs, Correction]:
        clouds, nodes, elements = self._patch
        kept = self._nodes
        clouds = np.ascontiguousarray(clouds[:, kept])
        chosen = self._survives(self._corners)
        clouds[:3] += self._moves(self.index[kept]).T
        nodes = Nodes(clouds[:3].T.copy(), *(part[kept] for part in nodes[1:]))
        elements = Elements(*(part[chosen] for part in elements))
        corners = self._node_at(self._shortened(self.index[elements.nodes.ravel()]))
        elements = elements._replace(
            nodes=np.where(elements.nodes < 0, -1, corners.reshape(-1, 4)),
            centres=elements.centres + self._moves(self._corners[chosen]),
        )
        pairs = pairs_within(nodes.points, nodes.radii * (pair_weights.NEAR in passes), self.size)
        between = GridPairs(
            self._grid, clouds, self._kinds[kept], self._weights, pair_weights.reach(elements)
        )
        # Sums in 64 bits are alike wherever they are taken, which keeps the matrix symmetric.
        given = clouds, nodes, elements, len(elements.nodes), pairs, between
        return pairs, near_field.correction(*given, float, passes)

    def _strides_for_runs(self, kinds: Array) -> Array:
        """Lay the box out along the axis on which neighbours are most often of one kind."""
        box = np.full(self.shape, -1)
        box[tuple(self.index[: len(kinds)].T)] = kinds
        alike = [((np.diff(box, axis=k, prepend=-1) == 0) & (box >= 0)).sum() for k in range(3)]
        axes = np.argsort(alike, kind="stable")
        return strides_of(self.shape[axes])[np.argsort(axes)]

    def correction(self, own: int) -> tuple[StencilBlocks, Array]:
        """Return the blocks of the first nodes, and their sums over the further ones."""
        lumped = np.zeros((own, 3, 3))
        reach = self._wide
        passes = [pair_weights.NEAR, pair_weights.WIDE]
        if self._one_body:  # The wide pass then adds no blocks, and those need a shorter copy.
            lumped = self._work_out(passes.pop())[1].lumped[self._alike(own, reach)]
            reach = self._close + 1
            self._shorten(reach)
        pairs, found = self._work_out(*passes)
        kept = self._nodes
        rows, kinds = np.unique(self._alike(own, self._close), return_inverse=True)
        strides = self._strides_for_runs(kinds)
        sites = self._shortened(self.index[kept]) @ strides
        given = (pairs, found.blocks, found.own, sites)
        stencils = _stencils(*given, rows)
        # Rows whose surroundings differ only beyond the pattern are equal, and are kept once.
        first, same = distinct_sparse_rows(*stencils[:2], stencils[2][:-1].astype(float), 9)
        kinds = same[kinds]
        stencils = _stencils(*given, rows[first])
        blocks = StencilBlocks(self.index @ strides, int(self.shape.prod()), kinds, *stencils)
        return blocks, lumped + found.lumped[self._alike(own, reach)]


def _kept(planes: Array, reach: int) -> Array:
    """Shorten each run of repeating planes, until its middle is just out of reach of both ends."""
    repeating = np.append(planes[_PERIOD:] == planes[:-_PERIOD], False)
    kept = np.ones(len(planes), bool)
    ends = np.flatnonzero(np.diff(repeating, prepend=False))
    for first, last in ends.reshape(-1, 2):
        spare = max(last - first - 2 * reach, 0) // _PERIOD * _PERIOD
        kept[first + reach : first + reach + spare] = False
    return kept


@kernel
def _stencils(
    pairs: Pairs, blocks: Array, own: Array, sites: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """Return some whole rows: their starts, the steps to their columns, and blocks by columns."""
    starts = np.zeros(len(rows) + 1, np.int64)
    for r, i in enumerate(rows):
        starts[r + 1] = starts[r] + pairs.start[i + 1] - pairs.start[i] + 1
    steps = np.zeros(starts[-1], np.int32)
    values = np.zeros(9 * starts[-1] + 1, np.float32)
    for r, i in enumerate(rows):
        for at in range(starts[r], starts[r + 1]):
            k = pairs.start[i] + at - starts[r]
            j = pairs.columns[k] if k < pairs.start[i + 1] else i
            block = own[i] if j == i else blocks[pairs.slots[k]]
            steps[at] = sites[j] - sites[i]
            for a in range(3):
                for b in range(3):
                    values[9 * at + 3 * b + a] = block[a, b] if i <= j else block[b, a]
    return starts, steps, values
