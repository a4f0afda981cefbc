"""What holds the faces of an elastic body, what loads them, and what lets sound out."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import anywhere, largest
from femag.core.types import Array
from femag.fields import coefficients
from femag.fields.coefficients import Coefficient, CoefficientLike, Signal
from femag.fields.functions import Shape
from femag.mesh.selection import Surface
from femag.operators.elastic_elements import BASIS, ElasticElements


def check_by_surface(name: str, value: object) -> None:
    """Refuse what is no dict of vectors by surface."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{name} must be a dict of vectors by surface, such as {{'xmax': (x, y, z)}}, not "
            f"{checks.show(value)}"
        )
    for surface, vector in value.items():
        for _, shape, part in _components(vector):
            coefficients.check(f"{name}[{checks.show(surface)}]", part, shape)


def _components(vector: CoefficientLike) -> list[tuple[int | slice, Shape, CoefficientLike]]:
    """Return a vector whole, or one by one those of its components that are not `None`."""
    if isinstance(vector, tuple | list) and len(vector) == 3:
        return [(axis, (), own) for axis, own in enumerate(vector) if own is not None]
    return [(slice(None), (3,), vector)]


class _Patch:
    """A coefficient at some of the nodes of some faces, with a weight for each of those."""

    def __init__(
        self, elements: ElasticElements, coefficient: Coefficient, faces: Array, weights: Array
    ) -> None:
        self.coefficient = coefficient
        coefficient.refuse_live()
        cells = np.nonzero(faces)[0]
        row, column = np.nonzero(weights)
        self.nodes = elements.nodes.cells[cells[row], column]
        self._weights = weights[row, column]
        self._samplers = list(coefficient.samplers(cells[row], elements.nodes.points[self.nodes]))

    def weighted(self, t: float) -> Array:
        values = np.zeros((len(self.nodes), *self.coefficient.shape))
        for which, value in self._samplers:
            values[which] = value(t) if callable(value) else value
        return np.asarray((values.T * self._weights).T)


class Boundaries:
    """The conditions on all faces. Those that have none are free."""

    def __init__(
        self,
        elements: ElasticElements,
        clamped: Surface | list[Surface] | None,
        displacements: Mapping[Surface, Any],
        tractions: Mapping[Surface, Any],
    ) -> None:
        self._elements = elements
        self._nodes = nodes = elements.nodes
        body = nodes.body
        #: For each face of each cell: the components of u that are held on it.
        self.held_faces = np.zeros((*body.faces.outer.shape, 3), bool)
        if clamped is not None:
            self.held_faces[self.faces("clamped", clamped)] = True
        self._shifts = []
        for faces, axes, coefficient in self._each("displacement", displacements):
            self.held_faces[faces, axes] = True
            on_faces = 1.0 * elements.on_face[np.nonzero(faces)[1]]
            self._shifts.append((axes, _Patch(elements, coefficient, faces, on_faces)))
        touches = np.einsum("cfa,fn->cna", 1.0 * self.held_faces, 1.0 * elements.on_face)
        #: The components of the nodal u that are held.
        self.held = nodes.gather_sum(nodes.cells, touches) > 0
        self._loads = []
        for faces, axes, coefficient in self._each("traction", tractions):
            faces = body.faces.once(faces)
            elements.review_load(faces)
            self._loads.append(
                (faces, axes, _Patch(elements, coefficient, faces, self._areas(faces)))
            )
        self._coefficients = [patch.coefficient for _, patch in self._shifts]
        self._coefficients += [patch.coefficient for _, _, patch in self._loads]
        self.varies = any(own.varies for own in self._coefficients)
        self._known: tuple[float, Array, Array] | None = None

    def faces(self, what: str, surface: Surface | list[Surface]) -> Array:
        """Return the mask of the body's faces on some surfaces."""
        body = self._nodes.body
        found = np.zeros(body.faces.outer.shape, bool)
        for own in surface if isinstance(surface, tuple | list) else [surface]:
            try:
                faces = body.faces.on(own)
            except InputError as error:
                raise InputError(f"{what} of Elasticity: {error}") from None
            if not anywhere(body.comm, faces.any()):
                raise InputError(
                    f"{what} of Elasticity: the surface {checks.show(own)} has no face on the "
                    "elastic body. Faces that a period joins are no surface"
                )
            found |= faces
        return found

    def _each(
        self, what: str, given: Mapping[Surface, Any]
    ) -> Iterator[tuple[Array, int | slice, Coefficient]]:
        for surface, vector in given.items():
            faces = self.faces(what, surface)
            for axes, shape, part in _components(vector):
                yield faces, axes, Coefficient(what, part, shape, self._nodes.body)

    def _areas(self, faces: Array) -> Array:
        """Return each node's share of the area of each marked face."""
        areas = np.linalg.norm(self._nodes.body.faces.vectors(faces), axis=1)
        return np.asarray(areas[:, None] * self._elements.load_shares[np.nonzero(faces)[1]])

    @property
    def is_active(self) -> bool:
        """Whether any face is loaded or displaced."""
        return bool(self._coefficients)

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the nodal forces of the tractions, and the displacement of the held components."""
        if self._known is None or (self.varies and self._known[0] != t):
            nodes = self._nodes
            forces, shifts, counts = np.zeros((3, nodes.size, 3))
            for _, axes, patch in self._loads:
                forces[:, axes] += nodes.gather_sum(patch.nodes, patch.weighted(t))
            for axes, patch in self._shifts:
                values = patch.weighted(t)
                shifts[:, axes] += nodes.gather_sum(patch.nodes, values)
                counts[:, axes] += nodes.gather_sum(patch.nodes, np.ones(values.shape))
            shifts /= np.maximum(counts, 1)
            most = largest(nodes.comm, np.abs(shifts).max(initial=0))
            if most > np.ptp(nodes.body.bounds, axis=0).max():
                raise InputError(f"displacement = {most:.3g} exceeds the body; it is in metres")
            self._known = t, forces, shifts
        return self._known[1:]

    def tractions(self, t: float) -> Array:
        """Return the mean traction on each face of each cell."""
        found = np.zeros(self.held_faces.shape)
        for faces, axes, patch in self._loads:
            areas = self._areas(faces)
            values = patch.weighted(t)
            sums = np.zeros((len(areas), *values.shape[1:]))
            np.add.at(sums, np.nonzero(areas)[0], values)
            found[faces, axes] += (sums.T / np.maximum(areas.sum(axis=1), 1e-300)).T
        return found

    def signals(self) -> list[Signal]:
        """Return the functions of time."""
        return [signal for own in self._coefficients for signal in own.signals()]

    def dashpots(self, surface: Surface | list[Surface], C: Array, rho: Array) -> Array:
        """Return each unknown's 3×3 map from its velocity to minus the force of an absorbing face.

        That is the impedance √(ρ n·C·n) of an endless body beyond, for waves along the normal n.
        """
        body = self._nodes.body
        faces = self.faces("absorbing", surface)
        if anywhere(body.comm, (faces & ~body.faces.outer).any()):
            raise InputError(f"absorbing = {checks.show(surface)} must be an outer surface")
        cells = np.nonzero(faces)[0]
        normals = body.faces.vectors(faces)
        normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        strains = np.einsum("kij,nj->nki", BASIS, normals)
        moduli, axes = np.linalg.eigh(strains.swapaxes(1, 2) @ C[cells] @ strains)
        roots = np.sqrt(rho[cells, None] * moduli.clip(0))
        impedances = (axes * roots[:, None]) @ axes.swapaxes(1, 2)
        amounts = self._areas(faces)[:, :, None, None] * impedances[:, None]
        return self._nodes.gather_sum(self._nodes.cells[cells], amounts)
