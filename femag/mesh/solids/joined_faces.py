"""Removing the slivers of a periodic mesh, so that its opposite faces stay alike.

A node that appears twice, on two faces, is held. So the cell is cut open at other places in turn,
and each node is mended while it lies within.
"""

from dataclasses import dataclass

import numpy as np

from femag.core.types import Array
from femag.mesh import periodic_faces, topology
from femag.mesh.lattice import Lattice
from femag.mesh.solids import slivers

#: Where the cell is cut open, as shares of its sides. Three cuts may all meet in a node.
_CUTS = (0, 0.5, 0.25, 0.75, 0)
#: Nodes match if they are closer than this, in cell sizes.
_MATCH = 1e-5


@dataclass
class JoinedFaces:
    """Where a mesh meets its images. Lengths are in cell sizes."""

    lattice: Lattice
    #: For each node, the first of those of which it is an image.
    masters: Array
    #: Marks the facets that meet their image.
    joined: Array
    #: The corners of a box that no node may leave.
    limits: Array

    @classmethod
    def find(cls, points: Array, facets: Array, faces: Array, limits: Array) -> "JoinedFaces":
        """Pair the facets in the cell's lower and upper `faces`, which are NaN along open axes."""
        joined, links = np.zeros(len(facets), bool), [np.empty((0, 2), np.int64)]
        for axis in np.flatnonzero(np.isfinite(faces[0])).tolist():
            ends = periodic_faces.at_ends(points[facets], axis, faces[:, axis], _MATCH)
            low, high, pairs = periodic_faces.equal(points, facets, *ends, axis, _MATCH)
            joined[low] = joined[high] = True
            links.append(pairs)
        lattice = Lattice(np.nan_to_num(faces[1] - faces[0]), np.nan_to_num(faces.mean(axis=0)))
        return cls(lattice, topology.firsts(np.concatenate(links), len(points)), joined, limits)

    def mend(
        self, points: Array, cells: Array, sizes: Array, quadrics: Array, rim: Array, dire: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Do as `slivers.mend` does, with the masters' values.

        Returns the new points, the remaining cells, their mask, and each new node's master.
        """
        periods, kept = self.lattice.periods, np.arange(len(cells))
        alive, places, anchors = np.zeros(len(cells), bool), points.copy(), points.copy()
        # Each corner of a cell is a master, moved by some periods.
        steps = self.lattice.steps(points - points[self.masters])[cells]
        cells = self.masters[cells]
        for cut in _CUTS:
            centres = (places[cells] + steps * periods).mean(axis=1) - self.lattice.centre
            back = ((periods > 0) & (centres > (0.5 - cut) * periods) & (cut > 0))[:, None] * 1
            nodes, moves, corners = _nodes(cells, steps - back)
            free = np.bincount(nodes)[nodes] == 1
            x, stiff = places[nodes] + moves * periods, quadrics[nodes]
            start = anchors[nodes] + moves * periods
            left = slivers.mend(
                x, corners, sizes[nodes], stiff, rim[nodes], dire[nodes], free, start
            )
            places[nodes[free]] = (x - moves * periods)[free]
            quadrics[nodes[free]] = stiff[free]
            cells, steps, kept = nodes[corners][left], (moves[corners] + back)[left], kept[left]
        nodes, moves, corners = _nodes(cells, steps)
        alive[kept] = True
        return places[nodes] + moves * periods, corners, alive, nodes


def _nodes(masters: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Return the master and the steps of each distinct corner, and the cells made of those."""
    keys = 343 * masters + (steps + 3) @ [49, 7, 1]
    _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
    return masters.ravel()[first], steps.reshape(-1, 3)[first], cells.reshape(masters.shape)
