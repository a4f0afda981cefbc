"""Images, as fields on a grid of one layer."""

from collections.abc import Callable

import numpy as np

from femag.core.parallel import Comm, concatenate
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.mesh.grid import Grid


def image(
    comm: Comm,
    corners: Array,
    z: float,
    h: Array,
    values: Callable[[Array], Array],
    periodic: str = "",
) -> tuple[Domain, Array]:
    """Return the pixels between two corners in a plane, and a nodal array of a function there.

    `h` is the greatest size of a pixel, and the layer's thickness. All ranks call `values`
    together, with all the pixels' centres in one order. It repeats in the `periodic` directions.
    """
    size = np.append(corners[1] - corners[0], h[2])
    centre = np.append(corners.mean(axis=0), z)
    domain = Domain.everywhere(
        Grid(size.tolist(), h=h.tolist(), center=centre.tolist(), periodic=periodic, comm=comm)
    )
    x = concatenate(comm, domain.positions)[np.argsort(concatenate(comm, domain.ids))]
    return domain, values(x)[domain.ids]
