"""The schemes by name, and the choice among them."""

from femag.core.log import logger
from femag.core.types import Options
from femag.integrators.bdf import BDF
from femag.integrators.control import TERAHERTZ_STEP
from femag.integrators.equation import Equation
from femag.integrators.march import March
from femag.integrators.midpoint import Midpoint
from femag.integrators.runge_kutta import TABLEAUX, RungeKutta
from femag.integrators.stepper import Stepper
from femag.integrators.tangent_plane import TangentPlane, Theta

_IMPLICIT = {"tangent-plane": TangentPlane, "bdf": BDF, "midpoint": Midpoint}
METHODS = (*_IMPLICIT, *TABLEAUX)

#: A tangent-plane step costs as much as this many steps of rk4.
_COST = 5.0
#: The tangent-plane step that lively dynamics allows, in s: the guess before any is measured.
_TYPICAL_STEP = 5e-13
_TRIAL_STEPS = 30
#: The explicit steps before the first trial. It is thrice as many after each one that fails.
_PATIENCE = 10 * _COST * _TRIAL_STEPS


def make(
    method: str,
    equation: Equation,
    tol: float,
    dt: float | None,
    theta: float | None,
    options: Options,
) -> Stepper:
    """Return the scheme of that name."""
    if theta is not None:
        return Theta(equation, tol, dt, options, theta)
    if method in TABLEAUX:
        return RungeKutta(equation, tol, dt, TABLEAUX[method])
    return _IMPLICIT[method](equation, tol, dt, options)


class Chooser:
    """Picks rk4 or the tangent-plane scheme by their cost per simulated time.

    Stiffness sets the step of the first, and the motion that of the second, which therefore is
    tried now and then. Only step counts enter, never a clock, so runs are repeatable.
    """

    def __init__(self, equation: Equation, tol: float, dt: float | None, options: Options) -> None:
        self._arguments = (equation, tol, dt, None, options)
        self._steppers: dict[str, Stepper] = {}
        self._stable = 2.6 / max(equation.fastest, 1.0)
        #: The last step that the explicit scheme is known or expected to take.
        self._explicit = self._stable
        self._fixed, self._patience = dt is not None, _PATIENCE
        needed = _TYPICAL_STEP / _COST if dt is None else 1.2 * dt
        self.method = "rk4" if self._stable > needed else "tangent-plane"
        self._mark: tuple[int, float] | None = None
        self._trial = False
        stiffness = f"explicit steps are stable up to {self._stable:.2g} s"
        logger.info(
            "using %s: %s", self.method, stiffness if equation.fastest else "nothing is stiff"
        )

    @property
    def stepper(self) -> Stepper:
        """The scheme in use."""
        if self.method not in self._steppers:
            self._steppers[self.method] = make(self.method, *self._arguments)
        return self._steppers[self.method]

    def review(self, march: March) -> None:
        """Between two steps, change the scheme if the other one may be faster."""
        stepper, explicit = self.stepper, self.method == "rk4"
        count = stepper.accepted + stepper.rejected
        if self._mark is None:
            self._mark = (count, march.t)
        steps = count - self._mark[0]
        if self._fixed or steps < (self._patience if explicit else _TRIAL_STEPS):
            return
        mean, self._mark = (march.t - self._mark[1]) / steps, None
        if explicit:
            # Where accuracy sets this scheme's step, only ripples in a stiff mesh favour the other.
            stiff = mean > 0.6 * self._stable or _COST * mean < TERAHERTZ_STEP
            if not stiff or march.longest < 1.5 * _COST * mean:
                return
            self._trial, self._patience, self._explicit = True, 3 * self._patience, mean
        elif self._trial:
            if min(stepper.step, march.longest) > _COST * self._explicit:
                logger.info("changing to tangent-plane at t = %.3g s: m moves slowly", march.t)
                self._trial, self._patience = False, _PATIENCE
                return
        elif mean > _COST * self._explicit / 2:  # Coming back takes long, so a dip is borne.
            return
        else:
            logger.info("changing to rk4 at t = %.3g s: m moves fast", march.t)
        self.method = "tangent-plane" if explicit else "rk4"
        march.stepper = self.stepper
        march.stepper.restart(march.m, march.t)
