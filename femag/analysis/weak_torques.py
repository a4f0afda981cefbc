"""Torques that a minimiser may leave out, such as that of a sense current.

A torque has no energy. It turns m aside, as far as the curvature of the energy lets it, and it adds
to the damping or takes from it. A minimum is the state of rest while both are small.
"""

import numpy as np

from femag.adaptation.grains import applied
from femag.core.errors import InputError
from femag.core.parallel import total
from femag.core.types import Array
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.model.torques import Torques
from femag.optimize.curvature import Curvatures
from femag.optimize.landscape import Landscape

#: A torque matters if it turns m by this angle in radians, or changes the damping by this share.
_TURN = 0.02
_DAMPING = 0.5
#: Close to a jump, any torque does that. It must then also outweigh this share of the field.
_OF_THE_FIELD = 0.01
#: The α that is assumed at the least.
_LEAST_ALPHA = 1e-3
_POWERS = 3


class WeakTorques:
    """The torques among some terms, and the `others`, whose energy is to be minimised."""

    def __init__(self, field: EffectiveField) -> None:
        self._field = field
        self._torques = Torques(field)
        # A live parameter would follow the current, and so give the other terms no fixed energy.
        self.others = field if field.is_live else self._torques.others

    def require_weak(self, landscape: Landscape, m: Array, where: str = "") -> None:
        """Refuse a minimum at which the torques would not let m rest."""
        if not self._torques.acting:
            return
        curvatures = landscape.curvatures(m, landscape.field(m))
        force = self._torques.force(m)
        least = _OF_THE_FIELD * landscape.longest(applied(self._field))
        if landscape.longest(force) > max(least, landscape.flat):
            mode = curvatures.driven_by(force)
            push = abs(landscape.dot(force, mode.direction)) * landscape.longest(mode.direction)
            turn = push / max(mode.curvature, landscape.flat)
            if turn > _TURN and push > least:
                raise self._refusal(where, f"turns m by {min(np.degrees(turn), 90):.2g}° or so")
        added, curvature = self._added_damping(landscape, curvatures, m)
        if added > max(_DAMPING * curvature, least, landscape.flat):
            share = added / max(curvature, landscape.flat)
            raise self._refusal(where, f"changes the damping by {share:.2g} times Gilbert's")

    def _added_damping(
        self, landscape: Landscape, curvatures: Curvatures, m: Array
    ) -> tuple[float, float]:
        """Return the curvature whose Gilbert damping equals the torques', and the true one.

        Both are those of the precession for which the first is largest beside the second. The
        power method finds it, so a well damped layer hides no other.
        """
        response = self._torques.jacobian(m)
        mode = None
        alpha = self._field.magnet.rates(self._field.magnet.t, undamped=True)[0]
        alpha = np.maximum(alpha, _LEAST_ALPHA)
        for v in landscape.tilts(m):
            for _ in range(_POWERS):
                load = vectors.cross(m, response(v)) / alpha[:, None]
                if not landscape.longest(load):
                    break
                mode = curvatures.driven_by(load)
                v = mode.direction
        if mode is None:
            return 0.0, 0.0
        v = mode.direction
        w = vectors.cross(m, mode.direction)
        added = np.abs(vectors.dots(w, response(v)) - vectors.dots(v, response(w))) / (2 * alpha)
        curvature = (mode.curvature + landscape.dot(w, curvatures.hessian(w))) / 2
        return float(total(landscape.comm, landscape.shares @ added)), curvature

    def _refusal(self, where: str, effect: str) -> InputError:
        names = self._torques.names
        return InputError(
            f"{names} is a torque without an energy, and{where} it {effect}, so m would not rest "
            "in the minimum; lower its current, remove it by system.remove(term), or use fm.evolve"
        )
