"""What is asked of the next mesh, and the cell sizes that meet it in a solid or a film."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from femag.core.types import Array
from femag.mesh.refinement.equidistribution import MAX_SHRINKING, Cells
from femag.mesh.refinement.films import Film
from femag.mesh.refinement.simplices import Simplices
from femag.mesh.refinement.sizes import Sizes
from femag.mesh.refinement.solid_bodies import Tetrahedra

#: A film's layers are at most this many times as high as the texture's cells are wide.
_ASPECT = 3.0
#: The share of the error that a film's layers may have. Each runs through the whole film.
_OF_LAYERS = 0.25
#: Cells that ask for the texture's size within this factor all get one size.
_ALIKE = 2.0
#: Cells belong to the texture if their weight per volume is this share of its typical one.
_FAINT = 1e-5


@dataclass
class Demand:
    """What some cells ask of the next mesh. Lengths are in metres."""

    centres: Array
    extents: Array
    volumes: Array
    errors: Array
    #: The shares of the error that are due to the extents along x, y and z.
    shares: Array
    #: The size below which a cell is not to be split.
    least: Array
    #: Weights that single out the texture: the wall or the core.
    weights: Array
    #: The number of nodes of the mesh to which these cells belong.
    nodes: int
    #: The sum of the errors that the next mesh is to have.
    target: float
    #: The number of fine cells by which the texture's zone is widened.
    margin: float = 0.0


@dataclass
class Sheets:
    """Flat patches, across which the cells are to have some `sizes`. Lengths are in metres."""

    centres: Array
    normals: Array
    radii: Array
    sizes: Array


def widths(extents: Array, volumes: Array, axis: int | None) -> Array:
    """Return the sizes that bisection changes: in a solid, or across the `axis` of a film."""
    return np.cbrt(6 * volumes) if axis is None else np.sqrt(6 * volumes / extents[:, axis])


def lies_across_layers(errors: Array, axis: int) -> bool:
    """Tell from its errors along x, y and z whether a texture is a wall parallel to the layers."""
    return bool(errors[axis] > errors.sum() / 2)


def of_sheets(
    sheets: Sheets, way: Film | Tetrahedra, unit: float
) -> tuple[list[Sizes], list[Sizes]]:
    """Return the sizes that they ask for. In a film, level ones ask for layers at their places."""
    centres, radii, sizes = sheets.centres / unit, sheets.radii / unit, sheets.sizes / unit
    if isinstance(way, Tetrahedra):
        return [_across(way.base, centres, sheets.normals, radii, sizes)], []
    axis = way.layering.axis
    level, across = np.abs(sheets.normals[:, axis]) > 0.5, [(axis + 1) % 3, (axis + 2) % 3]
    places, which = np.unique(centres[level, axis].round(9), return_inverse=True)
    np.minimum.at(heights := np.full(len(places), np.inf), which, sizes[level])
    centres, normals = (values[~level][:, across] for values in (centres, sheets.normals))
    upright = _across(way.layering.plan, centres, normals, radii[~level], sizes[~level])
    return [upright], [Sizes(places[:, None], 0 * places, heights)]


def _across(base: Simplices, centres: Array, normals: Array, radii: Array, sizes: Array) -> Sizes:
    """Return sizes that also shorten slender cells along the normals, though they are small."""
    cells = scipy.spatial.KDTree(base.centres).query(centres)[1]
    lengths = np.ptp(np.einsum("ckd,cd->ck", base.points[base.cells[cells]], normals), axis=1)
    shorter = base.sizes[cells] * (sizes / lengths) ** (1 / base.points.shape[1])
    return Sizes(centres, radii, np.minimum(sizes, shorter))


def of_solid(
    demand: Demand, way: Tetrahedra, unit: float, growth: float
) -> tuple[list[Sizes], bool]:
    """Return the sizes for a demand, and whether the `growth` of the cells' number limits them."""
    centres, extents = demand.centres / unit, demand.extents / unit
    coarse = way.base.sizes[scipy.spatial.KDTree(way.base.centres).query(centres)[1]]
    sizes = widths(demand.extents, demand.volumes, None) / unit
    floor = _floor(demand.least / unit, sizes, extents)
    cells = Cells(3, sizes, demand.errors, floor, 1.5 * coarse)
    wanted, limited = cells.wanted(demand.target, growth)
    return _wishes(demand, cells, centres, extents, wanted)[0], limited


def of_film(
    demand: Demand, way: Film, unit: float, growth: float
) -> tuple[list[Sizes], bool, list[Sizes]]:
    """Do that in a film's plane. Also returns the heights for its layers."""
    centres, extents, least = demand.centres / unit, demand.extents / unit, demand.least / unit
    axis, plan, target = way.layering.axis, way.layering.plan, demand.target
    across, heights = [(axis + 1) % 3, (axis + 2) % 3], extents[:, axis]
    coarse = plan.sizes[scipy.spatial.KDTree(plan.centres).query(centres[:, across])[1]]
    vertical = demand.errors * demand.shares[:, axis]
    for_layers = min(_OF_LAYERS * target, vertical.sum() * 4)
    sizes = widths(demand.extents, demand.volumes, axis) / unit
    floor = _floor(least, sizes, extents[:, across])
    cells = Cells(2, sizes, demand.errors - vertical, floor, 1.5 * coarse)
    wanted, limited = cells.wanted(target - min(for_layers, vertical.sum()), growth)
    if limited:
        for_layers = max(for_layers, _OF_LAYERS * cells.errors @ (wanted / cells.sizes) ** 2)
    wishes, fine = _wishes(demand, cells, centres[:, across], extents[:, across], wanted)
    middles, layer = np.unique(
        np.round(_middles(centres[:, axis], heights, way), 9), return_inverse=True
    )
    thickness = np.bincount(layer, heights) / np.bincount(layer)
    own = np.bincount(layer, vertical)
    highest = np.full(len(middles), max(_ASPECT * fine, thickness.max() / MAX_SHRINKING**2))
    lowest = np.minimum(least.min(), highest)
    layers = Cells(1, thickness, own, lowest, highest)
    margin = demand.margin * lies_across_layers(demand.errors @ demand.shares, axis)
    volumes, weights = (np.bincount(layer, values) for values in (demand.volumes, demand.weights))
    merged = replace(demand, volumes=volumes, weights=weights, margin=margin)
    wanted = layers.wanted(for_layers, np.inf)[0]
    return wishes, limited, _wishes(merged, layers, middles[:, None], thickness[:, None], wanted)[0]


def _floor(least: Array, sizes: Array, extents: Array) -> Array:
    """Return the least sizes. Bisection keeps a needle a needle, so its length counts."""
    return np.asarray(least * np.minimum(2 * sizes / extents.max(axis=1), 1))


def _middles(z: Array, heights: Array, film: Film) -> Array:
    """Return the middles of the layers that hold some cells' centres."""
    levels = film.layering.levels
    below = levels[np.searchsorted(levels, z) - 1]
    return np.asarray(below + (np.floor((z - below) / heights) + 0.5) * heights)


def _wishes(
    demand: Demand, cells: Cells, centres: Array, extents: Array, wanted: Array
) -> tuple[list[Sizes], float]:
    """Return the sizes around the cells, and the one that is typical of the texture."""
    radii, weights = np.linalg.norm(extents, axis=1) / 2, demand.weights + 1e-300
    fine = float(np.exp(np.average(np.log(wanted), weights=weights)))
    if not demand.margin:
        return [Sizes(centres, radii, wanted)], fine
    # A texture that is to move gets one size, with the same error: a step in it would be a barrier.
    densities = weights / demand.volumes
    own = densities >= _FAINT * np.exp(np.average(np.log(densities), weights=weights))
    alike = own & (wanted > fine / _ALIKE) & (wanted < fine * _ALIKE)
    if (slopes := cells.errors[alike] / cells.sizes[alike] ** 2).any():
        fine = float(np.sqrt(np.average(wanted[alike] ** 2, weights=slopes)))
        wanted = np.where(alike, fine, wanted)
    # The finest cells, as at edges, stay where they are, and need no margin.
    zone = Sizes(centres[own], radii[own], np.maximum(wanted[own], fine), demand.margin * fine)
    return [Sizes(centres, radii, wanted), zone], fine
