"""A system's equations of motion, with the integrator that steps them."""

from typing import TYPE_CHECKING

from femag.core import log
from femag.core.log import logger
from femag.equations.llb import LLB
from femag.equations.llg import LLG
from femag.equations.stochastic_llg import StochasticLLG
from femag.integrators.coupled import Coupled
from femag.integrators.integrator import Integrator
from femag.integrators.methods import Request
from femag.linalg.backends import devices
from femag.model.effective_field import EffectiveField
from femag.model.equation import Equation, NeedsHostError
from femag.model.system import System

if TYPE_CHECKING:
    from femag.device.cards import Card


class Motion:
    """The terms and their integrator, both renewed on a new mesh, or once Ms or A has drifted."""

    def __init__(self, field: EffectiveField, request: Request) -> None:
        self._request = request
        self._use(field)

    def _use(self, field: EffectiveField) -> None:
        magnet = field.magnet
        self.field = field
        self._card = card = devices.current(magnet.comm)
        self._rates = magnet.alpha, magnet.gamma
        if card is not None:
            try:
                self.integrator = self._on_device(card)
                return
            except NeedsHostError as reason:
                logger.info("stepping on the host, since %s; demag is on %s", reason, card.name)
        kind = LLB if magnet.has_free_length else StochasticLLG if field.noises else LLG
        self.integrator = self._integrator(kind(field))

    def _integrator(self, llg: LLG) -> Integrator:
        return Integrator(Coupled([llg, *self.field.equations], self.field.magnet), self._request)

    def _on_device(self, card: "Card") -> Integrator:
        from femag.equations.placed_llg import PlacedLLG, PlacedStochasticLLG

        if self.field.magnet.has_free_length:
            PlacedLLG(self.field, card)  # That puts demag there.
            raise NeedsHostError("the length of m is free")
        llg = (PlacedStochasticLLG if self.field.noises else PlacedLLG)(self.field, card)
        if any(isinstance(equation, Equation) for equation in self.field.equations):
            raise NeedsHostError("further variables are stepped together with m")
        integrator = self._integrator(llg)
        llg.report()
        return integrator

    @classmethod
    def of(cls, system: System, request: Request) -> "Motion":
        """Take back the one that the last call has left, if it still fits, or make one."""
        field = system.bound_terms()
        last: Motion | None = system.last_motion
        system.last_motion = None  # A call that fails leaves it in no state to go on.
        return last if last is not None and last.fits(field, request) else cls(field, request)

    def fits(self, field: EffectiveField, request: Request) -> bool:
        """Tell whether it was made for these terms and arguments, and this α, γ and device."""
        rates = field.magnet.alpha, field.magnet.gamma
        is_same = field is self.field and devices.current(field.magnet.comm) is self._card
        return is_same and request == self._request and rates == self._rates

    def renew(self, system: System) -> bool:
        """Do so if it is due. The new integrator must then be started."""
        is_moved = system.magnet is not self.field.magnet
        if not (is_moved or self.field.is_live or system.magnet.has_timed_Ms):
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
