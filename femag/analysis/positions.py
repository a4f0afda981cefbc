"""Where vortex cores, skyrmions and domain walls are, between the nodes.

In a periodic system the result lies in the cell, and distances are those to the nearest image.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from femag.analysis.observables import directions
from femag.analysis.wall_profile import Wire
from femag.core import checks
from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.parallel import anywhere, require_alike, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.field import Field
from femag.mesh.selection import Region
from femag.model.system import System
from femag.operators.factory import operators_on
from femag.textures.film import Film, Layers
from femag.textures.welding import directions_on, layered, welded
from femag.textures.zeros import plane

_GEOMETRY = Attached[dict[tuple[object, ...], Any]]("geometry for positions")
_MAX_KEPT = 16
#: A state in which the mean cosine between neighbours is below this is noise, with no texture.
_ALIGNED = 0.3
#: A core is where more than this of m lies along the normal.
_CORE = 0.8
#: It is added to m in the plane, so that no zero lies exactly on an edge, and rounding makes none.
_NUDGE = np.array([1.0, 0.6180339887]) * 1e-7
#: A skyrmion's inside has a charge of 1/2, and one that leaves through the rim has less.
_CHARGE = 0.3
#: Around a skyrmion, the mean of |m·normal| exceeds this. Around a vortex it does not.
_PERPENDICULAR = 0.4
#: So many reversed patches are tried, from the largest down, before there is no skyrmion.
_MAX_TRIES = 12


def core_position(
    state: System | Field,
    region: Region | None = None,
    *,
    normal: Sequence[float] = (0, 0, 1),
    near: Sequence[float] | None = None,
) -> Array:
    """Return (x, y, z) in metres of the core of a vortex or an antivortex; NaNs if there is none.

    It is where m in the plane vanishes, averaged through the thickness. Of several cores, it is
    the one nearest to `near`. The function can serve as a table column.

    - `state`: a system, or a field of m. A system's result includes the travel of its window.
    - `region`: where to look; by default the whole magnet.
    - `normal`: the direction across the film, along which the core points up or down.
    - `near` (m): a point; by default the middle of the region.
    """
    n = checks.direction("normal", normal)
    return _position("core_position", state, region, n, near, Film, _core)


def skyrmion_position(
    state: System | Field,
    region: Region | None = None,
    *,
    normal: Sequence[float] = (0, 0, 1),
    near: Sequence[float] | None = None,
) -> Array:
    """Return (x, y, z) in metres of a skyrmion of either polarity; NaNs if there is none.

    It is the centroid of the reversed patch, which must carry a topological charge. Tilted edges
    and other domains have no part in it. Of several skyrmions, it is the one nearest to `near`.
    The function can serve as a table column.

    - `state`: a system, or a field of m. A system's result includes the travel of its window.
    - `region`: where to look; by default the whole magnet.
    - `normal`: the direction across the film.
    - `near` (m): a point; by default the middle of the region, and then skyrmions with less than
      half the volume of the largest do not count.
    """
    n = checks.direction("normal", normal)
    return _position("skyrmion_position", state, region, n, near, Layers, _skyrmion)


def wall_position(
    state: System | Field,
    region: Region | None = None,
    axis: str | Sequence[float] | None = None,
    *,
    near: Sequence[float] | None = None,
) -> Array:
    """Return (x, y, z) in metres of a domain wall across a wire; NaNs if there is none.

    It is where a sharp step between the two domains would give the same mean m, by a fit to the
    wall's profile. The domains may have any directions that differ by 55° or more. Of several
    walls, it is the one nearest to `near`. The function can serve as a table column.

    - `state`: a system, or a field of m. A system's result includes the travel of its window.
    - `region`: where to look; by default the whole magnet.
    - `axis`: the wire's direction, as "x", "y", "z" or a vector; by default the longest side.
    - `near` (m): a point; by default the middle of the region.
    """
    along = None
    if isinstance(axis, str):
        along = np.eye(3)["xyz".index(checks.choice("axis", axis, "xyz"))]
    elif axis is not None:
        along = checks.direction("axis", axis)
    return _position("wall_position", state, region, along, near, Wire, Wire.wall)


def _position[G](
    caller: str,
    state: System | Field,
    region: Region | None,
    direction: Array | None,
    near: Sequence[float] | None,
    geometry: Callable[[Domain, Array, Any], G],
    find: Callable[[G, Array, Array | None], Array | None],
) -> Array:
    """Look for a texture, with the geometry that is kept for this region and direction."""
    field, m = directions(caller, state)
    domain = field.domain
    shift = 0 if isinstance(state, Field) else state.shift
    if geometry is not Wire and direction is not None and domain.apart is not None:
        domain = layered(field.domain, direction)
        m = directions_on(domain, field.domain, m, field.domain.region(region))
    kept = _GEOMETRY.of(domain, dict)
    key = (geometry, repr(region), repr(direction))
    if key not in kept:
        require_alike(domain.comm, direction=direction)
        cells = domain.region(region)
        if not anywhere(domain.comm, cells.any()):
            raise InputError(f"{field.name} does not exist in region {region!r}")
        if len(kept) >= _MAX_KEPT:
            del kept[next(iter(kept))]
        kept[key] = geometry(domain, cells, direction)
    point = None
    if near is not None:
        point = checks.array("near", near, (3,)) - shift
        require_alike(domain.comm, near=point)
    found = find(kept[key], m, point)
    return np.full(3, np.nan) if found is None else domain.lattice.wrap(found) + shift


def _core(film: Film, m: Array, near: Array | None) -> Array | None:
    if film.alignment(m) < _ALIGNED:
        return None
    domain = film.domain
    normal = film.normal
    # The stereographic projection of a core is nearly linear in x, so it interpolates well.
    height = np.abs(m @ normal)
    w = welded(domain, m @ plane(normal) / (1 + height)[:, None], film.cells) + _NUDGE
    nodes, x, lengths = operators_on(domain).zero_line(w, film.cells, normal)
    # Noise adds pairs of zeros of opposite winding, which cancel within each patch.
    cores = film.patches((height > _CORE) | (domain.gather_sum(nodes, np.ones(nodes.shape)) > 0))
    sums = film.moments(cores, cores.label[nodes[:, 0]], lengths, x)
    winds = np.abs(sums[:, 0]) * cores.area > cores.volume / 4
    # A perpendicular state whose edges flare also winds, but its "core" fills the magnet.
    sums = sums[winds & cores.is_island & ~cores.is_stripe & (cores.volume < film.volume / 2)]
    centres = sums[:, 1:] / sums[:, :1]
    return centres[_by_distance(centres, film, near)[0]] if len(centres) else None


def _skyrmion(film: Film, m: Array, near: Array | None) -> Array | None:
    if film.alignment(m) < _ALIGNED:
        return None
    domain = film.domain
    up = m @ film.normal
    patches = film.patches(1 + (up > 0))
    # The weight fades out towards a patch's outline, so nodes enter and leave it smoothly.
    label = patches.label[: domain.size]
    weights = film.volumes * up**2
    sums = film.moments(patches, label, weights, domain.positions)
    centres = sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)
    perpendicular = film.volumes * np.abs(up)

    @cache
    def is_skyrmion(patch: int) -> bool:
        around = total(domain.comm, perpendicular @ (label != patch))
        if around < _PERPENDICULAR * (film.volume - patches.volume[patch]):
            return False
        cells = film.cells_around(patches.label == patch)
        return abs(operators_on(domain).topological_charge(m, cells, film.normal) or 0) > _CHARGE

    islands = np.flatnonzero(patches.is_island & (sums[:, 0] > 0))
    islands = islands[np.argsort(-patches.volume[islands], kind="stable")]
    largest = next(filter(is_skyrmion, islands[:_MAX_TRIES]), None)
    if largest is None:
        return None
    if near is None:
        islands = islands[patches.volume[islands] > patches.volume[largest] / 2]
    chosen = next(filter(is_skyrmion, islands[_by_distance(centres[islands], film, near)]))
    # In a multilayer, the patches that lie over each other are one skyrmion.
    arms = domain.lattice.nearest(centres - centres[chosen])
    aside = (np.cross(arms[islands], film.normal) ** 2).sum(axis=1)
    stack = list(filter(is_skyrmion, islands[np.pi * aside < patches.area[chosen]]))
    return centres[chosen] + sums[stack, 0] @ arms[stack] / sums[stack, 0].sum()


def _by_distance(centres: Array, film: Film, near: Array | None) -> Array:
    """Return the order of the centres by their distance. Rounding does not decide a tie."""
    point = film.middle if near is None else near
    point = point - 1e-6 * np.cbrt(film.volume) * np.array([1, 0.618, 0.382])
    return np.argsort(np.linalg.norm(film.domain.lattice.nearest(centres - point), axis=1))


for _function in core_position, skyrmion_position, wall_position:
    vars(_function)["unit"] = "m"  # That of its column in a table.
