"""Three-dimensional views: regions, arrows and isosurfaces."""

from typing import TYPE_CHECKING, Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, collective
from femag.core.types import Array, FilePath
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.formats import conversions
from femag.mesh import selection
from femag.mesh.base import BaseMesh
from femag.mesh.selection import Region
from femag.model.system import System
from femag.pictures import display, figures, scenes, slices
from femag.pictures.scenes import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARROWS = 500
#: With more regions than this there is no legend, and with more outer faces no edges.
_MOST_NAMES = 12
_MOST_FACES = 30_000
_VIEW = (0.55, -1.0, 0.75)


def plot3d(
    what: BaseMesh | Field | System,
    path: FilePath | None = None,
    *,
    component: str | None = None,
    isosurfaces: Any = None,
    arrows: int | bool | None = None,
    region: Region | None = None,
    view: Any = None,
    ax: Any = None,
    title: str | None = None,
    cmap: Any = None,
    repeat: Any = 1,
) -> "Figure":
    """Draw a mesh or a field in three dimensions, and return the Matplotlib figure.

    A mesh shows its regions, a vector its arrows, and a scalar its values on the surface. It needs
    the extra `femag[3d]`, but no display.

    - `what`: a `Mesh`, a `Grid`, a `Field`, or a `System` for its m.
    - `path`: where to save the picture, if anywhere.
    - `component`: "x", "y" or "z", to colour by. Without it, vectors get the colour wheel.
    - `isosurfaces`: one value or several, of a scalar or of the component; by default that is z.
    - `arrows`: about how many to draw; by default 500, and none beside isosurfaces.
    - `region`: the part to draw; by default all.
    - `view`: the direction from which to look, such as (0, 0, 1) for the top.
    - `ax`, `title`, `cmap`: as for `Field.plot`.
    - `repeat`: how many periodic cells to draw: one number, or one each for x, y and z.
    """
    conversions.optional("pyvista", "3d")
    what = what.m if isinstance(what, System) else what
    what = what.order() if isinstance(what, Field) else what
    if not isinstance(what, BaseMesh | Field):
        raise InputError(
            f"plot3d draws a Mesh, a Grid, a Field or a System, not {checks.show(what)}"
        )
    eye = checks.direction("view", _VIEW if view is None else view)
    axes = None if ax is None else figures.given_axes(ax, 1)[0]
    figures.colour_table(cmap, "viridis")
    mesh = what if isinstance(what, BaseMesh) else what.mesh
    shifts = slices.copies(mesh.summary.lattice, repeat, [0, 1, 2])
    if isinstance(what, BaseMesh):
        if any(option is not None for option in (component, isosurfaces, arrows)):
            raise InputError("component=, isosurfaces= and arrows= are for a field, not for a mesh")
        domain = Domain.of(what, selection.cells(what, region))
        shown = Field(domain, domain.cell_volumes, "volume", "m^3", cellwise=True)
        scene = _regions(shown, shifts, cmap)
        heading = ""
    else:
        shown = _drawable(what, region, component)
        scene, heading = _of_field(shown, shifts, component, isosurfaces, arrows, cmap)
    comm = shown.mesh.comm
    visible = path is None or display.in_notebook()
    figure: Figure = scenes.draw(
        scene, shown, eye, axes, heading if title is None else title, visible
    )
    with collective(comm):
        if path is not None and comm.rank == 0:
            figures.save(figure, path)
    return figure


def _drawable(given: Field, region: Region | None, component: str | None) -> Field:
    """Return the part of a field in a region, and of a mode its amplitude."""
    if given.values.ndim > 2:
        raise InputError(f"{given.name} is a tensor; draw a row or an entry, such as field[2, 0]")
    if component is not None:
        checks.choice("component", component, "xyz")
    if given.values.dtype.kind == "c":
        if given.values.ndim == 2:
            given = np.linalg.norm(given) if component is None else given[component]  # type: ignore
        given = abs(given)
    if region is None:
        return given
    mask = np.zeros(len(given.mesh.local.ids), bool)
    mask[given.domain.parent] = given.domain.region(region)
    if not anywhere(given.mesh.comm, mask.any()):
        raise InputError(f"{given.name} does not exist in region {region!r}")
    domain = Domain.of(given.mesh, mask, given.domain.apart)
    values = given.values_on(domain, given.cellwise)
    return Field(domain, values, given.name, given.unit, given.cellwise)


def _in_nanometres(shown: Field, shifts: Array) -> Any:
    body = conversions.to_pyvista(shown.with_unit(shown.unit, "values"))
    body.points = body.points * 1e9
    if len(shifts) > 1:
        body = body.merge([body.translate(1e9 * shift) for shift in shifts[1:]], merge_points=False)
        if shown.domain.apart is None or shown.cellwise:  # Join the cells, but keep the jumps.
            body = body.clean(tolerance=1e3 * shown.mesh.summary.scale)
    return body


def _skin(body: Any) -> Any:
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    surface = vtkDataSetSurfaceFilter()
    surface.SetInputData(body)
    surface.Update()
    return conversions.optional("pyvista", "3d").wrap(surface.GetOutput())


def _regions(shown: Field, shifts: Array, cmap: Any) -> Scene:
    """Return the regions, each in its colour. Those that hide another whole are made of glass."""
    body = _in_nanometres(shown, shifts)
    names = shown.mesh.regions
    tags = np.unique(body["region"])
    skin = _skin(body)
    scene = Scene(legend={})
    table = figures.colour_table(cmap, "Set2" if len(tags) <= 8 else "tab20")
    order = np.arange(len(tags))
    palette = table(order % table.N if table.N <= 20 else (order + 0.5) / len(tags))
    if len(tags) <= _MOST_NAMES:
        scene.legend = {str(names[t] or f"region {t}"): palette[i] for i, t in enumerate(tags)}
        hidden = np.setdiff1d(tags, skin["region"])
        if len(hidden):
            scene.add(skin, palette[np.searchsorted(tags, skin["region"])], opacity=0.25)
            skin = _skin(body.extract_cells(np.isin(body["region"], hidden)))
    edges = {"show_edges": skin.n_cells < _MOST_FACES, "edge_color": "#404040", "line_width": 1}
    scene.add(skin, palette[np.searchsorted(tags, skin["region"])], preference="cell", **edges)
    return scene


def _of_field(
    shown: Field,
    shifts: Array,
    component: str | None,
    isosurfaces: Any,
    arrows: int | bool | None,
    cmap: Any,
) -> tuple[Scene, str]:
    """Return a field's scene, and its title."""
    body = _in_nanometres(shown, shifts)
    scene = Scene()
    vector = shown.values.ndim == 2
    if arrows is None or isinstance(arrows, bool):
        arrows = _ARROWS * (vector and isosurfaces is None if arrows is None else arrows)
    if checks.count("arrows", arrows, 0) and not vector:
        raise InputError(f"{shown.name} is a scalar, so it has no arrows; pass isosurfaces=")
    k, heading = "xyz".index(component or "z"), figures.plain(shown.name)
    name = f"{shown.name}_{'xyz'[k]}" if vector else shown.name

    def number(values: Array) -> Array:
        return np.asarray(values[:, k] if vector else values)

    def colour(values: Array) -> Array:
        return scene.colours_of(np.asarray(values) if scene.scale is None else number(values))

    # On an isosurface its own component is constant, so it takes the colours of the directions.
    if not vector or cmap is not None or (component is not None and isosurfaces is None):
        scene.scale = *figures.colour_scale(number(body["values"]), cmap, vector), name
    if isosurfaces is not None:
        levels = checks.array("isosurfaces", np.atleast_1d(isosurfaces), (-1,))
        smooth = body if "values" in body.point_data else body.cell_data_to_point_data()
        reach = smooth.point_data["level"] = number(smooth["values"])
        for level in levels:
            surface = smooth.contour([level], scalars="level")
            if not surface.n_cells:
                raise InputError(
                    f"{name} is nowhere {level:.6g}: it runs from {reach.min():.6g} to "
                    f"{reach.max():.6g}; choose isosurfaces= between those"
                )
            look = {"smooth_shading": True, "opacity": 1.0 if len(levels) == 1 else 0.45}
            scene.add(surface, colour(surface["values"]), **look)
        heading = f"{figures.plain(name)} = {', '.join(f'{level:.4g}' for level in levels)}"
        heading += f" {figures.plain(shown.unit)}" * (shown.unit not in ("", "1"))
    if arrows:
        glyphs = _glyphs(shown, shifts, max(arrows // len(shifts), 1))
        if glyphs.n_points:
            scene.add(glyphs, colour(glyphs["values"]), preference="point")
        if shown.unit not in ("", "1"):
            longest = figures.size_of(np.linalg.norm(glyphs["values"], axis=1))
            heading += f"\nthe longest arrow is {longest:.3g} {figures.plain(shown.unit)}"
    if arrows or isosurfaces is not None:
        scene.add_outline(_skin(body))
    else:
        skin = _skin(body)
        place = "point" if "values" in skin.point_data else "cell"
        scene.add(skin, colour(skin["values"]), preference=place)
    return scene, heading


def _glyphs(shown: Field, shifts: Array, count: int) -> Any:
    """Return about so many arrows, on a lattice. A thin film gets a single layer of them."""
    pyvista = conversions.optional("pyvista", "3d")
    domain = shown.domain
    low = domain.bounds[0]
    sides = np.ptp(domain.bounds, axis=0)
    filled = max(domain.comm.allreduce(domain.cell_volumes.sum()) / sides.prod(), 1e-3)
    step = sides.max()
    while (counts := np.maximum(np.round(sides / step), 1)).prod() * filled < 0.8 * count:
        step /= 1.05
    lattice = np.indices(tuple(counts.astype(int))).reshape(3, -1).T + 0.5
    points = np.ascontiguousarray(low + lattice * sides / counts)
    place = domain.locate(points, nearest=False)
    inside = np.isfinite(place.distance)
    points = points[inside]
    values = shown.sample(place)[inside]
    if len(points) < count / 4:  # The lattice has passed between thin layers.
        points, values = shown.gather()
        first = np.unique(np.floor((points - low) / step), axis=0, return_index=True)[1]
        points = points[first]
        values = values[first]
    points = (shifts[:, None] + points).reshape(-1, 3)
    values = np.tile(values, (len(shifts), 1))
    samples = pyvista.PolyData(points * 1e9)
    values = np.nan_to_num(values)
    samples["values"] = values
    lengths = np.linalg.norm(values, axis=1)
    samples["length"] = lengths / (lengths.max() or 1)
    shape = {"tip_length": 0.45, "tip_radius": 0.2, "shaft_radius": 0.075}
    arrow = pyvista.Arrow(start=(-0.5, 0, 0), tip_resolution=12, shaft_resolution=8, **shape)
    glyphs = samples.glyph(orient="values", scale="length", factor=0.9e9 * step, geom=arrow)
    glyphs["values"] = np.repeat(values, arrow.n_points, axis=0)
    return glyphs
