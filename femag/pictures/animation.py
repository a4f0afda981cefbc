"""Animations of snapshots."""

from pathlib import Path
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import on_root, world
from femag.core.types import Array, FilePath
from femag.formats import mesh_fields
from femag.formats.files import atomic
from femag.pictures import figures, slice_plots, slices


def animate(
    result: FilePath,
    path: FilePath,
    name: str | None = None,
    *,
    fps: float = 10,
    component: str | None = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    title: str | None = None,
    cmap: Any = None,
    cells: bool = False,
) -> None:
    """Write a GIF of a field in a result folder's snapshots, with one colour scale for all.

    - `result`: the result folder.
    - `path`: the GIF file.
    - `name`: the field; by default m, or the Néel vector.
    - `fps` (1/s): the frame rate.
    - `component`, `x`, `y`, `z` (m), `cells`: as for `Field.plot`.
    - `title`, `cmap`: likewise. Each frame's time follows the title.
    """
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"path = {str(path)!r} must end in .gif")
    duration = 1000 / checks.positive("fps", fps)

    def work() -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        listed = mesh_fields.snapshots(Path(result))
        sections = []
        frames = []
        for _, snapshot in listed:
            sections.append(slices.of_stored(mesh_fields.with_cells(snapshot, name), x, y, z))
        ends = np.concatenate([_extremes(section.values) for section in sections])
        in_seconds = listed[-1][0] < 1e-2
        look = slice_plots.Look(component, None, title, cmap, cells=cells)
        label, factor = figures.scaled("t", "s", listed[-1][0])
        for (t, _), section in zip(listed, sections, strict=True):
            note = f", t = {t * factor:.4g} {label[3:-1]}" if in_seconds else f", step {t:g}"
            figure = slice_plots.draw(section, look, note, ends, shown=False)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            # The colour wheel has too many colours for the finer method, which would take long.
            wheel = section.values.ndim == 3 and component is None and cmap is None
            frames.append(frame.quantize(method=Image.Quantize.FASTOCTREE if wheel else None))
            # The first frame's axes serve all: that is quicker, and the picture stands still.
            figure.set_layout_engine("none")
            look.ax = figure.axes[0]
            look.key = False
            for drawn in [*look.ax.images, *look.ax.collections]:
                drawn.remove()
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
