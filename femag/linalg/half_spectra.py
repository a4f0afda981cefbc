"""Lengths that suit FFTs, and the spectra of even and odd sequences.

SciPy has both, but its module for them takes a sixth of a short script's time to load.
"""

from itertools import count

import numpy as np

from femag.core.types import Array


def fast_length(least: int) -> int:
    """Return the first length from some one on that has no prime factor above five."""
    return next(n for n in count(max(int(least), 1)) if 30**64 % n == 0)


def of_half(values: Array, axis: int, period: int, odd: bool = False) -> Array:
    """Return the spectrum of an even sequence, or i times that of an odd one, from half of it."""
    values = np.moveaxis(values, axis, -1)
    # Each value stands for its mirror image too, unless it is that image itself.
    places = np.arange(values.shape[-1])
    spectrum = np.fft.rfft(values * np.where(2 * places % period, 2, 1), period)
    return np.moveaxis(-spectrum.imag if odd else spectrum.real, -1, axis)
