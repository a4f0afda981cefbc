"""Animations of snapshots."""

from pathlib import Path

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import on_root, world
from femag.core.types import FilePath
from femag.io import figures, slices, stored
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
) -> None:
    """Write a GIF of a field in a result folder's snapshots, with one colour scale for all.

    - `result`: the result folder.
    - `path`: the GIF file.
    - `name`: the field.
    - `fps` (1/s): the frame rate.
    - `component`, `x`, `y`, `z` (m): as for `Field.plot`.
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
        limit = max(float(np.abs(section.values).max()) for section in sections)
        in_seconds = listed[-1][0] < 1e-2
        for (t, _), section in zip(listed, sections, strict=True):
            label, factor = figures.scaled("t", "s", listed[-1][0])
            title = f", t = {t * factor:.4g} {label[3:-1]}" if in_seconds else f", step {t:g}"
            canvas = FigureCanvasAgg(slices.draw(section, component, title, limit))
            canvas.draw()
            frames.append(
                Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize()
            )
        with atomic(Path(path)) as file:
            frames[0].save(
                file, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0
            )

    on_root(world(), work)
