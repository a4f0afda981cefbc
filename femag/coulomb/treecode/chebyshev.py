"""Grids of Chebyshev nodes in the boxes of a tree, and interpolation between them."""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.coulomb.tree import Tree

_MAX_ORDER = 20


class Grids(NamedTuple):
    """Box c has `orders[c]` nodes along the axes, with their values from `start[c]` on."""

    orders: Array
    start: Array
    values: Array


def grids(boxes: Tree, gap: float, tol: float, components: int) -> Grids:
    """Return zeros on grids that interpolate a field whose source is `gap` longest sides away."""
    sides = boxes.high - boxes.low
    longest = np.maximum(sides.max(axis=1, keepdims=True), 1e-30)
    # The error falls with the order as the size of Bernstein's ellipse through the source.
    ellipse = np.arcsinh(2 * gap * longest / np.maximum(sides, 1e-12 * longest))
    orders = np.minimum(1 + np.ceil(-np.log(tol) / ellipse), _MAX_ORDER)
    orders = np.where(sides > 1e-9 * longest, orders, 1).astype(np.int64)
    start = np.append(0, np.cumsum(orders.prod(axis=1)))
    return Grids(orders, start, np.zeros((components, start[-1])))


@kernel
def _nodes(boxes: Tree, grids: Grids, c: int, axis: int) -> Array:
    order, low, high = grids.orders[c, axis], boxes.low[c, axis], boxes.high[c, axis]
    nodes = np.empty(order)
    for i in range(order):
        nodes[i] = (high + low + (high - low) * np.cos(np.pi * (i + 0.5) / order)) / 2
    return nodes


@kernel
def points(boxes: Tree, grids: Grids, c: int) -> Array:
    """Return the (3, n) points of a box's grid."""
    x, at = np.empty((3, grids.start[c + 1] - grids.start[c])), 0
    xs, ys, zs = [_nodes(boxes, grids, c, axis) for axis in range(3)]
    for a in xs:
        for b in ys:
            for d in zs:
                x[0, at], x[1, at], x[2, at] = a, b, d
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
                line, node, factor = basis[i], nodes[j], 1 / (nodes[i] - nodes[j])
                for p in range(len(x)):
                    line[p] *= (x[p] - node) * factor
    return basis


@kernel
def exchange(boxes: Tree, grids: Grids, c: int, x: Array, values: Array, up: bool) -> None:
    """Add a box's interpolant to the values at (3, n) points, or with `up` do the transpose."""
    bx, by, bz = [lagrange(boxes, grids, c, axis, x[axis]) for axis in range(3)]
    for component in range(len(values)):
        at, held, line = grids.start[c], grids.values[component], values[component]
        for i in range(len(bx)):
            for j in range(len(by)):
                for k in range(len(bz)):
                    u, v, w, value = bx[i], by[j], bz[k], held[at]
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
            old, new = grids.orders[giver, axis], grids.orders[taker, axis]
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
