"""The tree code: grids of Chebyshev nodes in the boxes of a tree, and which boxes interact.

Far clusters of sources act through charges on such grids, and clusters of points receive through
values on them. That is the dual tree traversal of Wilson, Vaughn and Krasny (Comput. Phys. Commun.
265, 108017, 2021).
"""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb.tree import Tree, distance, size

#: A box uses its grid when the other one is at least this many of its longest sides away.
GAP = 0.9


class Grids(NamedTuple):
    """Box c has `orders[c]` nodes along the axes, with their values from `start[c]` on."""

    orders: Array
    start: Array
    values: Array


def grids(boxes: Tree, tol: Array | float, components: int, most: int, spare: int = 0) -> Grids:
    """Return zeros on grids that interpolate to a relative `tol`, in each box or in all.

    Along an axis they have `spare` nodes more than that needs, and at `most` so many.
    """
    sides = boxes.high - boxes.low
    longest = np.maximum(sides.max(axis=1, keepdims=True), 1e-30)
    # The error falls with the order as the size of Bernstein's ellipse through the source.
    ellipse = np.arcsinh(2 * GAP * longest / np.maximum(sides, 1e-12 * longest))
    orders = np.clip(spare + np.ceil(-np.log(tol) / ellipse), 1, most)
    orders = np.where(sides > 1e-9 * longest, orders, 1).astype(np.int64)
    start = np.append(0, np.cumsum(orders.prod(axis=1)))
    return Grids(orders, start, np.zeros((components, start[-1])))


@kernel
def _nodes(boxes: Tree, grids: Grids, c: int, axis: int) -> Array:
    order = grids.orders[c, axis]
    low = boxes.low[c, axis]
    high = boxes.high[c, axis]
    nodes = np.empty(order)
    for i in range(order):
        nodes[i] = (high + low + (high - low) * np.cos(np.pi * (i + 0.5) / order)) / 2
    return nodes


@kernel
def points(boxes: Tree, grids: Grids, c: int) -> Array:
    """Return the (3, n) points of a box's grid."""
    x = np.empty((3, grids.start[c + 1] - grids.start[c]))
    at = 0
    xs, ys, zs = [_nodes(boxes, grids, c, axis) for axis in range(3)]
    for a in xs:
        for b in ys:
            for d in zs:
                x[0, at] = a
                x[1, at] = b
                x[2, at] = d
                at += 1
    return x


@kernel
def lagrange(boxes: Tree, grids: Grids, c: int, axis: int, x: Array) -> Array:
    """Return the (order, n) values of a box's Lagrange polynomials at places along an axis."""
    nodes = _nodes(boxes, grids, c, axis)
    basis = np.ones((len(nodes), len(x)))
    for i in range(len(nodes)):
        for j in range(len(nodes)):
            if j != i:
                line = basis[i]
                node = nodes[j]
                factor = 1 / (nodes[i] - nodes[j])
                for p in range(len(x)):
                    line[p] *= (x[p] - node) * factor
    return basis


@kernel
def exchange(boxes: Tree, grids: Grids, c: int, x: Array, values: Array, up: bool) -> None:
    """Add a box's interpolant to the values at (3, n) points, or with `up` do the transpose."""
    bx, by, bz = [lagrange(boxes, grids, c, axis, x[axis]) for axis in range(3)]
    for component in range(len(values)):
        at = grids.start[c]
        held = grids.values[component]
        line = values[component]
        for i in range(len(bx)):
            for j in range(len(by)):
                for k in range(len(bz)):
                    u = bx[i]
                    v = by[j]
                    w = bz[k]
                    value = held[at]
                    if up:
                        for p in range(len(line)):
                            value += u[p] * v[p] * w[p] * line[p]
                        held[at] = value
                    else:
                        for p in range(len(line)):
                            line[p] += u[p] * v[p] * w[p] * value
                    at += 1


@kernel
def _pass_on(boxes: Tree, grids: Grids, parent: int, child: int, up: bool) -> None:
    """Interpolate from a parent's grid to its child's, one axis at a time, or do the transpose."""
    giver, taker = (child, parent) if up else (parent, child)
    for held in grids.values:
        block = held[grids.start[giver] : grids.start[giver + 1]].copy()
        for axis in range(3):  # Each turn treats the first axis, and makes it the last.
            basis = lagrange(boxes, grids, parent, axis, _nodes(boxes, grids, child, axis))
            old = grids.orders[giver, axis]
            new = grids.orders[taker, axis]
            rest = len(block) // old
            result = np.zeros(rest * new)
            for i in range(old):
                for j in range(new):
                    weight = basis[j, i] if up else basis[i, j]
                    for p in range(rest):
                        result[p * new + j] += weight * block[i * rest + p]
            block = result
        for p in range(len(block)):
            held[grids.start[taker] + p] += block[p]


@kernel
def sweep(boxes: Tree, grids: Grids, up: bool) -> None:
    """Carry charges from the leaves' grids up to all others, or a field down to the leaves'."""
    count = len(boxes.start)
    for step in range(count):
        c = count - 1 - step if up else step
        for k in range(2 if boxes.child[c] else 0):
            _pass_on(boxes, grids, c, boxes.child[c] + k, up)


@kernel
def on_leaves(boxes: Tree, grids: Grids, x: Array, values: Array, per_item: int, up: bool) -> None:
    """Do `exchange` for each leaf. Each item of the tree has some of the (3, n) points."""
    for c in range(len(boxes.start)):
        if boxes.child[c] == 0:
            first = per_item * boxes.start[c]
            last = per_item * boxes.end[c]
            own = values[:, first:last].copy()
            exchange(boxes, grids, c, x[:, first:last].copy(), own, up)
            for k in range(len(own)):
                for p in range(last - first):
                    values[k, first + p] = own[k, p]


@kernel
def interactions(
    targets: Tree, grids: Grids, sources: Tree, least: Array
) -> list[tuple[int, int, bool, bool]]:
    """Return pairs of a target box and a source box, which cover each pair of items once.

    With each comes whether the target is to use its grid, and whether the source may. For that, a
    source must also be its `least` distance away.
    """
    pairs = []
    pending = [(0, 0)]
    while pending:
        t, s = pending.pop()
        gap = distance(targets, t, sources, s)
        target_far = gap > GAP * size(targets, t)
        source_far = gap > max(GAP * size(sources, s), least[s])
        split_target = not target_far and targets.child[t] > 0
        split_source = not source_far and sources.child[s] > 0
        if split_target and (not split_source or size(targets, t) > size(sources, s)):
            pending.append((targets.child[t], s))
            pending.append((targets.child[t] + 1, s))
        elif split_source:
            pending.append((t, sources.child[s]))
            pending.append((t, sources.child[s] + 1))
        else:
            is_fewer = grids.start[t + 1] - grids.start[t] < targets.end[t] - targets.start[t]
            pairs.append((t, s, target_far and is_fewer, source_far))
    return pairs
