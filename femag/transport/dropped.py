"""Freeing the devices that a sweep has dropped.

The results of a transport term stay readable after its system is gone, so the term and its magnet
own each other. Only Python's cycle collector frees such a pair. Left to itself it runs too seldom,
since it knows nothing of PETSc's memory, nor that MPI has only some 2000 communicators.
"""

import gc
import itertools

from femag.model.magnet import Magnet

_EVERY = 16
_LARGE = 5000
_bound = itertools.count(1)


def make_room(magnet: Magnet) -> None:
    """Run the collector before each large device, and once in several small ones."""
    if next(_bound) % _EVERY == 0 or magnet.mesh.num_nodes > _LARGE:
        gc.collect()
