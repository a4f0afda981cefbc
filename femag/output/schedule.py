"""The times at which a run writes rows or snapshots."""

import math


class Schedule:
    """The output times `start + k * interval`, and the end; those after `done` are still due."""

    def __init__(
        self, start: float, interval: float | None, end: float, done: float, last: float | None
    ) -> None:
        """`last` is the time that was written last. One that differs by rounding is not due."""
        self._start = start
        self._end = end
        self._interval = interval or max(end - start, 1e-300)
        if last is not None and done >= start:
            done = max(done, last + 1e-9 * self._interval)
        self._done = done
        steps = (min(done, end) - start) / self._interval
        self._index = 0 if done < start else max(math.floor(steps) - 1, 0)
        self.next = self._time(self._index)
        while self.next <= done and self.next < math.inf:
            self.pop()

    def _time(self, index: int) -> float:
        t = self._start + index * self._interval
        return self._end if index and t > self._end - 1e-6 * self._interval else t

    def pop(self) -> None:
        """Go on to the time after `next`."""
        self._index += 1
        self.next = math.inf if self.next >= self._end else self._time(self._index)

    def end_at(self, t: float) -> None:
        """Make an earlier time the next and the last. A resumed run has that one written."""
        if self.next < math.inf:
            self._end, self.next = t, t if t > self._done else math.inf

    def falls_in(self, after: float, until: float) -> bool:
        """Tell whether a time that is still due lies after one time, and up to another."""
        if self.next > until:
            return False
        index = max(self._index, math.floor((after - self._start) / self._interval) - 1)
        return any(after < self._time(index + k) <= until for k in range(4))
