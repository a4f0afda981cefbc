"""The exchange of nodal values between ranks."""

import numpy as np
from mpi4py import MPI

from femag.core.parallel import Comm
from femag.core.types import Array

_TAG = 30611


class Halo:
    """A fixed list of other ranks' nodes that this rank reads.

    Rank r owns the global numbers from `ranges[r]` to `ranges[r + 1]`.
    """

    def __init__(self, comm: Comm, ranges: Array, wanted: Array) -> None:
        self.comm = comm
        self.size = len(wanted)
        owners = np.searchsorted(ranges, wanted, side="right") - 1
        slots = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
        asked = comm.alltoall([wanted[slot] for slot in slots])
        self._reads = [(rank, slot) for rank, slot in enumerate(slots) if len(slot)]
        self._serves = [(r, ask - ranges[comm.rank]) for r, ask in enumerate(asked) if len(ask)]

    def _swap(
        self, source: Array, sends: list[tuple[int, Array]], receives: list[tuple[int, Array]]
    ) -> list[Array]:
        arrived = [np.empty((len(slot), *source.shape[1:]), source.dtype) for _, slot in receives]
        leaving = [source.take(slot, axis=0) for _, slot in sends]
        requests = [
            self.comm.Irecv(b, r, _TAG) for b, (r, _) in zip(arrived, receives, strict=True)
        ]
        requests += [self.comm.Isend(b, r, _TAG) for b, (r, _) in zip(leaving, sends, strict=True)]
        MPI.Request.Waitall(requests)
        return arrived

    def fill(self, owned: Array, ghosts: Array) -> None:
        """Copy the owners' values into `ghosts`."""
        if self._reads or self._serves:
            arrived = self._swap(owned, self._serves, self._reads)
            for (_, slot), values in zip(self._reads, arrived, strict=True):
                ghosts[slot] = values

    def extend(self, owned: Array) -> Array:
        """Return the owned values followed by the ghosts'; `owned` itself if there are none."""
        if not self.size:
            self.fill(owned, owned[:0])
            return owned
        result = np.empty((len(owned) + self.size, *owned.shape[1:]), owned.dtype)
        result[: len(owned)] = owned
        self.fill(owned, result[len(owned) :])
        return result

    def accumulate(self, extended: Array, combine: np.ufunc = np.add) -> Array:
        """Return the owned values, combined with every rank's ghost values."""
        count = len(extended) - self.size
        owned = extended[:count].copy()
        arrived = self._swap(extended[count:], self._reads, self._serves)
        for (_, slot), values in zip(self._serves, arrived, strict=True):
            owned[slot] = combine(owned[slot], values)
        return owned
