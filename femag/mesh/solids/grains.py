"""Polycrystals: Voronoi grains, and a random axis or value for each."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.base import BaseMesh
from femag.mesh.lattice import Lattice, lattice_of, periodic_axes
from femag.mesh.solids.bounds import EMPTY, loose_bounds, tight_bounds
from femag.mesh.solids.solid import Solid, tree_of
from femag.mesh.solids.tessellation import PHASE, Grain, Tessellation
from femag.mesh.solids.tree import Node, stretch

PHASE_NAME = "intergranular"
_MOST_GRAINS = 100_000
_SAMPLES_PER_GRAIN = 100
_LLOYD_STEPS = 3
#: Equal seeds give unrelated numbers for the grains' places, axes and values.
_PLACES, _AXES, _VALUES = range(3)


def _generator(seed: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng([checks.count("seed", seed, 0), purpose])


def voronoi(
    solid: Solid,
    size: float,
    seed: int,
    columnar: bool = False,
    gap: float = 0,
    *,
    periodic: str = "",
) -> dict[str, Solid]:
    """Cut a solid into Voronoi grains, and return `{"grain1": solid, "grain2": solid, …}`.

    The grains' centres are random. Three steps of Lloyd's relaxation then make the grains compact.

    - `solid`: the whole body.
    - `size` (m): the mean diameter: that of a sphere with the mean volume for each grain, or for
      columns that of a circle with the mean area. Both include a grain's share of the gap.
    - `seed`: a whole number. The same one gives the same grains, on all ranks.
    - `columnar`: whether the grains are columns along z.
    - `gap` (m): the width of a boundary phase between the grains. It is the region
      "intergranular", which comes last.
    - `periodic`: the directions, such as "xy", in which the grains continue across the faces of the
      bounding box. All pieces of a grain are one region. Give `from_solids` the same.
    """
    unit, rng = checks.positive("size", size), _generator(seed, _PLACES)
    if not 0 <= checks.number("gap", gap) <= unit / 2:
        raise InputError(f"gap = {gap} must lie between 0 and half of size = {size}")
    whole = tree_of("solid", solid).mapped(stretch(1 / unit))
    dimensions, lattice, owners = 2 if columnar else 3, Lattice(), None
    if periodic_axes(periodic):
        lattice = lattice_of(periodic, None, tight_bounds([whole]))
        lattice = Lattice(lattice.periods[:dimensions], lattice.centre[:dimensions])
    seeds = _seeds(whole, dimensions, rng, lattice)
    if lattice and len(seeds) > 1:
        seeds, owners = _with_images(whole, seeds, lattice, gap / unit)
    if (
        len(seeds) > 1
        and scipy.spatial.KDTree(seeds).query(seeds, 2)[0][:, 1].min() <= 1.01 * gap / unit
    ):
        raise InputError(f"gap = {gap} leaves nothing of the smallest grain; make it narrower")
    cells = Tessellation(whole, seeds, gap / unit if len(seeds) > 1 else 0.0, owners)
    names = {f"grain{i + 1}": i for i in cells.members} | ({PHASE_NAME: PHASE} if cells.gap else {})
    return {name: Solid(Grain(cells, i, matrix=stretch(unit))) for name, i in names.items()}


def _seeds(whole: Node, dimensions: int, rng: np.random.Generator, lattice: Lattice) -> Array:
    """Return as many centres as there is room for grains of diameter 1."""
    low, high = loose_bounds(whole)
    room = np.prod((high - low)[:dimensions]) / (np.pi / (2 * dimensions))
    heights = low[2] + (high[2] - low[2]) * (np.arange(16) + 0.5) / 16
    samples, tried, count = np.empty((0, dimensions)), 0, 1
    while len(samples) < max(_SAMPLES_PER_GRAIN * count, 10_000) and tried < 1e7 + 1e3 * count:
        x = rng.uniform(low, high, (max(20_000, tried // 2), 3))
        inside = whole.contains(x)
        for z in heights if dimensions == 2 else ():  # A column counts if it hits the solid.
            x[:, 2] = z
            inside[~inside] = whole.contains(x[~inside])
        if not tried and not inside.any():
            tight_bounds([whole])  # It refuses an empty solid, which no samples could prove.
        samples, tried = np.vstack([samples, x[inside, :dimensions]]), tried + len(x)
        if (count := max(1, round(room * len(samples) / tried))) > _MOST_GRAINS:
            raise InputError(
                f"this size makes {count:.2g} grains, and the limit is {_MOST_GRAINS}; check that "
                "every length is in metres"
            )
    if not len(samples):
        raise InputError(EMPTY)
    seeds = samples[:count]
    for _ in range(_LLOYD_STEPS):  # Each seed moves to the centroid of its grain.
        images = _images(seeds, lattice)
        found = scipy.spatial.KDTree(images).query(samples)[1]
        nearest = found % len(seeds)
        moved = samples - (images[found] - seeds[nearest])
        members = np.bincount(nearest)
        sums = np.column_stack([np.bincount(nearest, column) for column in moved.T])
        seeds = lattice.wrap(sums[members > 0] / members[members > 0, None])
    return seeds


def _images(seeds: Array, lattice: Lattice) -> Array:
    """Return the seeds of the cell and of those around it, one cell after the other."""
    if not lattice:
        return seeds
    return np.vstack(seeds + (lattice.translations(lattice.periods) * lattice.periods)[:, None])


def _with_images(whole: Node, seeds: Array, lattice: Lattice, gap: float) -> tuple[Array, Array]:
    """Return those of the seeds and their images whose cells reach the solid, and their grains."""
    images = _images(seeds, lattice)
    owners = np.arange(len(images)) % len(seeds)
    low, high = whole.hull + np.array([[-gap], [gap]])
    corners = Tessellation(whole, images, 0.0, owners).corners
    near = [k for k, x in enumerate(corners) if ((x.max(0) > low) & (x.min(0) < high)).all()]
    near.sort(key=owners.__getitem__)
    return images[near], owners[near]


def _names(grains: Any) -> list[Any]:
    if isinstance(grains, BaseMesh):
        grains = [name or tag for tag, name in grains.regions.items()]
    listed = list(grains) if isinstance(grains, Iterable) and not isinstance(grains, str) else []
    if not listed or not all(isinstance(name, str | Integral) for name in listed):
        raise InputError(
            "grains must be the dict that fm.solids.voronoi returns, a mesh, or a list of regions' "
            f"names, not {checks.show(grains)}"
        )
    return [name for name in listed if name != PHASE_NAME]


def random_axes(
    grains: Iterable[str | int] | BaseMesh,
    seed: int = 0,
    axis: Sequence[float] | None = None,
    spread: float | None = None,
) -> dict[Any, tuple[float, ...]]:
    """Return `{name: unit vector}`, with a random direction for each grain, equal on all ranks.

    - `grains`: what `voronoi` returns, a mesh, or a list of regions. "intergranular" is left out.
    - `seed`: a whole number.
    - `axis`: the direction of a texture. By default all directions are equally likely.
    - `spread` (rad): the root mean square of the angle from `axis`. The tilt is Gaussian.
    """
    names = _names(grains)
    vectors = _generator(seed, _AXES).normal(size=(len(names), 3))
    if (axis is None) != (spread is None):
        raise InputError("a texture needs both axis and spread, as in axis=(0, 0, 1), spread=0.1")
    if axis is not None:
        n = checks.direction("axis", axis)
        if not 0 <= (width := checks.number("spread", spread)) <= np.pi / 2:
            raise InputError(f"spread = {spread} must lie between 0 and π/2; it is in radians")
        tilts = np.cross(vectors, n) * width / np.sqrt(2)
        angles = np.linalg.norm(tilts, axis=1, keepdims=True)
        vectors = np.cos(angles) * n + np.sinc(angles / np.pi) * tilts
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return dict(zip(names, map(tuple, vectors.tolist()), strict=True))


def random_values(
    grains: Iterable[str | int] | BaseMesh, mean: float, std: float, seed: int = 0
) -> dict[Any, float]:
    """Return `{name: number}`, with a Gaussian value for each grain, equal on all ranks.

    - `grains`: what `voronoi` returns, a mesh, or a list of regions. "intergranular" is left out.
    - `mean`, `std` (any): the mean and the standard deviation. The tails are not cut off.
    - `seed`: a whole number. Give each quantity its own, or they vary in step.
    """
    names = _names(grains)
    if checks.number("std", std) < 0:
        raise InputError(f"std must not be negative, but is {std}")
    values = _generator(seed, _VALUES).normal(checks.number("mean", mean), std, len(names))
    return dict(zip(names, values.tolist(), strict=True))
