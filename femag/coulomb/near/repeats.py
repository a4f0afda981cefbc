"""Recognising groups of elements that are translations of one another, as on a regular mesh."""

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.splitmix import GOLDEN, scramble
from femag.core.types import Array
from femag.coulomb.integrals.elements import Elements

#: Lengths, in cell sizes, and relative charges count as equal if they agree to about this.
_GRAIN = 2.0**-30


def shapes(clouds: Array, elements: Elements) -> Array:
    """Return a hash of each element and its nodes' clouds, wherever it lies."""
    return _shapes(clouds, elements, np.abs(elements.charges).max(initial=0) or 1.0)


@inline
def _mix(state: np.uint64, value: float) -> np.uint64:
    """Stir a rounded value into a hash. The offset avoids rounding ties."""
    z = state + np.uint64(np.int64(np.floor(value / _GRAIN + 0.4142)))
    return scramble(z) + GOLDEN


@kernel
def _shapes(clouds: Array, elements: Elements, unit: float) -> Array:
    shapes = np.zeros(len(elements.nodes), np.uint64)
    for e in range(len(shapes)):
        for corner in range(4 if elements.nodes[e, 3] >= 0 else 3):
            node = elements.nodes[e, corner]
            state = np.uint64(1 + elements.rules[e])
            for k in range(len(clouds)):
                state = _mix(state, clouds[k, node] - (elements.centres[e, k] if k < 3 else 0.0))
            for k in range(3):
                state = _mix(state, elements.charges[e, corner, k] / unit)
            shapes[e] += state  # A sum does not depend on the order.
    return shapes


@kernel
def key(shapes: Array, centres: Array, group: Array, near: Array) -> int:
    """Return a hash of a group and the elements near it, wherever they lie."""
    origin = np.full(3, np.inf)
    key = np.uint64(0)
    for e in group:
        for k in range(3):
            origin[k] = min(origin[k], centres[e, k])
    for some in (group, near):
        for e in some:
            state = shapes[e]
            for k in range(3):
                state = _mix(state, centres[e, k] - origin[k])
            key += state
        key = _mix(key, 1.0)
    return int(key)


def sort(clouds: Array, nodes: Array, own: int) -> bool:
    """Sort the group's nodes, and the others, by position. False if any two coincide."""
    keys = _places(clouds, nodes, own)
    both = np.sort(keys)
    keys[own:] += 1 << 62
    nodes[:] = nodes[np.argsort(keys)]
    return bool((both[1:] != both[:-1]).all())


@kernel
def lie_alike(clouds: Array, nodes: Array, others: Array) -> bool:
    """Tell whether some nodes' clouds are, one by one, those `others` moved by one vector."""
    if len(nodes) != others.shape[1]:
        return False
    most = 0.0
    for k in range(len(clouds)):
        shift = clouds[k, nodes[0]] - others[k, 0] if k < 3 else 0.0
        for i in range(len(nodes)):
            most = max(most, abs(clouds[k, nodes[i]] - others[k, i] - shift))
    return most < 16 * _GRAIN


@kernel
def _places(clouds: Array, nodes: Array, own: int) -> Array:
    origin = np.full(3, np.inf)
    keys = np.empty(len(nodes), np.int64)
    for i in range(own):
        for k in range(3):
            origin[k] = min(origin[k], clouds[k, nodes[i]])
    for i in range(len(nodes)):
        state = np.uint64(1)
        for k in range(3):
            state = _mix(state, clouds[k, nodes[i]] - origin[k])
        keys[i] = np.int64(state >> np.uint64(2))
    return keys
