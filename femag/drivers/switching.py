"""The field in which a state jumps, found without a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femag.adaptation.resolution import Resolution
from femag.core import checks
from femag.core.errors import InputError
from femag.core.parallel import largest
from femag.core.types import Array, Options
from femag.model.system import System
from femag.optimize import band
from femag.optimize.minimiser import Minimiser
from femag.terms.zeeman import Sweep

#: A jump moves m by more than this, in radians and in the root mean square.
_JUMP = 0.1
#: A step of the field is taken back if m gets further than this.
_TOO_FAR = 0.15
#: The way of a jump is kept in pieces of this length.
_PIECE = 0.4
#: The first step, and the strongest field, over Ms.
_FIRST_STEP = 0.02
_STRONGEST = 1e4


@dataclass
class Jump:
    """At the `field` along a direction, in A/m, m goes through the `states`."""

    field: float
    states: list[Array]


def next_jump(
    minimiser: Minimiser, sweep: Sweep, m: Array, start: Array, direction: Array, rtol: float
) -> Jump | None:
    """Raise the sweep's field from `start`, in steps that halve before a jump.

    Returns `None` once m lies along the field without one.
    """
    landscape = minimiser.landscape

    def relaxed(field: float, m: Array, far: float) -> Array:
        sweep.H = start + field * direction
        minimiser(m, leave=lambda state: band.distance(landscape, m, state) > far)
        return minimiser.m

    m = relaxed(0.0, m, np.inf)
    low = 0.0
    step = _FIRST_STEP * landscape.Ms
    #: The lowest field that has been too far for an earlier state.
    high = np.inf
    while low < _STRONGEST * landscape.Ms:
        field = min(low + step, (low + high) / 2)
        is_narrow = high - low < rtol * (abs(start @ direction + low) + 1e-6 * landscape.Ms)
        tried = relaxed(high if is_narrow else field, m, _TOO_FAR)
        moved = band.distance(landscape, m, tried)
        if is_narrow and moved > _JUMP:
            states = [m, tried]
            while band.distance(landscape, *states[-2:]) > _JUMP:
                states.append(relaxed(high, states[-1], _PIECE))
            return Jump((low + high) / 2, states)
        if moved > _JUMP and not is_narrow:
            high = field
            continue
        m = tried
        low = high if is_narrow else field
        step *= 2 if moved < _JUMP / 2 else 1
        # A state that is still on the move may get past that field in smaller steps.
        high = np.inf if is_narrow or moved > _JUMP / 3 else high
        askew = largest(landscape.comm, landscape.where_free(1 - m @ direction).max(initial=0))
        if askew < 0.02 and start @ direction + low > 0:
            break
    return None


def switching_field(
    system: System,
    direction: Sequence[float],
    *,
    rtol: float = 5e-4,
    tol: float | None = None,
    petsc_options: Options | None = None,
) -> float:
    """Return the field, in A/m, in which m first jumps as that field rises from zero.

    The field adds to the system's own terms. A jump counts if it moves m by over 0.1 rad in the
    root mean square. The system's own m stays as it is.

    - `system`: the system, whose terms must all have an energy.
    - `direction`: that of the field.
    - `rtol` (1): the relative error of the result.
    - `tol` (A/m), `petsc_options`: as for `minimize`.
    """
    unit = checks.direction("direction", direction)
    if not 1e-9 <= checks.positive("rtol", rtol) < 1:
        raise InputError(f"rtol is a relative error, from 1e-9 to below 1, not {rtol}")
    sweep = Sweep()
    m = system.magnet.m
    system.add(sweep)
    try:
        effective = system.bound_terms()
        minimiser = Minimiser(effective, None, tol, petsc_options)
        jump = next_jump(minimiser, sweep, m, np.zeros(3), unit, rtol)
    finally:
        system.remove(sweep)
    if jump is None:
        raise InputError(
            f"m turns into a field along {checks.show(direction)} without any jump, so it has no "
            "switching field there; that needs a field which opposes m"
        )
    resolution = Resolution(system)
    resolution.look_at(effective, jump.states[0], ", just before the jump")
    resolution.warn("switching_field")
    return jump.field
