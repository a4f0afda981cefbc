"""The map from the nodes of a mesh to the unknowns, which need not be one to one.

Several nodes share an unknown across a periodic boundary, and one node has several where m may
jump. The id of an unknown is that of its node. Where a node has several, the further ones add
the mesh's number of nodes once, twice, and so on.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from femag.core.parallel import Comm, ask_homes, look_up
from femag.core.types import Array
from femag.linalg.layout import Layout
from femag.mesh import topology

#: In a matrix of the parts that are apart, this marks those that no third part may join.
STRICTLY = 2


@dataclass
class NodeMap:
    """A rank's nodes: first one for each unknown that it owns, and then the ghosts.

    A ghost is any node whose value is that of an unknown listed elsewhere: on another rank, or
    on this one under the node of which it is an image.
    """

    #: Each cell's nodes.
    cells: Array
    #: Each node's place among the rank's nodes of the mesh, and its id, which counts its copies
    #: as an unknown's id does.
    mesh_nodes: Array
    node_ids: Array
    #: The ids of the owned unknowns, and the numbers of the ghosts' unknowns.
    ids: Array
    ghosts: Array


def number(
    comm: Comm, cells: Array, node_ids: Array, total: int, masters: Array, sides: Array
) -> NodeMap:
    """Return the nodes and the unknowns of some cells of a mesh that has `total` nodes.

    Nodes with the same one of `masters` share an unknown. Cells' corners with different `sides`,
    which are whole numbers from 0, share none.
    """
    nodes, local = _distinct(cells, sides)
    own_id = node_ids[nodes[:, 0]]
    master = masters[nodes[:, 0]]
    claims = np.column_stack([master, nodes[:, 1], own_id, np.full(len(nodes), comm.rank)])
    answers = ask_homes(comm, claims, _settle)
    copy = answers[:, 0]
    owned = answers[:, 1] > 0
    ids = master + total * copy
    order = np.argsort(~owned, kind="stable")
    layout = Layout(comm, ids[owned])
    ghosts = look_up(comm, layout.ids, layout.own_numbers, ids[~owned])[0]
    renumbered = np.argsort(order)[local.reshape(cells.shape)].astype(np.int32)
    return NodeMap(renumbered, nodes[order, 0], (own_id + total * copy)[order], layout.ids, ghosts)


def sides_of_corners(
    comm: Comm, corners: Array, parts: Array, apart: Array, contacts: Array
) -> Array:
    """Return the side of each cell's corner, given the corners' node ids and the cells' parts.

    Around a node, the parts that are not `apart` hang together, and go by the lowest of them. So m
    cannot jump at a node where a third part joins two separate ones, as at the tip of a crack.
    Parts that are `STRICTLY` apart stay so: the third goes with the one with which it has more
    `contacts`.
    """

    def join(claims: Array) -> Array:
        present, place = _distinct(*claims.T)
        pairs = meeting(present[:, 0])
        how = apart[present[pairs[:, 0], 1], present[pairs[:, 1], 1]]
        group = topology.components(pairs[how == 0], len(present))
        lowest = np.full(len(present), len(apart))
        np.minimum.at(lowest, group, present[:, 1])
        bridged = (how >= STRICTLY) & (np.ptp(group[pairs], axis=1) == 0)
        sides = lowest[group]
        for node in np.unique(present[pairs[bridged, 0], 0]):
            around = slice(*np.searchsorted(present[:, 0], [node, node + 1]))
            sides[around] = _unbridged(present[around, 1], apart, contacts)
        return sides[place]

    claims, place = _distinct(corners, parts[:, None])
    return ask_homes(comm, claims, join)[place].reshape(corners.shape)


def _unbridged(parts: Array, apart: Array, contacts: Array) -> Array:
    """Return the sides of the parts at one node, joining those with the most contacts first."""
    sides = parts.copy()
    for i, j in sorted(combinations(range(len(parts)), 2), key=lambda k: -contacts[*parts[[*k]]]):
        both = (sides == sides[i]) | (sides == sides[j])
        if (
            not apart[parts[i], parts[j]]
            and apart[np.ix_(parts[both], parts[both])].max() < STRICTLY
        ):
            sides[both] = sides[both].min()
    return sides


def meeting(nodes: Array) -> Array:
    """Return all pairs of places, the lower first, at which a sorted list has the same node."""
    pairs = [np.empty((0, 2), np.int64)]
    while len(first := np.flatnonzero(nodes[len(pairs) :] == nodes[: -len(pairs)])):
        pairs.append(np.column_stack([first, first + len(pairs)]))
    return np.concatenate(pairs)


def _distinct(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the distinct pairs of whole numbers, sorted, and each given one's place in them."""
    width = int(second.max(initial=0)) + 1
    keys, place = np.unique((first.astype(np.int64) * width + second).ravel(), return_inverse=True)
    return np.column_stack(np.divmod(keys, width)), place


def _settle(claims: Array) -> Array:
    """Answer rows of (master, side, node, rank): which copy each is, and whether it is the owner.

    The node with the lowest id stands for an unknown, so its place is alike on any ranks.
    """
    order = np.lexsort(claims.T[::-1])
    changes = np.diff(claims[order, :2], axis=0, prepend=-1) != 0
    first = changes.any(axis=1)
    count = np.cumsum(first)
    answers = np.empty((len(claims), 2), np.int64)
    answers[order] = np.column_stack([count - np.maximum.accumulate(count * changes[:, 0]), first])
    return answers
