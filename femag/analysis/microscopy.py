"""Images as a magnetic force microscope takes them."""

from collections.abc import Sequence

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import require_alike
from femag.core.types import Array
from femag.fields import pixels
from femag.fields.field import Field
from femag.mesh.lattice import Lattice
from femag.model.system import System
from femag.operators.factory import operators_on

#: The name and the unit of the image, by the order of the derivative.
_QUANTITIES = (("H{}", "A/m"), ("dH{}_dz", "A/m^2"), ("d2H{}_dz2", "A/m^3"))
#: A height of this many times the magnet's size was not given in metres.
_TOO_HIGH = 1e5
_LEAST_TOL = 1e-6


def mfm(
    system: System,
    height: float,
    *,
    pixel: float | Sequence[float] | None = None,
    extent: Sequence[float] | None = None,
    tip: Sequence[float] = (0, 0, 1),
    derivative: int = 2,
    tol: float = 1e-3,
) -> Field:
    """Return a magnetic force microscope's image: `∂²Hz/∂z²` in A/m³, on a `Grid` of one layer.

    The tip is a point dipole µ that oscillates along z, and leaves m as it is. The force gradient
    on it is `F' = µ0 µ` times the image. That shifts the frequency by `Δf = -f F' / 2k` and the
    phase by `Δφ = -Q F' / k`, for the stiffness k and the quality factor Q. So positive values,
    as over a dot that is magnetised along the tip, mean attraction and a lower frequency.
    No `Demag` term is needed. For a periodic system it is the endless sum over all images.

    - `system`: the magnet, with its present m.
    - `height` (m): that of the image's plane above the magnet's highest point.
    - `pixel` (m): the greatest size of a pixel, as one length or two. By default the longer side
      has 256 pixels, or up to 512 if the height is below two of those.
    - `extent` (m): (xmin, xmax, ymin, ymax); by default the magnet's outline with a margin,
      or one cell in a periodic direction.
    - `tip`: the direction of the tip's moment. The component of H along it replaces Hz.
    - `derivative`: 0 for Hz in A/m, 1 for `∂Hz/∂z` in A/m², or 2.
    - `tol`: the error of the fast sum, as a share of the largest value of any component.
    """
    if not isinstance(system, System):
        raise InputError(f"mfm takes a System, which knows Ms, not {checks.show(system)}")
    lift = checks.positive("height", height)
    magnet = system.magnet
    domain, along, m = magnet.domain, checks.direction("tip", tip), magnet.m
    if checks.count("derivative", derivative, 0) > 2:
        raise InputError(f"derivative must be 0, 1 or 2, not {derivative}")
    if not _LEAST_TOL <= checks.number("tol", tol) <= 0.1:
        raise InputError(f"tol must lie between {_LEAST_TOL} and 0.1, not {tol}")
    size = np.ptp(domain.bounds, axis=0).max()
    if lift > _TOO_HIGH * size:
        raise InputError(f"height = {height} is far from a magnet of {size:.3g} m; give metres")
    if domain.lattice.periods[2]:
        raise InputError(
            "a magnet that is periodic along z has no top for a tip to scan; leave z out of "
            "periodic=, or use fm.stray_field at points between the bodies"
        )
    corners, h = _frame(domain.bounds[:, :2], domain.lattice, lift, pixel, extent)
    require_alike(domain.comm, height=lift, extent=corners, pixel=h, tip=along)
    require_alike(domain.comm, derivative=derivative, tol=tol)

    def values(x: Array) -> Array:
        Ms = magnet.Ms_at(magnet.t)
        return operators_on(domain).field_above(m, Ms, x, int(derivative), float(tol)) @ along

    z = domain.bounds[1, 2] + lift
    thickness = min(*h, *np.ptp(corners, axis=0)) / 2
    periodic = domain.lattice.letters if extent is None else ""
    plane, image = pixels.image(domain.comm, corners, z, np.append(h, thickness), values, periodic)
    name, unit = _QUANTITIES[derivative]
    return Field(plane, image, name.format("xyz"[along.argmax()] if along.max() == 1 else ""), unit)


def _frame(
    outline: Array,
    lattice: Lattice,
    height: float,
    pixel: float | Sequence[float] | None,
    extent: Sequence[float] | None,
) -> tuple[Array, Array]:
    """Return the lower and the upper corner of the image, and the two sides of a pixel."""
    periodic = lattice.periods[:2] > 0
    cell = (lattice.centre + np.outer([-0.5, 0.5], lattice.periods))[:, :2]
    outline = np.where(periodic, cell, outline)
    if extent is None:
        margin = 0.1 * np.ptp(outline, axis=0).max() + 2 * height
        corners = outline + np.outer([-margin, margin], ~periodic)
    else:
        corners = checks.array("extent", extent, (4,)).reshape(2, 2).T
        if (corners[1] <= corners[0]).any():
            raise InputError(
                f"extent is (xmin, xmax, ymin, ymax), with each minimum below its maximum; "
                f"{checks.show(extent)} is not"
            )
    sides = corners[1] - corners[0]
    if sides.max() > _TOO_HIGH * max(np.ptp(outline, axis=0).max(), height):
        raise InputError(f"extent = {checks.show(extent)} is far beyond the magnet; give metres")
    if pixel is None:
        h = np.full(2, sides.max() / np.clip(np.ceil(2 * sides.max() / height), 256, 512))
    elif isinstance(pixel, Sequence | np.ndarray):
        h = checks.lengths("pixel", pixel, 2)
    else:
        h = np.full(2, checks.positive("pixel", pixel))
    if h.min() > 1e3 * sides.max():
        raise InputError(f"pixel = {checks.show(pixel)} is far larger than the image; give metres")
    if extent is None:  # The margin grows to whole pixels.
        corners = corners.mean(axis=0) + np.outer([-0.5, 0.5], np.ceil(sides / h - 1e-6) * h)
        corners = np.where(periodic, cell, corners)
    return corners, h
