"""How the unknowns are numbered and dealt out to the ranks."""

import numpy as np

from femag.core.parallel import Comm
from femag.core.types import Array
from femag.linalg import vectors


class Layout:
    """A set of unknowns, each of which is one row of a nodal array on exactly one rank.

    An unknown has a *number*, its row in the matrices, which runs through the ranks in turn. It
    also has an *id*, which is the same on any number of ranks, and by which it is stored.
    """

    def __init__(self, comm: Comm, ids: Array) -> None:
        self.comm, self.ids, self.size = comm, ids, len(ids)
        #: Rank r owns the numbers from `ranges[r]` to `ranges[r + 1]`.
        self.ranges: Array = np.cumsum([0, *comm.allgather(self.size)])
        self.offset, self.global_size = int(self.ranges[comm.rank]), int(self.ranges[-1])

    @property
    def own_numbers(self) -> Array:
        """The numbers of this rank's unknowns."""
        return self.offset + np.arange(self.size)

    def owners(self, numbers: Array) -> Array:
        """Return the ranks that own the unknowns with these numbers."""
        return np.searchsorted(self.ranges, numbers, side="right") - 1

    def random_vectors(self, seed: int) -> Array:
        """Return a vector in the cube [-1, 1]³ for each unknown, alike on any number of ranks."""
        return vectors.random_vectors(self.ids, seed)

    def bare(self) -> "Layout":
        """Return the layout alone, without all that a subclass holds."""
        copy = object.__new__(Layout)
        names = "comm", "ids", "size", "ranges", "offset", "global_size"
        vars(copy).update({name: getattr(self, name) for name in names})
        return copy
