"""P1 matrices on a rank's nodes, with each periodic image as a node of its own.

Assembled matrices add up the images, and so cannot give them the phases of a Bloch wave.
"""

import numpy as np
import scipy.sparse as sp

from femag.core.types import Array
from femag.fem.p1 import P1Domain
from femag.linalg.halo import Halo
from femag.linalg.products import Operator


def folded(
    halo: Halo, offsets: Array, k: Array, operator: Operator, whole_rows: bool = False
) -> Operator:
    """Return a map of extended values as one of a wave with the factor exp(-i k·R) in an image.

    With `whole_rows`, the map gives the owned values alone, to which no ghost has anything to add.
    """
    phases = np.exp(-1j * offsets @ k)

    def apply(values: Array) -> Array:
        result = operator(np.ascontiguousarray((halo.extend(values).T * phases).T))
        if whole_rows:
            return result
        return halo.accumulate(np.ascontiguousarray((result.T * phases.conj()).T))

    return apply


def mass(domain: P1Domain, Ms: Array) -> sp.csr_array:
    """Return ∫ Ms φ_i φ_j."""
    values = np.multiply.outer(Ms * domain.cell_volumes / 20, 1 + np.eye(4))
    rows, columns = np.broadcast_arrays(domain.cells[:, :, None], domain.cells[:, None])
    return sp.csr_array(
        (values.ravel(), (rows.ravel(), columns.ravel())), (len(domain.points),) * 2
    )


def divergence(domain: P1Domain, Ms: Array) -> sp.csr_array:
    """Return the map from the flattened m to the lumped charges, ∫ Ms m·∇φ_i."""
    values, rows, columns = np.broadcast_arrays(
        (domain.gradients() * (Ms * domain.cell_volumes / 4)[:, None, None])[:, :, None],
        domain.cells[:, :, None, None],
        3 * domain.cells[:, None, :, None] + np.arange(3),
    )
    count = len(domain.points)
    return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (count, 3 * count))
