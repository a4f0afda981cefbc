"""A quadratic m from a linear one, by its recovered Hessian.

The gradients of the cells around a node are averaged, as by Zienkiewicz and Zhu (Int. J. Numer.
Methods Eng. 24, 337), and then the gradients of those. That gives the bow of m along each edge. At
a surface, or where cells change their size, the first average lies off the node. So it is taken
again of the quadratic m, which in the limit reproduces any quadratic exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.triples import add_scaled, get, put, zero
from femag.core.attached import Attached
from femag.core.types import Array
from femag.fem.p1 import P1Domain

_PASSES = 2


class Averages(NamedTuple):
    """A sparse matrix of vectors: from nodal values to the sum of V ∇ over each node's cells."""

    start: Array
    columns: Array
    weights: Array


_AVERAGES = Attached[Averages]("the sums of gradients")


def smooth_parts(domain: P1Domain, kinks: bool) -> P1Domain:
    """Return the domain within which m has no kink: if it may, each part has its own nodes."""
    count = 1 + max(max(parts) for parts in domain.mesh.summary.parts.values())
    return domain.cut(~np.eye(count, dtype=bool)) if kinks and count > 1 else domain


def hessians(domain: P1Domain, m: Array) -> Array:
    """Return the second derivatives of an extended m at all the rank's nodes.

    They are indexed by the node, by xx, yy, zz, xy, yz or zx, and by the component.
    """
    given = domain.cells, domain.cell_volumes, len(m)
    sums = _AVERAGES.of(domain, lambda: Averages(*_averages(domain.gradients(), *given)))
    second, weights = np.zeros((0, 6, 3)), 1 / (4 * domain.volumes[:, None, None])
    for _ in range(_PASSES):
        slopes = _summed_slopes(sums, domain.points, m, second)
        slopes = domain.halo.extend(domain.halo.accumulate(slopes) * weights)
        second = _summed_curvatures(sums, slopes)
        second = domain.halo.extend(domain.halo.accumulate(second) * weights)
    return second


@kernel
def _averages(hats: Array, cells: Array, volumes: Array, nodes: int) -> tuple[Array, Array, Array]:
    first = np.zeros(nodes + 2, np.int64)
    for node in cells.ravel():
        first[node + 2] += 1
    first, around = np.cumsum(first), np.empty(cells.size, np.int32)
    for cell in range(len(cells)):
        for i in range(4):
            around[first[cells[cell, i] + 1]] = cell
            first[cells[cell, i] + 1] += 1
    start, place, count = np.zeros(nodes + 1, np.uint64), np.full(nodes, -1), 0
    # Each of a node's cells may bring three neighbours. Room that is never written takes no memory.
    room = 3 * cells.size + nodes
    columns, weights = np.empty(room, np.uint32), np.empty((room, 3))
    for node in range(nodes):
        row = count
        for cell in around[first[node] : first[node + 1]]:
            for j in range(4):
                other = cells[cell, j]
                if place[other] < row:
                    place[other], columns[count], weights[count] = count, other, 0.0
                    count += 1
                for c in range(3):
                    weights[place[other], c] += volumes[cell] * hats[cell, j, c]
        start[node + 1] = count
    return start, columns[:count].copy(), weights[:count].copy()


@inline
def bow(points: Array, second: Array, a: Any, b: Any) -> Any:
    """Return twice what the quadratic adds to the linear m at the middle of an edge."""
    x, y, z = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]
    result, six = zero(), np.uint64(6)
    for k, square in enumerate((x * x, y * y, z * z, 2 * x * y, 2 * y * z, 2 * z * x)):
        for node in (a, b):
            result = add_scaled(result, -square / 8, get(second, six * node + np.uint64(k)))
    return result


@kernel
def _summed_slopes(sums: Averages, points: Array, m: Array, second: Array) -> Array:
    """Return each node's sum of the quadratic's gradients; with no `second`, the linear m's."""
    out = np.empty((len(m), 3, 3))
    for i in range(len(m)):
        x, y, z, k = zero(), zero(), zero(), sums.start[i]
        while k < sums.start[i + 1]:
            j = np.uint64(sums.columns[k])
            value = get(m, j)
            if len(second):
                value = add_scaled(value, 2.0, bow(points, second, np.uint64(i), j))
            x, y = (
                add_scaled(x, sums.weights[k, 0], value),
                add_scaled(y, sums.weights[k, 1], value),
            )
            z, k = add_scaled(z, sums.weights[k, 2], value), k + np.uint64(1)
        for axis, slope in enumerate((x, y, z)):
            put(out, 3 * i + axis, slope)
    return out


@kernel
def _summed_curvatures(sums: Averages, slopes: Array) -> Array:
    out = np.empty((len(slopes), 6, 3))
    for i in range(len(slopes)):
        xx, yy, zz, xy, yz, zx, k = zero(), zero(), zero(), zero(), zero(), zero(), sums.start[i]
        while k < sums.start[i + 1]:
            j, (u, v, w) = 3 * sums.columns[k], sums.weights[k]
            x, y, z = get(slopes, j), get(slopes, j + 1), get(slopes, j + 2)
            xx, yy, zz = add_scaled(xx, u, x), add_scaled(yy, v, y), add_scaled(zz, w, z)
            xy = add_scaled(add_scaled(xy, u / 2, y), v / 2, x)
            yz = add_scaled(add_scaled(yz, v / 2, z), w / 2, y)
            zx, k = add_scaled(add_scaled(zx, w / 2, x), u / 2, z), k + np.uint64(1)
        for entry, curvature in enumerate((xx, yy, zz, xy, yz, zx)):
            put(out, 6 * i + entry, curvature)
    return out


@kernel
def bows_at(nodes: Array, weights: Array, points: Array, second: Array) -> Array:
    """Return what the quadratic adds to the linear m, at points with these nodes and weights."""
    found = np.empty((len(nodes), 3))
    for point in range(len(nodes)):
        added = zero()
        for i in range(4):
            for j in range(i):
                edge = bow(points, second, np.uint64(nodes[point, i]), np.uint64(nodes[point, j]))
                added = add_scaled(added, 2 * weights[point, i] * weights[point, j], edge)
        put(found, point, added)
    return found


@kernel
def largest_steps(cells: Array, m: Array) -> Array:
    """Return the largest |m_i - m_j| along each cell's edges, for an extended m."""
    squares = np.zeros(len(cells))
    for cell in range(len(cells)):
        for i in range(4):
            for j in range(i):
                a, b, square = cells[cell, i], cells[cell, j], 0.0
                for c in range(3):
                    square += (m[a, c] - m[b, c]) ** 2
                squares[cell] = max(squares[cell], square)
    return np.sqrt(squares)
