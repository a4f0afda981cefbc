"""The tensors of a cubic crystal, as matrices between the components along `BASIS`."""

import numpy as np

from femag.core.types import Array
from femag.operators.elastic_elements import BASIS


def as_matrices(components: Array) -> Array:
    """Return the 3×3 tensors that have these components."""
    return np.tensordot(components, BASIS[: components.shape[-1]], 1)


def _along_the_axes(axes: Array) -> Array:
    """Return the map that keeps a tensor's diagonal in the crystal's frame, for (n, 3, 3) axes."""
    stretches = np.einsum("kij,nai,naj->nak", BASIS, axes, axes, optimize=True)
    return np.asarray(stretches.swapaxes(1, 2) @ stretches)


def stiffness(C11: Array, C12: Array, C44: Array, axes: Array) -> Array:
    """Return the 6×6 map from the strain to the stress, in each cell."""
    C = (C11 - C12 - 2 * C44)[:, None, None] * _along_the_axes(axes)
    C += np.multiply.outer(2 * C44, np.eye(6))
    C[:, 5, 5] += 3 * C12
    return C


def coupling(B1: Array, B2: Array, axes: Array) -> Array:
    """Return the 5×5 matrix B of the energy density q·B ε. Only the parts without a trace count."""
    B = (B1 - B2)[:, None, None] * _along_the_axes(axes)[:, :5, :5]
    return np.asarray(B + np.multiply.outer(B2, np.eye(5)))


def quadrupole(m: Array, v: Array | None = None) -> Array:
    """Return q, the five components of m ⊗ m; or those of m ⊗ v."""
    products = m[:, :, None] * (m if v is None else v)[:, None]
    return np.asarray(products.reshape(-1, 9) @ BASIS[:5].reshape(5, 9).T)


def applied(components: Array, v: Array) -> Array:
    """Return each node's tensor times its vector."""
    return np.asarray(np.einsum("nij,nj->ni", as_matrices(components), v))
