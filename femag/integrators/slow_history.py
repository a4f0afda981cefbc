"""The last samples of the slow terms, and the polynomials in time through them."""

import numpy as np

from femag.core.constants import MU0
from femag.core.parallel import total
from femag.core.types import Array
from femag.integrators.dense_output import lagrange
from femag.linalg import vectors
from femag.model.contribution import Row
from femag.model.effective_field import EffectiveField, SlowSample, SlowValues


class SlowHistory:
    """Rings of arrays, in which each new sample takes the place of the oldest."""

    def __init__(self, field: EffectiveField, length: int) -> None:
        self._magnet, self._length, shape = field.magnet, length, (field.magnet.domain.size, 3)
        #: The samples' times, newest first.
        self.times: list[float] = []
        self._slots: list[int] = []
        self._columns: list[dict[str, Row]] = []
        #: The summed remainders, and after them the field's constant, if it has one.
        self._summed = np.zeros((length + (field.linear.constant is not None), *shape))
        if field.linear.constant is not None:
            self._summed[length] = field.linear.constant
        labels = [label for label, part in field.slow.items() if part.interpolates_energy]
        self._own = {
            label: self._summed[:length] if len(field.slow) == 1 else np.zeros((length, *shape))
            for label in labels
        }
        # The work of sample i's m in sample j's remainder. For a symmetric operator that equals
        # the work of j in i, so no past m need be kept.
        self._works = {label: np.zeros((length, length)) for label in labels}

    def append(self, t: float, sample: SlowSample) -> None:
        """Keep a sample."""
        kept = self._length - 1
        slot = self._slots[-1] if len(self._slots) > kept else len(self._slots)
        self.times, self._slots = [t, *self.times[:kept]], [slot, *self._slots[:kept]]
        self._columns = [sample.columns, *self._columns[:kept]]
        self._summed[slot], moments = sample.remainder, self._magnet.moments
        for label, ring in self._own.items():
            if sample.remainders[label] is not sample.remainder:
                ring[slot] = sample.remainders[label]
            works = [-MU0 * vectors.inner(moments, sample.m, ring[k]) for k in self._slots]
            self._works[label][slot, self._slots] = self._works[label][self._slots, slot] = works

    def _weights(self, t: float, points: int) -> Array:
        weights = np.zeros(self._length)
        weights[self._slots[:points]] = lagrange(self.times[:points], t)
        return weights

    def remainder(self, t: float, points: int) -> Array:
        """Return the summed remainder by the polynomial through the last few `points`."""
        return vectors.combine(self._weights(t, points), self._summed[: self._length])

    def background(self, t: float, points: int) -> Array:
        """Return the same with the field's constant added."""
        weights = np.ones(len(self._summed))
        weights[: self._length] = self._weights(t, points)
        return vectors.combine(weights, self._summed)

    def values(self, t: float, points: int) -> SlowValues:
        """Return the terms' values by that polynomial."""
        weights = self._weights(t, points)
        pairs = list(zip(weights[self._slots].tolist(), self._columns, strict=True))
        columns = {
            label: {
                name: (sum(w * sample[label][name][0] for w, sample in pairs), unit)
                for name, (_, unit) in row.items()
            }
            for label, row in self._columns[0].items()
        }
        remainders = {label: vectors.combine(weights, ring) for label, ring in self._own.items()}
        works = {k: total(self._magnet.comm, weights @ w @ weights) for k, w in self._works.items()}
        return SlowValues(remainders, works, columns)
