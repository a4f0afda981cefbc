"""The convolution of `slab_convolution.py` for real values, by femag's own transforms.

Along the last axis, sixteen real rows are transformed at once, as eight complex ones. The wave
numbers along that axis are then kept in blocks of eight. Each block goes through the other two
transforms, the product with the kernel and back, with one wave number in each lane.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import WIDTH, aligned_zeros, load, spread, store, transposed
from femag.core import threads
from femag.core.parallel import Comm
from femag.core.types import Array
from femag.linalg.lane_fft import POINT, Plan, Point, get, plus, put, transform
from femag.linalg.slabs import Slabs, Tensor

#: A thread is worth its start for so many real values.
_LEAST_VALUES = 40_000


class _Rows(NamedTuple):
    """Where the waves of the rows lie in the store: for each rank, as `Slabs` has them."""

    waves: Array
    starts: Array
    widths: Array


class LaneConvolution(Slabs):
    """A row of waves holds its blocks one after another, each as a point of `lane_fft.py`."""

    def __init__(
        self, comm: Comm, shape: Sequence[int], plans: Sequence[Plan], planes: Array, channels: int
    ) -> None:
        super().__init__(comm, shape, plans[2].length // 2 + 1, planes, channels, WIDTH)
        self._plans = tuple(plans)
        self._rows = _Rows(self.waves, self.starts // WIDTH, self.widths // WIDTH)
        self._least = _LEAST_VALUES // (channels * shape[1])

    def use(self, spectrum: Array) -> None:
        """Take the kernel's spectrum, whose last axis has this rank's wave numbers."""
        blocks = self._rows.widths[self.comm.rank]
        self._spectrum = np.zeros((blocks, *spectrum.shape[:3], WIDTH))
        for k, block in enumerate(self._spectrum):
            waves = spectrum[..., k * WIDTH : (k + 1) * WIDTH]
            block[..., : waves.shape[-1]] = waves

    def spectrum(self) -> Array:
        """Return what `use` has taken."""
        count = np.diff(self.waves)[self.comm.rank]
        return np.concatenate(self._spectrum, axis=3)[..., :count]

    def __call__(self, slab: Array, tensor: Tensor, out: Array) -> None:
        """Write the convolution of this rank's values into `out`."""
        first, second, last = self._plans
        store = self.store.view(float)
        groups = -(-slab.shape[0] * slab.shape[2] // POINT) * slab.shape[1]
        shares = threads.shares(groups, max(_LEAST_VALUES // (POINT * slab.shape[3]), 1))
        threads.each(partial(_forth, last, slab, self._rows, store), shares)
        self.gather()
        # The two halves of `_forth` have left a factor of two.
        tensor = tensor._replace(
            signs=tensor.signs / (2 * first.length * second.length * last.length)
        )
        waves = self.gathered.view(float)
        blocks = threads.shares(len(self._spectrum), max(self._least // (WIDTH * len(waves)), 1))
        threads.each(partial(_filter, first, second, self._spectrum, tensor, waves), blocks)
        self.scatter()
        threads.each(partial(_back, last, store, self._rows, out), shares)


@kernel
def _lines(count: int, length: int) -> Array:
    """Return room for lines with a spare block of points. Each point starts on a cache line."""
    size = (length + WIDTH) * POINT
    return aligned_zeros(count * size, np.empty(0)).reshape(count, size)


@inline
def _group(values: Array, group: int, row: int) -> tuple[int, int, int]:
    """Return the plane, the channel and the second index of a group's row; -1 if it has none.

    A group has rows of one channel, so that a channel of zeros takes no rounding from another.
    """
    plane, second = divmod(group // values.shape[1] * POINT + row, values.shape[2])
    return plane if plane < values.shape[0] else -1, group % values.shape[1], second


@inline
def _row_number(values: Array, group: int, row: int) -> int:
    plane, channel, second = _group(values, group, row)
    return (plane * values.shape[1] + channel) * values.shape[2] + second if plane >= 0 else -1


@inline
def _eight(line: Array, at: int) -> Any:
    """Read one part of eight points in a row, with the points and the lanes exchanged."""
    a, b, c, d = at, at + POINT, at + 2 * POINT, at + 3 * POINT
    far = 4 * POINT
    low = load(line, a), load(line, b), load(line, c), load(line, d)
    high = load(line, a + far), load(line, b + far), load(line, c + far), load(line, d + far)
    return transposed((*low, *high))


@kernel
def _forth(plan: Plan, values: Array, rows: _Rows, out: Array, share: tuple[int, int]) -> None:
    """Transform some groups of rows along the last axis."""
    lines = _lines(4, plan.length)
    numbers = np.empty(POINT, np.int64)
    for group in range(share[0], share[1]):
        _forth_of_group(plan, values, rows, out, group, lines, numbers)


@inline
def _forth_of_group(
    plan: Plan, values: Array, rows: _Rows, out: Array, group: int, lines: Array, numbers: Array
) -> None:
    n = plan.length
    x = lines[0]
    for k in range(n):
        put(x, k, (spread(0.0), spread(0.0)))
    for row in range(POINT):
        numbers[row] = _row_number(values, group, row)
        plane, channel, second = _group(values, group, row)
        if plane >= 0:
            source = values[plane, channel, second]
            for start in range(0, len(source), n):  # What lies beyond a period wraps around.
                for k in range(min(n, len(source) - start)):
                    x[np.uint64(k * POINT + row)] += source[np.uint64(start + k)]
    z = transform(plan, x, lines[1])[0]
    for k in range(n // 2 + 1):  # The spectra of the real parts, and of the imaginary ones.
        a = get(z, k)
        b = get(z, n - k if k else 0)
        put(lines[2], k, (a[0] + b[0], a[1] - b[1]))
        put(lines[3], k, (a[1] + b[1], b[0] - a[0]))
    for rank in range(len(rows.widths)):
        width = rows.widths[rank]
        for block in range(width):
            for part in range(4):
                half, offset = part // 2, part % 2 * WIDTH
                waves = _eight(lines[2 + half], (rows.waves[rank] + block * WIDTH) * POINT + offset)
                for lane in range(WIDTH):
                    number = numbers[half * WIDTH + lane]
                    if number >= 0:
                        at = rows.starts[rank] + number * width + block
                        store(out, at * POINT + offset, waves[lane])


@kernel
def _back(plan: Plan, waves: Array, rows: _Rows, out: Array, share: tuple[int, int]) -> None:
    """Transform some groups of rows back along the last axis."""
    lines = _lines(5, plan.length)
    numbers = np.empty(POINT, np.int64)
    for group in range(share[0], share[1]):
        _back_of_group(plan, waves, rows, out, group, lines, numbers)


@inline
def _back_of_group(
    plan: Plan, waves: Array, rows: _Rows, out: Array, group: int, lines: Array, numbers: Array
) -> None:
    n = plan.length
    for row in range(POINT):
        numbers[row] = _row_number(out, group, row)
    for rank in range(len(rows.widths)):
        width = rows.widths[rank]
        for block in range(width):
            for part in range(4):
                half, offset = part // 2, part % 2 * WIDTH
                for lane in range(WIDTH):
                    number = numbers[half * WIDTH + lane]
                    at = (rows.starts[rank] + max(number, 0) * width + block) * POINT + offset
                    store(lines[4], lane * POINT, load(waves, at) if number >= 0 else spread(0.0))
                points = _eight(lines[4], 0)
                at = (rows.waves[rank] + block * WIDTH) * POINT + offset
                for lane in range(WIDTH):
                    store(lines[2 + half], at + lane * POINT, points[lane])
    x = lines[0]
    for k in range(n // 2 + 1):  # The sum a + i b, with its parts exchanged for the inverse.
        a = get(lines[2], k)
        b = get(lines[3], k)
        if k == 0 or 2 * k == n:
            put(x, k, (b[0], a[0]))
        else:
            put(x, k, (a[1] + b[0], a[0] - b[1]))
            put(x, n - k, (b[0] - a[1], a[0] + b[1]))
    z = transform(plan, x, lines[1])[0]
    for row in range(POINT):
        plane, channel, second = _group(out, group, row)
        if plane >= 0:
            target = out[plane, channel, second]
            lane = (row + WIDTH) % POINT
            for start in range(0, len(target), n):
                for k in range(min(n, len(target) - start)):
                    target[np.uint64(start + k)] = z[np.uint64(k * POINT + lane)]


@kernel
def _filter(
    first: Plan, second: Plan, spectrum: Array, tensor: Tensor, waves: Array, share: tuple[int, int]
) -> None:
    """Take some blocks along the first two axes, through the product with the kernel, and back."""
    channels = waves.shape[1]
    along = _lines(2, first.length)
    across = _lines(2 * channels + 1, second.length)
    mixed = _lines(1, first.length * channels * waves.shape[2])[0]
    for block in range(share[0], share[1]):
        _first_forth(first, waves, block, along, mixed)
        _second(second, first.length, spectrum[block], tensor, waves.shape[2], across, mixed)
        _first_back(first, mixed, block, along, waves)


@inline
def _first_forth(plan: Plan, waves: Array, block: int, lines: Array, mixed: Array) -> None:
    """Write a block's transform along the first axis into `mixed`, as [wave, channel, second]."""
    n = plan.length
    count = waves.shape[1] * waves.shape[2]
    width = waves.shape[3] // POINT
    x = lines[0]
    for line in range(count):
        for k in range(min(n, len(waves))):
            put(x, k, get(waves, (k * count + line) * width + block))
        for k in range(len(waves), n):
            put(x, k, (spread(0.0), spread(0.0)))
        for k in range(n, len(waves)):
            put(x, k % n, plus(get(x, k % n), get(waves, (k * count + line) * width + block)))
        z = transform(plan, x, lines[1])[0]
        for k in range(n):
            put(mixed, k * count + line, get(z, k))


@inline
def _first_back(plan: Plan, mixed: Array, block: int, lines: Array, waves: Array) -> None:
    n = plan.length
    count = waves.shape[1] * waves.shape[2]
    width = waves.shape[3] // POINT
    for line in range(count):
        for k in range(n):
            put(lines[0], k, get(mixed, k * count + line))
        z = transform(plan, lines[0], lines[1])[0]
        for k in range(len(waves)):
            imaginary, real = get(z, k if k < n else k % n)
            put(waves, (k * count + line) * width + block, (real, imaginary))


@inline
def _second(
    plan: Plan, first: int, spectrum: Array, tensor: Tensor, count: int, lines: Array, mixed: Array
) -> None:
    """Do all along the second axis, for each wave of the first. The parts come back exchanged."""
    n = plan.length
    channels = len(tensor.signs)
    done = len(plan.factors) % 2  # Which line of a pair holds a transform.
    for i in range(first):
        for b in range(channels):
            x = lines[2 * b]
            start = (i * channels + b) * count
            for j in range(n):
                put(x, j, get(mixed, start + j) if j < count else (spread(0.0), spread(0.0)))
            for j in range(n, count):
                put(x, j % n, plus(get(x, j % n), get(mixed, start + j)))
            if n > 1:
                transform(plan, x, lines[2 * b + 1])
        p = min(i, first - i) if tensor.folded else i
        for a in range(channels):
            x = lines[2 * channels]
            _row_times_waves(tensor, a, spectrum[p], p < i, n, lines[done:], x)
            if n > 1:
                x = transform(plan, x, lines[1 - done])[0]
            for j in range(count):
                put(mixed, (i * channels + a) * count + j, get(x, j if j < n else j % n))


@inline
def _row_times_waves(
    tensor: Tensor, a: int, spectrum: Array, mirrored: bool, n: int, lines: Array, out: Array
) -> None:
    """Write row a of the kernel times the waves in every other line. There are one or three."""
    u = _entry(tensor, a, 0, spectrum, mirrored)
    last = len(tensor.signs) - 1
    v = _entry(tensor, a, min(1, last), spectrum, mirrored)
    w = _entry(tensor, a, last, spectrum, mirrored)
    for j in range(n):
        q = min(j, n - j) if tensor.folded else j
        z = _times(u, q, q < j, get(lines[0], j))
        if last:
            z = plus(z, _times(v, q, q < j, get(lines[2], j)))
            z = plus(z, _times(w, q, q < j, get(lines[4], j)))
        put(out, j, (0.0 - z[0], z[1]) if tensor.imaginary else (z[1], z[0]))


type _Entry = tuple[Array, float, float]


@inline
def _entry(tensor: Tensor, a: int, b: int, spectrum: Array, mirrored: bool) -> _Entry:
    """Return a place's spectrum along the second axis, and its factors in the two halves."""
    row = np.uint64(a)
    column = np.uint64(b)
    sign = tensor.signs[row, column] * (tensor.first[row, column] if mirrored else 1.0)
    return spectrum[np.uint64(tensor.entries[row, column])], sign, sign * tensor.second[row, column]


@inline
def _times(entry: _Entry, q: int, mirrored: bool, z: Point) -> Point:
    factor = (entry[2] if mirrored else entry[1]) * load(entry[0], q * WIDTH)
    return factor * z[0], factor * z[1]
