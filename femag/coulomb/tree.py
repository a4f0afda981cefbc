"""Binary trees of boxes around points or triangles."""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array


class Tree(NamedTuple):
    """Cluster c holds the items `order[start[c]:end[c]]`. Its children are `child[c]` and the
    next one, or it is a leaf with `child[c] == 0`. Parents come before their children.
    """

    order: Array
    start: Array
    end: Array
    child: Array
    low: Array
    high: Array


def build(points: Array, leaf: int, low: Array | None = None, high: Array | None = None) -> Tree:
    """Halve the longest side of the points' box until at most `leaf` items remain.

    The boxes enclose each item's own box from `low` to `high`, which default to the points.
    """
    order, start, end, child = _split(np.array(points, order="C"), leaf)
    low, high = (points if corner is None else corner for corner in (low, high))
    return Tree(order, start, end, child, *_boxes(order, start, end, child, low, high))


@kernel
def _split(points: Array, leaf: int) -> tuple[Array, Array, Array, Array]:
    order = np.arange(len(points))
    start = [0]
    end = [len(points)]
    child = [0]
    c = 0
    while c < len(start):
        first = start[c]
        last = end[c]
        axis = 0
        widest = 0.0
        middle = 0.0
        for k in range(3 if last - first > leaf else 0):
            low = np.inf
            high = -np.inf
            for i in range(first, last):
                low = min(low, points[i, k])
                high = max(high, points[i, k])
            # The factors break ties, so that rounding does not decide the tree on a grid.
            if high - low > widest * 1.0001:
                axis = k
                widest = high - low
                middle = low + 0.50001 * (high - low)
        cut = first
        for i in range(first, last if widest > 0 else first):
            if points[i, axis] < middle:
                order[i], order[cut] = order[cut], order[i]
                for k in range(3):
                    points[i, k], points[cut, k] = points[cut, k], points[i, k]
                cut += 1
        if first < cut < last:
            child[c] = len(start)
            start.extend([first, cut])
            end.extend([cut, last])
            child.extend([0, 0])
        c += 1
    return order, np.array(start), np.array(end), np.array(child)


@kernel
def _boxes(
    order: Array, start: Array, end: Array, child: Array, item_low: Array, item_high: Array
) -> tuple[Array, Array]:
    low = np.full((len(start), 3), np.inf)
    high = np.full((len(start), 3), -np.inf)
    for c in range(len(start) - 1, -1, -1):
        for k in range(3):
            if child[c]:
                low[c, k] = min(low[child[c], k], low[child[c] + 1, k])
                high[c, k] = max(high[child[c], k], high[child[c] + 1, k])
            else:
                for i in range(start[c], end[c]):
                    low[c, k] = min(low[c, k], item_low[order[i], k])
                    high[c, k] = max(high[c, k], item_high[order[i], k])
    return low, high


@inline
def size(tree: Tree, c: int) -> float:
    """Return the longest side of a cluster's box."""
    low = tree.low
    high = tree.high
    return max(high[c, 0] - low[c, 0], high[c, 1] - low[c, 1], high[c, 2] - low[c, 2])


@inline
def distance(first: Tree, a: int, second: Tree, b: int) -> float:
    """Return the gap between two clusters' boxes."""
    square = 0.0
    for k in range(3):
        gap = max(first.low[a, k] - second.high[b, k], second.low[b, k] - first.high[a, k], 0.0)
        square += gap * gap
    return np.sqrt(square)


@kernel
def largest(tree: Tree, values: Array) -> Array:
    """Return the largest of the items' values in each cluster."""
    result = np.zeros(len(tree.start))
    for c in range(len(result) - 1, -1, -1):
        if tree.child[c]:
            result[c] = max(result[tree.child[c]], result[tree.child[c] + 1])
        else:
            for i in range(tree.start[c], tree.end[c]):
                result[c] = max(result[c], values[tree.order[i]])
    return result


@kernel
def near(tree: Tree, radii: Array, other: Tree, c: int, radius: float, factor: float) -> Array:
    """Return the items of all leaves within reach of another tree's cluster c.

    The reach is `factor` times √(2 (r² + s²)), for the two clusters' radii r and s: their sum if
    they are equal, and more if they are not.
    """
    pending = [0]
    leaves = [0]
    count = 0
    while pending:
        a = pending.pop()
        if distance(tree, a, other, c) ** 2 > 2 * factor**2 * (radii[a] ** 2 + radius**2):
            continue
        if tree.child[a]:
            pending.append(tree.child[a])
            pending.append(tree.child[a] + 1)
        else:
            leaves.append(a)
            count += tree.end[a] - tree.start[a]
    items = np.empty(count, np.int64)
    for k in range(1, len(leaves)):
        for i in range(tree.start[leaves[k]], tree.end[leaves[k]]):
            count -= 1
            items[count] = tree.order[i]
    return items
