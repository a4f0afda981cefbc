"""The integrator that `evolve`'s arguments ask for. It owns the solution while a run lasts."""

from dataclasses import replace

from femag.core.errors import InputError
from femag.core.log import logger
from femag.integrators import langevin
from femag.integrators.coupled import Coupled
from femag.integrators.dense_output import DenseOutput
from femag.integrators.implicit import Implicit
from femag.integrators.methods import Request
from femag.integrators.multirate import Multirate
from femag.integrators.scheme import Point
from femag.integrators.single_rate import SingleRate, Wanted
from femag.integrators.switching import COST, StiffnessSwitch
from femag.integrators.tolerance import DEFAULT_TOL
from femag.model.slow_forces import SlowValues
from femag.model.state import State


class Integrator:
    """A treatment of the slow terms, a scheme under its step control, and the latest point."""

    #: The state that the run has reached.
    state: State

    def __init__(self, equations: Coupled, request: Request) -> None:
        self._equations = equations
        self._switch: StiffnessSwitch | None = None
        self._point: Point | None = None
        tol = request.tol or DEFAULT_TOL
        method = request.method
        exact = method == "midpoint" or (request.dt is not None and request.tol is None)
        rtol = 1e-11 if exact else max(0.02 * tol, 1e-12)
        is_noisy = any(equation.is_noisy for equation in equations.each)
        self._stepping: SingleRate
        if is_noisy or method == "stochastic-rk4":
            self._stepping = noisy = langevin.Langevin(equations, rtol, exact)
            method = _stochastic_method(request, is_noisy)
            if request.dt is None:
                state = equations.holder.state
                dt = noisy.default_step(equations.start(state), state.t, request.watched)
                request = replace(request, dt=dt)
                logger.info("using %s with dt = %.3g s", method, request.dt)
            self._control = request.controller(equations, langevin.METHODS[method])
            return
        forces = equations.first.forces
        plain = exact or not forces.labels
        self._stepping = SingleRate(equations, rtol) if plain else Multirate(equations, rtol, tol)
        may_be_implicit = equations.first.is_on_host and not equations.is_explicit_only
        if method is None and request.dt is None and forces.is_heavy and may_be_implicit:
            # Its damping of the stiffest modes lets the slow terms take longer steps.
            method = "tangent-plane"
            logger.info("using %s: spin transport takes most of the time", method)
        if method is None and request.theta is None:
            self._switch = StiffnessSwitch(equations, request)
            self._control = self._switch.control
        else:
            self._control = request.controller(equations, method or "tangent-plane")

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

    def start(self, state: State, driven: bool, at_rest: bool = False) -> None:
        """Start from a state, with the last call's past if that still holds.

        A run `at_rest` begins at a minimum of the energy, with nothing to drive it.
        """
        if driven or self._point is None or not self._has_reached(state):
            self._at_rest = at_rest
            y = self._equations.start(state)
            self._point = self._stepping.start(self._control, y, state.t, at_rest)
            self.state = self._equations.state(y, state.t)

    def _has_reached(self, state: State) -> bool:
        same = (state[variable] is values for variable, values in self.state.values.items())
        return state.t == self.state.t and all(same)

    def jump_to(self, t: float) -> None:
        """Go on from the same values at a slightly later time, past a jump of some parameter."""
        y = self._equations.start(replace(self.state, t=t))
        self._arrive(self._stepping.start(self._control, y, t, self._at_rest))

    def state_within(self, dense: DenseOutput, t: float) -> State:
        """Return the state at a time in the last step."""
        return self._equations.state(self._equations.project(dense.y(t)), t)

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
                point = self._control.start(point.y, point.t, self._at_rest)
        self._point = point
        self.state = self._equations.state(point.y, point.t)

    def slow_values(self, t: float) -> SlowValues | None:
        """Return the slow terms' values at a time in the last step, if they are interpolated."""
        return self._stepping.slow_values(t)


def _stochastic_method(request: Request, is_noisy: bool) -> str:
    method = "tangent-plane" if request.theta is not None else request.method or "stochastic-rk4"
    if not is_noisy:
        raise InputError("method='stochastic-rk4' is for a system with Thermal; use 'rk4'")
    if method not in langevin.METHODS:
        raise InputError(
            f"method={method!r} is not right for the noise of Thermal; leave method out, or "
            f"choose from {list(langevin.METHODS)}"
        )
    if request.tol is not None:
        raise InputError("with noise the step is fixed, so tol has no effect; give dt instead")
    return method
