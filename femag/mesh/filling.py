"""How much of each of a grid's cells the body fills, where its surface cuts through them."""

import base64
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array

#: Shares are kept as whole numbers up to this, so that files hold them exactly.
_FULL = 65535
#: A cell that is filled less than this is left out, and the other cut cells make up for it.
_LEAST = 0.1
#: Points on a cell's faces lie this share of its side within it.
_INSET = 1e-5
#: The samples along each axis that the surface crosses, by the number of those axes.
_SAMPLES = {1: 64, 2: 16, 3: 8}
#: Beyond so many cut cells, each gets half as many samples along an axis.
_MANY = 20_000
_CHUNK = 1000

#: Gives the place among the regions, or -1, of points that are given in cells from the corner.
type Holder = Callable[[Array], Array]


@dataclass(frozen=True)
class Filling:
    """The ids of the cut cells, each with the filled share of its volume and of its six faces."""

    ids: Array
    counts: Array

    def shares(self, ids: Array) -> Array:
        """Return the seven shares of any cells. They are 1 for those that are not cut."""
        places = np.searchsorted(self.ids, ids).clip(max=len(self.ids) - 1)
        return np.where((self.ids[places] == ids)[:, None], self.counts[places] / _FULL, 1.0)

    @cached_property
    def text(self) -> str:
        """The form in which files note it."""
        rows = np.column_stack([np.diff(self.ids, prepend=0), self.counts]).astype("<i8")
        return base64.b64encode(zlib.compress(rows.T.tobytes())).decode()

    @classmethod
    def from_text(cls, text: str | None) -> "Filling | None":
        """Return the one that a file notes, if it does."""
        if not text:
            return None
        try:
            rows = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").reshape(8, -1).T
        except (ValueError, zlib.error):
            raise InputError("its note of the partly filled cells is damaged") from None
        return cls(np.cumsum(rows[:, 0]), rows[:, 1:])


def cut_cells(shape: tuple[int, ...], parts: Array, holder: Holder) -> tuple[Array, Filling | None]:
    """Add the cut cells to a staircase, which has each cell's `parts` by the cell's centre."""
    ids, crossed = _crossed_axes(shape, holder)
    index = np.column_stack(np.unravel_index(ids, shape, order="F"))
    shares, holders = np.zeros((len(ids), 7)), np.zeros(len(ids), parts.dtype)
    for axes in np.unique(crossed, axis=0):
        count = _SAMPLES[axes.sum()] // (1 + (len(ids) > _MANY))
        alike = np.flatnonzero((crossed == axes).all(axis=1))
        for rows in np.split(alike, np.arange(_CHUNK, len(alike), _CHUNK)):
            shares[rows], holders[rows] = _sample(index[rows], np.where(axes, count, 2), holder)
    is_new = parts[ids] < 0
    result = parts.copy()
    result[ids[is_new]] = np.where(shares[is_new, 0] >= _LEAST, holders[is_new], -1)
    result[ids[is_new & _bridges(shape, result, ids, index, shares)]] = -1
    kept = result[ids] >= 0
    holders = np.where(kept, result[ids], holders)
    _keep_volumes(shares[:, 0], holders, kept)
    counts = np.rint(_FULL * shares[kept].clip([_LEAST, *[0] * 6], 1)).astype(np.int64)
    cut = (counts < _FULL).any(axis=1)
    return result, Filling(ids[kept][cut], counts[cut]) if cut.any() else None


def _crossed_axes(shape: tuple[int, ...], holder: Holder) -> tuple[Array, Array]:
    """Return the cells whose corners lie on both sides of a surface, and along which axes."""
    index = np.column_stack(np.unravel_index(np.arange(np.prod(shape)), shape, order="F"))
    corners = product((_INSET, 1 - _INSET), repeat=3)
    inside = np.array([holder(index + corner) >= 0 for corner in corners])
    ids = np.flatnonzero(inside.any(axis=0) & ~inside.all(axis=0))
    cubes = inside[:, ids].reshape(2, 2, 2, -1)
    return ids, np.column_stack([np.diff(cubes, axis=k).any(axis=(0, 1, 2)) for k in range(3)])


def _sample(index: Array, counts: Array, holder: Holder) -> tuple[Array, Array]:
    """Return the seven shares of some cells, and the region that holds the most of each."""
    axes = [np.r_[_INSET, (np.arange(n) + 0.5) / n, 1 - _INSET] for n in counts]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points = index[:, None, None, None] + offsets
    found = holder(points.reshape(-1, 3)).reshape(points.shape[:-1])
    within = found[:, 1:-1, 1:-1, 1:-1].reshape(len(index), -1)
    shares = [(within >= 0).mean(axis=1)]
    for axis, end in product((1, 2, 3), (0, -1)):
        shares.append((found.take(end, axis)[:, 1:-1, 1:-1] >= 0).mean(axis=(1, 2)))
    present = np.unique(within[within >= 0]) if (within >= 0).any() else np.zeros(1, int)
    votes = np.array([(within == part).sum(axis=1) for part in present])
    return np.column_stack(shares), present[votes.argmax(axis=0)]


def _bridges(
    shape: tuple[int, ...], parts: Array, ids: Array, index: Array, shares: Array
) -> Array:
    """Tell which cut cells would join by exchange what a narrow gap keeps apart."""
    open_faces = np.ones((len(parts), 6), bool)
    open_faces[ids] = shares[:, 1:] > 0
    found = np.zeros(len(ids), bool)
    for face in range(6):
        axis, beside = face // 2, index.copy()
        beside[:, axis] += 2 * (face % 2) - 1
        inside = (beside[:, axis] >= 0) & (beside[:, axis] < shape[axis])
        other = np.ravel_multi_index(tuple(beside.T), shape, mode="clip", order="F")
        is_open = open_faces[ids, face] & open_faces[other, face ^ 1]
        found |= inside & (parts[other] >= 0) & ~is_open
        # A gap within the cell leaves two opposite faces fuller than the cell is.
        found |= shares[:, [1 + face, 1 + (face ^ 1)]].min(axis=1) > shares[:, 0] + 0.25
    return found


def _keep_volumes(volumes: Array, holders: Array, kept: Array) -> None:
    """Give what each region has lost with the cells left out to its other cut cells, in place."""
    room = kept * volumes * (1 - volumes)
    lost, free = (np.bincount(holders, weights) for weights in (volumes * ~kept, room))
    volumes += room * np.minimum(lost / np.maximum(free, 1e-300), 1)[holders]
