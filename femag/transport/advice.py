"""Warnings about devices that are legal, but will probably give wrong numbers."""

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.transport import TransportProblem
from femag.transport.contact import regions_of

_MEND = (
    "the spin accumulation near interfaces is not resolved. Refine across them, as "
    "dz_interface= does on a mesh"
)


def warn_if_unresolved(problem: TransportProblem) -> None:
    """Warn if the cells at the interfaces are thicker, across those, than a length of decay."""
    material, domain = problem.material, problem.material.domain
    whole, parts = Domain.everywhere(domain.mesh), len(domain.mesh.summary.narrowest())
    beyond = domain.take_cells(whole, whole.beyond(whole.parts + 1))
    inner = (beyond > 0) & (beyond != domain.parts[:, None] + 1)
    contacts = np.any([problem.leads, *(terminal.faces for terminal in problem.terminals)], axis=0)
    # The spin Hall effect gathers spin at free surfaces too.
    free = domain.outer & ~contacts & (material.theta != 0)[:, None]
    hall = (inner | free) & (material.theta != 0)[:, None]  # Its signals need finer cells.
    counts = total(domain.comm, np.bincount(domain.parts, (inner | free).any(axis=1), parts))
    for name, rate in ("lambda_sf", material.flip), ("lambda_J", np.abs(material.precession)):
        resolved = (rate == 0) | (material.D0 == 0)
        lengths = np.where(resolved, np.inf, np.sqrt(2 * material.D0 / np.where(resolved, 1, rate)))
        # Without any such face, only a texture gathers spin.
        smooth = np.where(counts[domain.parts] == 0, lengths, np.inf)
        _ = (
            _too_thick(domain, inner, lengths, name)
            or _too_thick(domain, inner | free, lengths, name)
            or (name == "lambda_sf" and _too_thick(domain, hall, lengths / 2, f"the half-{name}"))
            or _warn_if_coarse(domain, domain.cell_sizes().min(axis=1), smooth, name, _MEND)
        )


def _too_thick(domain: Domain, faces: Array, lengths: Array, name: str) -> bool:
    """Warn if that holds on much of any one material's faces."""
    cells, heights = np.nonzero(faces)[0], domain.heights(faces)
    areas, part = np.linalg.norm(domain.face_vectors(faces), axis=1), domain.parts[cells]
    coarse, count = (
        areas * (heights > 1.0001 * lengths[cells]),
        len(domain.mesh.summary.narrowest()),
    )
    sums = [np.bincount(part, w, count) for w in (areas, coarse, coarse * heights)]
    area, bad, height = total(domain.comm, np.array(sums, float))
    if not (bad > 0.45 * area).any():
        return False
    worst = np.argmax(bad / np.where(area > 0, area, 1))
    length = -largest(domain.comm, -lengths[domain.parts == worst].min(initial=np.inf))
    regions = regions_of(domain, domain.parts == worst)
    warn(
        f"cells of {height[worst] / bad[worst] * 1e9:.3g} nm are coarser than {name} of "
        f"{length * 1e9:.3g} nm, across the interfaces of {regions}; {_MEND}"
    )
    return True


def _warn_if_coarse(domain: Domain, sizes: Array, lengths: Array, what: str, mend: str) -> bool:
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
