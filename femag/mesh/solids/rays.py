"""Which points a closed surface encloses: a ray from them crosses it an odd number of times."""

from functools import cached_property

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array

#: Rays run along z after this shear, so that they do not graze the edges of upright faces.
_SHEAR = np.array([[1, 0], [0, 1], [0.01 * np.sqrt(2), 0.01 * np.sqrt(3)]])


class ClosedSurface:
    """Triangles without a rim, sorted into bins across the rays."""

    def __init__(self, points: Array, triangles: Array) -> None:
        self.points, self.triangles = points, triangles
        across = points @ _SHEAR
        self._count = int(np.sqrt(len(triangles)) / 2) + 1
        self._low, self._width = across.min(axis=0), np.ptp(across, axis=0) / self._count

    def _sheared(self, x: Array) -> Array:
        return np.column_stack([(x @ _SHEAR - self._low) / self._width, x[:, 2]])

    def _bin(self, x: Array) -> Array:
        return np.clip(x[..., :2], 0, self._count - 1).astype(np.int64)

    @cached_property
    def _bins(self) -> tuple[Array, Array, Array]:
        """The triangles' corners, their numbers bin by bin, and where each bin starts."""
        corners = self._sheared(self.points)[self.triangles]
        first = self._bin(corners.min(axis=1))
        sides = self._bin(corners.max(axis=1)) - first + 1
        counts = sides.prod(axis=1)
        owner = np.repeat(np.arange(len(corners)), counts)
        i, j = np.divmod(
            np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], sides[owner, 1]
        )
        bins = (first[owner, 0] + i) * self._count + first[owner, 1] + j
        order = np.argsort(bins)
        return corners, owner[order], np.searchsorted(bins[order], np.arange(self._count**2 + 1))

    def encloses(self, x: Array) -> Array:
        """Tell which of the (n, 3) points lie within."""
        x = self._sheared(x)
        inside: Array = _odd(x, self._bin(x) @ [self._count, 1], *self._bins)
        return inside


@kernel
def _odd(x: Array, bins: Array, corners: Array, members: Array, starts: Array) -> Array:
    odd = np.zeros(len(x), np.bool_)
    for p in range(len(x)):
        for t in members[starts[bins[p]] : starts[bins[p] + 1]]:
            positive, negative, height = 0, 0, 0.0
            for k in range(3):  # The barycentric weight of each corner, but for a common factor.
                i, j = (k + 1) % 3, (k + 2) % 3
                one = (corners[t, i, 0] - x[p, 0]) * (corners[t, j, 1] - x[p, 1])
                other = (corners[t, j, 0] - x[p, 0]) * (corners[t, i, 1] - x[p, 1])
                positive += one > other
                negative += one < other
                height += (one - other) * (corners[t, k, 2] - x[p, 2])
            if (positive == 3 and height > 0) or (negative == 3 and height < 0):
                odd[p] = not odd[p]
    return odd
