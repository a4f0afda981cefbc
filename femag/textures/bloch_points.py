"""Bloch points: places around which m takes every direction, so that no cells can resolve it."""

import numpy as np

from femag.core.parallel import concatenate
from femag.core.types import Array
from femag.discretisation.domain import Domain

#: It is added to m, so that no point lies exactly on a face of a tetrahedron.
_NUDGE = 1e-4 * np.array([1, 0.618, 0.382])
#: The four m must span this much volume, times six. Those in a wall that is too thin span none.
_SPREAD = 0.1


def find(domain: Domain, m: Array, rough: Array) -> Array:
    """Return the (n, 3) places of those in the cells that are marked as `rough`."""
    near = domain.halo.extend(domain.lump(rough * 1.0)) > 0
    nodes = domain.tetrahedra()
    nodes = nodes[near[nodes].all(axis=1)]
    corners = domain.halo.extend(m)[nodes] + _NUDGE
    # The linear m between the corners vanishes where these are its barycentric coordinates.
    weights = np.column_stack(
        [(-1) ** k * np.linalg.det(np.delete(corners, k, 1)) for k in range(4)]
    )
    volumes = weights.sum(axis=1, keepdims=True)
    holds = (weights * volumes > 0).all(axis=1) & (np.abs(volumes[:, 0]) > _SPREAD)
    places = np.einsum("nk,nkc->nc", weights[holds] / volumes[holds], domain.points[nodes[holds]])
    return concatenate(domain.comm, places)
