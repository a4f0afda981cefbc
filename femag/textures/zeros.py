"""The zeros of a field with two components, such as m in the plane of a vortex."""

import numpy as np

from femag.core.types import Array

#: The union of `signs` over nodes among which both components change their sign.
ALL_SIGNS = 15


def plane(normal: Array) -> Array:
    """Return two columns, whose cross product is a unit vector: the axes of the plane across it."""
    first = np.cross(np.eye(3)[np.argmin(np.abs(normal).round(6))], normal)
    return np.column_stack([first, np.cross(normal, first)]) / np.linalg.norm(first)


def signs(w: Array) -> Array:
    """Return one bit for the sign of each of the two columns, out of four bits in all."""
    return (1 + (w[:, 0] > 0) + 4 * (1 + (w[:, 1] > 0))).astype(np.uint8)


def in_triangles(w: Array, corners: Array) -> tuple[Array, Array]:
    """Return the winding number, -1, 0 or 1, of (..., 3, 2) values at the corners of triangles,
    and the place of the linear interpolant's zero in those where it is not 0.
    """
    a = np.roll(w, -1, axis=-2)
    b = np.roll(w, -2, axis=-2)
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    winding = (areas > 0).all(axis=-1) * 1 - (areas < 0).all(axis=-1)
    weights = areas / np.where(winding, areas.sum(axis=-1), np.inf)[..., None]
    return winding, np.einsum("...i,...ik->...k", weights, corners)
