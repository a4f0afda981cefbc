"""The two sides of a seam as one sheet, whose integrals are worked out once for both."""

from typing import NamedTuple

import numpy as np

from femag.core.types import Array
from femag.coulomb.integrals.elements import Elements
from femag.linalg.repeated_rows import distinct_rows


class Backs(NamedTuple):
    """The triangles that lie on the backs of others, and are integrated together with those."""

    #: For each element, its row in the other two arrays, or -1 if nothing lies on its back.
    rows: Array
    #: The nodes behind its three corners, and the charge of their hats.
    nodes: Array
    charges: Array


def coinciding(clouds: Array) -> tuple[Array, Array]:
    """Return the places of the distinct clouds, and for each cloud which of them it is."""
    return distinct_rows(clouds.T)


def paired(clouds: Array, elements: Elements, targets: int) -> tuple[Backs, Array]:
    """Return the backs, and the mask of all other elements.

    One of the first elements, the `targets`, is paired only with another of them.
    """
    triangles = np.flatnonzero(elements.nodes[:, 3] < 0)
    sites = coinciding(clouds)[1][elements.nodes[triangles, :3]]
    keys = np.column_stack([np.sort(sites, axis=1), triangles < targets])
    order = np.lexsort(keys.T)
    same = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    same[1:] &= ~same[:-1]  # Where bodies overlap, a third one stays by itself.
    fronts = order[:-1][same]
    behind = order[1:][same]
    corners = (sites[fronts, :, None] == sites[behind, None, :]).argmax(axis=2)
    rows = np.full(len(elements.nodes), -1)
    rows[triangles[fronts]] = np.arange(len(fronts))
    is_front = np.ones(len(rows), bool)
    is_front[triangles[behind]] = False
    nodes = elements.nodes[triangles[behind, None], corners]
    return Backs(rows, nodes, elements.charges[triangles[behind], 0]), is_front
