"""The torque of the spin that a magnet absorbs, in its bulk and at its interfaces."""

import numpy as np

from femag.core.constants import ELEMENTARY_CHARGE, HBAR, MU0
from femag.core.types import Array
from femag.fields.coefficients import Coefficient
from femag.linalg import vectors
from femag.model.magnet import Magnet
from femag.operators.transport import Solution
from femag.transport.device import Device
from femag.transport.readings import SPIN_PER_CHARGE


class Torque:
    """Gives it as a field, which is across m.

    The part of s along m acts as a field of tens of tesla. It exerts no torque, but would pin m if
    it were carried over a step.
    """

    def __init__(self, magnet: Magnet) -> None:
        self._magnet = magnet
        #: γ, the moments, and the field per absorbed spin that they give.
        self._gains: tuple[Coefficient, Array, Array] | None = None
        #: The field that all of the last s on this rank would be, were it across m.
        self.size = 0.0

    def __call__(self, device: Device, solution: Solution, m: Array, pumped: Array | None) -> Array:
        """Return the field for a device's solution with that m and that pumped potential."""
        moments, junctions = self._magnet.moments[:, None], device.junctions
        m, factor = self._magnet.for_torques(m)
        field = np.zeros(m.shape)
        self.size = 0.0
        if device.embedding.absorbs:
            gains = SPIN_PER_CHARGE * device.problem.unit * self._gain(solution.t)
            hidden = device.equations.hidden_spin(solution)
            turning, dephased = device.embedding.absorbed(solution.x, hidden, pumped)
            self.size = vectors.longest(gains * (turning + dephased))
            field += gains * (vectors.tangential(m, turning) + vectors.cross(m, dephased))
        if junctions is not None and solution.crossing is not None:
            absorbed = junctions.absorbed(solution.crossing) / moments
            absorbed *= HBAR / (2 * ELEMENTARY_CHARGE * MU0)
            self.size += vectors.longest(absorbed)
            field += vectors.cross(m, absorbed)
            if junctions.couples and solution.excitation.share:
                pull = junctions.field_like(m, solution.crossing)
                field += vectors.tangential(m, pull / (MU0 * moments))
        return field * factor

    def _gain(self, t: float) -> Array:
        """Return one over each node's γ and moment."""
        magnet, gamma, known = self._magnet, self._magnet.gamma, self._gains
        if known is None or known[0] is not gamma or known[1] is not magnet.moments or gamma.varies:
            gains = magnet.domain.lump(magnet.Ms / gamma.cells(t)) / magnet.moments**2
            self._gains = known = gamma, magnet.moments, gains[:, None]
        return known[2]
