"""The pieces of a magnet that are of one hard uniaxial material, and what could hold a wall."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from femag.core.constants import MU0
from femag.core.parallel import concatenate, extremes
from femag.core.types import Array
from femag.linalg import vectors
from femag.mesh import topology
from femag.model.capabilities import IsLocal
from femag.model.effective_field import EffectiveField
from femag.terms.anisotropy import UniaxialAnisotropy
from femag.terms.demag import Demag
from femag.terms.exchange import Exchange
from femag.terms.zeeman import DriversField, Zeeman

#: The terms whose fields press on a wall, and are no part of its own energy.
_APPLIED = Zeeman, DriversField
_PRESSING = (*_APPLIED, Demag)


@dataclass
class Grain:
    """One such piece. Its nodes are numbered among those of all ranks, which all hold it."""

    nodes: Array
    #: Its edges, as positions in `nodes`.
    edges: Array
    positions: Array
    #: The size of the cells around each node.
    sizes: Array
    axis: Array
    Ms: float
    #: An upper bound on the energy of a wall, in J/m².
    sigma: float
    A: float
    body: "Body"

    def pieces(self, edges: Array) -> Array:
        """Return, for each node, the piece in which the marked edges leave it."""
        return topology.components(self.edges[edges], len(self.nodes))


@dataclass
class Body:
    """A connected magnet: its nodes in no grain, with their cells' sizes, and its surface."""

    others: Array
    sizes: Array
    #: The corners of the triangles of all bodies' surfaces, and the numbers of its own.
    all_faces: Array
    own: Array

    @cached_property
    def _depths(self) -> Array:
        """How deep each triangle lies within the convex hull, over the body's least width."""
        faces = self.all_faces[self.own]
        x = (faces - faces[0, 0]) / np.ptp(faces, axis=(0, 1)).max()
        nodes = np.unique(x.reshape(-1, 3), axis=0)
        hull = scipy.spatial.ConvexHull(nodes)
        centres = x.mean(axis=1)
        planes = np.unique(hull.equations.round(9), axis=0)
        corners = nodes[hull.vertices]
        width = min(-(corners @ plane[:3]).min() - plane[3] for plane in planes)
        depths = np.full(len(centres), np.inf)
        for plane in planes:
            np.minimum(depths, -(centres @ plane[:3]) - plane[3], out=depths)
        return np.asarray(depths / width)

    def obstacles(self, depth: float) -> tuple[Array, Array]:
        """Return the places and sizes of those nodes, and of hollows of that depth.

        Other bodies count too: coarse cells could miss the stray field of a close one.
        """
        chosen = np.ones(len(self.all_faces), bool)
        chosen[self.own] = self._depths > depth
        faces = self.all_faces[chosen]
        places = np.vstack([self.others, faces.mean(axis=1)])
        return places, np.append(self.sizes, np.linalg.norm(np.ptp(faces, axis=1), axis=1))


def distances(points: Array, others: Array, sizes: Array) -> Array:
    """Return the distances to the nearest of some nodes, each of which is as wide as its cells."""
    if not len(others):
        return np.full(len(points), np.inf)
    gaps, nearest = scipy.spatial.KDTree(others).query(points)
    return np.asarray(gaps - sizes[nearest] / 2)


def _materials(field: EffectiveField) -> tuple[Array, Array]:
    """Return each cell's Ms, wall energy, A, K and u⊗u, and whether it is hard and uniaxial."""
    magnet = field.magnet
    count = len(magnet.Ms)
    stray = MU0 * magnet.Ms**2 / 2
    A, outer = np.zeros((2, count, 3, 3))
    least, most, anisotropies = np.zeros((3, count))
    for label, part in field.parts.items():
        kind = type(field.terms[label])
        if kind not in (Exchange, UniaxialAnisotropy):
            continue
        assert isinstance(part, IsLocal)
        zeros = dict.fromkeys(("A", "Ku1", "Ku2"), np.zeros(count)) | {"axis": np.zeros((count, 3))}
        given = zeros | dict(part.density_at(magnet.t).parameters)
        if kind is Exchange:
            A += given["A"] if given["A"].ndim > 1 else np.multiply.outer(given["A"], np.eye(3))
            continue
        first, second, axis = given["Ku1"], given["Ku2"], given["axis"]
        anisotropies += (acts := (first != 0) | (second != 0))
        outer += acts[:, None, None] * axis[:, :, None] * axis[:, None]
        least += first + 2 * np.minimum(second, 0)
        most += first + 2 * np.maximum(second, 0)
    stiffness = A[:, 0, 0]
    isotropic = (np.multiply.outer(stiffness, np.eye(3)) == A).all(axis=(1, 2)) & (stiffness > 0)
    sigma = 4 * np.sqrt(stiffness * np.abs(most + stray))
    rows = np.column_stack([magnet.Ms, sigma, stiffness, least, outer.reshape(-1, 9)])
    return rows, isotropic & (anisotropies == 1) & (least > stray)


def _field_of(kinds: tuple[type, ...], field: EffectiveField, m: Array) -> Array:
    parts = (part for key, part in field.parts.items() if isinstance(field.terms[key], kinds))
    return sum((part.field(m, field.magnet.t) for part in parts), np.zeros(m.shape))


def pressing(field: EffectiveField, m: Array) -> Array:
    """Return the applied and the demagnetising field."""
    return _field_of(_PRESSING, field, m)


def applied(field: EffectiveField) -> Array:
    """Return the applied field."""
    return _field_of(_APPLIED, field, field.magnet.m)


def has_uniform_field(field: EffectiveField) -> bool:
    """Tell whether the applied field is the same everywhere. Else it may have a narrow barrier."""
    ends = extremes(field.magnet.comm, applied(field))
    return bool(np.ptp(ends, axis=0).max() <= 1e-9 * np.abs(ends).max())


def _disturbed(field: EffectiveField) -> Array:
    """Return the mask of the nodes that are held, or on which any further term acts."""
    magnet = field.magnet
    domain = field.magnet.domain
    found = np.zeros(domain.size, bool) if magnet.fixed is None else magnet.fixed.copy()
    if magnet.bound.cuts is not None:
        found |= domain.faces.weights(magnet.bound.cuts) > 0
    m = vectors.normalise(domain.random_vectors(0))
    for label, part in field.parts.items():
        term = field.terms[label]
        known = isinstance(term, _PRESSING) or type(term) in (Exchange, UniaxialAnisotropy)
        if part.has_energy and not known:
            with np.errstate(all="ignore"):
                found |= (part.field(m, magnet.t) != 0).any(axis=1)
    return found


def grains_of(field: EffectiveField) -> list[Grain]:
    """Return the grains. A periodic magnet has none, and nor has one with sublattices."""
    domain = field.magnet.domain
    if domain.lattice or len(domain.layers) > 1:
        return []
    rows, hard = _materials(field)
    means = domain.node_means(rows)
    surface = domain.faces.outer | domain.faces.seams
    borders = (domain.faces.beyond(rows) != rows[:, None]).any(axis=2) & ~surface
    plain = (domain.lump(~hard * 1.0) == 0) & (domain.faces.weights(borders) == 0)
    plain &= ~_disturbed(field)
    sizes = domain.node_means(domain.cell_sizes().max(axis=1))
    body = domain.bodies[1]
    surface = domain.faces.nodes(surface)
    edges = domain.edges(hard)
    plain, means, points, sizes, of_node, edges, faces, of_face = (
        concatenate(domain.comm, values)
        for values in (
            *(plain, means, domain.positions, sizes, body[: domain.size], domain.numbers[edges]),
            *(domain.numbers[surface], body[surface[:, 0]]),
        )
    )
    faces = points[faces]
    bodies = [
        Body(points[nodes][~plain[nodes]], sizes[nodes][~plain[nodes]], faces, own)
        for nodes, own in zip(_groups(of_node), _groups(of_face), strict=True)
    ]
    edges = edges[plain[edges].all(axis=1)]
    places = np.empty(len(plain), np.int64)
    grains = []
    for links in _groups(topology.components(edges, len(plain))[edges[:, 0]]):
        nodes = np.unique(edges[links])
        row = means[nodes[0]]
        places[nodes] = np.arange(len(nodes))
        Ms, sigma, A = row[:3]
        axis = np.linalg.eigh(row[4:].reshape(3, 3))[1][:, -1]
        geometry = nodes, places[edges[links]], points[nodes], sizes[nodes]
        grains.append(Grain(*geometry, axis, Ms, sigma, A, bodies[of_node[nodes[0]]]))
    return grains


def _groups(labels: Array) -> list[Array]:
    """Return the positions of each label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
