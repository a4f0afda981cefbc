"""A device whose parameters follow what its own current causes, such as the temperature."""

from collections.abc import Callable, Iterable

import numpy as np

from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.fields.coefficients import Coefficient
from femag.fields.live import is_live
from femag.model.parameters import Settings
from femag.transport.device import Device

#: A device is assembled anew when a parameter has changed by this share.
_DRIFT = 1e-3


class Feedback:
    """The live parameters of some conductors and interfaces, and how to `assemble` their device."""

    def __init__(
        self, parts: Iterable[Settings], domain: Domain, assemble: Callable[[], Device]
    ) -> None:
        self._comm, self._assemble = domain.comm, assemble
        self._live = [
            Coefficient(key, value, (), domain)
            for part in parts
            for key, value in part.given_values().items()
            if is_live(value)
        ]
        self._used = self._values()

    def _values(self) -> Array:
        return np.array([coefficient.cells() for coefficient in self._live])

    def renewed(self) -> Device | None:
        """Return the device for the present values, unless the last one still has about those."""
        now = self._values()
        if not anywhere(self._comm, not np.allclose(now, self._used, _DRIFT, 0)):
            return None
        device, self._used = self._assemble(), now
        return device
