"""A three-dimensional scene. PyVista renders it, and Matplotlib adds the axes and the key."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from femag.core.parallel import on_root
from femag.core.types import Array
from femag.fields.field import Field
from femag.formats import conversions
from femag.pictures import figures, opengl, slice_plots
from femag.pictures.slices import colours

#: The pixels along a picture's longer side.
_PIXELS = 1200


@dataclass
class Scene:
    """What is drawn, in nanometres: PyVista's surfaces, each with the options of `add_mesh`."""

    parts: list[tuple[Any, dict[str, Any]]] = field(default_factory=list)
    #: The key: a colour bar's ends, colours and name, or names with colours, or else the wheel.
    scale: tuple[float, float, Any, str] | None = None
    legend: dict[str, Any] | None = None

    def add(self, surface: Any, rgb: Array | None = None, **options: Any) -> None:
        """Add a surface, with a colour for each of its points or cells if they are given."""
        if rgb is not None:
            options |= {"scalars": (255 * rgb[:, :3]).round().astype(np.uint8), "rgb": True}
        self.parts.append((surface, options))

    def colours_of(self, values: Array) -> Array:
        """Return the colours of numbers on the scale, or without one those of directions."""
        if self.scale is None:
            return colours(values)
        low, high, table, _ = self.scale
        return np.asarray(table((values - low) / (high - low)))

    def add_outline(self, skin: Any) -> None:
        """Show a body by its far walls and its edges, which hide nothing in it."""
        self.add(skin, color="#8090a0", opacity=0.35, culling="front")
        edges = skin.extract_feature_edges(
            feature_angle=40, boundary_edges=False, non_manifold_edges=False, manifold_edges=False
        )
        if 0 < edges.n_cells < 4000:
            self.add(edges, color="#707070", line_width=1.5)


def draw(scene: Scene, shown: Field, eye: Array, axes: Any, title: str, visible: bool) -> Any:
    """Return the figure of a field's scene, as seen from the direction `eye`."""
    right = np.cross((0, 1, 0) if abs(eye[2]) > 0.999 else (0, 0, 1), eye)
    right = right / np.linalg.norm(right)
    # The projection is parallel, so these two rows take any point to the picture's plane.
    screen = np.array([right, np.cross(eye, right)])
    bounds = shown.domain.bounds * 1e9
    ends = np.array([part.bounds for part, _ in scene.parts]).reshape(-1, 3, 2)
    box = np.array([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)])
    corners = np.array(list(product(*box.T))) @ screen.T
    middle = box.mean(axis=0)
    sides = np.ptp(corners, axis=0)
    sides += 0.02 * sides.max()
    window = np.ceil(_PIXELS * sides / sides.max())
    sides = window * sides.max() / _PIXELS
    distance = 2 * np.linalg.norm(np.ptp(box, axis=0))
    camera = middle + distance * eye, middle, screen[1]
    picture = on_root(shown.mesh.comm, lambda: _render(scene, camera, sides[1], window))
    own = axes is None
    if own:
        width, height = np.maximum(5.5 * sides / sides.max(), 2)
        axes = figures.new(width + 2.2, height + 1.1, visible, maps=True).subplots()
    extent = (screen @ middle)[:, None] + np.outer(sides, [-0.5, 0.5])
    axes.imshow(picture, extent=extent.ravel())
    _add_axes(axes, bounds, screen)
    axes.set_axis_off()
    axes.set_title(title)
    _add_key(axes, scene, shown.unit, own)
    return figures.figure_of(axes)


def _render(scene: Scene, camera: tuple[Array, ...], height: float, window: Array) -> Array:
    """Return the picture as RGB values. The camera is its place, its aim and its upward side."""
    pyvista = conversions.optional("pyvista", "3d")
    with opengl.off_screen():
        size = window.astype(int).tolist()
        plotter = pyvista.Plotter(off_screen=True, notebook=False, window_size=size)
    try:
        plotter.set_background("white")
        plotter.disable_anti_aliasing()  # Matplotlib smooths it as it scales it down.
        for surface, options in scene.parts:
            plotter.add_mesh(surface, ambient=0.3, diffuse=0.75, **options)
        plotter.enable_parallel_projection()
        plotter.camera_position = [vector.tolist() for vector in camera]
        plotter.camera.parallel_scale = height / 2
        plotter.reset_camera_clipping_range()
        return np.array(plotter.screenshot(return_img=True))
    finally:
        plotter.close()


def _add_axes(axes: Any, bounds: Array, screen: Array) -> None:
    """Draw an arrow along each axis, beside an outer edge of the bounding box, with its length."""
    corners = np.array(list(product(*bounds.T)))
    sides = np.ptp(bounds, axis=0)
    size = np.ptp(corners @ screen.T, axis=0).max()
    for k in range(3):
        along = screen[:, k]
        if np.linalg.norm(along) < 0.05:  # It points at the viewer.
            continue
        outward = np.array([along[1], -along[0]]) / np.linalg.norm(along)
        outward *= -np.sign(outward[1] if abs(outward[1]) > 0.1 else outward[0])
        starts = corners[corners[:, k] == bounds[0, k]] @ screen.T
        start = starts[np.argmax(starts @ outward)] + 0.035 * size * outward
        half = along * max(sides[k], 0.05 * size) / 2
        middle = start + along * sides[k] / 2
        arrow = {"arrowstyle": "->", "color": "0.3", "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", middle + half, middle - half, arrowprops=arrow, annotation_clip=False)
        axes.update_datalim([middle + half, middle - half, middle + 0.06 * size * outward])
        angle = (np.degrees(np.arctan2(along[1], along[0])) + 89) % 180 - 89
        look = {"rotation": angle, "ha": "center", "va": "center", "fontsize": 9}
        axes.text(
            *middle + 0.03 * size * outward, f"{'xyz'[k]}: {float(f'{sides[k]:.3g}'):g} nm", **look
        )
    axes.set(xlim=axes.dataLim.intervalx, ylim=axes.dataLim.intervaly)


def _add_key(axes: Any, scene: Scene, unit: str, own: bool) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.patches import Patch

    if scene.legend:
        patches = [Patch(color=c, label=figures.plain(name)) for name, c in scene.legend.items()]
        axes.legend(handles=patches, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    elif scene.scale is not None:
        low, high, table, name = scene.scale
        label, factor = figures.scaled(name, unit, max(-low, high))
        bar = ScalarMappable(Normalize(low * factor, high * factor), table)
        axes.figure.colorbar(bar, ax=axes, label=label, shrink=0.7)
    elif scene.legend is None:
        slice_plots.wheel(axes, own)
