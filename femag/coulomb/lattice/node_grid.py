"""`Clouds` at nodes that lie on a regular grid, whose far field is a convolution.

A cloud's quadrupole moment is spread over the grid points around its node, by second differences.
All charges then are points on the grid, and FFTs sum them without any compression.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from femag.codegen.jit import kernel
from femag.core.parallel import Comm, anywhere, largest, total
from femag.core.types import Array
from femag.coulomb.clouds import SPREAD, TENSOR, softened
from femag.linalg.convolution import best_order, strides_of
from femag.linalg.repeated_rows import distinct_rows

#: The grid has at most this many points for each node.
_SPARSEST = 12
#: An axis with at most this many planes gets no spare plane on either side.
_THIN = 4
_LEAST_CORE = 1.1


@dataclass
class NodeGrid:
    """A grid with a spare plane around the nodes. Its axes are the longest, the shortest, and
    the third one.
    """

    axes: Array
    origin: Array
    steps: Array
    shape: Array
    core: float
    #: Whether the shortest axis has no spare planes.
    thin: bool
    #: The periods along these axes, or zero.
    periods: Array

    @classmethod
    def of(
        cls, comm: Comm, points: Array, sides: Array, core: float, periods: Array, reach: float
    ) -> NodeGrid | None:
        """Return the grid of some nodes, if the cells with these `sides` each span one cuboid.

        The `core` is in units of half a cuboid's diagonal. Periodic images within `reach` whole
        diagonals must lie on the grid too.
        """
        ends = [np.stack([v, -v]).max(axis=1, initial=-np.inf) for v in (sides, points)]
        (steps, least), (high, low) = largest(comm, np.array(ends)) * [[1], [-1]]
        if (steps - least > 1e-9 * steps).any():
            return None
        # Along a needle, differences over a whole step are too coarse for the core.
        core = core * float(np.linalg.norm(steps)) / 2
        if core < _LEAST_CORE * steps.max():
            return None
        places = (points - low) / steps
        counts = np.rint((high - low) / steps).astype(int) + 1
        if anywhere(comm, np.abs(places - np.rint(places)).max(initial=0) > 1e-8):
            return None
        if counts.prod(dtype=float) > _SPARSEST * total(comm, len(points)):
            return None
        axes = best_order(counts)
        thin = bool(counts[axes[1]] <= min(_THIN, counts[axes[2]] - 1) and not periods[axes[1]])
        spare = np.array([1, not thin, 1])
        steps = ((high - low) / (counts - 1))[axes]
        origin = low[axes] - spare * steps
        shape = counts[axes] + 2 * spare
        grid = cls(axes, origin, steps, shape, core, thin, periods[axes])
        near = grid.periods < grid.shape * steps + reach * np.linalg.norm(steps)
        planes = (grid.periods / steps)[near]
        return None if (np.abs(planes - np.rint(planes)) > 1e-8).any() else grid

    @property
    def closed(self) -> Array:
        """For each axis, whether the next image is so near that the grid must run on into it."""
        return np.asarray(
            (self.periods > 0) & (self.periods < self.shape * self.steps + 2 * self.core)
        )

    def places(self, points: Array) -> Array:
        """Return the coordinates of (n, 3) points, in steps."""
        return (points[:, self.axes] - self.origin) / self.steps

    def index(self, clouds: Array) -> Array:
        """Return the grid point of each cloud."""
        places = self.places(clouds[:3].T)
        index = np.rint(places)
        assert np.abs(places - index).max(initial=0) < 1e-4, "a node lies off the grid"
        return np.ascontiguousarray(index, np.int64)

    def potential(self, *offsets: range) -> Array:
        """Return that of a unit charge, for three ranges of offsets."""
        x, y, z = (step * np.array(r, float) for step, r in zip(self.steps, offsets, strict=True))
        return _potential(x, y, z, self.core)

    def stencils(self, clouds: Array) -> tuple[Array, Array]:
        """Return each cloud's kind, and each kind's charges on the 3×3×3 points around it."""
        plane = self.index(clouds)[:, 1]
        side = self.thin * ((plane == self.shape[1] - 1) - 1.0 * (plane == 0))
        first, kinds = distinct_rows(np.column_stack([clouds[SPREAD:].T, side]), 26)
        places = TENSOR[np.ix_(self.axes, self.axes)]
        spreads = clouds[SPREAD:, first].T[:, places]
        if self.thin:  # 1/r is harmonic, so a multiple of the identity has no far field.
            spreads -= spreads[:, 1, 1, None, None] * np.eye(3)
        spreads /= np.outer(self.steps, self.steps)
        same, second = np.array([0.0, 1, 0]), np.array([1.0, -2, 1])
        slopes = np.tile([-0.5, 0, 0.5], (3, len(first), 1))
        slopes[1] -= side[first, None] * second / 2  # One-sided where there is no plane beyond.

        def product(factors: dict[int, Array]) -> Array:
            return np.einsum("...i,...j,...k->...ijk", *(factors.get(k, same) for k in range(3)))

        weights = np.tile(product({}), (len(first), 1, 1, 1))
        for a, b in np.ndindex(3, 3):
            difference = product({a: second} if a == b else {a: slopes[a], b: slopes[b]})
            weights -= spreads[:, a, b, None, None, None] / 2 * difference
        return kinds, weights * (np.abs(weights) > 1e-11)


class GridPairs:
    """The same interaction, between some clouds at a time that are at most `reach` apart."""

    def __init__(
        self, grid: NodeGrid, clouds: Array, kinds: Array, weights: Array, reach: float
    ) -> None:
        self.grid = grid
        index = grid.index(clouds)
        self.kinds = kinds
        self._weights = weights
        # Groups of elements add two cuboids to the reach, and the stencils add one more point each.
        half = np.minimum(np.ceil(reach / grid.steps).astype(int) + 4, np.ptp(index, axis=0)) + 1
        mirrored = np.ix_(*(np.abs(np.arange(-n - 1, n + 2)) for n in half))
        self._point = grid.potential(*(range(n + 2) for n in half))[mirrored]
        strides = strides_of(2 * half + 1)
        self._shape = 2 * half + 1
        self._sites = index @ strides
        self._centre = int(half @ strides)
        self._stencils = sparse_stencils(weights, strides)
        #: Each kind's potential around it, once it has been needed.
        self._tables = np.zeros((len(weights), self._shape.prod()))
        #: All on which the interaction depends.
        self.inputs = grid.steps, grid.core, index, kinds, weights

    def __call__(self, nodes: Array, own: int) -> Array:
        """Return the matrix from the first `own` of some nodes to all of them."""
        kinds = self.kinds[nodes]
        for kind in np.unique(kinds[:own][self._tables[kinds[:own], self._centre] == 0]):
            shifted = sliding_window_view(self._point, tuple(self._shape))[::-1, ::-1, ::-1]
            self._tables[kind] = np.einsum("abc,abcxyz->xyz", self._weights[kind], shifted).ravel()
        return _between(self._sites[nodes], kinds, *self._stencils, self._tables, self._centre, own)


def sparse_stencils(weights: Array, strides: Array) -> tuple[Array, Array, Array]:
    """Return where each kind's stencil starts, its steps in a flattened array, and its weights."""
    kind, *around = np.nonzero(weights)
    starts = np.searchsorted(kind, np.arange(len(weights) + 1))
    return starts, (np.column_stack(around) - 1) @ strides, weights[weights != 0]


@kernel
def _potential(x: Array, y: Array, z: Array, core: float) -> Array:
    out = np.empty((len(x), len(y), len(z)))
    for i in range(len(x)):
        for j in range(len(y)):
            for k in range(len(z)):
                out[i, j, k] = softened(x[i] ** 2 + y[j] ** 2 + z[k] ** 2, core)[0] / (4 * np.pi)
    return out


@kernel
def _between(
    sites: Array,
    kinds: Array,
    starts: Array,
    steps: Array,
    weights: Array,
    tables: Array,
    centre: int,
    own: int,
) -> Array:
    out = np.zeros((len(sites), own))
    flat = tables.reshape(-1)
    origins = np.empty(own, np.int64)
    for i in range(own):
        origins[i] = kinds[i] * tables.shape[1] + centre - sites[i]
    for j in range(len(sites)):
        for k in range(starts[kinds[j]], starts[kinds[j] + 1]):
            at = sites[j] + steps[k]
            weight = weights[k]
            for i in range(own):
                out[j, i] += weight * flat[np.uint64(origins[i] + at)]
    return out.T.copy()
