"""The angles between neighbours, and the warning that a mesh does not resolve a state."""

from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakSet

import numpy as np

from femag.adaptation.estimate import stiffness_of
from femag.core.attached import Attached
from femag.core.errors import warn
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.discretisation.stack import Stack
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.model.system import System
from femag.operators.factory import operators_on
from femag.textures import bloch_points

#: Neighbours that are further apart than this, in degrees, are not resolved.
LIMIT = 30.0
#: The step of m between neighbours that are 130° apart.
_WHOLE_WALL = 1.8
#: An m of free length has no direction that counts where it is shorter than this.
_SHORTEST = 0.1
_WARNED = WeakSet[System]()
_COUPLED = Attached[Array]("the cells in which exchange acts")


def _steps(field: EffectiveField, m: Array) -> Array:
    """Return each cell's largest step of m. Without exchange, or held, m need not be smooth."""
    magnet = field.magnet
    domain = field.magnet.domain

    def coupled() -> Array:
        free = True if magnet.fixed is None else domain.cell_means(magnet.fixed * 1.0) < 0.99
        return np.asarray(stiffness_of(field).any(axis=1) & free)

    cells = _COUPLED.of(field, coupled)
    cuts = magnet.bound.cuts
    if magnet.has_free_length:
        lengths = np.sqrt(vectors.dots(m, m))
        cells = cells & (domain.cell_means(1.0 * (lengths < _SHORTEST)) == 0)
        m = m / np.maximum(lengths, _SHORTEST)[:, None]
    if total(magnet.comm, (~cells).sum()):
        cuts = ~domain.faces.beyond(cells) | (False if cuts is None else cuts)
    return operators_on(domain).largest_steps(m, cuts) * cells


def _degrees(step: float) -> float:
    return float(np.degrees(2 * np.arcsin(min(step / 2, 1))))


def largest_angle(field: EffectiveField, m: Array) -> float:
    """Return the largest angle between neighbours, in degrees."""
    return _degrees(largest(field.magnet.comm, _steps(field, m).max(initial=0)))


def pinning_size(field: EffectiveField, m: Array) -> float:
    """Return the size of the larger cells that hold a whole wall; 0 if there are none."""
    domain = field.magnet.domain
    unit = field.magnet.mesh.summary.scale
    sizes = np.cbrt(6 * domain.cell_volumes[_steps(field, m) > _WHOLE_WALL]) / unit
    moments = total(domain.comm, np.array([(sizes**6).sum(), (sizes**5).sum()]))
    return float(unit * moments[0] / (moments[1] or 1))


def is_noise(field: EffectiveField, m: Array) -> bool:
    """Tell whether most cells have neighbours at right angles, as a random state has."""
    rough, cells = total(
        field.magnet.comm, np.array([(_steps(field, m) > 1.4).sum(), len(field.magnet.Ms)])
    )
    return bool(rough > 0.8 * cells)


def _place(x: Iterable[float]) -> str:
    return f"({', '.join(f'{round(part * 1e9, 2) + 0:.4g}' for part in x)}) nm"


def bloch_point(field: EffectiveField, m: Array) -> str:
    """Say where m has a Bloch point; an empty text if it has none, or is mere noise."""
    domain = field.magnet.domain
    rough = _steps(field, m) > 0.5
    order = field.magnet.as_field(m).order()
    if isinstance(domain, Stack):
        rough = order.domain.take_cells(domain.footprint, domain.summed(rough)) > 0
    places = bloch_points.find(order.domain, order.values, rough)
    if not len(places) or is_noise(field, m):
        return ""
    return _place(min(map(tuple, places + field.magnet.shift)))


@dataclass(order=True)
class _Spot:
    angle: float = 0.0
    x: tuple[float, ...] = ()
    size: float = 0.0
    when: str = ""


class Resolution:
    """The least resolved of the states that a driver gives as results."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._worst = _Spot()
        #: Where the worst state has a Bloch point, if it has one.
        self._singular = ""

    def look_at(self, field: EffectiveField, m: Array, when: str = "") -> None:
        """Take note of a state. `when` says which one it is, if there are several."""
        if self._system in _WARNED or largest_angle(field, m) <= max(LIMIT, self._worst.angle):
            return
        steps = _steps(field, m)
        domain = field.magnet.domain
        own = _Spot()
        if len(steps):
            cell = steps.argmax()
            x = tuple((domain.centroids[cell] + field.magnet.shift).tolist())
            own = _Spot(_degrees(steps[cell]), x, domain.cell_sizes()[cell].max(), when)
        self._worst = max(domain.comm.allgather(own))
        self._singular = bloch_point(field, m) if self._worst.angle > 2 * LIMIT else ""

    def warn(self, driver: str) -> None:
        """Warn, once for each system, if a state was not resolved."""
        spot = self._worst
        if spot.angle > LIMIT:
            _WARNED.add(self._system)
            if self._singular:
                warn(
                    f"the cells do not resolve m: after {driver}{spot.when}, it has a Bloch point "
                    f"at {self._singular}. That is a singularity, which no refinement resolves. "
                    "The energy converges all the same, but the cells pin the point, so any field "
                    "or barrier that makes or moves it depends on their size"
                )
                return
            angle = np.ceil(spot.angle - 1e-6)
            mend = "Give adapt a smaller tol"
            if self._system.magnet.has_free_length:
                mend = "Use smaller cells"
            elif self._system.mesh.base is None:
                mend = (
                    "Use smaller cells, or on a Mesh fm.adapt(system), or adapt=True in evolve and "
                    "hysteresis; if adapt is on already, give it a smaller tol"
                )
            warn(
                f"the cells do not resolve m: after {driver}{spot.when}, neighbours are "
                f"{angle:.0f}° apart at {_place(spot.x)}, in cells of {spot.size * 1e9:.3g} nm. "
                f"Walls and cores may be pinned, or have a wrong energy. {mend}"
            )


def warn_if_unresolved(system: System, field: EffectiveField, driver: str) -> None:
    """Do that for the state in which a driver has left the system."""
    resolution = Resolution(system)
    resolution.look_at(field, system.magnet.m)
    resolution.warn(driver)
