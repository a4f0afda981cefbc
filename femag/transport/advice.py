"""Warnings about what a device's cells, or its model, do not resolve."""

import numpy as np

from femag.core.constants import GAMMA
from femag.core.errors import warn
from femag.core.parallel import anywhere, largest, total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.operators.spin_layers import heights_along, layers_of, main_axes, mean_share
from femag.operators.transport import Material, TransportProblem
from femag.transport.contact import regions_of

#: It warns from this error on.
_ERROR = 0.05
#: Free tetrahedra that are far thicker than λ leave this error in a magnetoresistance.
_FREE_CELLS = 0.12
#: A grid's cell under a pillar errs by about this, times the square of its rims along each axis.
_RIM_CELLS = 0.025
#: Spin that turns by less than this in its lifetime, in radians, has no Hanle effect to speak of.
_TURN = 0.02
#: T jumps if it changes by this share from one cell to the next.
_JUMP = 0.005


def warn_if_unresolved(problem: TransportProblem) -> None:
    """Warn if a region's interfaces take in spin wrongly, and say by about how much."""
    domain, layers = problem.material.domain, layers_of(problem)
    tensors = domain.cell_means(layers.at_interfaces.reshape(-1, 9)).reshape(-1, 3, 3)
    areas = np.trace(tensors, axis1=1, axis2=2)
    decay = np.maximum(layers.along, np.abs(layers.across))
    y = decay * layers.heights
    errors = areas * ~layers.layered * _FREE_CELLS * (y / 2.5).clip(0, 1) ** 4
    # An interface that faces another way than the layers do is fitted as if it did not.
    flat = np.einsum("ci,cij,cj->c", layers.normals, tensors, layers.normals)
    across = np.eye(3) - layers.normals[:, :, None] * layers.normals[:, None]
    wide = decay * heights_along(domain, main_axes(across @ tensors @ across))
    ratios = mean_share(y) / mean_share(wide)
    errors += (areas - flat) * layers.layered * (1 - np.minimum(ratios, 1 / ratios))
    if domain.node_depth:
        errors += _RIM_CELLS * flat * (_rims(domain, layers.normals, areas > 0) ** 2).sum(axis=1)
    count = len(domain.mesh.summary.narrowest())
    sums = [np.bincount(domain.parts, values, count) for values in (errors, areas)]
    error, area = total(domain.comm, np.array(sums, float))
    shares = error / np.maximum(area, 1e-300)
    worst = shares.argmax()
    if round(shares[worst], 6) > _ERROR:
        warn(
            f"the cells at the interfaces of {regions_of(domain, domain.parts == worst)} are "
            "coarser than the spin and the current vary, so torques and signals may be off by "
            f"about {100 * shares[worst]:.0f} %. Use smaller cells there, or layers that lie along "
            "the interfaces; fm.estimate_error(system).transport measures the error"
        )


def _rims(domain: Domain, normals: Array, covered: Array) -> Array:
    """Count, along each axis, the sides at which a cell's region goes on but is not `covered`."""
    goes_on = domain.faces.beyond(domain.parts + 1) == domain.parts[:, None] + 1
    sideways = np.repeat(np.abs(normals) < 0.5, 2, axis=1)
    return np.asarray(
        (goes_on & sideways & ~domain.faces.beyond(covered)).reshape(-1, 3, 2).sum(axis=2)
    )


def warn_if_precession_is_unresolved(problem: TransportProblem, H: Array) -> None:
    """Warn if spin precesses within a thick cell. The fit knows only the decay without a field."""
    material, layers = problem.material, layers_of(problem)
    turns = GAMMA * material.capacity * np.linalg.norm(H, axis=1) > _TURN * material.flip
    y = layers.along * layers.heights * (layers.fitted & turns & ~material.polarised)
    error = float(largest(material.domain.comm, y.max(initial=0))) ** 2 / 5
    if error > _ERROR:
        warn(
            "the spin precesses in the applied field within cells that are coarser than its decay, "
            f"so the Hanle effect's own signals may be off by about {min(100 * error, 100):.0f} %; "
            "make the cells at the interfaces half of lambda_sf thick"
        )


def warn_if_metal_has_its_own_T(material: Material, T: Array, shares: Array) -> None:
    """Warn if T jumps at a plain interface of a magnet whose bulk pumps.

    `shares` is the part of each node for which the nodal T is given.
    """
    domain = material.domain
    given = domain.cell_means(shares) > 0.99
    kelvin = domain.cell_means(T)
    faces = (given & ~material.polarised)[:, None] & domain.faces.beyond(given & material.polarised)
    jumps = np.abs(domain.faces.beyond(kelvin) - kelvin[:, None]) > _JUMP * kelvin[:, None]
    if anywhere(domain.comm, (faces & ~domain.faces.seams & jumps).any()):
        warn(
            "T jumps between a magnet and a metal that have no interface law, and the pumping in "
            "the magnet's bulk takes the magnet's T alone, so no spin Seebeck effect arises there; "
            "add a fm.ValetFertInterface with a g_mix"
        )
