"""The warning that cells are too coarse for a physical length."""

import numpy as np

from femag.core.constants import MU0
from femag.core.errors import warn
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.fem.domain import Domain
from femag.system import System


def warn_if_coarse(domain: Domain, sizes: Array, lengths: Array, what: str, mend: str) -> bool:
    """Warn if most cells of any one material are larger than their `lengths`."""
    part = domain.mesh._share.part[domain.parent]
    parts = 1 + max(max(members) for members in domain.mesh._summary.parts.values())
    coarse = sizes > 1.0001 * lengths
    sums = [np.bincount(part, w, parts) for w in (None, coarse, coarse * sizes)]
    cells, bad, size = total(domain.comm, np.array(sums, float))
    if not (2 * bad > cells).any():
        return False
    worst = np.argmax(bad / np.maximum(cells, 1))
    length = -largest(domain.comm, -lengths[part == worst].min(initial=np.inf))
    warn(
        f"cells of {size[worst] / bad[worst] * 1e9:.3g} nm are coarser than {what} of "
        f"{length * 1e9:.3g} nm; {mend}"
    )
    return True


def cell_sizes(domain: Domain) -> Array:
    """Return each cell's extent along x, y and z."""
    corners = [domain.points[nodes] for nodes in domain.cells.T]
    return np.maximum.reduce(corners) - np.minimum.reduce(corners)


def advise_exchange_length(system: System, **cells: Array) -> None:
    """Note a term's exchange `A` or anisotropy `K`, and warn if the mesh cannot hold a wall."""
    material = system._kept.setdefault("wall material", {})
    material |= cells
    if "A" not in material or "warned" in material:
        return
    density = np.maximum(MU0 * system._Ms**2 / 2, np.abs(material.get("K", 0)))
    lengths = np.where(material["A"] > 0, np.sqrt(material["A"] / density), np.inf)
    sizes = cell_sizes(system._domain).max(axis=1)
    mend = "walls and vortices will be wrong. Refine the mesh, unless m stays smooth"
    if warn_if_coarse(system._domain, sizes, lengths, "the exchange length", mend):
        material["warned"] = True
