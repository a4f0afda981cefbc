"""Pictures of a plane through a field: a scalar, a vector, or a mode's amplitude and phase."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.pictures import figures
from femag.pictures.slices import Slice, colours, raster

_ARROWS = 22
_PIXELS = 800
#: A component below this share of the whole vector is rounding noise, and is drawn as zero.
_NOISE = 1e-6
#: A component with this share of the largest one's squared amplitude is not faint.
_SEEN = 1e-3
#: So that white, which is +z or zero, stands out from nothing.
_NOTHING = "0.8"


@dataclass
class Look:
    """What a user has chosen."""

    component: str | None = None
    ax: Any = None
    title: str | None = None
    cmap: Any = None
    #: Whether to add the colour bar or the wheel. Later frames of a film keep the first one's.
    key: bool = True
    repeat: Any = 1
    cells: bool = False


class _Canvas:
    """A slice in nanometres, and the shape in which it is shown."""

    def __init__(self, section: Slice, key: bool, cells: bool = False) -> None:
        self._key = key
        self.outlined = cells
        self.section = section
        self.across = [k for k in range(3) if k != section.axis]
        self._uv = section.corners[..., self.across] * 1e9
        self.extent = np.array([self._uv.min(axis=(0, 1)), self._uv.max(axis=(0, 1))])
        self.sides = np.ptp(self.extent, axis=0)
        stretched = self.sides.max() > 12 * self.sides.min()
        #: Its width and its height, as shares of the larger.
        self.shown = np.maximum(self.sides / self.sides.max(), 0.15 if stretched else 0)

    def sample(self, count: int) -> Array:
        """Return (rows, columns, components) values, with `count` along the longer side."""
        rows, columns = (max(round(count * share), 1) for share in self.shown[::-1])
        values = np.ascontiguousarray(self.section.values).reshape(len(self._uv), 3, -1)
        return raster(self._uv, values.view(float), self.extent, (rows, columns)).view(values.dtype)

    def new_axes(self, count: int, shown: bool) -> list[Any]:
        """Return the panels of a new figure: flat ones above each other, others side by side."""
        width = 5.6 * max(self.shown[0], 0.5)
        height = 5.2 * max(self.shown[1], 0.25)
        rows, columns = (count, 1) if self.shown[1] < 0.6 else (1, count)
        shrink = 0.7 if columns > 1 else 1.0
        size = columns * (shrink * width + 1.8), rows * (shrink * height + 0.7) + 0.4
        return list(
            figures.new(*size, shown, maps=True).subplots(rows, columns, squeeze=False).flat
        )

    def show(self, axes: Any, image: Array, title: str, **scale: Any) -> Any:
        """Draw an image of values or of colours."""
        box = self.extent.T.ravel()
        aspect = self.shown[1] / self.shown[0] * self.sides[0] / self.sides[1]
        drawn = axes.imshow(
            image.astype(np.float32), origin="lower", extent=box, aspect=aspect, **scale
        )
        if self.outlined:
            from matplotlib.collections import PolyCollection

            lines = {"facecolors": "none", "edgecolors": "0.15", "linewidths": 0.2}
            axes.add_collection(PolyCollection(self._uv, **lines))
        u, v = (f"{'xyz'[k]} (nm)" for k in self.across)
        axes.set(xlabel=u, ylabel=v, xlim=box[:2], ylim=box[2:], title=title, facecolor=_NOTHING)
        return drawn

    def show_scalar(
        self, axes: Any, image: Array, name: str, scale: tuple[float, float, Any], title: str
    ) -> None:
        """Draw values with their colour bar."""
        low, high, table = scale
        label, factor = figures.scaled(name, self.section.unit, max(-low, high))
        if self.shown[1] < 0.4 and len(label) > 16:  # It would be longer than the bar.
            label = label.replace(" (", "\n(", 1)
        ends = {"vmin": low * factor, "vmax": high * factor}
        drawn = self.show(axes, image * factor, title, cmap=table, **ends)
        if self._key:
            self.colour_bar(axes, drawn, label=label)

    def colour_bar(self, axes: Any, drawn: Any, **options: Any) -> Any:
        """Add a colour bar, which is as wide beside a flat picture as beside a square one."""
        return axes.figure.colorbar(drawn, ax=axes, aspect=max(20 * self.shown[1], 5), **options)


def draw(
    section: Slice, look: Look, note: str = "", ends: Array | None = None, shown: bool = True
) -> Any:
    """Return the figure of a slice, with a `note` after its title.

    `ends` are values that the colour scale and the arrows are to span, beyond the slice's own.
    """
    if section.values.ndim > 3:
        raise InputError(
            f"{section.name} is a tensor; draw a row or an entry of it, such as field[2, 0].plot()"
        )
    vector = section.values.ndim == 3
    is_complex = section.values.dtype.kind == "c"
    component = None
    if vector and look.component is not None:
        component = "xyz".index(checks.choice("component", look.component, "xyz"))
    figures.colour_table(look.cmap, "viridis")
    canvas = _Canvas(section.repeated(look.repeat), look.key, look.cells)
    values = section.values.reshape(-1, *section.values.shape[2:])
    values = values if ends is None else np.concatenate([values, ends])
    if look.ax is None:
        panels = canvas.new_axes(1 + is_complex, shown)
    else:
        panels = figures.given_axes(look.ax, 1, 1 + is_complex)
    place = f"{'xyz'[section.axis]} = {round(section.position * 1e9, 6) + 0:.4g} nm"
    title = f"{figures.plain(section.name)} at {place}" if look.title is None else look.title
    title = f"{title}{note}".removeprefix(", ")
    if is_complex:
        _draw_mode(canvas, panels, values, component, title, look.cmap)
    elif vector:
        _draw_vector(canvas, panels[0], values, component, title, look)
    else:
        scale = figures.colour_scale(values, look.cmap)
        canvas.show_scalar(panels[0], canvas.sample(_PIXELS)[..., 0], section.name, scale, title)
    return figures.figure_of(panels[0])


def _draw_vector(
    canvas: _Canvas, axes: Any, values: Array, component: int | None, title: str, look: Look
) -> None:
    section = canvas.section
    image = canvas.sample(_PIXELS)
    longest = figures.size_of(np.linalg.norm(values, axis=1))
    if section.unit not in ("", "1") and look.title is None:
        title += f"\nthe longest arrow is {longest:.3g} {figures.plain(section.unit)}"
    if component is None and look.cmap is None:
        inside = np.isfinite(image).all(axis=-1, keepdims=True)
        canvas.show(axes, np.dstack([colours(np.where(inside, image, 0)), inside]), title)
        if look.key:
            wheel(axes, own=look.ax is None)
    else:
        k = section.axis if component is None else component
        scale = figures.colour_scale(np.append(values[:, k], _NOISE * longest), look.cmap, True)
        canvas.show_scalar(axes, image[..., k], f"{section.name}_{'xyz'[k]}", scale, title)
    if canvas.outlined:  # Arrows would hide the cells.
        return
    arrows = canvas.sample(_ARROWS)
    rows, columns = arrows.shape[:2]
    u, v = (
        canvas.extent[0, k] + canvas.sides[k] * (np.arange(n) + 0.5) / n
        for k, n in enumerate((columns, rows))
    )
    shape = {"pivot": "middle", "scale": 1.2 * columns, "width": 0.11 / columns, "minlength": 0}
    parts = (arrows[..., k] / (longest or 1) for k in canvas.across)
    axes.quiver(u, v, *parts, edgecolor="white", linewidth=0.3, **shape)


def _draw_mode(
    canvas: _Canvas, panels: list[Any], values: Array, component: int | None, title: str, cmap: Any
) -> None:
    """Draw the amplitude, and the phase, which fades where there is no amplitude to have one.

    Without a component, it is the whole vector's amplitude, and the phase of the component across
    the plane, or if that is faint of the largest.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    name = canvas.section.name
    image = canvas.sample(_PIXELS)
    values = values.reshape(len(values), -1)
    floor = _NOISE * figures.size_of(values) or 1.0
    powers = np.nansum(np.abs(image) ** 2, axis=(0, 1))
    # Of components that are equal by symmetry, rounding is not to choose.
    k = int(np.argmax(powers >= 0.99 * powers.max())) if component is None else component
    if component is None and len(powers) == 3 and powers[canvas.section.axis] > _SEEN * powers[k]:
        k = canvas.section.axis  # Unlike those in the plane, it does not turn with a vortex's m.
    part = name if values.shape[1] == 1 else f"{name}_{'xyz'[k]}"
    size = max(figures.size_of(values[:, k]), floor)
    if len(panels) == 2:
        amplitude = np.abs(image[..., k])
        label = f"|{part}|"
        most = size
        if component is None:
            amplitude = np.linalg.norm(image, axis=-1)
            label = f"|{name}|"
            most = max(figures.size_of(np.linalg.norm(values, axis=1)), floor)
        scale = 0.0, most, figures.colour_table(cmap, "inferno")
        canvas.show_scalar(panels[0], amplitude, label, scale, title)
        title = "phase"
        cmap = None
    inside = np.isfinite(image[..., k])
    table = figures.colour_table(cmap, "hsv")
    z = np.where(inside, image[..., k], 0)
    turn = Normalize(-np.pi, np.pi)
    strength = np.minimum(np.abs(z) / size * (1 if len(panels) == 1 else 10), 1)[..., None]
    rgb = 1 + strength * (table(turn(np.angle(z)))[..., :3] - 1)
    canvas.show(panels[-1], np.dstack([rgb, inside]), title)
    label = f"arg {figures.plain(part)}"
    bar = canvas.colour_bar(panels[-1], ScalarMappable(turn, table), label=label)
    bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])


def wheel(axes: Any, own: bool) -> None:
    """Draw the key to the colours of directions. Among a user's axes it takes room from its own."""
    from matplotlib.colorbar import make_axes
    from matplotlib.transforms import ScaledTranslation

    if own:
        inches = axes.figure.dpi_scale_trans + ScaledTranslation(1, 0.5, axes.transAxes)
        key = axes.inset_axes([0.15, -0.4, 0.8, 0.8], transform=inches)
    else:
        key = make_axes(axes, fraction=0.14, pad=0.04, aspect=1)[0]
    x, y = np.meshgrid(*[np.linspace(-1, 1, 101)] * 2)
    r = np.hypot(x, y)
    disc = colours(np.stack([x, y, np.sqrt(np.maximum(1 - r**2, 0))], axis=-1))
    key.imshow(np.dstack([disc, r <= 1]), origin="lower", extent=(-1, 1, -1, 1))
    key.set_title("+y", fontsize=8, pad=2)
    key.text(1.05, 0, "+x", fontsize=8, va="center")
    key.text(0, -1.1, "+z white\n−z black", fontsize=8, ha="center", va="top")
    key.set_axis_off()
