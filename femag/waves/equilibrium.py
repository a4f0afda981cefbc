"""What the drivers of small motions check first: the state, and the wave vectors."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import anywhere, largest, require_alike, total
from femag.core.types import Array, Options
from femag.discretisation.domain import Domain
from femag.linalg import vectors
from femag.model.capabilities import dampings
from femag.model.contribution import on_complex
from femag.model.system import System
from femag.model.torques import Torques
from femag.optimize.curvature import Curvatures
from femag.optimize.descent import LBFGS
from femag.optimize.landscape import Landscape, without_torques
from femag.waves import response
from femag.waves.driven_waves import DrivenHessian
from femag.waves.wave_equation import MAX_DENSE, Hessian, WaveEquation

#: Past this phase across a cell, the exchange field of a wave errs by more than 2 %.
_MAX_PHASE = 0.5
#: The torque, over Ms, to which a state is relaxed, and the most steps that this may take.
_AT_REST = 1e-9
_MAX_STEPS = 60
#: A state that would turn by the first of these angles gets a warning, and by the second an error.
_DOUBTFUL = 0.01
_REFUSED = 0.1
#: Under a current: that torque, the most steps, and the angle by which they may turn m.
_STEADY = 1e-8
_NEWTON_STEPS = 12
_DEFLECTION = 0.5
#: Directions count as flat a little further than for the minimiser, whose results must all pass.
_LENIENCE = 1.5


class Equilibrium:
    """The state at rest beside a system's m, which is refused if it is far from one.

    A torque that is left over changes each curvature by up to its own size, which can be all that a
    soft mode has. So the modes are those of a copy of m that has been relaxed much further.
    """

    def __init__(self, system: System) -> None:
        magnet = system.magnet
        self.torques = Torques(system.bound_terms())
        self.terms = without_torques(self.torques.others)
        pumps = bool(dampings(magnet.contributions()))
        #: Whether the energy and Gilbert's damping are not all there is to the motion.
        self.is_driven = bool(self.torques.acting) or pumps
        self.landscape = landscape = Landscape(self.terms, {})
        self.alpha, self.gamma = magnet.rates(magnet.t, undamped=True)
        self.is_damped = anywhere(magnet.comm, self.alpha.any())
        self.mean_Ms = np.divide(*magnet.totals())
        #: A curvature below minus this, in A/m, is an instability.
        self.flat = _LENIENCE * landscape.flat
        if self.torques.acting:
            self._find_steady_state(magnet.m)
        else:
            descent = LBFGS(landscape, magnet.m)
            _require_rest(descent)
            self.m, self.field = _relaxed(descent)
        force = vectors.tangential(self.m, self.field)
        #: The root mean square of the torque that is left, in A/m.
        self.torque = float(np.sqrt(landscape.dot(force, force)))

    def _find_steady_state(self, start: Array) -> None:
        """Go to the m at which the torques balance the energy's, by Newton's method."""
        landscape = self.landscape
        magnet = self.terms.magnet
        self.m = start
        for _ in range(_NEWTON_STEPS):
            with magnet.showing(magnet.state_with(self.m)):
                self.field = landscape.field(self.m)
            force = vectors.tangential(self.m, self.field) + self.torques.force(self.m)
            if landscape.longest(force) <= _STEADY * landscape.Ms:
                return
            equation = self.wave_equation(False, {})
            torques = [self.torques.jacobian(self.m), lambda v: -_AT_REST * landscape.Ms * v]
            driven = DrivenHessian(Hessian(equation, np.zeros(3)), torques, [])
            ((_, x),) = response.solve(driven, equation.from_nodes(force), np.zeros(1), 1e-3)
            self.m = vectors.normalise(self.m + equation.to_nodes(x).real)
            if landscape.longest(self.m - start) > _DEFLECTION:
                break
        raise InputError(
            f"m is not near a state of rest under the torque of {self.torques.names}; run "
            "fm.evolve until it rests. If it keeps moving, it has no modes: take a spectrum"
        )

    def driven(self, hessian: Hessian) -> DrivenHessian:
        """Return a Hessian with the torques and the pumping."""
        torques = [self.torques.jacobian(self.m)] if self.torques.acting else []
        return DrivenHessian(hessian, torques, self.torques.dampings(self.m))

    def wave_equation(self, bloch: bool, options: Options) -> WaveEquation:
        """Return the linearised equation of motion, for Bloch waves or for standing ones."""
        magnet = self.terms.magnet
        if bloch and self.torques.acting:
            raise InputError(
                f"k= cannot be used under the torque of {self.torques.names}; set its current to "
                "0, or leave out k and use a cell that holds whole wavelengths"
            )
        if bloch and self.is_driven:
            warn(
                "with k=, spin pumping leaves out the spin that diffuses from each crest of the "
                "wave to the next trough, which matters once k λ_sf nears 1 in a metal. For that, "
                "leave out k and use a cell that holds whole wavelengths"
            )
        with magnet.showing(magnet.state_with(self.m)):
            return WaveEquation(self.terms, self.field, self.flat, bloch, options)

    def is_stable(self, hessian: Hessian) -> bool:
        """Tell whether no wave of the Hessian's k lowers the energy."""
        equation = hessian.equation
        size = hessian.equation.layout.global_size
        if size <= MAX_DENSE:
            return bool(np.linalg.eigvalsh(hessian.dense).min(initial=0) > -self.flat)
        on_nodes = on_complex(partial(self.landscape.precondition, self.m, self.field))
        curvatures = Curvatures(
            lambda v: hessian(v[None])[0],
            lambda v: hessian.from_periodic_part(on_nodes(hessian.periodic_part(v))),
            lambda a, b: complex(total(equation.comm, np.vdot(a, b))),
            equation.random(1)[0],
            size,
            self.flat,
        )
        return curvatures.way_down() is None


def _require_rest(descent: LBFGS) -> None:
    landscape = descent.landscape
    angle = landscape.longest(landscape.precondition(descent.m, descent.field, descent.force))
    message = (
        f"m is not a minimum of the energy, nor an equilibrium: its torque reaches "
        f"{descent.torque:.3g} A/m; call fm.minimize first"
    )
    if angle > _REFUSED:
        raise InputError(message)
    if angle > _DOUBTFUL:
        warn(message)


def _relaxed(descent: LBFGS) -> tuple[Array, Array]:
    """Go on down, and return the m with the least torque nearby, and its field.

    A state that is at rest already may creep along a flat direction, and must stay where it is.
    """
    landscape = descent.landscape
    start = descent.m
    is_at_rest = descent.torque <= landscape.precision
    least = descent.torque
    best = (descent.m, descent.field)
    for _ in range(_MAX_STEPS):
        if least <= _AT_REST * landscape.Ms or not descent.step():
            break
        if landscape.distance(descent.m - start) > (_DOUBTFUL if is_at_rest else _REFUSED):
            if is_at_rest:
                break
            raise InputError(instability(np.zeros(3)))
        if descent.torque < least:
            least = descent.torque
            best = (descent.m, descent.field)
    return best


def wave_vectors(domain: Domain, k: ArrayLike) -> Array:
    """Return a user's wave vector, or list of them, as an (n, 3) array."""
    lattice = domain.lattice
    if not lattice:
        raise InputError(
            "k= needs a periodic system; give the mesh or the grid periodic='x', 'xy' or 'xyz'"
        )
    try:
        single = checks.array("k", k, (3,))[None]
    except InputError:
        single = None
    try:
        given = checks.array("k", k, (-1, 3)) if single is None else single
    except InputError:
        given = np.empty((0, 3))
    if not len(given):
        raise InputError(
            f"k must be a real wave vector such as (1e7, 0, 0), or a list of them such as "
            f"[(q, 0, 0) for q in values], not {checks.show(k)}"
        )
    require_alike(domain.comm, k=given)
    across = np.abs(given) * (lattice.periods == 0) > 1e-9 * np.abs(given).max()
    if across.any():
        row, axis = np.argwhere(across)[0]
        raise InputError(
            f"k = {checks.show(given[row])} has a component along {'xyz'[axis]}, but the system "
            f"is periodic along {lattice.letters} only; set that component to 0"
        )
    given = given * (lattice.periods > 0)
    sizes = largest(domain.comm, domain.cell_sizes().max(axis=0, initial=0))
    phases = np.abs(given).max(axis=0) * sizes
    if phases.max() > _MAX_PHASE:
        axis = phases.argmax()
        warn(
            f"k reaches {phases[axis] / sizes[axis]:.3g} rad/m along {'xyz'[axis]}, where cells of "
            f"{sizes[axis] * 1e9:.3g} nm are too coarse for such a wave; make them at most "
            f"{sizes[axis] * _MAX_PHASE / phases[axis] * 1e9:.3g} nm long"
        )
    elif 0 < np.abs(given).max() < 1e3:
        warn(f"k is in rad/m, and {np.abs(given).max():.3g} looks like rad/µm or rad/nm")
    return given


def instability(k: Array) -> str:
    """Say that the energy has a negative curvature at these (n, 3) wave vectors."""
    if not k.any():
        return "m is not a minimum of the energy, so some modes grow; call fm.minimize first"
    first = ", ".join(f"{part:.4g}" for part in k[0])
    others = f", and of {len(k) - 1} more of the wave vectors," * (len(k) > 1)
    return (
        f"the periodic state is unstable: waves of k = ({first}) rad/m{others} lower its energy. "
        "Relax it in a cell that holds such a wavelength, or stabilise it with a field"
    )
