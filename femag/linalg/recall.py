"""A costly linear map, which is spared where its argument is a mix of earlier ones."""

import numpy as np

from femag.core.parallel import Comm, largest, total
from femag.core.types import Array
from femag.linalg.products import Operator

#: So many results are kept at most, in so many bytes on a rank. Then it starts anew.
_MOST = 60
_MEMORY = 4e8


class Recall:
    """Keeps orthonormal arguments, each with its result."""

    def __init__(self, comm: Comm, apply: Operator, sizes: tuple[int, int]) -> None:
        """`sizes` are this rank's numbers of values in an argument and in a result."""
        self._comm = comm
        self._apply = apply
        room = int(np.clip(_MEMORY / (8 * largest(comm, sum(sizes))), 2, _MOST))
        self._arguments = np.empty((room, sizes[0]))
        self._results = np.empty((room, sizes[1]))
        self._count = 0

    def __call__(self, x: Array, tolerance: float) -> Array:
        """Return the flat result for an argument whose values are within `tolerance` of x."""
        known = self._arguments[: self._count]
        rest = x.ravel()
        weights = np.zeros(len(known))
        for _ in range(2):  # Twice is enough for Gram and Schmidt's method.
            more = total(self._comm, known @ rest)
            weights += more
            rest = rest - more @ known
            if largest(self._comm, np.abs(rest).max(initial=0)) <= tolerance:
                return np.asarray(weights @ self._results[: self._count])
        if self._count == len(self._arguments):
            self._count = 0
            return self(x, tolerance)
        length = np.sqrt(total(self._comm, rest @ rest))
        self._arguments[self._count] = rest / length
        self._results[self._count] = self._apply(rest.reshape(x.shape) / length).ravel()
        self._count += 1
        return np.asarray(np.append(weights, length) @ self._results[: self._count])
