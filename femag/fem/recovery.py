"""A quadratic m from a linear one, by its recovered Hessian.

The gradients of the cells around a node are averaged, as by Zienkiewicz and Zhu (Int. J. Numer.
Methods Eng. 24, 337), and then the gradients of those. That gives the bow of m along each edge. At
a surface, or where cells change their size, the first average lies off the node. So it is taken
again of the quadratic m, which in the limit reproduces any quadratic exactly.
"""

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.fem.p1 import P1Domain

_PASSES = 2


def smooth_parts(domain: P1Domain, kinks: bool) -> P1Domain:
    """Return the domain within which m has no kink: if it may, each part has its own nodes."""
    count = 1 + max(max(parts) for parts in domain.mesh.summary.parts.values())
    return domain.cut(~np.eye(count, dtype=bool)) if kinks and count > 1 else domain


def hessians(domain: P1Domain, m: Array) -> Array:
    """Return ∂²m/∂x_k∂x_l at all the rank's nodes, as [node, k, l, component], of an extended m."""
    hats, second = domain.gradients(), np.zeros((len(m), 3, 3, 3))
    given, weights = (domain.cells, hats, domain.cell_volumes), 1 / (4 * domain.volumes)

    def means(sums: Array) -> Array:
        return domain.halo.extend(
            np.ascontiguousarray((domain.halo.accumulate(sums).T * weights).T)
        )

    for _ in range(_PASSES):
        slopes = means(_summed_slopes(*given, domain.points, m, second))
        second = means(_summed_gradients(*given, slopes.reshape(-1, 9))).reshape(-1, 3, 3, 3)
    return second


@inline
def corner_values(nodes: Array, points: Array, m: Array, second: Array, out: Array) -> None:
    """Write the control values: the quadratic is Σ λ_i λ_j out[i, j], with out[i, i] = m_i."""
    for i in range(4):
        a = nodes[i]
        for j in range(i + 1):
            b = nodes[j]
            for c in range(3):
                out[i, j, c] = (m[a, c] + m[b, c]) / 2
            for k in range(3 * (j < i)):
                for n in range(3):
                    step = (points[b, k] - points[a, k]) * (points[b, n] - points[a, n]) / 8
                    for c in range(3):
                        out[i, j, c] -= step * (second[a, k, n, c] + second[b, k, n, c])
            for c in range(3):
                out[j, i, c] = out[i, j, c]


@kernel
def _summed_slopes(
    cells: Array, hats: Array, volumes: Array, points: Array, m: Array, second: Array
) -> Array:
    sums, values = np.zeros((len(m), 3, 3)), np.empty((4, 4, 3))
    for cell in range(len(cells)):
        corner_values(cells[cell], points, m, second, values)
        for i in range(4):
            for k in range(3):
                for c in range(3):
                    slope = 0.0
                    for j in range(4):
                        slope += hats[cell, j, k] * values[i, j, c]
                    sums[cells[cell, i], k, c] += 2 * volumes[cell] * slope
    return sums


@kernel
def _summed_gradients(cells: Array, hats: Array, volumes: Array, values: Array) -> Array:
    sums = np.zeros((len(values), 3, values.shape[1]))
    for cell in range(len(cells)):
        for k in range(3):
            for c in range(values.shape[1]):
                slope = 0.0
                for j in range(4):
                    slope += hats[cell, j, k] * values[cells[cell, j], c]
                for i in range(4):
                    sums[cells[cell, i], k, c] += volumes[cell] * slope
    return sums


@kernel
def interpolated(nodes: Array, weights: Array, points: Array, m: Array, second: Array) -> Array:
    """Return the quadratic at points with these nodes and barycentric weights."""
    found, values = np.zeros((len(nodes), 3)), np.empty((4, 4, 3))
    for point in range(len(nodes)):
        corner_values(nodes[point], points, m, second, values)
        for i in range(4):
            for j in range(4):
                for c in range(3):
                    found[point, c] += weights[point, i] * weights[point, j] * values[i, j, c]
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
