"""A system's equations of motion, with the integrator that steps them."""

from femag.core import log
from femag.equations.llg import LLG
from femag.equations.stochastic_llg import StochasticLLG
from femag.integrators.coupled import Coupled
from femag.integrators.integrator import Integrator
from femag.integrators.methods import Request
from femag.model.effective_field import EffectiveField
from femag.model.system import System


class Motion:
    """The terms and their integrator, both renewed on a new mesh, or for a live Ms or A."""

    def __init__(self, field: EffectiveField, request: Request) -> None:
        self._request = request
        self._use(field)

    def _use(self, field: EffectiveField) -> None:
        magnet = field.magnet
        llg = StochasticLLG(field) if field.noises else LLG(field)
        self.field = field
        self.integrator = Integrator(Coupled([llg, *field.equations], magnet), self._request)
        self._rates = magnet.alpha, magnet.gamma

    @classmethod
    def of(cls, system: System, request: Request) -> "Motion":
        """Take back the one that the last call has left, if it still fits, or make one."""
        field = system.bound_terms()
        last: Motion | None = system.last_motion
        system.last_motion = None  # A call that fails leaves it in no state to go on.
        return last if last is not None and last.fits(field, request) else cls(field, request)

    def fits(self, field: EffectiveField, request: Request) -> bool:
        """Tell whether it was made for these terms and arguments, and the present α and γ."""
        rates = field.magnet.alpha, field.magnet.gamma
        return field is self.field and request == self._request and rates == self._rates

    def renew(self, system: System) -> bool:
        """Do so if it is due. The new integrator must then be started."""
        is_moved = system.magnet is not self.field.magnet
        if not (is_moved or self.field.is_live):
            return False
        field = system.bound_terms()
        if field is self.field:
            return False
        before = self.integrator
        with log.quiet():
            self._use(field)
        if is_moved:
            self.integrator.succeed(before)
        return True
