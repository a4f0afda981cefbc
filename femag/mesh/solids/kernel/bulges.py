"""How far the true surface lies from each facet of a mesh, in the mean."""

from typing import Any

import gmsh
import numpy as np

type Array = Any

model = gmsh.model
#: The normals at a facet's corners are trusted if their cosines with its own are above this.
_ALIGNED = 0.9


def from_normals(tag: int, points: Array, triangles: Array) -> Array:
    """Return those vectors for a face's triangles, from the normals at their corners.

    The middle of an arc lies an eighth of its chord times its turn beyond that chord. A search for
    the nearest point takes a hundred times as long. It is left for corners without a normal, such
    as the tip of a cone.
    """
    nodes, _, parameters = model.mesh.getNodes(2, tag, includeBoundary=True)
    order = np.argsort(nodes)
    places = order[np.searchsorted(nodes[order], triangles.astype(nodes.dtype))]
    normals = np.reshape(model.getNormal(tag, parameters), (-1, 3))[places]
    corners = points[triangles]
    chords = np.roll(corners, 1, axis=1) - corners
    before = np.roll(normals, 1, axis=1)
    heights = (chords * (before - normals)).sum(axis=2, keepdims=True) / 8
    sums = before + normals
    offsets = heights * sums / np.maximum(np.linalg.norm(sums, axis=2, keepdims=True), 1e-300)
    own = np.cross(chords[:, 0], chords[:, 1])
    cosines = np.einsum("tck,tk->tc", normals, own) / np.linalg.norm(own, axis=1, keepdims=True)
    doubtful = ~((cosines > _ALIGNED).all(axis=1) | (cosines < -_ALIGNED).all(axis=1))
    if doubtful.any():
        middles = (corners + chords / 2)[doubtful]
        nearest = model.getClosestPoint(2, tag, middles.ravel())[0]
        offsets[doubtful] = np.reshape(nearest, middles.shape) - middles
    return offsets.mean(axis=1)
