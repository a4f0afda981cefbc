"""Solids from pictures."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array, FilePath
from femag.mesh.solids.bodies import Prism
from femag.mesh.solids.files import content_of
from femag.mesh.solids.outlines import outline
from femag.mesh.solids.solid import Solid
from femag.mesh.solids.tree import combine, shift, stretch

#: A picture with less contrast than this is all dark or all light.
_CONTRAST = 0.2
_MOST_LOOPS = 20_000


def from_image(path: FilePath, size: Sequence[float | None]) -> Solid:
    """Return the dark parts of a picture, extruded along z. Its top row is at +y.

    The outline runs halfway between the darkest and the lightest shade, and transparent pixels are
    light. It is smooth, but keeps sharp corners.

    - `path`: a PNG, JPEG, BMP, TIFF or GIF file.
    - `size` (m): the width and the height of the whole picture, and the thickness. One of the
      first two may be `None`, for square pixels.
    """
    import contourpy

    darkness = _darkness(path)
    pixels = np.array(darkness.shape[::-1])
    given: list[Any] = list(size) if np.iterable(size) else []
    if len(given) != 3:
        raise InputError(f"size must be (width, height, thickness), not {checks.show(size)}")
    for k in (0, 1):
        if given[k] is None:
            given[k] = checks.positive("each of size", given[1 - k]) * pixels[k] / pixels[1 - k]
    sides = checks.lengths("size", given, 3)
    # With a frame of the opposite shades, outlines run exactly along the picture's edges.
    framed = np.pad(darkness, 1, mode="edge")
    for edge in (framed[0], framed[-1], framed[:, 0], framed[:, -1]):
        edge[:] = np.minimum(edge, 1 - edge)
    x, y = (np.arange(n + 2) - 0.5 for n in pixels)
    tracer = contourpy.contour_generator(x, y, framed, fill_type="OuterOffset")
    islands: Any = tracer.filled(0.5 + 1e-9, 2)
    if not (count := sum(len(starts) - 1 for starts in islands[1])):
        raise InputError(f"{path}: the picture has no dark pixel, and those are the material")
    if count > _MOST_LOOPS:
        raise InputError(f"{path}: the picture has {count} islands and holes; remove its noise")
    matrix = stretch(sides / [*pixels, 1]) @ shift(np.append(-pixels / 2, 0))
    prisms = (
        Prism(
            [outline(loop[:-1], pixels) for loop in np.split(points, starts[1:-1])], matrix=matrix
        )
        for points, starts in zip(*islands, strict=True)
    )
    return Solid(combine("union", *prisms))


def _darkness(path: FilePath) -> Array:
    """Return the share of material in each pixel, with the bottom row first."""
    from PIL import Image, ImageOps

    content = io.BytesIO(content_of(path))
    try:
        with Image.open(content, formats=("PNG", "JPEG", "BMP", "TIFF", "GIF", "PPM")) as file:
            picture = ImageOps.exif_transpose(file)
            if picture.mode[0] in "IF":  # More than eight bits of grey.
                grey = np.asarray(picture, float)
                darkness = 1 - grey / max(grey.max(), 1e-300)
            else:
                rgba = np.asarray(picture.convert("RGBA")) / 255
                darkness = rgba[..., 3] * (1 - rgba[..., :3] @ [0.299, 0.587, 0.114])
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise InputError(f"{path}: this is no picture, or it is damaged; save it as PNG") from None
    if np.ptp(darkness) < _CONTRAST:
        return np.full(darkness.shape, float(darkness.mean() > 0.5))
    return (darkness[::-1] - darkness.min()) / np.ptp(darkness)
