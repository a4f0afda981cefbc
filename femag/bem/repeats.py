"""Recognising groups of elements that are translations of one another, as on a regular mesh."""

import numpy as np

from femag.bem.elements import Elements
from femag.codegen.jit import inline, kernel
from femag.codegen.splitmix import GOLDEN, scramble
from femag.core.types import Array

#: Lengths, in cell sizes, and relative charges count as equal if they agree to about this.
_GRAIN = 2.0**-30
_MAX_BYTES = 2e8


class Repeats:
    """Keeps the rows of a group from its second appearance on."""

    def __init__(self, clouds: Array, elements: Elements) -> None:
        self._clouds, self._elements = clouds, elements
        unit = np.abs(elements.charges).max(initial=0) or 1.0
        self._shapes = _shapes(clouds, elements, unit)
        self._kept: dict[int, Array | None] = {}
        self._bytes = 0

    def key(self, group: Array, near: Array) -> int:
        """Return a hash of the elements and their nodes' clouds, wherever they lie."""
        return _key(self._shapes, self._elements.centres, group, near)

    def order(self, nodes: Array, own: int) -> bool:
        """Sort the group's nodes, and the others, by position. False if any two coincide."""
        return _sort(self._clouds, nodes, own)

    def get(self, key: int) -> Array | None:
        """Return the rows, if they are kept."""
        return self._kept.get(key)

    def offer(self, key: int, rows: Array) -> None:
        """Note a group, and keep its rows if it has appeared before."""
        keep = key in self._kept and self._bytes < _MAX_BYTES
        self._kept[key], self._bytes = rows if keep else None, self._bytes + keep * rows.nbytes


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
            node, state = elements.nodes[e, corner], np.uint64(1 + elements.rules[e])
            for k in range(len(clouds)):
                state = _mix(state, clouds[k, node] - (elements.centres[e, k] if k < 3 else 0.0))
            for k in range(3):
                state = _mix(state, elements.charges[e, corner, k] / unit)
            shapes[e] += state  # A sum does not depend on the order.
    return shapes


@kernel
def _key(shapes: Array, centres: Array, group: Array, near: Array) -> int:
    origin, key = np.full(3, np.inf), np.uint64(0)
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


@kernel
def _sort(clouds: Array, nodes: Array, own: int) -> bool:
    origin, keys = np.full(3, np.inf), np.empty(len(nodes), np.int64)
    for i in range(own):
        for k in range(3):
            origin[k] = min(origin[k], clouds[k, nodes[i]])
    for i in range(len(nodes)):
        state = np.uint64(1)
        for k in range(3):
            state = _mix(state, clouds[k, nodes[i]] - origin[k])
        keys[i] = np.int64(state >> np.uint64(2))
    both = np.sort(keys)
    for i in range(len(nodes)):
        keys[i] += (i >= own) << 62
    before, order = nodes.copy(), np.argsort(keys)
    for i in range(len(nodes)):
        nodes[i] = before[order[i]]
    return bool((both[1:] != both[:-1]).all())
