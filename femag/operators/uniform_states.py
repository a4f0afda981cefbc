"""The demagnetising field of uniform states, which is the local part of the operator."""

import numpy as np

from femag.core.types import Array
from femag.linalg.layout import Layout
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator

#: With more unknowns, the local part has 32 bits. Whatever it misses stays in the rest.
_LARGE = 400_000


def symmetric(tensors: Array) -> Array:
    """Return the symmetric part of each tensor."""
    return (tensors + tensors.transpose(0, 2, 1)) / 2


def responses(operator: Operator, members: Array) -> Array:
    """Return H_k at each node, as [node, k, l], when the `members` are magnetised along l."""
    return np.stack([operator(np.outer(members, axis)) for axis in np.eye(3)], axis=2)


def uniform_response(domain: Layout, operator: Operator) -> LinearField:
    """Return the field if the whole magnet had each node's m. In a film, that is most of it."""
    tensors = symmetric(responses(operator, np.ones(domain.size)))
    precision = np.float32 if domain.global_size > _LARGE else np.float64
    return LinearField.from_tensors(domain, tensors.astype(precision, copy=False))
