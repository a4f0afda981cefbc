"""An elastic body in one system: its displacement for a state, and all that follows from that."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.parallel import largest, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.elasticity import tensors
from femag.elasticity.boundaries import Boundaries
from femag.elasticity.coupling import Coupling
from femag.elasticity.medium import Medium
from femag.elasticity.sound import Inertia, Motion, Sound
from femag.fields.field import Field
from femag.linalg.products import Operator
from femag.linalg.recall import Recall
from femag.model.magnet import Magnet

#: The loads on a free body may miss their balance by this share, as coarse cells make them.
_UNBALANCED = 0.01
#: The error in the `quadrupole` of m that is mere rounding.
ROUNDING = 1e-10
#: A minimiser's m has an error of about this size anyway.
_AT_A_MINIMUM = 1e-3

_RELAXATION = Attached["Relaxation"]("the displacements that m has caused")


class Relaxation:
    """The linear map from the quadrupole q of m to the displacement that it causes at rest."""

    def __init__(self, medium: Medium, couplings: list[Coupling]) -> None:
        self.couplings = couplings
        self._medium = weakref.proxy(medium)
        self._bloch: tuple[Array, Operator] | None = None
        sizes = 5 * couplings[0].magnet.size, 3 * medium.nodes.size
        #: Those of states and those of small changes are remembered apart.
        self._recalls = [Recall(medium.comm, self._solved, sizes) for _ in range(2)]

    def forces(self, q: Array, k: Array | None = None) -> Array:
        """Return the nodal forces of all couplings."""
        first, *others = (own.forces(q, k) for own in self.couplings)
        return sum(others, first)

    def _solved(self, q: Array) -> Array:
        return np.asarray(self._medium.solve(self.forces(q)))

    @timed("static strain")
    def __call__(self, q: Array, tolerance: float, is_change: bool = False) -> Array:
        """Return the displacement for a q that is within `tolerance` of the given one."""
        return self._recalls[is_change](q, tolerance).reshape(-1, 3)

    def of_wave(self, q: Array, k: Array) -> Array:
        """Return that for a Bloch wave."""
        if self._bloch is None or not np.array_equal(self._bloch[0], k):
            self._bloch = k, self._medium.inverse(k)
        return self._bloch[1](self.forces(q, k))


class _Rest(NamedTuple):
    """A displacement at rest, with all that it was found for."""

    m: Array
    t: float
    tolerance: float
    relaxation: Relaxation | None
    u: Array


class Deformation:
    """Without `inertia`, or in a state that has no motion of its own, the body is at rest."""

    def __init__(
        self,
        magnet: Magnet,
        medium: Medium,
        boundaries: Boundaries,
        couplings: Callable[[], list[Coupling]],
    ) -> None:
        self.magnet = magnet
        self.medium = medium
        self.boundaries = boundaries
        self.inertia: Inertia | None = None
        self.equations: list[Sound] = []
        self._find_couplings = couplings
        self._linked: object = None
        self._relaxation: Relaxation | None = None
        self._by_loads: tuple[Array, Array] | None = None
        self._last: _Rest | None = None

    def set_in_motion(self, inertia: Inertia, start: Array, owner: object) -> None:
        """Make u and its velocity a variable, which begins at rest plus `start`."""
        self.inertia = inertia
        this = weakref.proxy(self)

        def at_rest(m: Array, t: float) -> Array:
            values = start * ~this.medium.held[:, None]
            values[:, 0] += this.at_rest(m, t, ROUNDING)
            return np.asarray(values)

        given = "displacement", "m", self.medium.nodes, inertia.masses, start
        motion = Motion(*given, owner=owner, at_rest=at_rest, on_body=lambda u: this.as_field(u))
        self.equations = [Sound(motion, inertia, lambda u, t: this.forces(u, t))]

    @property
    def relaxation(self) -> Relaxation | None:
        """The response to m, if any of the system's terms couples it to this body."""
        if self._linked is not self.magnet.bound.linked:
            couplings = self._find_couplings()
            self._linked = self.magnet.bound.linked
            known = _RELAXATION.get(self.medium)
            if couplings and (known is None or known.couplings != couplings):
                known = Relaxation(self.medium, couplings)
                _RELAXATION.set(self.medium, known)
            self._relaxation = known if couplings else None
        return self._relaxation

    # The displacement.

    def require_balance(self, t: float) -> None:
        """Refuse tractions that would set a free body in motion."""
        rigid = self.medium.rigid
        forces = self.boundaries.at(t)[0]
        most = total(self.medium.comm, abs(rigid.matrix).T @ np.abs(forces).ravel())
        scale = np.zeros(self.medium.nodes.bodies[0])
        np.maximum.at(scale, rigid.bodies, most)
        if (np.abs(rigid.work(forces)) > _UNBALANCED * scale[rigid.bodies]).any():
            net = total(self.medium.comm, forces.sum(axis=0))
            raise InputError(
                "the tractions on a free body do not balance, so it would move or spin. Their sum "
                f"is ({', '.join(f'{part:.3g}' for part in net)}) N. Load the opposite face "
                "too, or give clamped="
            )

    @cached_property
    def _loaded(self) -> Recall:
        return Recall(self.medium.comm, self.medium.solve, (3 * self.medium.nodes.size,) * 2)

    def _of_loads(self, t: float) -> Array:
        """Return the displacement that the boundaries alone cause."""
        forces, shifts = self.boundaries.at(t)
        if not self.boundaries.is_active:
            return shifts
        if self._by_loads is None or self._by_loads[0] is not forces:
            if self.inertia is None:
                self.require_balance(t)
            rest = (forces - self.medium.K(shifts)) * ~self.medium.held
            size = largest(self.medium.comm, np.abs(rest).max(initial=0))
            self._by_loads = forces, shifts + self._loaded(rest, 1e-12 * size).reshape(-1, 3)
        return self._by_loads[1]

    def at_rest(self, m: Array, t: float, tolerance: float) -> Array:
        """Return the displacement in equilibrium, for a quadrupole that is right to `tolerance`."""
        if not self._knows(m, t, tolerance):
            u = self._of_loads(t)
            if self.relaxation is not None:
                u = u + self.relaxation(tensors.quadrupole(m), tolerance)
            self._last = _Rest(m, t, tolerance, self.relaxation, u)
        assert self._last is not None
        return self._last.u

    def _knows(self, m: Array, t: float, tolerance: float) -> bool:
        last = self._last
        if last is None or last.m is not m or last.relaxation is not self.relaxation:
            return False
        return last.t == t and last.tolerance <= tolerance

    def motion(self) -> Array | None:
        """Return the present state's u and velocity, if it has them."""
        state = self.magnet.present
        return state.own_values(self.equations[0].variable) if self.equations else None

    def _with_held(self, u: Array, t: float) -> Array:
        return np.where(self.medium.held, self.boundaries.at(t)[1], u)

    def displacement(self, m: Array, t: float, tolerance: float | None = None) -> Array:
        """Return that of the present state, which has this m.

        Without a tolerance it is exact, or else the one with which a minimiser has reached that m.
        """
        if tolerance is None:
            tolerance = _AT_A_MINIMUM if self._knows(m, t, _AT_A_MINIMUM) else ROUNDING
        motion = self.motion()
        return self.at_rest(m, t, tolerance) if motion is None else self._with_held(motion[:, 0], t)

    def forces(self, u: Array, t: float) -> Array:
        """Return all nodal forces on a displacement but friction, for the present m."""
        forces = self.boundaries.at(t)[0] - self.medium.K(self._with_held(u, t))
        relaxation = self.relaxation
        if relaxation is not None:
            forces += relaxation.forces(tensors.quadrupole(self.magnet.m))
        return np.asarray(forces)

    # What follows from it.

    def elastic_energy(self, m: Array, t: float) -> float:
        """Return the integral of ε:C:ε / 2."""
        u = self.displacement(m, t)
        return float(total(self.medium.comm, np.vdot(u, self.medium.K(u)))) / 2

    def load_energy(self, m: Array, t: float) -> float:
        """Return the potential energy of the tractions."""
        forces = self.boundaries.at(t)[0]
        return -float(total(self.medium.comm, np.vdot(forces, self.displacement(m, t))))

    def kinetic_energy(self, m: Array, t: float) -> float:
        """Return that of the present state."""
        motion = self.motion()
        if motion is None or self.inertia is None:
            return 0.0
        return self.inertia.kinetic_energy(motion[:, 1])

    def as_field(self, u: Array, name: str = "displacement") -> Field:
        """Return a nodal displacement, which may be complex, as a field."""
        on_body = self.medium.elements.on_body
        values = (
            on_body(u.real.copy()) + 1j * on_body(u.imag.copy())
            if u.dtype.kind == "c"
            else on_body(np.ascontiguousarray(u))
        )
        return Field(self.medium.body, values, name, "m")

    def at_faces(self, m: Array, t: float) -> tuple[Array, Array]:
        """Return the strain and the stress at the centre of each face of each cell."""
        medium = self.medium
        strains = medium.elements.face_strains(self.displacement(m, t), medium.C)
        stresses = strains @ medium.C
        relaxation = self.relaxation
        for coupling in relaxation.couplings if relaxation else ():
            stresses += coupling.face_stresses(tensors.quadrupole(m))
        return strains, stresses

    def fields(self, m: Array, t: float) -> list[Field]:
        """Return the displacement, and each cell's mean strain and stress."""
        body = self.medium.body
        strain, stress = (tensors.as_matrices(own.mean(axis=1)) for own in self.at_faces(m, t))
        return [
            self.as_field(self.displacement(m, t)),
            Field(body, strain, "strain", "1", cellwise=True),
            Field(body, stress, "stress", "Pa", cellwise=True),
        ]
