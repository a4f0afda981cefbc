"""Adding rows of the near field into a symmetric matrix of 3×3 blocks with a limited pattern."""

from typing import Any, NamedTuple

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
def smoothstep(x: Any, start: float, end: float) -> Any:
    """Rise from 0 to 1 between two values of x, which is a number or SIMD lanes."""
    s = min(max((x - start) * (1 / (end - start)), 0.0), 1.0)
    return s * s * (3 - 2 * s)


@inline
def towards_finer(own: Any, other: Any) -> Any:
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
            blocks[slot, a if upper else b, b if upper else a] += w * values[a, b, at]


class OtherBodies(NamedTuple):
    """For each node, the other bodies within its pattern, and its sum over their further nodes."""

    start: Array
    bodies: Array
    sums: Array

    @classmethod
    def of(cls, nodes: Nodes, pairs: Pairs) -> "OtherBodies":
        """Return them with sums of zero."""
        start, bodies = _other_bodies(nodes.bodies, pairs)
        return cls(start, bodies, np.zeros((len(bodies), 3, 3)))


@kernel
def _other_bodies(bodies: Array, pairs: Pairs) -> tuple[Array, Array]:
    start = np.zeros(len(bodies) + 1, np.int64)
    seen_by = np.full(bodies.max() + 1, -1)
    found = [0]
    for i in range(len(bodies)):
        seen_by[bodies[i]] = i
        if i + 1 < len(pairs.start):
            for j in pairs.columns[pairs.start[i] : pairs.start[i + 1]]:
                if seen_by[bodies[j]] != i:
                    seen_by[bodies[j]] = i
                    found.append(bodies[j])
        start[i + 1] = len(found) - 1
    return start, np.array(found)[1:]


@kernel
def add_rows(
    bodies: Array,
    pairs: Pairs,
    listed: Array,
    place: Array,
    rows: Array,
    sums_only: bool,
    others: OtherBodies,
    result: Correction,
) -> None:
    """Add the rows of the first `listed` nodes, and their transpose, to the result.

    `place` must hold -1 for all nodes, and does so again afterwards.
    """
    n = len(listed)
    columns = np.zeros((3, 3, n))
    room = bodies[listed].astype(np.float64), np.empty(n), columns
    for c in range(n):
        place[listed[c]] = c
    for r in range(len(rows)):
        _add_row(pairs, listed[r], r, place, rows[r], sums_only, room, others, result)
    for c in range(n):
        place[listed[c]] = -1
        for a in range(3):
            for b in range(3):
                result.lumped[listed[c], a, b] += columns[a, b, c]


@inline
def _add_row(
    pairs: Pairs,
    i: int,
    r: int,
    place: Array,
    row: Array,
    sums_only: bool,
    room: tuple[Array, Array, Array],
    others: OtherBodies,
    result: Correction,
) -> None:
    """Add node i's blocks within the pattern, and its sums over each body's further nodes."""
    bodies, further, columns = room
    for c in range(len(bodies)):
        further[c] = bodies[c]
    if not sums_only:
        further[r] = -1.0
        for k in range(pairs.start[i], pairs.start[i + 1]):
            c = place[pairs.columns[k]]
            if c >= 0:
                further[c] = -1.0
                _add(result.blocks, pairs, i, k, row, c, 1.0)
    for a in range(3):
        for b in range(3):
            line = row[a, b]
            for k in range(others.start[i], others.start[i + 1]):
                others.sums[k, a, b] += _sum_where(line, further, float(others.bodies[k]))
            own = bodies[r]
            result.lumped[i, a, b] += _sum_where(line, further, own) * (2 if sums_only else 1)
            if not sums_only:
                result.own[i, a, b] += 2 * line[r]
                column = columns[a, b]
                for c in range(len(line)):
                    column[c] += line[c] * (further[c] == own)


@inline
def _sum_where(values: Array, labels: Array, label: float) -> float:
    whole = 0.0
    for c in range(len(values)):
        whole += values[c] * (labels[c] == label)
    return whole


@inline
def _closeness(nodes: Nodes, i: int, j: int) -> float:
    square = 0.0
    for a in range(3):
        square += (nodes.points[i, a] - nodes.points[j, a]) ** 2
    reach = 2 * (nodes.radii[i] ** 2 + nodes.radii[j] ** 2)
    return float(nodes.volumes[j] * (1 - square / reach) ** 2)


@kernel
def spread_sums(
    nodes: Nodes, pairs: Pairs, others: OtherBodies, weigh: bool, blocks: Array
) -> None:
    """Spread each sum over the node's pairs with that body. It fades as the body leaves them."""
    for i in range(len(others.start) - 1):
        for at in range(others.start[i], others.start[i + 1]):
            whole = 0.0
            size = 0.0
            for j in pairs.columns[pairs.start[i] : pairs.start[i + 1]]:
                if nodes.bodies[j] == others.bodies[at]:
                    share = _closeness(nodes, i, j)
                    whole += share
                    size += share * nodes.radii[j]
            if not whole > 0:
                continue
            factor = towards_finer(nodes.radii[i], size / whole) if weigh else 1.0
            factor /= max(whole, 0.1 * nodes.volumes[i])
            block = others.sums[at].reshape(3, 3, 1)
            for k in range(pairs.start[i], pairs.start[i + 1]):
                j = pairs.columns[k]
                if nodes.bodies[j] == others.bodies[at]:
                    _add(blocks, pairs, i, k, block, 0, factor * _closeness(nodes, i, j))
