"""The distinct minima of a magnet, from many starts."""

import secrets
from collections.abc import Iterator
from itertools import chain

import numpy as np

from femag.adaptation.resolution import Resolution
from femag.analysis.wells import Well
from femag.core import checks
from femag.core.parallel import require_alike
from femag.core.types import Array, Options
from femag.discretisation.stack import rows_of
from femag.linalg import vectors
from femag.model.magnet import Magnet
from femag.model.system import System
from femag.optimize import band
from femag.optimize.landscape import Landscape
from femag.optimize.minimiser import Minimiser

#: Two minima are one if they are closer than this, in radians and in the root mean square, and
#: nowhere further apart than that.
_SAME = 0.05
_SAME_EVERYWHERE = 0.5
#: The places between two minima at which a barrier is looked for.
_BETWEEN = 0.5, 0.25, 0.75, 0.1, 0.9


def find_minima(
    system: System,
    tries: int = 30,
    seed: int | None = None,
    *,
    tol: float | None = None,
    petsc_options: Options | None = None,
) -> list[Well]:
    """Return the distinct minima that some random starts lead to, from the lowest energy up.

    Each has its `.m` and its `.energy` in J. States that a symmetry relates are listed one by one,
    and those of a flat valley once. The system's own m stays as it is.

    - `system`: the system, whose terms must all have an energy.
    - `tries`: the number of starts. They are uniform states, vortices, and random waves.
    - `seed`: a whole number, with which the call repeats itself.
    - `tol` (A/m), `petsc_options`: as for `minimize`.
    """
    magnet = system.magnet
    count = checks.count("tries", tries)
    require_alike(magnet.comm, seed=None if seed is None else checks.count("seed", seed, 0))
    random = np.random.default_rng(
        magnet.comm.bcast(secrets.randbits(52) if seed is None else seed)
    )
    effective = system.bound_terms()
    minimiser = Minimiser(effective, None, tol, petsc_options)
    #: The minima so far. Those in one list are the same, or lie in one flat valley.
    valleys: list[list[Well]] = []

    def is_new(start: Array) -> bool:
        if magnet.fixed is not None:
            start = np.where(magnet.fixed[:, None], magnet.m, start)
        energy = minimiser(start).energy
        well = Well(magnet, minimiser.m, energy)
        joined = [
            own for own in valleys if any(_are_one(minimiser.landscape, well, seen) for seen in own)
        ]
        valleys[:] = [own for own in valleys if not any(own is other for other in joined)]
        valleys.append([*chain(*joined), well])
        return not joined

    for start, _ in zip(_starts(magnet, random), range(count), strict=False):
        if is_new(start):  # Its reverse is often a minimum too, and costs next to nothing.
            is_new(-minimiser.m)
    found = [own[0] for own in valleys]
    resolution = Resolution(system)
    for well in found:
        resolution.look_at(effective, well.values)
    resolution.warn("find_minima")
    return sorted(found, key=lambda well: well.energy)


def _starts(magnet: Magnet, random: np.random.Generator) -> Iterator[Array]:
    """Yield a uniform state, a vortex and a random wave, in turn."""
    domain = magnet.domain
    sides = np.ptp(domain.bounds, axis=0)
    x = (domain.positions - domain.bounds.mean(axis=0)) / sides.max()
    while True:
        axis = random.normal(size=3) / sides * sides.min()  # A flat body's vortex stands upright.
        axis /= np.linalg.norm(axis)
        vortex = np.cross(axis, x) * random.choice([-1, 1]) + 0.1 * axis
        waves = random.normal(size=(3, 8)) * random.uniform(2, 12)
        wave = np.cos(x @ waves + random.uniform(0, 2 * np.pi, 8)) @ random.normal(size=(8, 3))
        for start in 0 * x + random.normal(size=3), vortex, wave:
            m = start.copy()
            for rows in rows_of(domain)[1:]:  # Sublattices need not start out parallel.
                m[rows] = m[rows] * random.choice([-1, 1]) + 0.1 * random.normal(size=3)
            yield vectors.normalise(m)


def _are_one(landscape: Landscape, first: Well, second: Well) -> bool:
    """Tell whether two minima are close, or joined by a way without a barrier."""
    a, b = first.values, second.values
    distance = band.distance(landscape, a, b)
    if distance < _SAME and landscape.longest(a - b) < _SAME_EVERYWHERE:
        return True
    flat = landscape.unit * landscape.flat * distance**2
    if abs(first.energy - second.energy) > flat:
        return False
    way = band.way_to(landscape, a, b)
    return all(
        landscape.energy(band.turned(a, share * way)) < first.energy + flat for share in _BETWEEN
    )
