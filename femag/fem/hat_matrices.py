"""The three matrices of hat functions that demag needs, in closed form.

On large meshes that takes a fifth of the time of their assembly from forms.
"""

from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from femag.codegen.jit import kernel
from femag.core.timing import timed
from femag.core.types import Array
from femag.fem.p1 import P1Domain
from femag.linalg import sparse


class Integral(IntEnum):
    """The entry of row i and column j."""

    #: ∫ Ms φ_i φ_j.
    MASS = 0
    #: ∫ Ms φ_j ∇φ_i, which takes m to its lumped charges.
    DIVERGENCE = 1
    #: ∫ Ms φ_i ∇φ_j, which is the transpose of that.
    GRADIENT = 2


_BLOCKS = {Integral.MASS: (1, 1), Integral.DIVERGENCE: (1, 3), Integral.GRADIENT: (3, 1)}


@timed("set-up: assembly")
def rows(domain: P1Domain, Ms: Array, integral: Integral) -> sp.bsr_array:
    """Return the rows of the rank's unknowns."""
    numbers, columns_of_nodes = np.unique(domain.numbers, return_inverse=True)
    blocks, columns, starts = _of_nodes(domain, Ms, integral, columns_of_nodes)
    columns = numbers[columns]
    size = domain.size
    own = starts[size]
    ghost_rows = np.repeat(domain.numbers[size:], np.diff(starts[size:]))
    arrived = sparse.from_blocks(domain, ghost_rows, columns[own:], blocks[own:])
    parts = blocks[:own], columns[:own], starts[: size + 1]
    return sparse.add(sp.bsr_array(parts, arrived.shape, blocksize=_BLOCKS[integral]), arrived)


def between_nodes(domain: P1Domain, Ms: Array, integral: Integral) -> sp.csr_array:
    """Return the matrix of the rank's cells, with each ghost and periodic image as a node."""
    count = len(domain.points)
    shape = np.multiply(count, _BLOCKS[integral])
    parts = _of_nodes(domain, Ms, integral, np.arange(count))
    return sp.bsr_array(parts, shape, blocksize=_BLOCKS[integral]).tocsr()


def _of_nodes(
    domain: P1Domain, Ms: Array, integral: Integral, columns_of_nodes: Array
) -> tuple[Array, Array, Array]:
    slopes = np.empty((0, 4, 3)) if integral is Integral.MASS else domain.gradients()
    weights = Ms * domain.cell_volumes
    values, columns, starts = _sum(domain.cells, columns_of_nodes, weights, slopes, int(integral))
    return values.reshape(-1, *_BLOCKS[integral]), columns, starts


@kernel
def _corners_at_nodes(cells: Array, count: int) -> tuple[Array, Array]:
    """Return where each node's corners start, and a list of them as 4 × cell + corner."""
    nodes = cells.ravel()
    starts = np.zeros(count + 2, np.int64)
    for node in nodes:
        starts[node + 2] += 1
    starts = np.cumsum(starts)
    corners = np.empty(len(nodes), np.int64)
    for corner, node in enumerate(nodes):
        corners[starts[node + 1]] = corner
        starts[node + 1] += 1
    return starts[:-1], corners


@kernel
def _sum(
    cells: Array, columns_of_nodes: Array, weights: Array, slopes: Array, integral: int
) -> tuple[Array, Array, Array]:
    """Return the values, the sorted columns and the starts of a row for each node."""
    count = len(columns_of_nodes)
    firsts, corners = _corners_at_nodes(cells, count)
    starts = np.zeros(count + 1, np.int64)
    columns = np.empty(3 * len(corners) + count, np.int32)  # Only what is used takes memory.
    place = np.full(count, -1)
    for i in range(count):
        end = starts[i]
        for at in range(firsts[i], firsts[i + 1]):
            for b in range(4):
                j = columns_of_nodes[cells[corners[at] // 4, b]]
                if place[j] != i:
                    place[j] = i
                    k = end
                    while k > starts[i] and columns[k - 1] > j:
                        columns[k] = columns[k - 1]
                        k -= 1
                    columns[k] = j
                    end += 1
        starts[i + 1] = end
    values = np.zeros((starts[-1], 3 if integral else 1))
    for i in range(count):
        for k in range(starts[i], starts[i + 1]):
            place[columns[k]] = k
        for at in range(firsts[i], firsts[i + 1]):
            c, a = divmod(corners[at], 4)
            for b in range(4):
                k = place[columns_of_nodes[cells[c, b]]]
                if integral == 0:
                    values[k, 0] += weights[c] * (2 if a == b else 1) / 20
                for axis in range(3 if integral else 0):
                    values[k, axis] += weights[c] / 4 * slopes[c, a if integral == 1 else b, axis]
    return values, columns[: starts[-1]].copy(), starts
