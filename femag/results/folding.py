"""Waves that are too fast for the rows of a table, and so fold back onto a false frequency.

m alone cannot tell. But in the transform of dm/dt, each wave is iω times as large, with its true ω.
"""

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array

#: A peak of a spectrum counts from this share of the highest on, and from this amplitude.
_VISIBLE = 0.3
_LEAST = 1e-7
#: Thermal noise makes dm/dt white. A folded line stands out from that by this factor.
_ABOVE_NOISE = 5.0


def true_frequencies(waves: Array, rates: Array) -> Array:
    """Return the frequencies of some waves, whose components lie along the last axis."""
    power = np.maximum((np.abs(waves) ** 2).sum(axis=-1), 1e-300)
    return np.asarray((waves.conj() * rates).imag.sum(axis=-1) / (2 * np.pi * power))


def refuse_folded(shown: Array, true: Array, dt: float) -> None:
    """Compare the frequencies at which some waves show with those that they have."""
    folded = np.abs(true - shown) > 0.5 / dt
    if folded.any():
        highest = np.abs(true[folded]).max()
        unit = 10.0 ** np.floor(np.log10(0.4 / highest))
        raise InputError(
            f"rows every {dt:.3g} s show frequencies up to {0.5 / dt:.3g} Hz, but the motion "
            f"reaches {highest:.3g} Hz, which would show as a false branch or peak; run evolve "
            f"with every={np.floor(0.4 / highest / unit) * unit:.1g} or less"
        )


def check_spectrum(values: Array, rates: Array, dt: float) -> None:
    """Refuse columns whose strong lines are folded. Time runs along the last axis."""
    window = np.hanning(values.shape[-1])
    rates = np.where(window > 1e-12, rates, 0.0)  # A run's first row has none.
    if np.isnan(rates).any():
        return
    waves, slopes = (
        np.fft.rfft((v - np.average(v, -1, window, keepdims=True)) * window)
        for v in (values, rates)
    )
    shown = np.broadcast_to(np.fft.rfftfreq(len(window), dt), waves.shape)
    sizes = 2 * np.abs(waves) / window.sum()
    misfit = np.abs(slopes - 2j * np.pi * shown * waves)
    strong = sizes > max(_VISIBLE * sizes.max(), _LEAST)
    strong &= misfit > _ABOVE_NOISE * np.median(misfit, axis=-1, keepdims=True)
    refuse_folded(shown[strong], true_frequencies(waves[strong, None], slopes[strong, None]), dt)
