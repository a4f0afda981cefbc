"""The last samples of the slow terms, and the polynomials in time through them."""

from collections.abc import Callable

import numpy as np

from femag.core.parallel import Comm, total
from femag.core.types import Array, Row
from femag.integrators.dense_output import lagrange
from femag.linalg import backends
from femag.model.slow_forces import SlowForces, SlowSample, SlowValues


class SlowHistory:
    """Rings of arrays, in which each new sample takes the place of the oldest."""

    def __init__(self, forces: SlowForces, comm: Comm, length: int) -> None:
        self._forces = forces
        self._comm = comm
        self._combine: Callable[[Array, Array], Array] = backends.current().vectors.combine
        self._length = length
        #: The samples' times, newest first.
        self.times: list[float] = []
        self._slots: list[int] = []
        self._columns: list[dict[str, Row]] = []
        shape = forces.constant.shape
        has_constant = bool(forces.constant.any())
        #: The summed remainders, and after them the constant force, if there is one.
        self._summed = np.zeros((length + has_constant, *shape))
        if has_constant:
            self._summed[length] = forces.constant
        labels = forces.interpolated
        self._own = {
            label: self._summed[:length] if len(forces.labels) == 1 else np.zeros((length, *shape))
            for label in labels
        }
        # The work of sample i in sample j's remainder. For a symmetric operator that equals
        # the work of j in i, so no past values need be kept.
        self._works = {label: np.zeros((length, length)) for label in labels}

    def append(self, t: float, sample: SlowSample) -> None:
        """Keep a sample."""
        kept = self._length - 1
        slot = self._slots[-1] if len(self._slots) > kept else len(self._slots)
        self.times = [t, *self.times[:kept]]
        self._slots = [slot, *self._slots[:kept]]
        self._columns = [sample.columns, *self._columns[:kept]]
        self._summed[slot] = sample.remainder
        for label, ring in self._own.items():
            if sample.remainders[label] is not sample.remainder:
                ring[slot] = sample.remainders[label]
            works = [self._forces.work(sample.x, ring[k]) for k in self._slots]
            self._works[label][slot, self._slots] = self._works[label][self._slots, slot] = works

    def _weights(self, t: float, points: int) -> Array:
        weights = np.zeros(self._length)
        weights[self._slots[:points]] = lagrange(self.times[:points], t)
        return weights

    def remainder(self, t: float, points: int) -> Array:
        """Return the summed remainder by the polynomial through the last few `points`."""
        return self._combine(self._weights(t, points), self._summed[: self._length])

    def background(self, t: float, points: int) -> Array:
        """Return the same with the constant force added."""
        weights = np.ones(len(self._summed))
        weights[: self._length] = self._weights(t, points)
        return self._combine(weights, self._summed)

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
        remainders = {label: self._combine(weights, ring) for label, ring in self._own.items()}
        works = {k: total(self._comm, weights @ w @ weights) for k, w in self._works.items()}
        return SlowValues(remainders, works, columns)
