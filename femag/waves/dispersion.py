"""Frequency against wave number, from m recorded along a line."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array, FilePath
from femag.pictures import figures
from femag.results.folding import refuse_folded, true_frequencies
from femag.results.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Zeros make the frequencies this many times finer, where a peak is located.
_PADDING = 8
#: Steps count as even if they differ by less than this share.
_EVEN = 1e-4
#: A peak is no wave below this share of the largest amplitude, or below this amplitude.
_FAINT = 1e-4
_ROUNDING = 1e-13
#: All amplitudes together are refused if a folded wave has this share of the largest.
_VISIBLE = 0.03


class Dispersion:
    """The waves along a line: the `amplitude` of m has a row for each `f`, a column for each `k`.

    `f` is in Hz and `k` in rad/m. A wave that travels from the line's first point towards its last
    has k > 0. `direction` is that of the line.

    A wave that is too fast for the rows would show at a false frequency, and travel backwards.
    Whatever would hold such a wave is refused, with the `every` that it needs.
    """

    def __init__(
        self, m: Array, rate: Array | None, dt: float, step: Array, periodic: bool, window: bool
    ) -> None:
        rows, points = m.shape[:2]
        self._dt = dt
        self._ds = float(np.linalg.norm(step))
        self._periodic = periodic
        self.direction = step / self._ds
        self._threshold = 0.1 if window else 0.3
        in_time = _hann(rows)[0] if window else np.full(rows, 1 / rows)
        flat: tuple[Array, Array] = np.full(points, 1 / points), np.zeros(points)
        self._taper, self._taper_slope = flat if periodic else _hann(points)
        self._motion = (m - np.tensordot(in_time, m, 1)) * in_time[:, None, None]
        self._rate = None if rate is None else rate * in_time[:, None, None]
        self.f = np.fft.rfftfreq(rows, dt)
        self.k = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(points, self._ds))
        waves = self._waves(self._motion)
        self._amplitude = np.linalg.norm(waves, axis=2)
        #: The frequency that the wave in each bin really has.
        self._true = np.broadcast_to(self.f[:, None], self._amplitude.shape)
        if self._rate is not None:
            self._true = true_frequencies(waves, self._waves(self._rate))

    def _waves(self, values: Array) -> Array:
        # A wave is exp(iωt - ikx), so the two transforms have opposite signs.
        waves = np.fft.ifft(np.fft.rfft(values, axis=0) * self._taper[:, None], axis=1)
        return np.asarray(2 * len(self.k) * np.fft.fftshift(waves, axes=1))

    @property
    def amplitude(self) -> Array:
        """The amplitude of m at each `f` and `k`."""
        return self._unfolded(np.ones(len(self.f), bool), np.ones(len(self.k), bool))

    def _unfolded(self, rows: Array, columns: Array) -> Array:
        """Return some of the amplitudes, unless a folded wave shows among them."""
        amplitude = self._amplitude[rows][:, columns]
        true = self._true[rows][:, columns]
        shown = np.broadcast_to(self.f[rows, None], true.shape)
        visible = amplitude > max(_VISIBLE * amplitude.max(), _ROUNDING)
        refuse_folded(shown[visible], true[visible], self._dt)
        return amplitude

    def __repr__(self) -> str:
        return (
            f"Dispersion of {len(self.f)} frequencies up to {self.f[-1]:.4g} Hz, and {len(self.k)} "
            f"wave numbers up to ±{-self.k[0]:.4g} rad/m"
        )

    def peaks(
        self, k: ArrayLike, count: int | None = None, threshold: float | None = None
    ) -> Array:
        """Return the frequency in Hz of the strongest branch at each k, between the bins.

        - `k` (rad/m): one wave number or several. On a periodic line, they must be among its `k`.
        - `count`: gives the lowest so many branches instead, along a last axis; NaN for one that
          is not there.
        - `threshold` (1): the share of the strongest amplitude at that k that a branch must reach;
          by default 0.1, or without a window 0.3, which is above its side lobes. A k that has
          hardly any amplitude gives NaN.
        """
        wanted = checks.array("k", np.ravel(k), (-1,))
        threshold = self._threshold if threshold is None else threshold
        if not checks.positive("threshold", threshold) <= 1:
            raise InputError(f"threshold must be a share of at most 1, not {threshold}")
        spacing = self.k[1] - self.k[0]
        most = np.abs(wanted).max(initial=0)
        if most > np.pi / self._ds * (1 + _EVEN):
            raise InputError(
                f"points {self._ds:.4g} m apart tell waves apart up to |k| = "
                f"{np.pi / self._ds:.4g} rad/m, and not at {most:.4g}; record more points"
            )
        if self._periodic and (np.abs(wanted / spacing - np.rint(wanted / spacing)) > 0.01).any():
            raise InputError(
                f"a periodic line holds only multiples of k = {spacing:.6g} rad/m; take them from "
                "its .k"
            )
        result = np.full(
            (len(wanted), 1 if count is None else checks.count("count", count)), np.nan
        )
        true = result.copy()
        for i, number in enumerate(wanted):
            f, heights, real = self._branches(number, threshold)
            chosen = (np.argsort(-heights) if count is None else np.arange(len(f)))[: len(true[i])]
            result[i, : len(chosen)] = f[chosen]
            true[i, : len(chosen)] = real[chosen]
        refuse_folded(result, true, self._dt)
        return result.reshape(np.shape(k) + (() if count is None else (count,)))[()]

    def _branches(self, k: float, threshold: float) -> Array:
        """Return the branches at one k, from the lowest up: their f, amplitude and true f."""
        rows, points = self._motion.shape[:2]
        phases = np.exp(1j * k * self._ds * np.arange(points))
        spectrum, slope = (
            np.fft.fft((taper * phases) @ self._motion, _PADDING * rows, axis=0)
            for taper in (self._taper, self._taper_slope)
        )
        power = (np.abs(spectrum[: _PADDING * rows // 2]) ** 2).sum(axis=1)
        tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        tops = tops[power[tops] >= threshold**2 * power[tops].max(initial=0)]
        tops = tops[2 * np.sqrt(power[tops]) > max(_FAINT * self._amplitude.max(), _ROUNDING)]
        true = tops / (_PADDING * rows * self._dt)
        if self._rate is not None:
            rates = np.fft.fft((self._taper * phases) @ self._rate, _PADDING * rows, axis=0)
            true = true_frequencies(spectrum[tops], rates[tops])
        before, at, after = np.log(power[tops + np.array([[-1], [0], [1]])])
        f = (tops + (before - after) / (2 * (before - 2 * at + after))) / (
            _PADDING * rows * self._dt
        )
        # The window lets in waves of nearby k. Its slope tells by how many bins each peak is off.
        moments = (slope * spectrum.conj()).imag.sum(axis=1)[: len(power)] * points / (2 * np.pi)
        off = moments[tops] / power[tops]
        found = []
        for group in _groups(off):
            weights = np.sqrt(power[tops[group]])
            own = f[group[0]]
            if off[group].min() >= 0.75 or off[group].max() <= -0.75:
                continue
            if len(group) > 1:
                own = np.polyfit(off[group], f[group], 1, w=weights)[1]
            elif abs(off[group[0]]) > 0.05:  # Standing waves may have merged into a lopsided peak.
                span = _span(power, tops[group[0]])
                if abs(moments[span].sum() / power[span].sum()) < abs(off[group[0]]) / 2:
                    own = np.average(span, weights=power[span]) / (_PADDING * rows * self._dt)
            found.append((own, weights.max(), own + (true - f)[group[weights.argmax()]]))
        return np.reshape(sorted(found), (-1, 3)).T

    def plot(
        self,
        path: FilePath | None = None,
        *,
        f_max: float | None = None,
        k_max: float | None = None,
        decibels: float = 50,
        ax: Axes | None = None,
        title: str | None = None,
        cmap: str | None = None,
    ) -> Figure:
        """Draw the amplitude on a logarithmic scale, and return the Matplotlib figure.

        - `path`: where to save the picture, if anywhere.
        - `f_max` (Hz), `k_max` (rad/m): the ends of the axes; by default all there is.
        - `decibels` (1): how far below the largest amplitude the colours reach.
        - `ax`: Matplotlib's axes to draw into.
        - `title`: a title.
        - `cmap`: one of Matplotlib's colour maps.
        """
        rows, columns = (
            np.abs(values) <= (np.inf if end is None else checks.positive(name, end))
            for name, end, values in (("f_max", f_max, self.f), ("k_max", k_max, self.k))
        )
        if min(rows.sum(), columns.sum()) < 2:
            raise InputError(f"f_max, in Hz, or k_max, in rad/m, leaves nothing of this {self!r}")
        sides = ("k", "rad/m", self.k[columns]), ("f", "Hz", self.f[rows])
        span = checks.positive("decibels", decibels)
        figure = figures.decibels(*sides, self._unfolded(rows, columns), span, ax, title, cmap)
        if path is not None:
            figures.save(figure, path)
        return figure


def _hann(count: int) -> tuple[Array, Array]:
    """Return Hann's window with the sum one, and its change from one sample to the next."""
    angle = 2 * np.pi * (np.arange(count) + 0.5) / count
    return (1 - np.cos(angle)) / count, 2 * np.pi * np.sin(angle) / count**2


def _span(power: Array, top: int) -> Array:
    """Return the bins around a peak, out to where the power has fallen to a hundredth."""
    low = np.concatenate([[-1], np.flatnonzero(power < power[top] / 100), [len(power)]])
    after = np.searchsorted(low, top)
    return np.arange(low[after - 1] + 1, low[after])


def _groups(off: Array) -> list[Array]:
    """Group successive peaks whose wave numbers, in bins, march on as those of one branch do.

    A finite magnet has standing waves half a bin or one bin apart, each with a peak of its own.
    Where the branch is flat, two of them merge, and leave a wider step across zero.
    """
    steps = np.diff(off)
    joined = (np.abs(steps) > 0.2) & (np.abs(steps) < np.where(off[1:] * off[:-1] < 0, 2.1, 1.4))
    for i in range(1, len(steps)):
        joined[i] &= not joined[i - 1] or steps[i] * steps[i - 1] > 0
    return np.split(np.arange(len(off)), 1 + np.flatnonzero(~joined)) if len(off) else []


def dispersion(
    table: Table,
    name: str,
    *,
    period: float | None = None,
    component: str | None = None,
    window: bool = True,
) -> Dispersion:
    """Return the amplitudes of the waves along a recorded line, over frequency and wave number.

    - `table`: that of `evolve(..., every=, record={name: points})`, or `Table.read` of its folder.
    - `name`: the record, whose points must be evenly spaced on a straight line.
    - `period` (m): the line's length, if it closes on itself in a periodic system. Then the wave
      numbers are exact. Otherwise Hann's window fades the line's ends.
    - `component`: "x", "y" or "z"; by default the amplitude is the length of all three.
    - `window`: whether Hann's window fades the first and the last rows. Without it, a motion that
      dies out early is stronger, and one that does not has side lobes.
    """
    if not isinstance(table, Table) or not table.records:
        raise InputError(
            "dispersion needs a table with a recorded line, as fm.evolve(system, until=..., "
            "every=..., record={'line': points}) returns it"
        )
    m = table.records[checks.choice("record", name, table.records)]
    points = table.record_points[name]
    recorded = ~np.isnan(m).all(axis=(1, 2))
    # From here on, dm/dt goes along with m. Records up to version 0.2 lack it.
    m = np.stack([m, table.record_rates.get(name, np.full(m.shape, np.nan))], axis=2)
    m = m[recorded]
    t = table["t"][recorded]
    # The row at `until` may be early.
    if len(t) > 2 and t[-1] - t[-2] < (t[1] - t[0]) * (1 - _EVEN):
        m = m[:-1]
        t = t[:-1]
    if len(t) < 8 or not np.ptp(np.diff(t)) < _EVEN * np.diff(t).mean():
        raise InputError("a dispersion needs eight rows or more, evenly spaced in t; set every=")
    step = (points[-1] - points[0]) / max(len(points) - 1, 1)
    ds = np.linalg.norm(step)
    if len(points) < 4 or not np.abs(np.diff(points, axis=0) - step).max() < _EVEN * ds:
        raise InputError(
            f"the record {name!r} must have four points or more, evenly spaced on a straight line, "
            "as np.linspace(start, end, count) gives them"
        )
    if period is not None:
        count = checks.positive("period", period) / ds
        if min(abs(count - len(points)), abs(count - len(points) + 1)) > 0.01:
            raise InputError(
                f"the {len(points)} points of {name!r} are {ds:.6g} m apart, and do not close over "
                f"period = {period:.6g} m; space them by the period over their number"
            )
        m = m[:, : round(count)]  # The last point may be the image of the first.
    if component is not None:
        m = m[..., ["xyz".index(checks.choice("component", component, "xyz"))]]
    has_rates = np.isnan(m[:, :, 1]).all(axis=(1, 2)).mean() < 0.2
    m, rate = np.nan_to_num(m).transpose(2, 0, 1, 3)
    dt = np.diff(t).mean()
    return Dispersion(m, rate if has_rates else None, dt, step, period is not None, bool(window))
