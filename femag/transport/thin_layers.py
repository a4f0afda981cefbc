"""Interfaces that are meshed as thin layers, and take m from the magnets beside them."""

import numpy as np

from femag.core.parallel import anywhere, total
from femag.core.types import Array
from femag.discretisation import links
from femag.discretisation.domain import Domain
from femag.discretisation.links import Links


def across_layer(magnet: Domain, conductor: Domain, cells: Array) -> Links | None:
    """Return the links between the magnets on both sides of a layer, if it has two.

    Each pair of unknowns has a link in both directions.
    """
    whole, comm = Domain.everywhere(magnet.mesh), magnet.comm
    faces = magnet.take_cells(whole, whole.faces.beyond(whole.take_cells(conductor, cells)))
    area = total(comm, np.linalg.norm(magnet.faces.vectors(faces), axis=1).sum())
    if area == 0:
        return None
    pairs = links.between_faces(magnet, faces, faces)
    # The volume over that area is half the thickness. Magnets farther apart have more between them.
    close = pairs.gaps < 2.2 * total(comm, conductor.cell_volumes @ cells) / area
    if not anywhere(comm, close.any()):
        return None
    found = pairs.links
    return Links(magnet, found.numbers[close], found.areas[close], found.faces[close])


def blended(m: Array, across: list[Links]) -> Array:
    """Return the mean of each node's m and of that opposite; m itself where none is opposite."""
    sums = np.zeros((len(m), 4))
    for layer in across:
        opposite = np.insert(layer.values(m)[:, 1], 3, 1, axis=1)
        sums += layer.integrate(np.stack([opposite, 0 * opposite], axis=1))
    areas = sums[:, 3:]
    return np.where(areas > 0, (m + sums[:, :3] / np.where(areas > 0, areas, 1)) / 2, m)
