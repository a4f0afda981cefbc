"""The warning that cells are too coarse for a physical length."""

from dataclasses import dataclass

import numpy as np

from femag.core.attached import Attached
from femag.core.constants import MU0
from femag.core.errors import warn
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.model.magnet import Magnet


def warn_if_coarse(domain: Domain, sizes: Array, lengths: Array, what: str, mend: str) -> bool:
    """Warn if most cells of any one material are larger than their `lengths`."""
    part = domain.parts
    parts = 1 + max(max(members) for members in domain.mesh.summary.parts.values())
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


@dataclass
class _WallMaterial:
    """What a magnet's terms have said of it so far, in each cell."""

    A: Array | None = None
    K: Array | float = 0.0
    warned: bool = False


_MATERIAL = Attached[_WallMaterial]("wall material")


def advise_exchange_length(magnet: Magnet, A: Array | None = None, K: Array | None = None) -> None:
    """Note a term's exchange `A` or anisotropy `K`, and warn if the mesh cannot hold a wall."""
    material = _MATERIAL.of(magnet, _WallMaterial)
    material.A = A = material.A if A is None else A
    material.K = material.K if K is None else K
    if A is None or material.warned:
        return
    density = np.maximum(MU0 * magnet.Ms**2 / 2, np.abs(material.K))
    lengths = np.where(A > 0, np.sqrt(A / density), np.inf)
    sizes = magnet.domain.cell_sizes().max(axis=1)
    mend = "walls and vortices will be wrong. Refine the mesh, unless m stays smooth"
    material.warned = warn_if_coarse(magnet.domain, sizes, lengths, "the exchange length", mend)
