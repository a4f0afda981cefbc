"""Solids from pictures."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from femag.core import checks, memory_guard
from femag.core.errors import InputError, warn
from femag.core.timing import timed
from femag.core.types import Array, FilePath
from femag.mesh.solids.bodies import Prism
from femag.mesh.solids.files import content_of
from femag.mesh.solids.outlines import outline
from femag.mesh.solids.solid import Solid
from femag.mesh.solids.tree import combine, shift, stretch

if TYPE_CHECKING:
    from PIL import Image

#: With less contrast in brightness than this, a picture must plainly have two tones.
_CONTRAST = 0.2
_BRIGHTNESS = np.array([0.299, 0.587, 0.114], np.float32)
_BYTES_PER_PIXEL = 45
_MOST_LOOPS = 20_000


@timed("set-up: solids")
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
    framed = np.pad(_sharpened(darkness), 1, mode="edge")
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


def _sharpened(darkness: Array) -> Array:
    """Return shades between which linear interpolation finds the edge that shaded a pixel.

    An edge along x or y then lies where the pixel's share of material puts it. The shades 0, 1/2
    and 1 stay.
    """
    shaded = (darkness > 0) & (darkness < 1)
    share = darkness[shaded]
    darkness[shaded] = np.where(share > 0.5, 0.5 / (1.5 - share), 1 - 0.5 / (0.5 + share))
    return darkness


def _darkness(path: FilePath) -> Array:
    """Return the share of material in each pixel, with the bottom row first."""
    picture = _picture(path)
    has_depth = picture.mode[0] in "IF"  # More than eight bits of grey.
    grey = np.array(picture.convert("F"))
    white = max(grey.max(), 1e-30) if has_depth else 255
    if not np.isfinite(grey).all():
        raise InputError(f"{path}: the picture has pixels that are NaN or infinite")
    is_dark = grey.max() < white / 2
    is_faint = np.ptp(grey) < _CONTRAST * white
    if is_faint and not has_depth:
        grey = _by_colour(np.asarray(picture), path)
    if not np.ptp(grey):
        return np.full(grey.shape, float(is_dark))
    darkness: Array = (grey.max() - grey[::-1]) / np.ptp(grey)
    if is_faint and (np.abs(darkness - 0.5) < 0.25).mean() > 0.2:
        raise InputError(
            f"{path}: the picture has little contrast and many shades, so its outline is unclear; "
            "make it black and white"
        )
    return darkness


def _by_colour(colours: Array, path: FilePath) -> Array:
    """Return each pixel's place on the way from the darker of two colours to the lighter."""
    rows = colours.reshape(-1, 3)
    ends = rows[[*rows.argmin(axis=0), *rows.argmax(axis=0)]].astype(np.float32)
    distances = np.linalg.norm(ends[:, None] - ends, axis=2)
    pair = ends[list(np.unravel_index(distances.argmax(), distances.shape))]
    dark, light = pair[np.argsort(pair @ _BRIGHTNESS)]
    if (light - dark) @ _BRIGHTNESS < 0.05 * distances.max():
        warn(
            f"{path}: its two colours are about equally bright; the one with the RGB values "
            f"{dark.astype(int).tolist()} is taken for the material"
        )
    places: Array = colours @ (light - dark)
    return places


def _picture(path: FilePath) -> "Image.Image":
    """Return a file's picture, the right way up, and on white where it is transparent."""
    from PIL import Image, ImageOps

    content = io.BytesIO(content_of(path))
    try:
        with Image.open(content, formats=("PNG", "JPEG", "BMP", "TIFF", "GIF", "PPM")) as file:
            what = f"a picture of {file.width} × {file.height} pixels"
            size = _BYTES_PER_PIXEL * file.width * file.height
            memory_guard.require(MPI.COMM_SELF, size, what, "scale it down")
            picture = ImageOps.exif_transpose(file)
            if picture.mode[0] in "IF":
                return picture
            white = Image.new("RGBA", picture.size, "white")
            return Image.alpha_composite(white, picture.convert("RGBA")).convert("RGB")
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(f"{path}: the picture is too large; scale it down. {error}") from None
    except (OSError, ValueError, SyntaxError):
        raise InputError(f"{path}: this is no picture, or it is damaged; save it as PNG") from None
