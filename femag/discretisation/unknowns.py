"""The map from the nodes of a mesh to the unknowns, which need not be one to one.

Several nodes share an unknown across a periodic boundary, and one node has several where m may
jump. The id of an unknown is that of its node. Where a node has several, the further ones add
the mesh's number of nodes once, twice, and so on.
"""

from dataclasses import dataclass

import numpy as np

from femag.core.parallel import Comm, look_up
from femag.core.types import Array
from femag.linalg.layout import Layout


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

    Nodes with the same one of `masters` share an unknown. Cells with different `sides`, which are
    whole numbers from 0, share none.
    """
    corners = np.stack(np.broadcast_arrays(cells, sides[:, None]), axis=-1).reshape(-1, 2)
    nodes, local = np.unique(corners, axis=0, return_inverse=True)
    own_id, master = node_ids[nodes[:, 0]], masters[nodes[:, 0]]
    claims = np.column_stack([master, nodes[:, 1], own_id, np.full(len(nodes), comm.rank)])
    # All claims on one master node meet on one rank, which settles them.
    asks = [np.flatnonzero(master % comm.size == rank) for rank in range(comm.size)]
    arrived = comm.alltoall([claims[ask] for ask in asks])
    cuts = np.cumsum([len(part) for part in arrived])[:-1]
    answers = np.empty((len(nodes), 2), np.int64)
    replies = comm.alltoall(np.split(_settle(np.concatenate(arrived)), cuts))
    answers[np.concatenate(asks)] = np.concatenate(replies)
    copy, owned = answers[:, 0], answers[:, 1] > 0
    ids, order = master + total * copy, np.argsort(~owned, kind="stable")
    layout = Layout(comm, ids[owned])
    ghosts = look_up(comm, layout.ids, layout.own_numbers, ids[~owned])[0]
    renumbered = np.argsort(order)[local.reshape(cells.shape)].astype(np.int32)
    return NodeMap(renumbered, nodes[order, 0], (own_id + total * copy)[order], layout.ids, ghosts)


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
