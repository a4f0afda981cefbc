"""The last samples of the slow terms, and the polynomials in time through them."""

from types import ModuleType

import numpy as np

from femag.core.parallel import total
from femag.core.types import Array, Row
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import lagrange
from femag.model.slow_forces import SlowSample, SlowValues


class _Past:
    """The `newest` of some arrays, and the `changes` that have led to it, the last one first.

    The changes are small, so 32 bits may do for them.
    """

    def __init__(self, vectors: ModuleType, length: int, singles: bool) -> None:
        self._vectors = vectors
        self._length = length
        self._singles = singles
        self.newest: Array | None = None
        self.changes: list[Array] = []

    def append(self, values: Array) -> None:
        if self.newest is not None:
            del self.changes[self._length - 2 :]
            change = values - self.newest
            self.changes.insert(0, self._vectors.in_singles(change) if self._singles else change)
        self.newest = values

    def mix(self, weights: Array, other: Array | None = None, factor: float = 1.0) -> Array:
        """Return a mix of the latest arrays whose weights add up to one, times a `factor`.

        An `other` array is added to it.
        """
        combine = self._vectors.combine
        factors = [factor] if other is None else [factor, 1.0]
        arrays = [self.newest] if other is None else [self.newest, other]
        backwards = (factor * (np.cumsum(weights[:-1]) - 1)).tolist()
        changes = self.changes[: len(backwards)]
        mixed: Array
        if self._singles and changes:
            mixed = combine(backwards, changes, combine(factors, arrays))
        else:
            mixed = combine(factors + backwards, arrays + changes)
        return mixed


class SlowHistory:
    """It keeps so many samples of the first equation's slow forces."""

    def __init__(self, equations: Coupled, length: int, singles: bool) -> None:
        self._forces = forces = equations.first.forces
        self._comm = equations.comm
        self._vectors = equations.vectors
        self._length = length
        #: The samples' times, newest first.
        self.times: list[float] = []
        self._columns: list[dict[str, Row]] = []
        self._constant = forces.constant if self._vectors.longest(forces.constant) else None
        self._summed = _Past(equations.vectors, length, singles)
        is_alone = len(forces.labels) == 1
        self._own = {
            label: self._summed if is_alone else _Past(equations.vectors, length, singles)
            for label in forces.interpolated
        }
        # The work of sample i in sample j's remainder. For a symmetric operator that equals
        # the work of j in i, so no past values need be kept.
        self._works = {label: np.zeros((length, length)) for label in self._own}

    def append(self, t: float, sample: SlowSample) -> None:
        """Keep a sample."""
        kept = self._length - 1
        self.times = [t, *self.times[:kept]]
        self._columns = [sample.columns, *self._columns[:kept]]
        self._summed.append(sample.remainder)
        count = len(self.times)
        for label, past in self._own.items():
            if past is not self._summed:
                past.append(sample.remainders[label])
            parts = self._forces.works(sample.x, [sample.remainders[label], *past.changes])
            works = self._works[label]
            works[1:, 1:] = works[:-1, :-1].copy()
            works[0, :count] = works[:count, 0] = np.subtract.accumulate(parts)

    def missed(self, sample: SlowSample, t: float, points: int) -> Array:
        """Return what the polynomial through the last few `points` misses of a new sample."""
        return self._summed.mix(lagrange(self.times[:points], t), sample.remainder, -1.0)

    def background(self, t: float, points: int) -> Array:
        """Return that polynomial, with the constant force added."""
        return self._summed.mix(lagrange(self.times[:points], t), self._constant)

    def values(self, t: float, points: int) -> SlowValues:
        """Return the terms' values by that polynomial."""
        weights = lagrange(self.times[:points], t)
        count = len(weights)
        pairs = list(zip(weights.tolist(), self._columns, strict=False))
        columns = {
            label: {
                name: (sum(w * sample[label][name][0] for w, sample in pairs), unit)
                for name, (_, unit) in row.items()
            }
            for label, row in self._columns[0].items()
        }
        remainders = {
            label: self._vectors.get(past.mix(weights)) for label, past in self._own.items()
        }
        works = {
            label: total(self._comm, weights @ own[:count, :count] @ weights)
            for label, own in self._works.items()
        }
        return SlowValues(remainders, works, columns)
