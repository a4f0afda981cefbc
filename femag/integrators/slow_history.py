"""The last samples of the slow terms, and the polynomials in time through them."""

import numpy as np

from femag.core.types import Array
from femag.integrators.dense_output import lagrange
from femag.linalg import vectors
from femag.model.contribution import Row
from femag.model.effective_field import SlowSample, SlowValues


class SlowHistory:
    """Rings of arrays, in which each new sample takes the place of the oldest."""

    def __init__(self, length: int, first: SlowSample) -> None:
        def ring() -> Array:
            return np.zeros((length, *first.m.shape))

        #: The samples' times, newest first.
        self.times: list[float] = []
        self._slots: list[int] = []
        self._columns: list[dict[str, Row]] = []
        self._background, self._m = ring(), ring()
        self._fields = {label: ring() for label in first.fields}

    def append(self, t: float, sample: SlowSample, background: Array) -> None:
        """Keep a sample, with the `background` field that the equation gets from it."""
        kept = len(self._m) - 1
        slot = self._slots[-1] if len(self._slots) > kept else len(self._slots)
        self.times, self._slots = [t, *self.times[:kept]], [slot, *self._slots[:kept]]
        self._columns = [sample.columns, *self._columns[:kept]]
        self._background[slot], self._m[slot] = background, sample.m
        for label, field in sample.fields.items():
            self._fields[label][slot] = field

    def _weights(self, t: float, points: int) -> Array:
        weights = np.zeros(len(self._m))
        weights[self._slots[:points]] = lagrange(self.times[:points], t)
        return weights

    def background(self, t: float, points: int) -> Array:
        """Return the background field by the polynomial through the last few `points`."""
        return vectors.combine(self._weights(t, points), self._background)

    def values(self, t: float, points: int) -> SlowValues:
        """Return m and each term's field and columns by that polynomial."""
        weights = self._weights(t, points)
        pairs = list(zip(weights[self._slots].tolist(), self._columns, strict=True))
        columns = {
            label: {
                name: (sum(w * sample[label][name][0] for w, sample in pairs), unit)
                for name, (_, unit) in row.items()
            }
            for label, row in self._columns[0].items()
        }
        fields = {label: vectors.combine(weights, ring) for label, ring in self._fields.items()}
        return SlowValues(vectors.combine(weights, self._m), fields, columns)
