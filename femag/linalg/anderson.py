"""Anderson's acceleration of a fixed-point iteration. On a linear map it equals GMRES."""

from collections import deque

import numpy as np

from femag.core.parallel import Comm, total
from femag.core.types import Array


class Anderson:
    """Proposes each next x as the mix of the last images whose residuals cancel best."""

    def __init__(self, comm: Comm, depth: int = 20) -> None:
        self._comm, self._past = comm, deque[tuple[Array, Array]](maxlen=depth)

    def __call__(self, x: Array, image: Array) -> Array:
        """Take an x and its image, and return the next x."""
        residual, result = (image - x).ravel(), image
        if self._past:
            changes = np.array([residual - before for before, _ in self._past])
            sums = total(self._comm, changes @ np.vstack([changes, residual]).T)
            weights = np.linalg.lstsq(sums[:, :-1], sums[:, -1], rcond=1e-14)[0]
            result = image - np.tensordot(weights, [image - before for _, before in self._past], 1)
        self._past.append((residual, image))
        return result
