"""Finding the pulses and the jumps in users' functions of time, before a step can miss them."""

from collections import deque

import numpy as np

from femag.core.parallel import Comm, collective
from femag.core.types import Array
from femag.fields.coefficients import Signal

#: Functions of t are sampled this finely, and the costlier functions of x and t less so.
RESOLUTION = 5e-14
SPATIAL_RESOLUTION = 2e-13
_SAMPLES = 1024
#: A stretch is smooth if a parabola follows it to this fraction of its range.
_SMOOTH = 0.05


class Events:
    """The times on which steps must end. A jump is a pair of neighbouring floats."""

    def __init__(self, comm: Comm, signals: list[Signal], start: float, end: float) -> None:
        self._comm = comm
        self._signals = signals
        self._scanned = start
        self._end = end
        self._finest = max((end - start) / 2000, 1e-17)
        self._stops: deque[tuple[float, float]] = deque()

    def next(self, t: float) -> tuple[float, float]:
        """Return the next stop from t on, and the time at which to go on from it."""
        while self._signals:
            while self._stops and self._stops[0][1] <= t:
                self._stops.popleft()
            if self._stops:
                return self._stops[0]
            if self._scanned >= self._end:
                break
            self._scan()
        return self._end, self._end

    def _scan(self) -> None:
        start = self._scanned
        window = _SAMPLES * min(SPATIAL_RESOLUTION, self._finest)
        end = self._end if start + 1.5 * window > self._end else start + window
        found = {(end, end)}
        with collective(self._comm):
            for signal in self._signals:
                spacing = min(RESOLUTION if signal.x is None else SPATIAL_RESOLUTION, self._finest)
                times = np.linspace(start, end, max(int((end - start) / spacing), 2) + 1)
                found |= _stops(signal, times)
        stops = sorted(set().union(*self._comm.allgather(found)))
        jumps = np.array([before for before, after in stops if after > before])
        gap = 1e-3 * min(RESOLUTION, self._finest)
        for before, after in stops:  # A stop next to another one would force a tiny step.
            crowded = (np.abs(jumps - before) < gap).any() or before - start < gap
            if after > before or not crowded:
                self._stops.append((before, after))
                start = after
        self._scanned = end


def _stops(
    signal: Signal, times: Array, floor: float | None = None, zooms: int = 2
) -> set[tuple[float, float]]:
    """Halve the window until each piece is smooth, or is a few intervals with a jump or a kink.

    Changes below `floor` do not count. A kink is narrowed down by sampling more finely.
    """
    found: set[tuple[float, float]] = set()
    values = signal.sample(times)
    if floor is None:
        floor = 1e-4 * np.ptp(values, axis=0).max(initial=0) + 1e-12 * np.abs(values).max(initial=0)
    pending = [(0, len(times) - 1)]
    while pending and values.size:
        a, b = pending.pop()
        piece = values[a : b + 1]
        middle = (a + b) // 2
        extent = np.ptp(piece, axis=0).max()
        if extent <= floor:
            continue
        if b - a < 6:
            jumps = set()
            for i in range(a, b):
                if np.abs(values[i + 1] - values[i]).max() > floor:
                    jumps |= _jump(signal, times[i], times[i + 1], values[i], values[i + 1])
            if zooms and not jumps:
                found |= _stops(signal, np.linspace(times[a], times[b], 33), floor, zooms - 1)
            found |= jumps
            continue
        s = np.arange(a, b + 1.0)[:, None]
        slope = (values[middle] - values[a]) / (middle - a)
        bend = ((values[b] - values[middle]) / (b - middle) - slope) / (b - a)
        parabola = values[a] + (s - a) * (slope + (s - middle) * bend)
        changes = np.abs(np.diff(piece, 2, axis=0)).max(axis=1)
        abrupt = changes.max() > 20 * changes.mean() + floor
        if abrupt or np.abs(piece - parabola).max() > _SMOOTH * extent + floor:
            found.add((float(times[middle]),) * 2)
            pending += [(a, middle), (middle, b)]
    return found


def _jump(
    signal: Signal, a: float, b: float, left: Array, right: Array
) -> set[tuple[float, float]]:
    """Follow the larger half of a change; it is a jump if it does not shrink."""
    size = np.abs(right - left).max()
    while b - a > 1e-26 and a < (middle := (a + b) / 2) < b:
        value = signal.sample(np.array([middle]))[0]
        if np.abs(value - left).max() > np.abs(right - value).max():
            b = middle
            right = value
        else:
            a = middle
            left = value
        if np.abs(right - left).max() < 0.2 * size:
            return set()
    return {(float(a), float(b))}
