"""The schemes by name, and the arguments that choose one."""

from dataclasses import dataclass

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Options
from femag.integrators import langevin
from femag.integrators.bdf import BDF
from femag.integrators.coupled import Coupled
from femag.integrators.midpoint import Midpoint
from femag.integrators.runge_kutta import TABLEAUX, RungeKutta
from femag.integrators.scheme import Scheme
from femag.integrators.step_control import StepController
from femag.integrators.tangent_plane import TangentPlane, Theta
from femag.integrators.tolerance import DEFAULT_TOL

_IMPLICIT = {"tangent-plane": TangentPlane, "bdf": BDF, "midpoint": Midpoint}
METHODS = (*_IMPLICIT, *TABLEAUX)


@dataclass(frozen=True)
class Request:
    """The arguments of `evolve` that concern the integration."""

    method: str | None
    tol: float | None
    dt: float | None
    theta: float | None
    options: Options
    #: Whether the run ends on a condition.
    watched: bool = False

    def __post_init__(self) -> None:
        if self.method is not None:
            checks.choice("method", self.method, dict.fromkeys([*METHODS, *langevin.METHODS]))
        if self.tol is not None and not 1e-14 <= checks.positive("tol", self.tol) < 1:
            raise InputError(f"tol = {self.tol} is an error in m, and must lie from 1e-14 to 1")
        if self.dt is not None:
            checks.positive("dt", self.dt)
        if self.theta is not None:
            if not 0 <= checks.number("theta", self.theta) <= 1:
                raise InputError(f"theta = {self.theta} must lie from 0 to 1")
            if self.method not in (None, "tangent-plane"):
                raise InputError(f"theta belongs to method='tangent-plane', not to {self.method!r}")

    def controller(self, equations: Coupled, method: str) -> StepController:
        """Return the scheme of that name, under its step control."""
        tol = self.tol or DEFAULT_TOL
        adaptive = tol if self.dt is None else None
        scheme: Scheme
        if self.theta is not None:
            scheme = Theta(equations, adaptive, self.options, self.theta)
        elif method in TABLEAUX:
            scheme = RungeKutta(equations, TABLEAUX[method])
        else:
            scheme = _IMPLICIT[method](equations, adaptive, self.options)
        return StepController(scheme, tol, self.dt)
