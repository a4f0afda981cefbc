"""Steps that keep the angles between three or more sublattices.

A strong exchange lets them turn only together. If each went along its own great circle, the angles
between them would change with the square of the step, and that would hold all steps short. So the
part of a step that turns them together is taken as a true rotation. Two opposite sublattices need
none of this, since their great circles are the same.
"""

import numpy as np

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.mixture import Mixture
from femag.discretisation.stack import Stack
from femag.linalg import vectors
from femag.linalg.products import Operator
from femag.model.capabilities import HasBonds
from femag.model.effective_field import EffectiveField

#: A turn about an axis counts only while the sublattices' mean squared sine to it is above this.
_APART = 0.02


class RigidTurns:
    """Finds the rotation that best explains a step, at each place."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture

    @classmethod
    def of(cls, field: EffectiveField) -> "RigidTurns | None":
        """Return them, if any cell has two bonds or more."""
        magnet = field.magnet
        each = (part for part in field.contributions if isinstance(part, HasBonds))
        counts = np.sum([J != 0 for part in each for *_, J in part.bonds], axis=0)
        if not isinstance(magnet.domain, Stack) or not anywhere(magnet.comm, (counts > 1).any()):
            return None
        return cls(Mixture(magnet.domain, magnet.Ms))

    def _rotations(self, m: Array, step: Array) -> Array:
        """Return the ω for which ω × m is nearest to the step, in the mean over the sublattices."""
        mixture = self._mixture
        outer = mixture.mean((m[:, :, None] * m[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
        inverse = np.linalg.inv((1 + _APART) * np.eye(3) - outer)
        moment = mixture.mean(vectors.cross(m, step))
        omega = np.zeros(moment.shape)
        for _ in range(4):  # Each round takes most of the bias of `_APART` out again.
            omega = np.einsum("nab,nb->na", inverse, moment + _APART * omega)
        return mixture.spread(omega)

    def step(self, m: Array, step: Array, where_free: Operator) -> tuple[Array, "Rotation"]:
        """Return m after a step, and the rotation that takes vectors at m along."""
        omega = where_free(self._rotations(m, step))
        rotation = Rotation(omega)
        return vectors.normalise(rotation(m + step - vectors.cross(omega, m))), rotation


class Rotation:
    """A rotation at each node, by the vector ω, after Rodrigues's formula."""

    def __init__(self, omega: Array) -> None:
        self._omega = omega
        angles = np.linalg.norm(omega, axis=1, keepdims=True) / np.pi
        self._factors = np.sinc(angles), np.sinc(angles / 2) ** 2 / 2

    def __call__(self, v: Array, sign: int = 1) -> Array:
        """Return the turned vectors, or with -1 those that are turned back."""
        once = vectors.cross(self._omega, v.astype(float, copy=False))
        twice = vectors.cross(self._omega, once)
        return np.asarray(v + sign * self._factors[0] * once + self._factors[1] * twice)
