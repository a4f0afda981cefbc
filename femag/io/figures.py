"""Matplotlib figures that need no display, and leave pyplot's state alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array, FilePath
from femag.io.files import atomic

#: A name, a unit and the values.
type Curve = tuple[str, str, Array]

_PREFIXES = dict(zip(range(-7, 5), [*"zafpnµm", "", *"kMGT"], strict=True))


def new(width: float = 6.4, height: float = 4.0) -> Any:
    """Return an empty figure."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=130, layout="constrained")


def plain(name: str) -> str:
    """Keep a user's name from being typeset as a formula, or from being hidden in a legend."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return "\u200b" * name.startswith("_") + name.replace("$", r"\$")


def scaled(name: str, unit: str, size: float) -> tuple[str, float]:
    """Return an axis label with a handy prefix on the unit, and the factor for the values."""
    if unit in ("", "1"):
        return plain(name), 1.0
    power = int(np.clip(np.floor(np.log10(size * 2) / 3), -7, 4)) if 0 < size < np.inf else 0
    return f"{plain(name)} ({_PREFIXES[power]}{plain(unit)})", 1000.0**-power


def _size(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def curves(x: Curve, lines: Sequence[Curve]) -> Any:
    """Draw lines over x, with one panel for each unit."""
    units = list(dict.fromkeys(unit for _, unit, _ in lines)) or [""]
    figure = new(height=1.6 + 2.4 * len(units))
    panels = figure.subplots(len(units), sharex=True, squeeze=False)[:, 0]
    label, stretch = scaled(*x[:2], _size(x[2]))
    panels[-1].set_xlabel(label)
    for panel, unit in zip(panels, units, strict=True):
        mine = [line for line in lines if line[1] == unit]
        title = ", ".join(name for name, *_ in mine)
        title = title if len(mine) == 1 or len(title) < 25 else ""
        label, factor = scaled(title, unit, max((_size(line[2]) for line in mine), default=0))
        for name, _, values in mine:
            marker = "o" if len(values) <= 30 else None
            panel.plot(x[2] * stretch, values * factor, label=plain(name), marker=marker, ms=4)
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
        if len(mine) > 1:
            panel.legend()
    return figure


def save(figure: Any, path: FilePath) -> None:
    """Write a figure in the format of the path's ending."""
    kind, known = Path(path).suffix[1:].lower(), figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise InputError(f"path = {str(path)!r} must end in a picture format, such as .png or .pdf")
    with atomic(Path(path)) as file:
        figure.savefig(file, format=kind)
