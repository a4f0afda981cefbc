"""The elements within reach of a rank's own: other ranks', and periodic images."""

import numpy as np

from femag.core.errors import InputError
from femag.core.parallel import largest
from femag.core.types import Array
from femag.coulomb.integrals.elements import Elements
from femag.fem.p1 import P1Domain

#: A node is named by its unknown and its steps along the lattice, each of which is below this.
_STEPS = 1024
_SHAPE = (2 * _STEPS,) * 3
#: The set-up grows with the square of the number of images that a cell reaches.
_MAX_IMAGES = 4000


def with_neighbours(
    domain: P1Domain, own: Elements, within: float
) -> tuple[Elements, Array, Array]:
    """Return the rank's elements followed by those `within` reach, and a list of all their nodes.

    Each node has the number of its unknown, and the lattice vector from there to it in metres. The
    domain's nodes come first.
    """
    comm, lattice, scale = domain.comm, domain.lattice, domain.mesh.summary.scale
    if comm.size == 1 and not lattice:
        return own, domain.numbers, np.broadcast_to(0.0, domain.points.shape)
    ends = np.stack([-own.centres, own.centres]).max(axis=1, initial=-np.inf)
    radius = largest(comm, own.radii.max(initial=0))
    limits = 2 * within**2 * (own.radii**2 + radius**2)
    reach = np.ptp(domain.bounds, axis=0) + 2 * within * radius * scale
    if too_many_images(domain, within, radius * scale):
        axis = min(lattice.axes, key=lambda k: lattice.periods[k])
        raise InputError(
            f"the tetrahedra are up to {2e9 * radius * scale:.3g} nm long, and the period along "
            f"{'xyz'[axis]} is only {lattice.periods[axis] * 1e9:.3g} nm, so Demag would meet "
            "thousands of images at close range. Make the period at least a fifth of that length, "
            "use shorter cells, or use a Grid, which has no such limit"
        )

    def code(steps: Array) -> Array:
        return np.ravel_multi_index(tuple((steps + _STEPS).T), _SHAPE) * domain.global_size

    keys, leaving = domain.numbers + code(lattice.steps(domain.offsets)), []
    named = own._replace(nodes=np.where(own.nodes < 0, -1, np.append(keys, 0)[own.nodes]))
    for rank, (low, high) in enumerate(comm.allgather(ends)):
        found = [Elements(*(part[:0] for part in named))]
        for steps in lattice.translations(reach):
            centres = own.centres + steps * lattice.periods / scale
            gap = np.maximum(np.maximum(-low - centres, centres - high), 0)
            close = ((gap**2).sum(axis=1) < limits) & (rank != comm.rank or steps.any())
            some = Elements(*(part[close] for part in named._replace(centres=centres)))
            some.nodes[some.nodes >= 0] += code(steps) - code(0 * steps)
            found.append(some)
        leaving.append([np.concatenate(parts) for parts in zip(*found, strict=True)])
    every = Elements(*map(np.concatenate, zip(named, *comm.alltoall(leaving), strict=True)))
    keys = np.append(keys, np.setdiff1d(every.nodes, np.append(keys, -1)))
    order = np.argsort(keys)
    local = np.where(every.nodes < 0, -1, order[np.searchsorted(keys[order], every.nodes)])
    steps = np.column_stack(np.unravel_index(keys // domain.global_size, _SHAPE)) - _STEPS
    return every._replace(nodes=local), keys % domain.global_size, steps * lattice.periods


def too_many_images(domain: P1Domain, within: float, radius: float) -> bool:
    """Tell whether tetrahedra of this radius are very many periods long."""
    axes, reach = domain.lattice.axes, np.ptp(domain.bounds, axis=0) + 2 * within * radius
    counts = 2 * np.floor(reach[axes] / domain.lattice.periods[axes]) + 1
    return bool(counts.prod() > _MAX_IMAGES or (counts > _STEPS).any())
