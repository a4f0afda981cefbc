"""SplitMix64 (Steele, Lea and Flood, OOPSLA 2014): random numbers as a function of a counter."""

import numpy as np

from femag.codegen.jit import inline
from femag.core.types import Array

#: The step between the counters of successive numbers: 2⁶⁴ over the golden ratio.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def stir[Z: (np.uint64, Array)](z: Z) -> Z:
    """Return the generator's two rounds of shifts and products, for a number or an array."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)


_stir = inline(stir)


@inline
def scramble(z: np.uint64) -> np.uint64:
    """Return a number of which every bit depends on every bit of z."""
    z = _stir(z)
    return z ^ (z >> np.uint64(31))
