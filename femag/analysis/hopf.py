"""The Hopf index."""

from itertools import combinations

import numpy as np

from femag.analysis.observables import directions
from femag.core.errors import warn
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.fields.field import Field
from femag.model.system import System
from femag.textures import zeros
from femag.textures.preimages import Preimages, linking_number, linking_with_images, unwrapped

#: Up to this angle in degrees from its mean, m on the boundary counts as uniform.
_TILT = 60.0
#: The numbers of preimages with such a boundary, and at most without.
_FEW = 3
_MANY = 48
#: The preimages have at most so many pieces together. The cost grows as their square.
_MAX_PIECES = 40_000


def hopf_index(state: System | Field) -> float:
    """Return Whitehead's integral `∫ F·A dV / (4π)²`, with `Fz = m·(∂x m × ∂y m)` and `∇ × A = F`.

    It is the linking number of the closed curves on which m has two given directions, each
    oriented along F. It is positive if they wind about each other as a right-handed screw does.
    A mirror image has the opposite index, and -m has the same. Many papers define it with a minus.

    It is summed along those curves, so it is a whole number once the cells resolve the texture.
    The function can serve as a table column.

    The index is defined only if m on the boundary is uniform, or within 60° of its mean there,
    and has no Bloch points. Otherwise there is a warning, and the result is a rough estimate of
    the integral in the Coulomb gauge, which is no invariant, or NaN for a state like noise.

    In a periodic system it is the index of one cell, whose joined faces are no boundary. If the
    curves run on from cell to cell, as in a skyrmion tube, there is a warning, and it is NaN.

    - `state`: a system, or a field of m.
    """
    field, m = directions("hopf_index", state)
    domain = field.domain
    comm = field.domain.comm
    areas = domain.faces.weights(domain.faces.outer)
    mean = total(comm, (areas if anywhere(comm, areas.any()) else domain.volumes) @ m)
    mean = mean / np.linalg.norm(mean) if mean.any() else np.eye(3)[2]
    cosine = -largest(comm, (-m[areas > 0] @ mean).max(initial=-1))
    tilt = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
    preimages = Preimages(domain, m)
    # The preimages of directions that the boundary does not have are closed.
    curves = [preimages.of(p) for p in _spiral(_FEW, -mean, 1.0 if tilt <= _TILT else 2.0)]
    length = max(sum(map(len, curves)) / _FEW, 1)
    if tilt > _TILT:
        warn(
            f"the Hopf index is not defined, since m on the boundary is not uniform: it is up to "
            f"{tilt:.0f}° from its mean there. Enlarge the magnet, or hold its surface with fixed="
        )
        count = int(min(_MANY, _MAX_PIECES / length))
        if count < _FEW or domain.lattice:
            return np.nan
        curves = [preimages.of(p) for p in _spiral(count, -mean, 2.0)]
    if domain.lattice:
        periods = domain.lattice.periods / domain.mesh.summary.scale
        curves = [c for curve in curves if (c := unwrapped(curve, periods)) is not None]
        if len(curves) < _FEW:
            warn(
                "the Hopf index is not defined, since the curves on which m is constant do not "
                "close: they run through the periodic cell, or end at Bloch points"
            )
            return np.nan
        links = np.array(
            [linking_with_images(comm, a, b, periods) for a, b in combinations(curves, 2)]
        )
    else:
        links = np.array([linking_number(comm, *pair) for pair in combinations(curves, 2)])
    if tilt <= _TILT and np.abs(links - links[0].round()).max() > 1e-3:
        warn(
            "the Hopf index is not defined, since m has Bloch points, or turns too far from one "
            "node to the next; smaller cells tell which"
        )
    return float(links.mean())


def _spiral(count: int, pole: Array, depth: float) -> Array:
    """Return directions that cover a cap of the unit sphere evenly, on Fibonacci's spiral.

    Their azimuths are irrational, so no symmetry of a state puts a preimage on a cell's edge.
    """
    k = np.arange(count) + 0.5
    height = 1 - depth * k / count
    azimuth = k * np.pi * (3 - np.sqrt(5))
    across = np.sqrt(1 - height**2) * np.stack([np.cos(azimuth), np.sin(azimuth)])
    return (zeros.plane(pole) @ across).T + np.outer(height, pole)
