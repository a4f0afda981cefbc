"""The part of the equation of motion that has no energy: the torques of a steady current."""

from collections.abc import Callable

import numpy as np

from femag.core.parallel import largest
from femag.core.types import Array
from femag.fields.live import is_live
from femag.linalg import vectors
from femag.linalg.products import Operator
from femag.model.capabilities import acts, dampings, field_at_rest
from femag.model.effective_field import EffectiveField

#: The angle, in radians, over which a torque's derivative is taken.
_STEP = 1e-3


class Torques:
    """The torques that are `acting` among some terms, by their labels, and the `others`."""

    def __init__(self, field: EffectiveField) -> None:
        self._field = field
        self._magnet = field.magnet
        self._t = field.magnet.t
        self.acting = {
            label: part
            for label, part in field.parts.items()
            if not (part.has_energy or part in field.noises) and acts(part, self._t)
        }
        kept = {label: term for label, term in field.terms.items() if label not in self.acting}
        self.others = EffectiveField(field.magnet, kept) if self.acting else field

    @property
    def names(self) -> str:
        """Their kinds, for messages."""
        return " and ".join(type(self._field.terms[label]).__name__ for label in self.acting)

    def force(self, m: Array) -> Array:
        """Return their field across m."""
        with self._magnet.showing(self._magnet.state_with(m, self._t)):
            fields = [field_at_rest(part, m, self._t) for part in self.acting.values()]
        return self._across(m, fields)

    def _across(self, m: Array, fields: list[Array]) -> Array:
        return self._magnet.where_free(vectors.tangential(m, sum(fields, np.zeros(m.shape))))

    def jacobian(self, m: Array) -> Operator:
        """Return the derivative of that, and of what the energies take from the current."""
        field = self.others
        t = self._t
        energies = {label: part for label, part in field.parts.items() if part.has_energy}
        fed = [part for part in energies.values() if part.sources]
        live = [
            part
            for label, part in energies.items()
            if not part.sources and is_live(field.terms[label])
        ]

        def force(turned: Array) -> Array:
            with self._magnet.showing(self._magnet.state_with(turned, t)):
                fields = [p.field(turned, t) for p in fed] + [p.field(m, t) for p in live]
            return self._across(m, [self.force(turned), *fields])

        return lambda v: self._derivative(force, m, v)

    def _derivative(self, force: Callable[[Array], Array], m: Array, v: Array) -> Array:
        step = _STEP / (largest(self._magnet.comm, vectors.longest(v)) or 1.0)
        ahead, behind = (force(vectors.normalise(m + k * step * v)) for k in (1, -1))
        return np.asarray((ahead - behind) / (2 * step))

    def dampings(self, m: Array) -> list[Operator]:
        """Return the maps from dm/dt to the fields that it causes beyond Gilbert's damping."""
        return [part.further_damping(m, self._t) for part in dampings(self._field.contributions)]
