"""Animations of snapshots."""

from pathlib import Path
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import on_root, world
from femag.core.types import Array, FilePath
from femag.io import figures, slice_plots, slices, stored
from femag.io.files import atomic


def animate(
    result: FilePath,
    path: FilePath,
    name: str = "m",
    *,
    fps: float = 10,
    component: str | None = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    title: str | None = None,
    cmap: Any = None,
) -> None:
    """Write a GIF of a field in a result folder's snapshots, with one colour scale for all.

    - `result`: the result folder.
    - `path`: the GIF file.
    - `name`: the field.
    - `fps` (1/s): the frame rate.
    - `component`, `x`, `y`, `z` (m): as for `Field.plot`.
    - `title`, `cmap`: likewise. Each frame's time follows the title.
    """
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"path = {str(path)!r} must end in .gif")
    duration = 1000 / checks.positive("fps", fps)

    def work() -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        listed, sections, frames = stored.snapshots(Path(result)), [], []
        for _, snapshot in listed:
            sections.append(slices.of_stored(stored.with_cells(snapshot, name), x, y, z))
        ends = np.concatenate([_extremes(section.values) for section in sections])
        in_seconds, look = listed[-1][0] < 1e-2, slice_plots.Look(component, None, title, cmap)
        label, factor = figures.scaled("t", "s", listed[-1][0])
        places: list[Any] = []
        for (t, _), section in zip(listed, sections, strict=True):
            note = f", t = {t * factor:.4g} {label[3:-1]}" if in_seconds else f", step {t:g}"
            figure = slice_plots.draw(section, look, note, ends, shown=False)
            # The first frame's layout serves all: that is quicker, and the picture stands still.
            if places:
                figure.set_layout_engine("none")
                for axes, place in zip(figure.axes, places, strict=True):
                    axes.set_position(place)
            (canvas := FigureCanvasAgg(figure)).draw()
            places = places or [axes.get_position() for axes in figure.axes]
            frames.append(
                Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize()
            )
        with atomic(Path(path)) as file:
            frames[0].save(
                file, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0
            )

    on_root(world(), work)


def _extremes(values: Array) -> Array:
    """Return those of a slice's values that are the longest, or have an extreme component."""
    values = values.reshape(-1, *values.shape[2:])
    flat = values.reshape(len(values), -1)
    rows = flat.real.argmin(axis=0), flat.real.argmax(axis=0), np.linalg.norm(flat, axis=1).argmax()
    return values[np.hstack(rows)]
