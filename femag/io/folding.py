"""Waves that are too fast for the rows of a table, and so fold back onto a false frequency.

m alone cannot tell. But in the transform of dm/dt, each wave is iω times as large, with its true ω.
"""

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array

#: A peak of a spectrum counts from this share of the highest on, and from this amplitude.
_VISIBLE, _LEAST = 0.3, 1e-7


def true_frequencies(waves: Array, rates: Array) -> Array:
    """Return the frequencies of some waves, whose components lie along the last axis."""
    power = np.maximum((np.abs(waves) ** 2).sum(axis=-1), 1e-300)
    return np.asarray((waves.conj() * rates).imag.sum(axis=-1) / (2 * np.pi * power))


def refuse_folded(shown: Array, true: Array, dt: float) -> None:
    """Compare the frequencies at which some waves show with those that they have."""
    if (folded := np.abs(true - shown) > 0.5 / dt).any():
        highest = np.abs(true[folded]).max()
        unit = 10.0 ** np.floor(np.log10(0.4 / highest))
        raise InputError(
            f"rows every {dt:.3g} s show frequencies up to {0.5 / dt:.3g} Hz, but the motion "
            f"reaches {highest:.3g} Hz, which would show as a false branch or peak; run evolve "
            f"with every={np.floor(0.4 / highest / unit) * unit:.1g} or less"
        )


def check_spectrum(values: Array, rates: Array, dt: float) -> None:
    """Refuse a column whose strong lines are folded."""
    window = np.hanning(len(values))
    waves, slopes = (
        np.fft.rfft((v - np.average(v, weights=window)) * window) for v in (values, rates)
    )
    sizes = 2 * np.abs(waves) / window.sum()
    strong = sizes > max(_VISIBLE * sizes.max(), _LEAST)
    true = true_frequencies(waves[strong, None], slopes[strong, None])
    refuse_folded(np.fft.rfftfreq(len(values), dt)[strong], true, dt)
