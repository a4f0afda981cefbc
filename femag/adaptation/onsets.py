"""The error that the cells put on the field in which a state turns unstable.

That field shows in no error of the state itself. But it is the one in which the lowest curvature
of the energy passes zero. So that curvature is compared with the one on finer cells, wherever
it is near enough to zero for its error to matter.
"""

from dataclasses import dataclass, replace

import numpy as np

from femag.adaptation.accuracy import LEAST_FIELD, Accuracy
from femag.adaptation.estimate import Errors, errors_at, has_kinks, shortest_lengths
from femag.adaptation.finer_cells import FinerCells, energy_terms
from femag.adaptation.grains import applied
from femag.adaptation.jumps import Motion, descend
from femag.core.log import logger
from femag.core.parallel import anywhere, largest, total
from femag.core.timing import timed
from femag.core.types import Array
from femag.linalg import vectors
from femag.mesh.refinement.refiner import halved
from femag.model.capabilities import Iterates
from femag.model.effective_field import EffectiveField
from femag.optimize.curvature import Mode
from femag.optimize.landscape import Landscape
from femag.optimize.minimiser import Minimiser

#: No finer cells are needed while the lowest curvature is this many times its error above zero.
_CLEAR = 2.5
#: The largest turn, in radians, of the motion by which a mode's error is estimated.
_TURN = 0.1
#: The cells' errors partly cancel. Their sum counts as at least this share of the sum of their
#: sizes.
_UNCERTAIN = 0.2
#: A texture is tried on finer cells once the field is within this share of its jump.
_AHEAD = 0.1
#: A refined mesh is halved only if that gives at most the first of these numbers of nodes. With
#: demag, a smooth state has the second limit, since each such mesh needs a new set-up.
_AFFORDABLE = 40_000, 5000
#: Cells that are no larger than the shortest length of their material contain every mode.
_FINE = 1.0
#: A state is looked at again once its mean m, or the field over its size, has changed this much.
_OTHER_STATE = 0.1
_OTHER_FIELD = 0.05


@dataclass
class Doubt:
    """The `error` of the lowest curvature, in A/m, and what is `allowed`.

    `errors` are those of the cells of a `field`, which may be finer than the system's.
    """

    field: EffectiveField
    errors: Errors
    error: float
    allowed: float


@dataclass
class _Look:
    """The mean m and the mean applied field at a look, and how far that field may go unwatched."""

    m: Array
    H: Array
    reach: float


@dataclass
class _Sought:
    """The mode that counts: the lowest, to some `resolution`, or that which a field would `drive`.

    A wall or a core has flat directions, which would hide the one in which it breaks free.
    """

    resolution: float
    drive: Array | None


@dataclass
class _Softest:
    """A state on some cells, with its lowest mode."""

    field: EffectiveField
    landscape: Landscape
    m: Array
    mode: Mode

    @classmethod
    def of(cls, field: EffectiveField, m: Array, sought: "_Sought") -> "_Softest":
        landscape = Landscape.of(field, {})
        curvatures = landscape.curvatures(m, landscape.field(m))
        if sought.drive is None:
            return cls(field, landscape, m, curvatures.lowest(sought.resolution))
        force = landscape.where_free(vectors.tangential(m, np.tile(sought.drive, (len(m), 1))))
        return cls(field, landscape, m, curvatures.driven_by(force))

    def _turned(self, share: float) -> Array:
        v = self.mode.direction
        return vectors.normalise(self.m + share * _TURN / self.landscape.longest(v) * v)

    def errors(self) -> Errors:
        """Estimate each cell's part in the error of the curvature, in A/m."""
        at_rest, ahead, behind = (errors_at(self.field, self._turned(k)) for k in (0, 1, -1))
        amplitude = _TURN / self.landscape.longest(self.mode.direction)
        unit = self.landscape.unit * amplitude**2
        excess = ahead.cells.excess + behind.cells.excess - 2 * at_rest.cells.excess
        sizes = np.abs(ahead.cells.indicator + behind.cells.indicator - 2 * at_rest.cells.indicator)
        signed, size = total(self.landscape.comm, np.array([excess.sum(), sizes.sum()]))
        whole = max(abs(signed), _UNCERTAIN * size) / unit
        return ahead.with_relative(sizes * whole / (size or 1.0), self.landscape.comm)

    def slope(self, H: Array) -> float:
        """Return how fast the curvature changes with the field. That is 1 unless m follows it."""
        landscape = self.landscape
        v = self.mode.direction
        turned = self._turned(0.1)
        across = vectors.tangential(turned, v)
        changed = landscape.dot(across, landscape.hessian(turned, landscape.field(turned))(across))
        third = (changed - self.mode.curvature) * landscape.longest(v) / (0.1 * _TURN)
        drive = total(landscape.comm, landscape.shares @ v) @ H / (np.linalg.norm(H) or 1.0)
        return float(1 + abs(third * drive) / max(abs(self.mode.curvature), landscape.flat))


class Onsets:
    """Watches one run. A state `at_rest` is relaxed before it is judged, but left on a saddle."""

    def __init__(self, accuracy: Accuracy, at_rest: bool) -> None:
        self._accuracy = accuracy
        self._at_rest = at_rest
        self._last: _Look | None = None
        #: The last doubt about a smooth state, if its error turned out to be small enough.
        self.allayed: Doubt | None = None
        #: Whether something holds the present texture, beyond all doubt.
        self._is_pinned = False
        self._finer: FinerCells | None = None
        self._energies: tuple[EffectiveField, EffectiveField] | None = None

    def forget(self) -> None:
        """Look at the next state, whatever it is."""
        self._last = None
        self._is_pinned = False
        self.allayed = None

    @timed("onsets")
    def doubt(self, field: EffectiveField, textured: bool, again: bool) -> Doubt | None:
        """Judge the present state, if that is due. `again` says that a doubt has been met."""
        magnet = field.magnet
        H = applied(field)
        means = total(magnet.comm, magnet.moments @ np.hstack([magnet.m, H])) / magnet.totals()[0]
        look = _Look(means[:3], means[3:], 0.0)
        if not (again or self._is_due(look)) or not _can_turn(field):
            return None
        self.allayed = None
        scale = max(largest(magnet.comm, vectors.longest(H)), LEAST_FIELD * magnet.largest_Ms)
        least = self._accuracy.of_fields * scale
        sought = _Sought(least / 4, look.H if textured and look.H.any() else None)
        own = self._softest(self._energies_of(field), magnet.m, sought)
        if own is None:
            return None
        best = own
        errors = own.errors()
        slope = own.slope(look.H)
        lowest = own.mode.curvature
        error = errors.whole
        self._is_pinned |= textured and lowest > error
        if textured and not self._is_pinned:  # A texture that is free to move has no onset.
            self._last = replace(look, reach=_OTHER_FIELD * scale)
            return None
        # Before a jump, the curvature falls as the root of the field that is left.
        fall = 2 * slope - 1
        if not textured or lowest / fall < _AHEAD * scale:
            finer = self._on_finer_cells(field, own, sought, again, textured)
            if finer is not None:
                best, errors, error = self._compared(own, finer)
                lowest = min(lowest, best.mode.curvature)
        allowed = max(least * slope, lowest / _CLEAR, -lowest * least / scale)
        logger.debug("a curvature of %.4g A/m has an error of %.3g A/m", lowest, error)
        if error > allowed:
            return Doubt(best.field, errors, error, allowed)
        self.allayed = None if textured else Doubt(best.field, errors, error, allowed)
        way = (lowest - _CLEAR * error) / fall / 2
        self._last = replace(look, reach=max(way, _OTHER_FIELD * scale * (error < least)))
        return None

    def _compared(self, own: _Softest, finer: _Softest) -> tuple[_Softest, Errors, float]:
        """Return the better of the two, its cells' errors, and the present cells' whole error."""
        assert self._finer is not None
        gap = own.mode.curvature - finer.mode.curvature
        are_halves = self._finer.mesh is own.field.magnet.mesh
        if not are_halves and gap <= 0:
            errors = own.errors()
            return own, errors, errors.whole
        errors = finer.errors()
        if not are_halves:
            # The halved cells of an earlier mesh may contain a mode that this mesh lacks.
            return finer, errors, gap + errors.whole
        # The error goes with the square of the cell size. So the halved cells still err by a third
        # of the difference between the two curvatures.
        error = float(np.clip(abs(gap) + errors.whole, 4 / 3 * abs(gap), 2 * abs(gap)))
        relative = errors.relative * (error / 4 / errors.whole if errors.whole else 0.0)
        return finer, errors.with_relative(relative, own.landscape.comm), error

    def _is_due(self, look: _Look) -> bool:
        last = self._last
        if last is None:
            return True
        moved = np.linalg.norm(look.m - last.m) > _OTHER_STATE
        return bool(moved or np.linalg.norm(look.H - last.H) > last.reach)

    def _energies_of(self, field: EffectiveField) -> EffectiveField:
        if self._energies is None or self._energies[0] is not field:
            self._energies = field, EffectiveField(field.magnet, energy_terms(field))
        return self._energies[1]

    def _softest(self, field: EffectiveField, m: Array, sought: _Sought) -> _Softest | None:
        """Return the lowest mode of the state; `None` if that is on its way to another one."""
        if self._at_rest:
            rested = descend(Minimiser(field, None, None, None, keep_symmetry=True), m)
            if isinstance(rested, Motion):
                return None
            m = rested
        return _Softest.of(field, m, sought)

    def _on_finer_cells(
        self, field: EffectiveField, own: _Softest, sought: _Sought, again: bool, textured: bool
    ) -> _Softest | None:
        """Return the same on halved cells, if those may know better, and are worth their cost."""
        magnet = field.magnet
        mesh = field.magnet.mesh
        costly = not textured and any(
            isinstance(p, Iterates) and p.has_energy for p in field.slow.values()
        )
        if self._finer is None or (self._finer.mesh is not mesh and (again or not costly)):
            sizes = magnet.domain.cell_sizes().max(axis=1, initial=0)
            may_hide = anywhere(magnet.comm, (sizes > _FINE * shortest_lengths(field)).any())
            most = _AFFORDABLE[costly] if self._finer else np.inf
            if not may_hide or 6 * mesh.num_nodes > min(most, self._accuracy.max_nodes):
                return None
            self._finer = FinerCells(field, halved(mesh))
        m = self._finer.take(magnet, own.m, has_kinks(field))
        # If those cells jump already, the state that they leave shows where they give way.
        finer = self._finer.field
        return self._softest(finer, m, sought) or _Softest.of(finer, m, sought)


def _can_turn(field: EffectiveField) -> bool:
    """Tell whether any spin is free, and exchange gives the cells a size that matters."""
    magnet = field.magnet
    coupled = any(term.stiffness_on(magnet) is not None for term in field.terms.values())
    return coupled and anywhere(magnet.comm, magnet.where_free(magnet.m).any())
