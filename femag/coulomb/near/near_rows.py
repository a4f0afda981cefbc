"""Adding rows of the near field into a symmetric matrix of 3×3 blocks with a limited pattern."""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.coulomb.near.pair_blocks import Pairs


class Nodes(NamedTuple):
    """The nodes' places, the radii of their pattern, their volumes, and their bodies."""

    points: Array
    radii: Array
    volumes: Array
    bodies: Array


class Correction(NamedTuple):
    """The matrix. Blocks outside the pattern are moved so that uniform bodies feel no change."""

    #: The blocks of the pairs with i < j, and those of the nodes with themselves. What a node has
    #: with the further nodes of another body is spread over its blocks with the nearer ones.
    blocks: Array
    own: Array
    #: For each node, the sum of its blocks with the further nodes of its own body.
    lumped: Array


@inline
def smoothstep(x: float, start: float, end: float) -> float:
    """Rise from 0 to 1 between two values of x."""
    s = min(max((x - start) * (1 / (end - start)), 0.0), 1.0)
    return s * s * (3 - 2 * s)


@inline
def towards_finer(own: float, other: float) -> float:
    """Weigh one of the two halves of a symmetric pair, by the sizes of the two sides' cells.

    A coarse side's quadrature cannot see a fine side's nodes, so the fine side then counts twice.
    """
    return 1 + smoothstep(other / own, 1.3, 2.0) - smoothstep(own / other, 1.3, 2.0)


@inline
def _add(blocks: Array, pairs: Pairs, i: int, k: int, values: Array, at: int, w: float) -> None:
    slot = pairs.slots[k]
    upper = i < pairs.columns[k]
    for a in range(3):
        for b in range(3):
            blocks[slot, a if upper else b, b if upper else a] += w * values[a, 3 * at + b]


@kernel
def add_rows(
    nodes: Nodes,
    pairs: Pairs,
    listed: Array,
    place: Array,
    rows: Array,
    sums_only: bool,
    result: Correction,
) -> None:
    """Add the rows of the first `listed` nodes, and their transpose, to the result."""
    blocks, own, lumped = result
    body = np.empty(len(listed), np.int64)
    names = [nodes.bodies[listed[0]]]
    for c in range(len(listed)):
        if nodes.bodies[listed[c]] not in names:
            names.append(nodes.bodies[listed[c]])
        body[c] = names.index(nodes.bodies[listed[c]])
    entries = np.empty(len(listed), np.int64)
    further = np.empty((3, 3 * len(names)))
    for r in range(len(rows)):
        i = listed[r]
        row = rows[r]
        entries[:] = -1
        further[:] = 0.0
        for k in range(pairs.start[i], pairs.start[i] if sums_only else pairs.start[i + 1]):
            if place[pairs.columns[k]] >= 0:
                entries[place[pairs.columns[k]]] = k
        for c in range(len(listed)):
            if entries[c] >= 0:
                _add(blocks, pairs, i, entries[c], row, c, 1.0)
                continue
            for a in range(3):
                for b in range(3):
                    value = row[a, 3 * c + b]
                    if body[c] != body[r]:
                        further[a, 3 * body[c] + b] += value
                    elif c == r and not sums_only:
                        own[i, a, b] += 2 * value
                    else:
                        lumped[i, a, b] += value
                        lumped[i if sums_only else listed[c], a, b] += value
        for other in range(len(names)):
            if other != body[r]:
                _spread(nodes, pairs, i, names[other], further, other, sums_only, blocks)


@inline
def _closeness(nodes: Nodes, i: int, j: int) -> float:
    square = 0.0
    for a in range(3):
        square += (nodes.points[i, a] - nodes.points[j, a]) ** 2
    reach = 2 * (nodes.radii[i] ** 2 + nodes.radii[j] ** 2)
    return float(nodes.volumes[j] * (1 - square / reach) ** 2)


@inline
def _spread(
    nodes: Nodes, pairs: Pairs, i: int, body: int, sums: Array, at: int, weigh: bool, blocks: Array
) -> None:
    """Spread a block over node i's pairs with one body. It fades as the body leaves the pattern."""
    whole = size = 0.0
    for k in range(pairs.start[i], pairs.start[i + 1]):
        j = pairs.columns[k]
        if nodes.bodies[j] == body:
            share = _closeness(nodes, i, j)
            whole = whole + share
            size = size + share * nodes.radii[j]
    if whole > 0:
        factor = towards_finer(nodes.radii[i], size / whole) if weigh else 1.0
        factor /= max(whole, 0.1 * nodes.volumes[i])
        for k in range(pairs.start[i], pairs.start[i + 1]):
            j = pairs.columns[k]
            if nodes.bodies[j] == body:
                _add(blocks, pairs, i, k, sums, at, factor * _closeness(nodes, i, j))
