"""The exchange between the sublattices at one place, written as a sum of squares.

Adding D |m|² / 2 for each sublattice changes no energy of unit vectors. With the right D, the sum
is a square that vanishes in the ground state: |J| |m1 + m2|² / 2 for an antiferromagnet, and
|J| |m1 + m2 + m3|² / 2 for three sublattices in a triangle. Each D is then the exchange field that
the sublattice feels in that state, times its moment.
"""

from collections.abc import Iterable

import numpy as np

from femag.core.constants import MU0
from femag.core.types import Array
from femag.linalg import vectors
from femag.model.capabilities import HasBonds
from femag.model.magnet import Magnet

_SWEEPS = 200


def anchors(magnet: Magnet, parts: Iterable[object]) -> Array | None:
    """Return D at each node, as a field in A/m; `None` if no term joins any sublattices."""
    bonds = [bond for part in parts if isinstance(part, HasBonds) for bond in part.bonds]
    if not bonds:
        return None
    layers = magnet.domain.layers
    # Cells of one material are treated once.
    materials, which = np.unique([J for *_, J in bonds], axis=1, return_inverse=True)
    matrices = np.zeros((materials.shape[1], len(layers), len(layers)))
    for (first, second, _), J in zip(bonds, materials, strict=True):
        matrices[:, first, second] += J
        matrices[:, second, first] += J
    D = _in_the_ground_state(matrices)[which.ravel()]
    cells = np.concatenate([D[layer.parent, k] for k, layer in enumerate(layers)])
    return np.asarray(magnet.domain.lump(cells) / (MU0 * magnet.moments))


def _in_the_ground_state(J: Array) -> Array:
    """Return each sublattice's D, for some materials' symmetric matrices J."""
    count = J.shape[1]
    start = vectors.normalise(vectors.random_vectors(np.arange(count), 0))
    m = np.tile(start, (len(J), 1, 1))
    D = np.zeros(J.shape[:2])
    for _ in range(_SWEEPS):  # Each sublattice turns into the field of the others.
        before = D.copy()
        for k in range(count):
            pull = np.einsum("nj,njc->nc", J[:, k], m)
            D[:, k] = np.linalg.norm(pull, axis=1)
            pulled = D[:, k] > 0
            m[pulled, k] = pull[pulled] / D[pulled, k, None]
        if np.allclose(D, before, 1e-9, 0):
            break
    # What the sweeps have left undone must not make the square negative.
    lowest = np.linalg.eigvalsh(D[:, :, None] * np.eye(count) - J)[:, :1]
    return np.asarray(D - np.minimum(lowest, 0) * (D > 0))
