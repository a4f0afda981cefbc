"""The automatic choice between an explicit and an implicit scheme."""

from femag.core.log import logger
from femag.integrators.coupled import Coupled
from femag.integrators.mass_scaling import MassScaling
from femag.integrators.methods import Request
from femag.integrators.scheme import Point
from femag.integrators.step_control import StepController
from femag.integrators.tolerance import DEFAULT_TOL, TERAHERTZ_STEP

#: A tangent-plane step costs as much as this many steps of rk4.
COST = 9.0
#: The tangent-plane step that lively dynamics allows, in s: the guess before any is measured.
_TYPICAL_STEP = 2.5e-13
_TRIAL_STEPS = 30
#: The explicit steps before the first trial. It is thrice as many after each one that fails.
_PATIENCE = 10 * COST * _TRIAL_STEPS


class StiffnessSwitch:
    """Picks rk4 or the tangent-plane scheme by their cost per simulated time.

    Stiffness sets the step of the first, and the motion that of the second, which therefore is
    tried now and then. Only step counts enter, never a clock, so runs are repeatable.
    """

    def __init__(self, equations: Coupled, request: Request) -> None:
        self._equations = equations
        self._request = request
        self._controls: dict[str, StepController] = {}
        self._stable = 2.6 / max(equations.fastest, 1.0)
        gain = 1.0
        if request.dt is None and (
            scaling := MassScaling.of(equations, request.tol or DEFAULT_TOL)
        ):
            self._controls["rk4"] = scaling
            gain = scaling.gain
        #: The last step that the explicit scheme is known or expected to take.
        self._explicit = gain * self._stable
        #: On a device, the explicit scheme is kept, since the other would have to run on the host.
        stays = equations.is_explicit_only
        self._fixed = stays or request.dt is not None or not equations.first.is_on_host
        self._patience = _PATIENCE
        needed = (
            _TYPICAL_STEP / COST / equations.first.gain if request.dt is None else 1.2 * request.dt
        )
        self._method = "rk4" if stays or self._explicit > needed else "tangent-plane"
        #: The count of steps and the time from which the mean step is measured.
        self._mark: tuple[int, float] | None = None
        self._trial = False
        # It is made now, so that a device refuses an implicit scheme before the run starts.
        self._controls[self._method] = self.control
        stiffness = f"explicit steps are stable up to {self._stable:.2g} s"
        if gain > 1:
            stiffness += (
                f", or {self._explicit:.2g} s while mass scaling across the film is harmless"
            )
        logger.info(
            "using %s: %s", self._method, stiffness if equations.fastest else "nothing is stiff"
        )

    @property
    def control(self) -> StepController:
        """The scheme to use now, under its step control."""
        if self._method not in self._controls:
            self._controls[self._method] = self._request.controller(self._equations, self._method)
        return self._controls[self._method]

    def try_soon(self) -> None:
        """Learn that the tangent-plane scheme is likely to win, once a start's ripples are gone."""
        self._patience = _PATIENCE / 10

    def review(self, point: Point, longest: float) -> None:
        """Between two steps of at most `longest`, change the scheme if the other may be faster."""
        control = self.control
        explicit = self._method == "rk4"
        count = control.accepted + control.rejected
        if self._mark is None:
            self._mark = (count, point.t)
        steps = count - self._mark[0]
        if self._fixed or steps < (self._patience if explicit else _TRIAL_STEPS):
            return
        mean = (point.t - self._mark[1]) / steps
        self._mark = None
        if explicit:
            # Where accuracy sets this scheme's step, only ripples in a stiff mesh favour the other.
            stiff = mean > 0.6 * self._stable or COST * mean < TERAHERTZ_STEP
            if not stiff or longest < 1.5 * COST * mean:
                return
            self._trial = True
            self._patience = 3 * self._patience
            self._explicit = mean
        elif self._trial:
            if min(point.step, longest) > COST * self._explicit:
                logger.info(
                    "changing to tangent-plane at t = %.3g s: the system moves slowly", point.t
                )
                self._trial = False
                self._patience = _PATIENCE
                return
        elif mean > COST * self._explicit / 1.5:  # Coming back takes long, so a dip is borne.
            return
        else:
            logger.info("changing to rk4 at t = %.3g s: the system moves fast", point.t)
        self._method = "tangent-plane" if explicit else "rk4"
