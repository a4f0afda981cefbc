"""A grid that the ranks share as slabs across its first axis, and their trade of its waves.

A rank transforms its planes along the last axis. The ranks then trade, so that each has all planes
for some of those wave numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femag.core.parallel import Comm, even_cuts
from femag.core.types import Array


class Tensor(NamedTuple):
    """How the entries of a real spectrum make up the matrix that mixes the channels."""

    #: For each place in the matrix: which entry stands there, and with which factor.
    entries: Array
    signs: Array
    #: Whether the spectrum holds only half of the first and of the second axis. The places then
    #: have these further signs in the mirrored halves.
    folded: bool
    first: Array
    second: Array
    #: Whether the whole has the factor -i.
    imaginary: bool


_ONE = np.ones((1, 1))
SCALAR = Tensor(np.zeros((1, 1), np.int64), _ONE, False, _ONE, _ONE, False)


class Slabs(ABC):
    """A convolution of values as [plane, channel, second axis, last axis], on a grid of a `shape`.

    `planes` are the cuts between the ranks' slabs. There are `count` wave numbers along the last
    axis, and a rank's share of them is padded to a multiple of `block`.
    """

    def __init__(
        self, comm: Comm, shape: Sequence[int], count: int, planes: Array, channels: int, block: int
    ) -> None:
        self.comm = comm
        rank = comm.rank
        #: The cuts between the ranks' wave numbers, and the room for each rank's in a row.
        self.waves = even_cuts(count, comm.size)
        self.widths = -(-np.diff(self.waves) // block) * block
        rows = np.diff(planes) * channels * shape[1]
        received = rows * self.widths[rank]
        places = np.cumsum(received) - received
        whole = received.sum()
        sent = rows[rank] * self.widths
        sent[rank] = received[rank] = 0
        starts = np.cumsum(sent) - sent
        #: All planes of this rank's wave numbers, and then its own planes of the other ranks'.
        self.store = np.zeros(whole + sent.sum(), complex)
        self.gathered = self.store[:whole].reshape(shape[0], channels, shape[1], self.widths[rank])
        #: Where this rank's rows of each rank's wave numbers start in the store.
        self.starts = np.where(np.arange(comm.size) == rank, places[rank], whole + starts)
        self._messages = [self.store[whole:], (sent, starts)], [self.gathered, (received, places)]

    def gather(self) -> None:
        """Give each rank all planes of its wave numbers."""
        if self.comm.size > 1:
            self.comm.Alltoallv(*self._messages)

    def scatter(self) -> None:
        """Give each rank all wave numbers of its planes."""
        if self.comm.size > 1:
            self.comm.Alltoallv(*self._messages[::-1])

    @abstractmethod
    def use(self, spectrum: Array) -> None:
        """Take the spectrum as [first axis, entry, second axis, this rank's wave numbers]."""

    @abstractmethod
    def spectrum(self) -> Array:
        """Return what `use` has taken."""

    @abstractmethod
    def __call__(self, slab: Array, tensor: Tensor, out: Array) -> None:
        """Write the convolution of this rank's values into `out`."""
