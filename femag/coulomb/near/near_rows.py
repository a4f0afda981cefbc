"""Adding rows of the near field into a symmetric matrix of 3×3 blocks with a limited pattern."""

from typing import NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.coulomb.near.pair_weights import towards_finer
from femag.coulomb.near.pairs import Pairs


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
def _add(blocks: Array, pairs: Pairs, i: int, k: int, values: Array, at: int, w: float) -> None:
    slot = pairs.slots[k]
    upper = i < pairs.columns[k]
    for a in range(3):
        for b in range(3):
            blocks[slot, a if upper else b, b if upper else a] += w * values[a, b, at]


class OtherBodies(NamedTuple):
    """For each node, the other bodies within its pattern, and its sums over their further nodes.

    There is one sum for the near pass, and one for the wide pass.
    """

    start: Array
    bodies: Array
    sums: Array

    @classmethod
    def of(cls, nodes: Nodes, pairs: Pairs) -> "OtherBodies":
        """Return them with sums of zero."""
        start, bodies = _other_bodies(nodes.bodies, pairs)
        return cls(start, bodies, np.zeros((len(bodies), 2, 3, 3)))


@kernel
def _other_bodies(bodies: Array, pairs: Pairs) -> tuple[Array, Array]:
    start = np.zeros(len(bodies) + 1, np.int64)
    seen_by = np.full(bodies.max() + 1 if len(bodies) else 0, -1)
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
    columns = np.zeros((3, 3, n), rows.dtype)
    room = bodies[listed].astype(rows.dtype), np.empty((2, n), rows.dtype), columns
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
    bodies, masks, columns = room
    further = masks[0]
    mask = masks[1]
    for c in range(len(bodies)):
        further[c] = bodies[c]
    if not sums_only:
        further[r] = -1
        for k in range(pairs.start[i], pairs.start[i + 1]):
            c = place[pairs.columns[k]]
            if c >= 0:
                further[c] = -1
                _add(result.blocks, pairs, i, k, row, c, 1.0)
    for k in range(others.start[i], others.start[i + 1]):
        if _mark(further, others.bodies[k], mask):
            for a in range(3):
                for b in range(3):
                    others.sums[k, int(sums_only), a, b] += _dot(row[a, b], mask)
    _mark(further, int(bodies[r]), mask)
    for a in range(3):
        for b in range(3):
            line = row[a, b]
            result.lumped[i, a, b] += _dot(line, mask) * (2 if sums_only else 1)
            if not sums_only:
                result.own[i, a, b] += 2 * line[r]
                column = columns[a, b]
                for c in range(len(mask)):
                    column[c] += line[c] * mask[c]


@inline
def _mark(labels: Array, label: int, mask: Array) -> bool:
    """Write ones where the label is found, and zeros elsewhere. Tell whether it is found."""
    mask[0] = label
    wanted = mask[0]
    found = False
    for c in range(len(labels)):
        mask[c] = labels[c] == wanted
        found |= labels[c] == wanted
    return found


@inline
def _dot(values: Array, mask: Array) -> float:
    whole = values[0] - values[0]  # A zero of their precision.
    for c in range(len(mask)):
        whole += values[c] * mask[c]
    return whole


@inline
def _closeness(nodes: Nodes, i: int, j: int) -> float:
    square = 0.0
    for a in range(3):
        square += (nodes.points[i, a] - nodes.points[j, a]) ** 2
    reach = 2 * (nodes.radii[i] ** 2 + nodes.radii[j] ** 2)
    return float(nodes.volumes[j] * (1 - square / reach) ** 2)


@kernel
def spread_sums(nodes: Nodes, pairs: Pairs, others: OtherBodies, blocks: Array) -> None:
    """Spread each sum over the node's pairs with that body. It fades as the body leaves them."""
    block = np.empty((3, 3, 1))
    shares = np.empty(len(nodes.bodies))
    chosen = np.empty(len(nodes.bodies), np.int64)
    for i in range(len(others.start) - 1):
        for at in range(others.start[i], others.start[i + 1]):
            count = 0
            for k in range(pairs.start[i], pairs.start[i + 1]):
                chosen[count] = k
                count += nodes.bodies[pairs.columns[k]] == others.bodies[at]
            whole = 0.0
            size = 0.0
            for n in range(count):
                j = pairs.columns[chosen[n]]
                shares[n] = _closeness(nodes, i, j)
                whole += shares[n]
                size += shares[n] * nodes.radii[j]
            if not whole > 0:
                continue
            # The pairs of the near pass have been weighed by their sizes already.
            weight = 1 + towards_finer(nodes.radii[i], size / whole)
            for a in range(3):
                for b in range(3):
                    block[a, b, 0] = others.sums[at, 0, a, b] + weight * others.sums[at, 1, a, b]
            for n in range(count):
                share = shares[n] / max(whole, 0.1 * nodes.volumes[i])
                _add(blocks, pairs, i, chosen[n], block, 0, share)
