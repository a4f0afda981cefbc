"""Matplotlib figures, which need no display: their axes, their scales, curves and maps."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array, FilePath
from femag.formats.files import atomic
from femag.pictures import display

#: A name, a unit and the values.
type Curve = tuple[str, str, Array]

_PREFIXES = dict(zip(range(-7, 5), [*"zafpnµm", "", *"kMGT"], strict=True))
#: Units whose first symbol would change its meaning under a prefix: it has a power, or a prefix.
_TAKES_NO_PREFIX = re.compile(r"\W|\d|[^\W\d]+[\^²³]|[pnuµmckMG](?:[AVTJKWms]|Hz|Oe|g)\b")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
#: A scale has its middle at zero if the values reach this share of their size on both sides.
_BOTH_SIGNS = 0.02
DIVERGING = "RdBu_r"


def new(width: float = 6.4, height: float = 4.0, shown: bool = True, maps: bool = False) -> Any:
    """Return an empty figure. `maps` have a fixed aspect, which their colour bars are to follow."""
    layout = "compressed" if maps else "constrained"
    return display.new_figure(shown, figsize=(width, height), dpi=130, layout=layout)


def given_axes(ax: Any, *counts: int) -> list[Any]:
    """Return a user's axes as a list, of one of these lengths."""
    from matplotlib.axes import Axes

    axes = list(np.ravel(ax)) if isinstance(ax, list | tuple | np.ndarray) else [ax]
    if len(axes) not in counts or not all(isinstance(item, Axes) for item in axes):
        many = " or ".join(map(str, dict.fromkeys(counts)))
        raise InputError(
            f"ax must be {many} of Matplotlib's axes, as plt.subplots() gives them, not "
            f"{checks.show(ax)}"
        )
    return axes


def figure_of(axes: Any) -> Any:
    """Return the whole figure that holds some axes, for a plot to return."""
    return display.show_once(axes.figure.figure)


def colour_table(cmap: Any, default: str) -> Any:
    """Return a colour map, given itself or its name."""
    from matplotlib import colormaps, colors

    if isinstance(cmap, colors.Colormap):
        return cmap
    if cmap is not None and not (isinstance(cmap, str) and cmap in colormaps):
        raise InputError(
            f"cmap must be one of Matplotlib's colour maps, such as 'viridis', 'RdBu_r' or 'gray', "
            f"not {checks.show(cmap)}"
        )
    return colormaps[cmap or default]


def plain(name: str) -> str:
    """Keep a user's name from being typeset as a formula, or from being hidden in a legend."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return "\u200b" * name.startswith("_") + name.replace("$", r"\$")


def scaled(name: str, unit: str, size: float) -> tuple[str, float]:
    """Return an axis label with a handy prefix on the unit, and the factor for the values."""
    if unit in ("", "1"):
        return plain(name), 1.0
    if unit == "K":  # Nobody reads kilokelvins.
        size = min(size, 1.0)
    power = int(np.floor(np.log10(size * 2) / 3)) if 0 < size < np.inf else 0
    if _TAKES_NO_PREFIX.match(unit) or power > 4:
        prefix = f"10{str(3 * power).translate(_SUPERSCRIPTS)} " * bool(power)
    else:
        power = int(max(power, -7))
        prefix = _PREFIXES[power]
    return f"{plain(name)} ({prefix}{plain(unit)})", 1000.0**-power


def size_of(values: Array) -> float:
    """Return the largest size of the finite values."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def colour_scale(values: Array, cmap: Any, signed: bool = False) -> tuple[float, float, Any]:
    """Return a scale's ends and its colours: about zero if `signed`, or if both signs occur."""
    finite = values[np.isfinite(values)]
    size = size_of(values) or 1.0
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if signed or min(-low, high) > _BOTH_SIGNS * size:
        return -size, size, colour_table(cmap, DIVERGING)
    if high - low < 1e-9 * size:  # The rounding errors of a uniform field are no pattern.
        low = low - 0.1 * size
        high = high + 0.1 * size
    return low, high, colour_table(cmap, "viridis")


def curves(
    x: Curve, lines: Sequence[Curve], ax: Any = None, title: str | None = None, cmap: Any = None
) -> Any:
    """Draw lines over x, with one panel for each unit. `cmap` gives the lines their colours.

    `ax` is one of Matplotlib's axes for each unit. A single one takes two units, left and right.
    """
    units = list(dict.fromkeys(unit for _, unit, _ in lines)) or [""]
    table = None if cmap is None else colour_table(cmap, "viridis")
    if ax is None:
        figure = new(height=1.6 + 2.4 * len(units))
        panels = list(figure.subplots(len(units), sharex=True, squeeze=False)[:, 0])
    else:
        panels = given_axes(ax, len(units), 1 if len(units) == 2 else len(units))
    # A user's axes may hold earlier curves, whose scale the new ones must share.
    label, stretch = _kept(panels[-1], "x", x[1], scaled(*x[:2], size_of(x[2])))
    panels[-1].set_xlabel(label)
    twinned = len(panels) < len(units)
    drawn = list[Any]()
    panels += [panels[0].twinx()] if twinned else []
    for panel, unit in zip(panels, units, strict=True):
        mine = [line for line in lines if line[1] == unit]
        names = ", ".join(name for name, *_ in mine)
        names = names if len(mine) == 1 or len(names) < 25 else ""
        size = max((size_of(line[2]) for line in mine), default=0)
        label, factor = _kept(panel, "y", unit, scaled(names, unit, size))
        for name, _, values in mine:
            look: dict[str, Any] = {"marker": "o" if len(values) <= 30 else None, "ms": 4}
            if table is not None:
                share = 0.9 * len(drawn) / max(len(lines) - 1, 1)
                look["color"] = table(len(drawn) % table.N if table.N <= 20 else share)
            elif twinned:
                look["color"] = f"C{len(drawn)}"
            drawn += panel.plot(x[2] * stretch, values * factor, label=plain(name), **look)
        panel.set_ylabel(label)
        if not (twinned and panel is panels[1]):
            panel.grid(alpha=0.3)
        if len(panel.lines) > 1 and not twinned:
            panel.legend()
    if twinned:
        panels[1].legend(handles=drawn)
    if title is not None:
        panels[0].set_title(title)
    return figure_of(panels[0])


def family(x: Curve, y: Curve, ax: Any = None, title: str | None = None, cmap: Any = None) -> Any:
    """Draw each column of y over x, as lines of one kind that need no legend."""
    axes = new().subplots() if ax is None else given_axes(ax, 1)[0]
    (x_label, stretch), (y_label, factor) = (
        _kept(axes, side, curve[1], scaled(*curve[:2], size_of(curve[2])))
        for side, curve in (("x", x), ("y", y))
    )
    table = None if cmap is None else colour_table(cmap, "viridis")
    over_image = bool(axes.images)
    for i, values in enumerate(y[2].T):
        colour = "C3" if over_image else "C0"
        if table is not None:
            colour = table(i % table.N if table.N <= 20 else 0.9 * i / max(y[2].shape[1] - 1, 1))
        look = {"marker": "o" if len(values) <= 30 else None, "ms": 3, "color": colour}
        axes.plot(x[2] * stretch, values * factor, ls="--" if over_image else "-", **look)
    axes.set(xlabel=x_label, ylabel=y_label)
    if not over_image:
        axes.grid(alpha=0.3)
    if title is not None:
        axes.set_title(title)
    return figure_of(axes)


def decibels(
    x: Curve, y: Curve, amplitudes: Array, span: float, ax: Any, title: str | None, cmap: Any
) -> Any:
    """Draw amplitudes, in rows along an even x, down to `span` decibels below the largest."""
    axes = new(6.4, 4.8).subplots() if ax is None else given_axes(ax, 1)[0]
    (x_label, stretch), (y_label, factor) = (
        _kept(axes, side, curve[1], scaled(*curve[:2], size_of(curve[2])))
        for side, curve in (("x", x), ("y", y))
    )
    edges = [v[[0, -1]] + np.array([-0.5, 0.5]) * (v[1] - v[0]) for v in (x[2], y[2])]
    extent = [*edges[0] * stretch, *edges[1] * factor]
    levels = 20 * np.log10((amplitudes / (size_of(amplitudes) or 1)).clip(1e-30))
    look = {"cmap": colour_table(cmap, "viridis"), "vmin": -span, "vmax": 0, "aspect": "auto"}
    image = axes.imshow(levels, origin="lower", extent=extent, **look)
    axes.set(xlabel=x_label, ylabel=y_label, xlim=extent[:2], ylim=(max(extent[2], 0), extent[3]))
    axes.figure.colorbar(image, ax=axes, label="amplitude (dB)")
    if title is not None:
        axes.set_title(title)
    return figure_of(axes)


def _kept(axes: Any, side: str, unit: str, scale: tuple[str, float]) -> tuple[str, float]:
    """Return a label and a factor, with the prefix that femag first used on this axis."""
    known = vars(axes).setdefault("femag_scales", {})
    if not (axes.lines or axes.images) or (side, unit) not in known:
        known[side, unit] = scale
    label, factor = known[side, unit]
    if unit in ("", "1"):
        return scale
    name = scale[0][: scale[0].rindex(" (", 0, len(scale[0]) - len(unit))]
    return name + label[label.rindex(" (", 0, len(label) - len(unit)) :], factor


def colour_map(
    x: Curve, y: Curve, values: Curve, ax: Any = None, title: str | None = None, cmap: Any = None
) -> Any:
    """Draw values over a mesh of points, on a scale about zero. NaN leaves a point out.

    All three are two-dimensional arrays of one shape. The mesh may be sheared or rotated.
    """
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize

    u, v, w = (np.asarray(curve[2], float) for curve in (x, y, values))
    if w.ndim != 2 or not u.shape == v.shape == w.shape:
        raise InputError(
            f"a map needs three arrays of one shape (n, m), not {u.shape}, {v.shape} and {w.shape}"
        )
    known = np.isfinite(u) & np.isfinite(v) & np.isfinite(w)
    if not known.any():
        raise InputError(f"{values[0]} has no finite value to draw")
    low, high, table = colour_scale(w[known], cmap, signed=True)
    axes = new(6.4, 5.0).subplots() if ax is None else given_axes(ax, 1)[0]
    (x_label, x_factor), (y_label, y_factor), (label, factor) = (
        scaled(*curve[:2], size_of(array[known])) for curve, array in ((x, u), (y, v), (values, w))
    )
    tiles = PolyCollection(
        _tiles(np.stack([u * x_factor, v * y_factor], axis=-1))[known],
        array=w[known] * factor,
        cmap=table,
        norm=Normalize(low * factor, high * factor),
        edgecolors="face",
        linewidths=0.3,
        rasterized=True,
    )
    axes.add_collection(tiles)
    axes.margins(0)
    axes.autoscale_view()
    axes.set(xlabel=x_label, ylabel=y_label, facecolor="0.85")
    axes.figure.colorbar(tiles, ax=axes, label=label)
    if title is not None:
        axes.set_title(title)
    return figure_of(axes)


def _tiles(points: Array) -> Array:
    """Return the corners of a tile round each of (n, m, 2) points, halfway to its neighbours."""
    reaches = []
    for axis in (0, 1):
        before = np.diff(points, axis=axis, prepend=np.nan) / 2
        after = np.diff(points, axis=axis, append=np.nan) / 2
        finite = after[np.isfinite(after).all(axis=-1)]
        usual = np.median(finite, axis=0) if len(finite) else np.eye(2)[axis] / 2
        for own, other in ((-before, -after), (after, before)):
            fallback = np.where(np.isnan(other), usual * (1 if own is after else -1), other)
            reaches.append(np.where(np.isnan(own), fallback, own))
    corners = [reaches[a] + reaches[b] for a, b in ((0, 2), (1, 2), (1, 3), (0, 3))]
    return points[:, :, None] + np.stack(corners, axis=2)


def save(figure: Any, path: FilePath) -> None:
    """Write a figure in the format of the path's ending. A script does not show it as well."""
    display.release(figure)
    kind = Path(path).suffix[1:].lower()
    known = figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise InputError(f"path = {str(path)!r} must end in a picture format, such as .png or .pdf")
    with atomic(Path(path)) as file:
        figure.savefig(file, format=kind)
