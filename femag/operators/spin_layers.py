"""The layers in which spin decays away from an interface, and how a cell is fitted to them.

The length λ of that decay is often far below a cell's height h. Across a layer the equation is
D S'' = (S - S₀) / τ, whose solutions are known, so the cells beside an interface take those in
place of straight lines. That is exponential fitting. It is exact for a stack, however thick its
cells are. All factors depend on y = h / λ, which is complex where the spin precesses.
"""

import numpy as np

from femag.core.attached import Attached
from femag.core.parallel import total
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.operators.transport import Material, TransportProblem

#: A cell is fitted from this y on. Below it, straight lines are right to half a percent.
THICK = 0.2
#: Beside a magnet's interface, these count little: one between plain metals, the spin Hall effect's
#: free faces, and a lead's.
_PLAIN_FACES = 3e-2
_HALL_FACES = 1e-2
_LEAD_FACES = 1e-4


def mean_share(y: Array) -> Array:
    """Return tanh(y/2) / (y/2): a cell's mean S over that on its two faces."""
    half = np.where(np.abs(y) < 1e-6, 1e-6, y / 2)
    return np.asarray(np.tanh(half) / half)


def passing_share(y: Array) -> Array:
    """Return y / sinh y: the current that gets through a cell, over that without any decay."""
    y = np.where(np.abs(y) < 1e-4, 1e-4, y)
    return np.asarray(2 * y * np.exp(-y) / -np.expm1(-2 * y))


def slowing(problem: TransportProblem) -> Array:
    """Return the factor by which the charge's response slows the diffusion along m."""
    material = problem.material
    squared = 1 if material.alignment is None else material.alignment**2
    return np.asarray(1 - material.beta * material.beta_prime * squared * (problem.drive != "u"))


def rate_across(material: Material) -> Array:
    """Return the rate at which the spin across m decays. Its imaginary part is the precession."""
    return np.asarray(material.flip + material.dephasing + 1j * material.precession)


def pumped_share(material: Material) -> Array:
    """Return the share of the pumped potential at which the spin across m settles in a magnet."""
    rate = rate_across(material)
    return np.asarray((rate - material.flip) / (rate + 1e-300))


def absorbing_leads(problem: TransportProblem) -> Array:
    """Return the faces beyond which a magnetic lead absorbs the spin across m, over some length.

    Such a lead has the m of its face, so that face's nodes get the torque of what it absorbs.
    """
    material = problem.material
    absorbs = (pumped_share(material) != 0) & ~material.collinear & (material.D0 > 0)
    return np.asarray(problem.leads & absorbs[:, None])


def changes(material: Material) -> Array:
    """Return the inner faces across which any parameter changes."""
    domain = material.domain
    differs = np.zeros(domain.faces.outer.shape, bool)
    for values in vars(material).values():
        if isinstance(values, np.ndarray):
            differs |= domain.faces.beyond(values) != values[:, None]
    return differs & ~domain.faces.outer


def interfaces(material: Material) -> Array:
    """Return the faces at which a conductor meets another region of another material."""
    parts = material.domain.parts
    return np.asarray(changes(material) & (material.domain.faces.beyond(parts) != parts[:, None]))


class SpinLayers:
    """The direction across the layers in each cell, and the decay of spin along it."""

    def __init__(self, problem: TransportProblem) -> None:
        material = problem.material
        domain = problem.material.domain
        diffusion = np.where(material.D0 > 0, 2 * material.D0, np.inf)
        #: 1 / λ of the spin along m, and across it. Without m both are the same.
        self.along = np.sqrt(material.flip / (diffusion * slowing(problem)))
        self.across = np.sqrt(rate_across(material) / diffusion) * ~material.collinear

        #: ∫ n nᵀ dA over the interfaces at each unknown.
        faces = interfaces(material)
        magnetic = material.polarised[:, None] | domain.faces.beyond(material.polarised)
        self.at_interfaces = _orientations(domain, faces & magnetic)
        self.at_interfaces += _PLAIN_FACES * _orientations(domain, faces & ~magnetic)
        links = problem.links
        if links is not None:
            tensors = links.normals[:, :, None] * links.normals[:, None]
            self.at_interfaces += links.integrate(np.stack([tensors, tensors], axis=1))
        hall_faces = domain.faces.outer & (material.theta != 0)[:, None]
        nodal = self.at_interfaces + _HALL_FACES * _orientations(domain, hall_faces)
        nodal += _LEAD_FACES * _orientations(domain, problem.leads)

        first = domain.cell_means(nodal.reshape(-1, 9))
        second = domain.cell_means(domain.node_means(first)) + domain.faces.beyond(first).sum(
            axis=1
        )
        tensors = (first + 1e-3 * second).reshape(-1, 3, 3)
        count = len(domain.mesh.summary.narrowest())
        sums = [np.bincount(domain.parts, column, count) for column in first.T]
        axes = main_axes(total(domain.comm, np.array(sums, float)).T.reshape(-1, 3, 3))
        self.normals = axes[domain.parts]
        askew = np.bincount(domain.parts, ~_is_upright(domain, self.normals), count)
        #: Whether the cell's region is meshed in layers that lie across its main interfaces.
        self.layered = total(domain.comm, askew.astype(float))[domain.parts] == 0
        self.normals[~self.layered] = main_axes(tensors[~self.layered])

        #: Each cell's height along its normal.
        self.heights = heights_along(domain, self.normals)
        facing = np.einsum("ci,cij,cj->c", self.normals, tensors, self.normals)
        near = facing > 1e-9 * np.trace(tensors, axis1=1, axis2=2)
        steepest = np.maximum(self.along, np.abs(self.across))
        #: The cells to fit: the thick ones within two of an interface.
        self.fitted = near & (steepest * self.heights > THICK)


_LAYERS = Attached[SpinLayers]("spin layers")


def layers_of(problem: TransportProblem) -> SpinLayers:
    """Return a problem's layers, which are found once."""
    return _LAYERS.of(problem, lambda: SpinLayers(problem))


def heights_along(domain: Domain, directions: Array) -> Array:
    """Return each cell's extent along a unit vector."""
    if domain.node_depth:  # A cuboid's only node is its centre.
        return np.asarray((np.abs(directions) * domain.cell_sizes()).sum(axis=1))
    return np.asarray(np.ptp(np.einsum("cak,ck->ca", domain.points[domain.cells], directions), 1))


def _is_upright(domain: Domain, directions: Array) -> Array:
    """Tell which cells have an edge along a direction. Only two of their faces cast shadows."""
    vectors = domain.faces.vectors(np.ones(domain.faces.outer.shape, bool))
    shadows = np.abs(
        np.einsum("cfi,ci->cf", vectors.reshape(*domain.faces.outer.shape, 3), directions)
    )
    return np.asarray((shadows > 1e-6 * shadows.max(axis=1, keepdims=True)).sum(axis=1) <= 2)


def _orientations(domain: Domain, faces: Array) -> Array:
    """Return ∫ n nᵀ dA over some faces, at each unknown."""
    vectors = domain.faces.vectors(faces)
    nodes = domain.faces.nodes(faces)
    areas = np.maximum(np.linalg.norm(vectors, axis=1), 1e-300)
    tensors = vectors[:, :, None] * (vectors / areas[:, None])[:, None] / nodes.shape[1]
    return domain.gather_sum(nodes, np.repeat(tensors[:, None], nodes.shape[1], axis=1))


def main_axes(tensors: Array) -> Array:
    """Return the main axis of each tensor. Among equal ones z comes first."""
    sizes = np.trace(tensors, axis1=1, axis2=2)
    scaled = tensors / np.maximum(sizes, 1e-300)[:, None, None]
    return np.asarray(np.linalg.eigh(scaled + np.diag([1e-9, 0, 2e-9]))[1][:, :, -1])
