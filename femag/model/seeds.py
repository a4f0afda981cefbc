"""The seed of a noise in each call of a driver."""

import hashlib
import math
import secrets

from femag.core.parallel import Comm

#: Seeds fit into the 53 bits that any reader of JSON keeps.
_BITS = 52


class Seeds:
    """Noise is a function of the seed and of t, so a clock that is set back takes the next seed.

    That follows from the last one if the user has given the first, and is fresh otherwise.
    """

    def __init__(self, given: int | None) -> None:
        self.given = given
        #: The present seed; `None` until a fresh one is first needed.
        self.seed = given
        #: The time up to which its noise has been felt.
        self.reached = -math.inf

    def begin(self, comm: Comm, t: float) -> int:
        """Return the seed of a call that begins at some time."""
        if self.seed is None or t < self.reached - 1e-12 * abs(self.reached):
            self.seed = self._next()
        self.seed = int(comm.bcast(self.seed))
        self.reached = t
        return self.seed

    def _next(self) -> int:
        if self.given is None:
            return secrets.randbits(_BITS)
        return int(hashlib.sha256(str(self.seed).encode()).hexdigest()[: _BITS // 4], 16)
