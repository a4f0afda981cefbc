"""What the drivers of small motions check first: the state, and the wave vectors."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from femag.analysis import stability
from femag.analysis.wave_equation import Hessian
from femag.core import checks
from femag.core.errors import InputError, warn
from femag.core.parallel import largest, require_alike
from femag.core.types import Array, Options
from femag.discretisation.domain import Domain
from femag.linalg import vectors
from femag.model.contribution import on_complex
from femag.model.system import System
from femag.optimize.landscape import Landscape, without_torques

#: Past this phase across a cell, the exchange field of a wave errs by more than 2 %.
_MAX_PHASE = 0.5


class Equilibrium:
    """A system's present m, which is refused if it is far from being at rest."""

    def __init__(self, system: System, options: Options) -> None:
        magnet, self.terms = system.magnet, without_torques(system.bound_terms())
        if any(part.damping is not None for part in magnet.contributions()):
            warn(
                "here, spin pumping counts only as the damping that a uniform precession has. For "
                "its other effects, such as the dynamic coupling of two layers, use fm.evolve"
            )
        self.landscape = landscape = Landscape(self.terms, options)
        self.alpha, self.gamma = magnet.rates(magnet.t, undamped=True)
        self.mean_Ms, self.field = np.divide(*magnet.totals()), landscape.field(m := magnet.m)
        force = vectors.tangential(m, self.field)
        #: The root mean square of the torque that is left, in A/m.
        self.torque = float(np.sqrt(landscape.dot(force, force)))
        if (angle := landscape.longest(landscape.precondition(m, self.field, force))) > 0.01:
            message = (
                f"m is not a minimum of the energy, nor an equilibrium: its torque reaches "
                f"{landscape.longest(force):.3g} A/m; call fm.minimize first"
            )
            if angle > 0.1:
                raise InputError(message)
            warn(message)
        self._precondition = on_complex(partial(landscape.precondition, m, self.field))

    def is_stable(self, hessian: Hessian) -> bool:
        """Tell whether no wave of the Hessian's k lowers the energy."""
        return stability.is_stable(hessian, self._precondition)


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
    if (phases := np.abs(given).max(axis=0) * sizes).max() > _MAX_PHASE:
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
        return (
            "m is not a minimum of the energy, so some modes grow; call fm.minimize first, and if "
            "that leaves m on a saddle, tilt it a little before"
        )
    first = ", ".join(f"{part:.4g}" for part in k[0])
    others = f", and of {len(k) - 1} more of the wave vectors," * (len(k) > 1)
    return (
        f"the periodic state is unstable: waves of k = ({first}) rad/m{others} lower its energy. "
        "Relax it in a cell that holds such a wavelength, or stabilise it with a field"
    )
