"""The integrator that `evolve`'s arguments ask for. It owns the solution while a run lasts."""

from dataclasses import replace

from femag.core.attached import Attached
from femag.core.errors import InputError
from femag.core.log import logger
from femag.integrators import langevin
from femag.integrators.dense_output import DenseOutput
from femag.integrators.error_norms import DEFAULT_TOL
from femag.integrators.implicit import Implicit
from femag.integrators.methods import Request
from femag.integrators.multirate import Multirate
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.switching import COST, StiffnessSwitch
from femag.model.effective_field import EffectiveField, SlowValues
from femag.model.magnet import State

_LAST = Attached["Integrator"]("the integrator of the last call")


class Integrator:
    """A treatment of the slow terms, a scheme under its step control, and the latest point."""

    def __init__(self, field: EffectiveField, request: Request) -> None:
        self._field, self._key = field, (request, field.magnet.alpha, field.magnet.gamma)
        self._switch: StiffnessSwitch | None = None
        self._point: Point | None = None
        tol, method = request.tol or DEFAULT_TOL, request.method
        exact = method == "midpoint" or (request.dt is not None and request.tol is None)
        rtol = 1e-11 if exact else max(0.02 * tol, 1e-12)
        self._stepping: SingleRate
        if field.noises or method == "stochastic-rk4":
            self._stepping = noisy = langevin.Langevin(field, rtol, exact)
            method = _stochastic_method(request, field)
            if request.dt is None:
                dt = noisy.default_step(field.magnet.m, field.magnet.t, request.watched)
                request = replace(request, dt=dt)
                logger.info("using %s with dt = %.3g s", method, request.dt)
            self._control = request.controller(noisy.llg, langevin.METHODS[method])
            return
        plain = exact or not field.slow
        self._stepping = SingleRate(field, rtol) if plain else Multirate(field, rtol, tol)
        if method is None and request.dt is None and any(p.heavy for p in field.slow.values()):
            # Its damping of the stiffest modes lets the slow terms take longer steps.
            method = "tangent-plane"
            logger.info("using %s: spin transport takes most of the time", method)
        if method is None and request.theta is None:
            self._switch = StiffnessSwitch(self._stepping.llg, request)
            self._control = self._switch.control
        else:
            self._control = request.controller(self._stepping.llg, method or "tangent-plane")

    @classmethod
    def of(cls, field: EffectiveField, request: Request) -> "Integrator":
        """Take back the one that the last call has kept, if it still fits, or make one."""
        last = _LAST.get(field)
        _LAST.set(field, None)  # A call that fails leaves it in no state to go on.
        return last if last is not None and last.fits(request) else cls(field, request)

    def fits(self, request: Request) -> bool:
        """Tell whether it was made for these arguments, and the magnet's present α and γ."""
        return self._key == (request, self._field.magnet.alpha, self._field.magnet.gamma)

    def keep(self) -> None:
        """Keep it for the next call, which can then go on with its step and its past."""
        _LAST.set(self._field, self)

    @property
    def fixed_step(self) -> float | None:
        """The step, unless it adapts."""
        return self._control.dt

    @property
    def step_cost(self) -> float:
        """What a step costs at present, in steps of an explicit scheme."""
        return COST if isinstance(self._control.scheme, Implicit) else 1.0

    def succeed(self, other: "Integrator") -> None:
        """Learn from the integrator of the same run on its last mesh."""
        if self._switch is not None and other.step_cost > 1:
            self._switch.try_soon()

    @property
    def state(self) -> State:
        """The state that the run has reached."""
        assert self._point is not None
        return State(self._point.m, self._point.t)

    def start(self, state: State, driven: bool) -> None:
        """Start from a state, with the last call's past if that still holds."""
        point = self._point
        if driven or point is None or point.m is not state.m or point.t != state.t:
            self._at_rest = not driven and state.minimum_of == self._field.contributions
            self._point = self._stepping.start(self._control, state.m, state.t, self._at_rest)

    def jump_to(self, t: float) -> None:
        """Go on from the same m at a slightly later time, past a jump of some parameter."""
        self._arrive(self._stepping.start(self._control, self.state.m, t, self._at_rest))

    def advance(self, limit: float, wanted: Wanted) -> list[DenseOutput]:
        """Take one step, which ends at `limit` at the latest. Returns the dense output `wanted`."""
        assert self._point is not None
        point, dense = self._stepping.advance(self._control, self._point, limit, wanted)
        self._arrive(point)
        return dense

    def _arrive(self, point: Point) -> None:
        if self._switch is not None:
            self._switch.review(point, self._stepping.longest)
            if self._switch.control is not self._control:
                self._control = self._switch.control
                point = self._control.start(point.m, point.t, self._at_rest)
        self._point = point

    def slow_values(self, t: float) -> SlowValues | None:
        """Return the slow terms' values at a time in the last step, if they are interpolated."""
        return self._stepping.slow_values(t)


def _stochastic_method(request: Request, field: EffectiveField) -> str:
    method = "tangent-plane" if request.theta is not None else request.method or "stochastic-rk4"
    if not field.noises:
        raise InputError("method='stochastic-rk4' is for a system with Thermal; use 'rk4'")
    if method not in langevin.METHODS:
        raise InputError(
            f"method={method!r} is not right for the noise of Thermal; leave method out, or "
            f"choose from {list(langevin.METHODS)}"
        )
    if request.tol is not None:
        raise InputError("with Thermal the step is fixed, so tol has no effect; give dt instead")
    return method
