"""The linearised equations of spin waves and elastic waves together.

A vector holds the magnet's amplitudes x, and then the displacement y, weighted with the roots of
the masses. With frequencies ν in units of γ Ms, a motion under a drive h obeys

    (A - ν G + iν L - ν² M) z = h.

A is Hermitian, and holds both stiffnesses and their coupling. G, L and M are diagonal, and M is one
for y and zero for x.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.types import Array
from femag.elasticity import tensors
from femag.elasticity.deformation import Deformation
from femag.elasticity.elasticity import deformations
from femag.elasticity.rigid_motions import RigidMotions
from femag.elasticity.striction import Striction
from femag.linalg.layout import Layout
from femag.waves.davidson import Inverse
from femag.waves.equilibrium import Equilibrium
from femag.waves.subspace import Subspace
from femag.waves.wave_equation import Amplitudes, Hessian, WaveEquation

#: So much curvature, over Ms, is added to the magnet's, so that no direction is quite flat.
_LEAST_CURVATURE = 1e-9


def sounding_body(state: Equilibrium) -> Deformation | None:
    """Return the system's elastic body, if it has waves."""
    found = [own for own in deformations(state.terms.contributions) if own.inertia is not None]
    if len(found) > 1:
        raise InputError("modes take one Elasticity with rho; give its moduli as dicts by region")
    if found and state.is_driven:
        raise InputError(
            "the modes of elastic waves cannot be had under a current, or with spin pumping; leave "
            "out rho, or use fm.evolve"
        )
    return found[0] if found else None


class CoupledWaves(Amplitudes):
    """That equation at one wave vector. Unless it `is_damped`, L has only the absorbing faces."""

    def __init__(
        self,
        state: Equilibrium,
        magnetic: WaveEquation,
        body: Deformation,
        k: Array,
        is_damped: bool,
    ) -> None:
        assert body.inertia is not None
        self.magnetic = magnetic
        self.body = body
        self.comm = magnetic.comm
        self.inertia = inertia = body.inertia
        self.k = k if k.any() else None
        self._m = state.m
        parts = state.terms.parts.items()
        self._strictions = {
            label: part
            for label, part in parts
            if isinstance(part, Striction) and part.deformation is body
        }
        self.hessian = Hessian(magnetic, k, without=self._strictions)
        #: What is added to the magnet's curvature, over Ms. It outweighs any torque that is left.
        self.shift = _LEAST_CURVATURE + state.torque / magnetic.Ms
        #: The unit of the angular frequency, and that of the energy.
        self.unit = magnetic.gamma * magnetic.Ms
        self._energy = MU0 * state.terms.magnet.totals()[0] * magnetic.Ms
        medium = body.medium
        self._free = ~medium.held
        self._dashpots = np.zeros((medium.nodes.size, 3, 3))
        if inertia.dashpots is not None:
            self._dashpots = inertia.dashpots * (self._free[:, :, None] & self._free[:, None])
        # Along these axes, the friction of an absorbing face is diagonal.
        absorbed, self._axes = np.linalg.eigh(self._dashpots)
        self._lengths = np.sqrt(self._energy / inertia.masses)[:, None] / self.unit
        self._rigid = RigidMotions(medium.nodes, medium.held, inertia.masses, self.k is not None)
        self.rigid_count = len(self._rigid.bodies)
        #: Where y begins.
        self.first = magnetic.layout.size
        ids = np.add.outer(3 * medium.nodes.ids, range(3)).ravel()
        self.layout = Layout(self.comm, np.append(2 * magnetic.layout.ids, 2 * ids + 1))
        self.gyration = np.append(magnetic.gamma * magnetic.gyration, np.zeros(len(ids)))
        self.mass = 1.0 * (np.arange(self.layout.size) >= self.first)
        rates = (
            np.array([absorbed, np.outer(inertia.friction, np.ones(3))]) / inertia.masses[:, None]
        )
        at_faces, within = rates.reshape(2, -1) / self.unit
        #: The part of L that lies within the magnet and the body.
        self.inner_damping = np.append(magnetic.gamma * magnetic.damping, within)
        self.damping = np.append(np.zeros(self.first), at_faces) + is_damped * self.inner_damping
        self._is_damped = is_damped
        #: What a `Subspace` takes its products and its diagonals from.
        self.equation = self

    # Between a vector and the fields.

    def displacement(self, y: Array) -> Array:
        """Return the nodal u of the elastic part of a vector."""
        return np.asarray(self._lengths * np.einsum("nij,nj->ni", self._axes, y.reshape(-1, 3)))

    def periodic_parts(self, z: Array) -> tuple[Array, Array]:
        """Return the nodal v and u of a vector, without a Bloch wave's factor."""
        u = self.displacement(z[self.first :])
        if self.k is not None:
            u = u * np.exp(1j * (self.body.medium.nodes.positions @ self.k))[:, None]
        return self.hessian.periodic_part(z[: self.first]), u

    def _along_axes(self, v: Array) -> Array:
        return np.asarray(np.einsum("nij,ni->nj", self._axes, v * self._free))

    def of_displacement(self, u: Array) -> Array:
        """Return the y of a nodal u."""
        return (self._along_axes(u) / self._lengths).ravel()

    def _of_forces(self, forces: Array) -> Array:
        return (self._along_axes(forces) * self._lengths / self._energy).ravel()

    def endless_motions(self) -> Array:
        """Return the vectors in which a body that fills the periodic cell moves as a whole."""
        motions = self._rigid.matrix[:, np.flatnonzero(self._rigid.is_endless)].toarray().T
        found = np.zeros((len(motions), self.layout.size), complex)
        for row, u in zip(found, motions, strict=True):
            row[self.first :] = self.of_displacement(u.reshape(-1, 3))
        return found

    # The blocks of A.

    def _on_magnet(self, y: Array) -> Array:
        u = self.displacement(y)
        fields = (part.field_of(self._m, u, self.k) for part in self._strictions.values())
        field = sum(fields, np.zeros(self._m.shape, complex))
        return -self.magnetic.from_nodes(field) / self.magnetic.Ms

    def on_body(self, x: Array) -> Array:
        """Return what some amplitudes of the magnet add to the rows of y."""
        relaxation = self.body.relaxation
        if relaxation is None:
            return np.zeros(self.layout.size - self.first, complex)
        q = 2 * tensors.quadrupole(self._m, self.magnetic.to_nodes(x))
        return -self._of_forces(relaxation.forces(q, self.k))

    def __call__(self, x: Array) -> Array:
        """Return the products of A with vectors that are all of the magnet, or all of the body."""
        x, y = np.hsplit(x, [self.first])
        if self.norms(x).any():
            own = self.hessian(x) / self.magnetic.Ms + self.shift * x
            return np.hstack([own, np.array([self.on_body(row) for row in x])])
        forces = (self.body.medium.K_of_wave(self.displacement(row), self.k) for row in y)
        own = np.array([self._of_forces(row) for row in forces])
        return np.hstack([np.array([self._on_magnet(row) for row in y]), own])

    def diagonals(self, nu: Array) -> Array:
        """Return all that the equation has besides A, with one row for each ν."""
        return np.outer(nu, 1j * self.damping - self.gyration) - np.outer(nu**2, self.mass)

    def inverse(self, nu: complex) -> Callable[[Array], Array]:
        """Return what solves the equation at one frequency, to about three digits."""
        omega = nu * self.unit
        inertia = self.inertia
        own = 1j * omega * self._is_damped * inertia.friction - omega**2 * inertia.masses
        factor = self.body.medium.inverse(
            self.k, np.multiply.outer(own, np.eye(3)) + 1j * omega * self._dashpots
        )
        # Friction ties the rigid motions to the others.
        has_friction = inertia.dashpots is not None or self._is_damped

        def of_body(load: Array) -> Array:
            u = factor(self.displacement(load) * self._energy / self._lengths**2)
            return self.of_displacement(u if has_friction else self._rigid.taken_out(u))

        Ms = self.magnetic.Ms
        diagonal = Ms * (self.shift + self.diagonals(np.array([nu]))[0, : self.first])
        schur = _Schur(self.hessian, lambda x: Ms * self._on_magnet(of_body(self.on_body(x))))
        of_magnet = Inverse(cast(Hessian, schur if self._strictions else self.hessian), diagonal)

        def solve(loads: Array) -> Array:
            y = np.array([of_body(row) for row in loads[:, self.first :]])
            x = of_magnet(Ms * (loads[:, : self.first] - [self._on_magnet(row) for row in y]))
            if self._strictions:
                y -= [of_body(self.on_body(row)) for row in x]
            return np.hstack([x, y])

        return solve


class _Schur:
    """The magnet's Hessian, less the field of the strain that its motion causes."""

    def __init__(self, hessian: Hessian, through_the_body: Callable[[Array], Array]) -> None:
        self.equation = hessian.equation
        self.preconditioner = hessian.preconditioner
        self._hessian = hessian
        self._through_the_body = through_the_body

    def __call__(self, x: Array) -> Array:
        return np.asarray(self._hessian(x) - [self._through_the_body(row) for row in x])


class SplitSpace(Subspace):
    """A basis whose vectors each move only the magnet, or only the body.

    The equation then keeps its form on that basis.
    """

    def __init__(self, waves: CoupledWaves, capacity: int) -> None:
        super().__init__(waves, capacity)
        self._mass = waves.mass
        #: The numbers of the vectors that move the body.
        self._elastic: list[int] = []

    def extend(self, new: Array) -> int:
        """Add what is new in each of the two parts of some vectors."""
        added = super().extend(new * (1 - self._mass))
        first = self.size
        added += super().extend(new * self._mass)
        self._elastic += range(first, self.size)
        return added

    def forces(self, combinations: Array) -> Array:
        """Return A times the magnetic part of each column's combination."""
        magnetic = np.delete(np.arange(self.size), self._elastic)
        return np.asarray(combinations[magnetic].T @ self.images[magnetic])

    def linear_pencil(self) -> tuple[Array, Array]:
        """Return the equation as a constant plus ν times a slope, with ν y as further unknowns."""
        picked = np.eye(self.size)[self._elastic]
        ones = np.eye(len(picked))
        constant = np.block([[self.A, 0 * picked.T], [0 * picked, ones]])
        slope = np.block([[1j * self.L - self.G, -picked.T], [-picked, 0 * ones]])
        return constant, slope
