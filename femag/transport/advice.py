"""Warnings about cells at an interface that the fit to the decay of spin does not mend."""

import numpy as np

from femag.core.constants import GAMMA
from femag.core.errors import warn
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.spin_layers import SpinLayers, heights_along, main_axes, mean_share
from femag.discretisation.transport import TransportProblem
from femag.transport.contact import regions_of

#: It warns from this error on.
_ERROR = 0.05
#: Free tetrahedra that are far thicker than λ leave this error in a magnetoresistance.
_FREE_CELLS = 0.12
#: Spin that turns by less than this in its lifetime, in radians, has no Hanle effect to speak of.
_TURN = 0.02


def warn_if_unresolved(problem: TransportProblem) -> None:
    """Warn if a region's interfaces take in spin wrongly, and say by about how much."""
    domain, layers = problem.material.domain, SpinLayers(problem)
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
    count = len(domain.mesh.summary.narrowest())
    sums = [np.bincount(domain.parts, values, count) for values in (errors, areas)]
    error, area = total(domain.comm, np.array(sums, float))
    shares = error / np.maximum(area, 1e-300)
    worst = shares.argmax()
    if shares[worst] > _ERROR:
        warn(
            f"the cells at the interfaces of {regions_of(domain, domain.parts == worst)} are "
            f"coarser than the decay of spin, so torques and signals may be off by about "
            f"{100 * shares[worst]:.0f} %. Use smaller cells there, or layers that lie along the "
            "interfaces; fm.estimate_error(system).transport measures the error"
        )


def warn_if_precession_is_unresolved(problem: TransportProblem, H: Array) -> None:
    """Warn if spin precesses within a thick cell. The fit knows only the decay without a field."""
    material, layers = problem.material, SpinLayers(problem)
    turns = GAMMA * material.capacity * np.linalg.norm(H, axis=1) > _TURN * material.flip
    y = layers.along * layers.heights * (layers.fitted & turns & ~material.polarised)
    error = float(largest(material.domain.comm, y.max(initial=0))) ** 2 / 5
    if error > _ERROR:
        warn(
            "the spin precesses in the applied field within cells that are coarser than its decay, "
            f"so the Hanle effect's own signals may be off by about {min(100 * error, 100):.0f} %; "
            "make the cells at the interfaces half of lambda_sf thick"
        )
