"""Numbers that describe a state."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import require_alike
from femag.core.types import Array
from femag.discretisation.stack import footprint
from femag.fields.field import Field
from femag.mesh.selection import Region
from femag.model.sublattice_view import SublatticeView
from femag.model.system import System
from femag.operators.factory import operators_on
from femag.textures.welding import directions_on, layered


def directions(caller: str, state: System | Field) -> tuple[Field, Array]:
    """Return the field of a state, or its Néel vector, with its unit vectors as a nodal array."""
    field = state.m if isinstance(state, System | SublatticeView) else state
    if not isinstance(field, Field) or field.values.shape[1:] != (3,):
        raise InputError(f"{caller} takes a System or a vector Field, not {checks.show(state)}")
    if np.iscomplexobj(field.values):
        raise InputError(f"{caller} takes a real field, such as system.m; {field.name} is complex")
    field = field.order()
    m = field.node_values()
    return field, m / np.maximum(np.sqrt(np.einsum("ni,ni->n", m, m)), 1e-300)[:, None]


def skyrmion_number(
    state: System | Field, region: Region | None = None, normal: Sequence[float] = (0, 0, 1)
) -> float:
    """Return `∫ m·(∂x m × ∂y m) / 4π` in the planes across `normal`, averaged over the thickness.

    A skyrmion with its core against the normal has -1. The sum is over solid angles, so it is a
    whole number even on a coarse mesh. It runs across the boundaries of separate grains, while
    separate layers count each for itself. The function can serve as a table column.

    - `state`: a system, or a field of m.
    - `region`: where to count; by default the whole magnet.
    - `normal`: the direction across the film.
    """
    field, m = directions("skyrmion_number", state)
    n = checks.direction("normal", normal)
    domain = layered(field.domain, n)
    m = directions_on(domain, field.domain, m, field.domain.region(region))
    charge = operators_on(domain).topological_charge(m, domain.region(region), n)
    if charge is None:
        raise InputError(f"{field.name} does not exist in region {region!r}")
    return charge


def stray_field(system: System, points: ArrayLike) -> Array:
    """Return the magnet's field H in A/m outside it.

    Each cell acts with its mean m, by the closed form, so no `Demag` term is needed. Many points
    over many cells take a fast sum, which is no less accurate. For a periodic system it is the
    endless sum over all images; in three periodic directions, the mean field is zero.

    - `system`: the magnet, with its present m.
    - `points` (m): (n, 3) points or a single one. They need not lie in the mesh.
    """
    single = np.shape(points) == (3,)
    magnet = system.magnet
    x = checks.array("points", [points] if single else points, (-1, 3))
    domain = magnet.domain
    require_alike(domain.comm, points=x)
    inside = np.flatnonzero(footprint(domain).locate(x, nearest=False).distance == 0)
    if len(inside):
        raise InputError(
            f"the point {checks.show(x[inside[0]])} lies in the magnet or on it; there, use "
            "system.field(demag).at(points)"
        )
    if not len(x):
        return x
    M = domain.cell_means(magnet.m) * magnet.Ms_at(magnet.t)[:, None]
    field = operators_on(domain).stray_field(M, x)
    return field[0] if single else field
