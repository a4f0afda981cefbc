"""The field that the strain of an elastic body exerts on m."""

import math

import numpy as np

from femag.core.constants import MU0
from femag.core.parallel import largest
from femag.core.types import Array
from femag.elasticity import tensors
from femag.elasticity.coupling import Coupling
from femag.elasticity.deformation import ROUNDING, Deformation
from femag.linalg.image_blocks import ImageBlocks
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator
from femag.model.capabilities import DEFAULT_RTOL
from femag.model.contribution import Contribution, Cost, Linearisation, cell_work, on_complex, work
from femag.model.magnet import Magnet


class Striction(Contribution):
    """It is an anisotropy whose tensor follows from the displacement.

    At rest, the displacement is a minimum of the energy for each m. So this field is the whole
    gradient of the elastic and the magnetoelastic energy together.
    """

    #: The error that its field may have, over Ms.
    rtol = DEFAULT_RTOL
    saves_solves = True

    def __init__(self, magnet: Magnet, deformation: Deformation, coupling: Coupling) -> None:
        super().__init__(magnet.domain, magnet.moments)
        self.deformation = deformation
        self.cost = Cost.FAST if deformation.equations else Cost.SLOW
        self.driven = deformation.boundaries.varies
        self._coupling = coupling
        self._Ms = magnet.Ms
        self._largest_Ms = magnet.largest_Ms
        self._per_moment = (-2 / (MU0 * magnet.moments))[:, None]
        #: The most by which a unit of m's quadrupole changes the field through the strain, in A/m.
        self._yielding = float(
            largest(magnet.comm, (2 * coupling.yielding / (MU0 * magnet.Ms)).max(initial=1e-300))
        )

    @property
    def _tolerance(self) -> float:
        """The error that m's quadrupole may have."""
        return float(np.clip(self.rtol * self._largest_Ms / self._yielding, ROUNDING, 0.1))

    def solver_error(self) -> float:
        """Return the error that the field may have, in A/m."""
        return self._tolerance * self._yielding

    def _anisotropy(self, m: Array, t: float) -> Array:
        """Return the five components of each node's tensor from m to the field."""
        u = self.deformation.displacement(m, t, self._tolerance)
        return np.asarray(self._per_moment * self._coupling.on_magnet(u))

    def field(self, m: Array, t: float) -> Array:
        """Return the field."""
        return tensors.applied(self._anisotropy(m, t), m)

    def field_of(self, m: Array, u: Array, k: Array | None = None) -> Array:
        """Return the field on an m of any displacement, which may be a Bloch wave."""
        return tensors.applied(self._per_moment * self._coupling.on_magnet(u, k), m)

    def energy(self, m: Array, t: float) -> float:
        """Return the energy."""
        return work(self, m, self.field_of(m, self.deformation.displacement(m, t))) / 2

    def cell_energies(self, m: Array, t: float) -> Array:
        """Return that of each cell."""
        field = self.field_of(m, self.deformation.displacement(m, t))
        return np.asarray(self._Ms * cell_work(self, m, field) / 2)

    def _relaxed(self, m: Array, v: Array) -> Array:
        """Return the change of the field by the strain that a small change of m causes."""
        relaxation = self.deformation.relaxation
        assert relaxation is not None
        if self.rtol == math.inf:  # No body yields more than one whose cells are all free.
            return np.asarray(
                len(relaxation.couplings) * len(self.domain.layers) * self._yielding * v
            )
        q = 2 * tensors.quadrupole(m, v)
        size = largest(self.domain.comm, np.abs(q).max(initial=0))
        return self.field_of(m, relaxation(q, size * self._tolerance, is_change=True))

    def jacobian(self, m: Array, t: float) -> Operator:
        """Return the change of the field, with a body that stays at rest."""
        anisotropy = self._anisotropy(m, t)
        return lambda v: tensors.applied(anisotropy, v) + self._relaxed(m, v)

    def linearise(self, m: Array, t: float) -> Linearisation:
        """Return the same for waves."""
        relaxation = self.deformation.relaxation
        assert relaxation is not None

        def far(k: Array | None) -> Operator:
            if k is None:
                return on_complex(lambda v: self._relaxed(m, v))
            return lambda v: self.field_of(
                m, relaxation.of_wave(2 * tensors.quadrupole(m, v), k), k
            )

        local = LinearField.from_tensors(self.domain, tensors.as_matrices(self._anisotropy(m, t)))
        return Linearisation(ImageBlocks.of(local), far)

    def stiffness(self, m: Array, t: float) -> float:
        """Bound the Jacobian."""
        sizes = np.linalg.norm(self._anisotropy(m, t), axis=1)
        return float(2 * largest(self.domain.comm, sizes.max(initial=0)) + 2 * self._yielding)
