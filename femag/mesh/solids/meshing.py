"""From solids to tetrahedra: a lattice or extruded triangles if they are flat, else free ones."""

from typing import Any

import numpy as np
from mpi4py import MPI

from femag.core import checks, memory_guard
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh import topology
from femag.mesh.data import BOX_FACES, FACES, Group, MeshData, split_by_tag
from femag.mesh.solids import layers, process, slivers, surfaces
from femag.mesh.solids.bounds import EMPTY
from femag.mesh.solids.cuboids import require_present
from femag.mesh.solids.joined_faces import JoinedFaces
from femag.mesh.solids.sizes import Sizes
from femag.mesh.solids.tessellation import Grain
from femag.mesh.solids.tree import Node, span
from femag.mesh.solids.unit_cell import UnitCell

_BYTES_PER_CELL = 800
#: Beyond so many cells, or so many solids, the quick way of `kernel.jobs` is tried first.
_LARGE = 100_000
_MANY = 200
type _Options = dict[str, float]
#: Gmsh's HXT mesher makes slightly larger cells than its default one, which the factor takes back.
#: It is the slower one where the solids have less than this share of a large mesh's cells each.
_HXT = {"Mesh.Algorithm3D": 10, "Mesh.MeshSizeFactor": 0.96}
_OF_LARGE = 0.05
_OPTIONS = {
    "Mesh.MeshSizeMin": 0.25,
    "Mesh.MeshSizeFromCurvature": 10,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MinimumCirclePoints": 8,
    "Mesh.OptimizeThreshold": 0.4,
}
#: What is changed, in turn, if Gmsh fails: other algorithms, smaller cells at tight curves, and
#: booleans that merge what lies within a hundredth of a cell.
_ATTEMPTS: list[dict[str, float]] = [
    {},
    {"Mesh.Algorithm": 1, "Mesh.Algorithm3D": 10, "Mesh.RandomSeed": 2},
    {"Mesh.MeshSizeMin": 0.03, "Mesh.MeshSizeFromCurvature": 24, "Mesh.MinimumCurvePoints": 5},
    {"Geometry.ToleranceBoolean": 0.01},
]
#: OpenCASCADE often fails where a flat face holds a pole or a join of a round body. Those are
#: then turned by these angles: last of all, or first in a periodic cell, where that is common.
_TURNS = (0.9, 2.1)
#: How far a grain boundary may move, as a share of the cell size and of a boundary phase's width.
_PLAY, _PLAY_IN_GAP = 0.15, 0.25
#: Cells of a lower quality than this are warned of.
_SLIVER = 0.01


def tetrahedra(
    trees: dict[str | None, Node],
    h: Any,
    dz: float | None,
    cell: UnitCell | None = None,
    finest: float | None = None,
    may_be_quick: bool = True,
) -> MeshData:
    """Return the mesh of some solids, in metres. That of a periodic `cell` has matching faces.

    `finest` is the height of the cells at the levels of solids that are flat along z. Version 0.2
    had no quick way for large meshes.
    """
    finest = None if finest is None else checks.positive("dz_interface", finest)
    dz = None if dz is None else checks.positive("dz", dz)
    trees = trees if cell is None else cell.filled(trees)
    sizes, nodes = Sizes(h, trees), list(trees.values())
    ends = np.full((2, 3), np.nan) if cell is None else cell.faces / sizes.unit
    sizes.repeat(np.flatnonzero(np.isfinite(ends[0])))
    count = 6 * sizes.cuboids(dz)
    advice = "use larger cells, and check that every length is in metres"
    memory_guard.require(
        MPI.COMM_SELF, count * _BYTES_PER_CELL, f"a mesh of {count:.2g} cells", advice
    )
    warnings: list[str] = []
    quick = False
    if plan := layers.regular_plan(nodes, sizes.unit) if sizes.uniform else None:
        box = None
    else:
        raw = _from_gmsh(nodes, sizes, bool(dz or finest), count, ends, may_be_quick)
        quick = raw["quick"]
        box = span(raw["points"][raw["facets"].ravel()])
        points, cells, owners = _polished(raw, nodes, sizes, cell, warnings)
        if (axis := raw["axis"]) is not None:
            box[:, axis] = raw["levels"][[0, -1]]
            triangles = layers.in_order(points[:, :2], cells)
            plan = layers.Plan(axis, raw["levels"], points[:, :2], triangles, owners)
    if plan:
        along_z = dz / sizes.unit if dz and plan.axis == 2 else None
        points, cells, owners = layers.extrude(
            plan, _heights(plan, sizes, along_z), finest and finest / sizes.unit
        )
    if finest and not (plan and plan.axis == 2):
        raise InputError(
            "dz_interface needs solids that are flat along z; for others, give h as a function of x"
        )
    if dz and dz < 0.999 * sizes.unit and not (plan and plan.axis == 2):
        warnings.append("dz has no effect, since the solids are not flat along z; h sets the size")
    owners = owners.ravel()
    require_present(trees, np.bincount(owners, minlength=len(trees)) > 0, "is empty or hidden")
    names = {tag: name for tag, name in enumerate(trees, start=1) if name}
    faces = _flat_faces(points, cells, span(points) if box is None else box)
    regions = split_by_tag(owners + 1, names=names)
    points = points * sizes.unit
    return MeshData(
        points, cells, regions, faces, warnings=warnings, conforming=True, is_quick=quick
    )


def _from_gmsh(
    trees: list[Node], sizes: Sizes, layered: bool, cells: float, ends: Array, may_be_quick: bool
) -> dict[str, Any]:
    """Return what `kernel.jobs.mesh` makes of the solids, with equal faces at those `ends`."""
    shared: dict[Any, Any] = {}
    recipes = [tree.recipe(sizes.unit, shared) for tree in trees]
    # Extruded cells have one size all the way up, which suits a varying h only in thin layers.
    most = np.inf if sizes.uniform else sizes.regions.max() * (1 + 1e-6)
    thickest = {2: np.inf if layered else most, 0: most, 1: most}
    graded = {"Mesh.MeshSizeExtendFromBoundary": int(np.ptp(sizes.regions) > 0 and not shared)}
    effort = cells / 100 + sum(len(leaf.extremes()) for tree in trees for leaf in tree.leaves())
    attempts = [(changes, 0.0) for changes in _ATTEMPTS]
    place = 1 if np.isfinite(ends).any() else len(attempts)
    attempts[place:place] = [({}, turn) for turn in _TURNS]
    ways: list[tuple[_Options, float, _Options | None]]
    ways = [(changes, turn, None) for changes, turn in attempts]
    if may_be_quick and (cells > _LARGE or len(trees) > _MANY) and np.isnan(ends).all():
        ways.insert(0, ({}, 0.0, _HXT if cells > _LARGE * _OF_LARGE * len(trees) else {}))
    for changes, turn, quick in ways:
        options = _OPTIONS | graded | changes
        arguments = recipes, sizes.regions, sizes.sampled, thickest, options, ends, turn, quick
        try:
            raw: dict[str, Any] | None = process.run("mesh", *arguments, effort=effort)
        except process.GmshError as error:
            failure = error
            continue
        if raw is None:
            raise InputError(EMPTY)
        return raw
    raise InputError(
        f"these solids cannot be meshed. {failure}. Try a smaller h; and where curved faces just "
        "touch, let them overlap or part them"
    )


def _polished(
    raw: dict[str, Any], trees: list[Node], sizes: Sizes, cell: UnitCell | None, warnings: list[str]
) -> tuple[Array, Array, Array]:
    """Return the points, the cells and their owners in each layer, without slivers.

    The points of a plan have its two coordinates first.
    """
    points, cells, columns, axis = raw["points"], raw["cells"], raw["columns"], raw["axis"]
    grains = [next((k for k in tree.leaves() if isinstance(k, Grain)), None) for tree in trees]
    widths = np.array([k.size / sizes.unit if k else np.inf for k in grains])
    wanted = np.append(np.minimum(sizes.regions, widths / 2), np.inf)
    size, bulges = sizes.at(points), raw["bulges"]
    np.minimum.at(size, cells, wanted[columns].min(axis=1)[raw["labels"], None])
    size[np.isinf(size)] = 1
    if axis is not None:
        for height in np.linspace(raw["levels"][0], raw["levels"][-1], 9):
            size = np.minimum(size, sizes.at(np.where(np.arange(3) == axis, height, points)))
        points, bulges = (np.roll(x, -axis - 1, axis=1) * (1, 1, 0) for x in (points, bulges))

    # A facet has play if, in every layer, it parts nothing or only grains of the same solid.
    gaps = widths * [k.tessellation.gap or np.inf if k else np.inf for k in grains]
    leeway = np.append(np.minimum(_PLAY * wanted[:-1], _PLAY_IN_GAP * gaps), 0)
    family = np.array([*(id(k.tessellation) if k else -1 for k in grains), -1])
    a, b = np.vstack([columns, np.full(columns.shape[1], -1)])[raw["sides"].T]
    kin = (family[a] == family[b]) & (family[a] != -1)
    play = np.where(a == b, np.inf, kin * np.minimum(leeway[a], leeway[b])).min(axis=1)
    play = np.minimum(play, _PLAY * size[raw["facets"]].min(axis=1))
    # Moving nodes would widen a boundary phase throughout, so its play is kept for slivers.
    thin = np.isfinite(np.append(gaps, np.inf))[a].any(axis=1)
    play = np.column_stack([play * ~thin, play])

    facets = surfaces.Facets(raw["facets"], raw["patches"], bulges)
    periodic_ends = None
    if cell is not None:
        ends, limits = cell.faces / sizes.unit, cell.limits / sizes.unit
        if axis is not None:
            ends, limits = (np.roll(x, -axis - 1, axis=1) for x in (ends, limits))
            ends[:, 2], limits[:, 2] = np.nan, 0
        periodic_ends = JoinedFaces.find(points, raw["facets"], ends, limits)
    points, cells, alive, size = surfaces.polish(
        points, cells, size, facets, raw["sides"][:, 1] < 0, play, raw["faceted"], periodic_ends
    )
    quality = slivers.qualities(points, cells, size)
    if quality.min() < _SLIVER:
        place = np.roll(
            points[cells[quality.argmin()]].mean(axis=0), 0 if axis is None else axis + 1
        )
        warnings.append(
            "the solids have a gap, a step or a wedge far thinner than h, near "
            f"({', '.join(f'{x:.3g}' for x in place * sizes.unit)}) m. Its flat cells will slow "
            "the solvers; let the faces there meet exactly, overlap, or part further"
        )
    return points, cells, columns[raw["labels"][alive]]


def _heights(plan: layers.Plan, sizes: Sizes, dz: float | None) -> Array:
    """Return the greatest height of a cell in each layer: dz, or else the least h in it."""
    if dz is not None:
        return np.full(len(plan.levels) - 1, dz)
    steps = np.append(sizes.regions, np.inf)[plan.owners].min(axis=0)
    for k in range(len(steps)) if sizes.sampled is not None else ():
        across = plan.points[np.unique(plan.triangles[plan.owners[:, k] >= 0])]
        for height in np.linspace(plan.levels[k], plan.levels[k + 1], 5):
            x = np.roll(np.insert(across, 2, height, axis=1), plan.axis + 1, axis=1)
            steps[k] = sizes.at(x).min(initial=steps[k])
    return steps


def _flat_faces(points: Array, cells: Array, box: Array) -> dict[int, Group]:
    """Name the outer faces that lie in the sides of the bounding box."""
    cells = np.ascontiguousarray(cells, np.int64)
    outer = np.flatnonzero(
        topology.match_faces(cells, len(points), np.empty((0, 3), np.int64))[0] < 0
    )
    triangles = cells[outer[:, None] // 4, FACES[outer % 4]]
    faces = {}
    for index, name in enumerate(BOX_FACES):
        axis, side = divmod(index, 2)
        on = (np.abs(points[:, axis] - box[side, axis]) < 1e-5)[triangles].all(axis=1)
        if on.any():
            faces[index + 1] = Group(name, triangles[on])
    return faces
