"""The scheme that `evolve`'s arguments ask for, put together for a system."""

from dataclasses import dataclass
from typing import Any

from femag.core import checks
from femag.core.errors import InputError
from femag.core.log import logger
from femag.core.types import Options
from femag.drivers import model
from femag.fem.contribution import Noise
from femag.integrators import choice, stochastic
from femag.integrators.control import DEFAULT_TOL
from femag.integrators.equation import Equation
from femag.integrators.march import March
from femag.integrators.multirate import Multirate
from femag.system import System


@dataclass(frozen=True)
class Scheme:
    """The arguments that choose the integration."""

    method: str | None
    tol: float | None
    dt: float | None
    theta: float | None
    options: Options

    def __post_init__(self) -> None:
        if self.method is not None:
            checks.choice(
                "method", self.method, dict.fromkeys([*choice.METHODS, *stochastic.METHODS])
            )
        if self.tol is not None and not 1e-14 <= checks.positive("tol", self.tol) < 1:
            raise InputError(f"tol = {self.tol} is an error in m, and must lie from 1e-14 to 1")
        if self.dt is not None:
            checks.positive("dt", self.dt)
        if self.theta is not None:
            if not 0 <= checks.number("theta", self.theta) <= 1:
                raise InputError(f"theta = {self.theta} must lie from 0 to 1")
            if self.method not in (None, "tangent-plane"):
                raise InputError(f"theta belongs to method='tangent-plane', not to {self.method!r}")


class Integrator:
    """A scheme with its operators, which a system keeps from one call to the next."""

    march: March

    def __init__(self, system: System, scheme: Scheme) -> None:
        self._key, self._started = self._key_of(system, scheme), False
        self.chooser: choice.Chooser | None = None
        equation, tol = model.equation(system), scheme.tol or DEFAULT_TOL
        exact = scheme.method == "midpoint" or (scheme.dt is not None and scheme.tol is None)
        terms = model.SlowTerms(system, 1e-11 if exact else max(0.02 * tol, 1e-12))
        slow = terms if terms.parts else None
        noises = [part for part in system._parts() if isinstance(part, Noise)]
        if noises or scheme.method == "stochastic-rk4":
            self.march = _noisy(system, scheme, equation, slow, noises)
            return
        method = scheme.method
        if method is None and scheme.dt is None and any(part.heavy for part in terms.parts):
            # Its damping of the stiffest modes lets the slow terms take longer steps.
            method = "tangent-plane"
            logger.info("using %s: spin transport takes most of the time", method)
        if method is None and scheme.theta is None:
            self.chooser = choice.Chooser(equation, tol, scheme.dt, scheme.options)
            stepper = self.chooser.stepper
        else:
            stepper = choice.make(
                method or "", equation, tol, scheme.dt, scheme.theta, scheme.options
            )
        self.march = March(stepper, slow) if exact or slow is None else Multirate(stepper, slow)

    @staticmethod
    def _key_of(system: System, scheme: Scheme) -> tuple[Any, ...]:
        return scheme, system._parts(), system._alpha, system._gamma

    @classmethod
    def of(cls, system: System, scheme: Scheme) -> "Integrator":
        """Take the system's last integrator, if it still fits, or make one."""
        kept: Integrator | None = system._kept.pop("integrator", None)
        return kept if kept and kept._key == cls._key_of(system, scheme) else cls(system, scheme)

    def start(self, system: System, driven: bool) -> None:
        """Start from the system's state, with the last call's past if that still holds."""
        march = self.march
        if driven or not self._started or march.m is not system._m or march.t != system.t:
            minimum, parts = system._kept.get("minimum", (None, None))
            resting = not driven and minimum is system._m and parts == system._parts()
            march.stepper.equation.at_rest = resting
            march.restart(system._m, system.t)
        self._started = True


def _noisy(
    system: System,
    scheme: Scheme,
    equation: Equation,
    slow: model.SlowTerms | None,
    noises: list[Noise],
) -> March:
    method = "tangent-plane" if scheme.theta is not None else scheme.method or "stochastic-rk4"
    if not noises:
        raise InputError("method='stochastic-rk4' is for a system with Thermal; use 'rk4'")
    if method not in stochastic.METHODS:
        raise InputError(
            f"method={method!r} is not right for the noise of Thermal; leave method out, or "
            f"choose from {list(stochastic.METHODS)}"
        )
    if scheme.tol is not None:
        raise InputError("with Thermal the step is fixed, so tol has no effect; give dt instead")
    if (dt := scheme.dt) is None:
        m, t = system._m, system.t
        stiffness = sum(part.stiffness(m, t) for part in system._parts())
        frequency = equation.frequency(m, t) + equation.speed * stiffness
        dt = stochastic.default_step(equation, noises, frequency, t)
        logger.info("using %s with dt = %.3g s", method, dt)
    stepper = choice.make(
        stochastic.METHODS[method], equation, DEFAULT_TOL, dt, None, scheme.options
    )
    return stochastic.Noisy(stepper, slow, noises)
