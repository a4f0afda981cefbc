"""The error that the cells put on the field in which a state turns unstable.

That field shows in no error of the state itself. But it is the one in which the lowest curvature
of the energy passes zero. So that curvature is compared with the one on finer cells, wherever
it is near enough to zero for its error to matter.
"""

from dataclasses import dataclass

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
from femag.model.effective_field import EffectiveField
from femag.optimize.curvature import Mode
from femag.optimize.landscape import Landscape
from femag.optimize.minimiser import Minimiser

#: The error that is allowed in the field of an onset, over the tolerance.
_OF_TOL = 0.7
#: An onset needs no finer cells while it is so many errors away.
_CLEAR = 4.0
#: The largest turn, in radians, of the motion by which a mode's error is estimated.
_TURN = 0.1
#: Errors of opposite sign are not trusted to cancel to less than this share of their sizes.
_UNCERTAIN = 0.2
#: With demag, whose set-up is costly, only the first mesh is halved to more nodes than this.
_AFFORDABLE = 5000
#: Cells that are no larger than the shortest length of their material contain every mode.
_FINE = 1.0
#: A state is looked at again once its mean m, or the field over its size, has changed this much.
_OTHER_STATE, _OTHER_FIELD = 0.1, 0.05


@dataclass
class Doubt:
    """The `errors` in the field of an onset, on the cells of a `field`, and what is `allowed`."""

    field: EffectiveField
    errors: Errors
    allowed: float


@dataclass
class _Look:
    """The mean m and the mean applied field at a look, and how far that field may go unwatched."""

    m: Array
    H: Array
    reach: float


@dataclass
class _Softest:
    """A state on some cells, with its lowest mode."""

    field: EffectiveField
    landscape: Landscape
    m: Array
    mode: Mode

    @classmethod
    def of(cls, field: EffectiveField, m: Array, resolution: float) -> "_Softest":
        landscape = Landscape.of(field, {})
        curvatures = landscape.curvatures(m, landscape.field(m))
        return cls(field, landscape, m, curvatures.lowest(resolution))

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
        landscape, v = self.landscape, self.mode.direction
        turned = self._turned(0.1)
        across = vectors.tangential(turned, v)
        changed = landscape.dot(across, landscape.hessian(turned, landscape.field(turned))(across))
        third = (changed - self.mode.curvature) * landscape.longest(v) / (0.1 * _TURN)
        drive = total(landscape.comm, landscape.shares @ v) @ H / (np.linalg.norm(H) or 1.0)
        return float(1 + abs(third * drive) / max(abs(self.mode.curvature), landscape.flat))


class Onsets:
    """Watches one run. A state `at_rest` is relaxed before it is judged, but left on a saddle."""

    def __init__(self, accuracy: Accuracy, at_rest: bool) -> None:
        self._accuracy, self._at_rest = accuracy, at_rest
        self._last: _Look | None = None
        self._finer: FinerCells | None = None
        self._energies: tuple[EffectiveField, EffectiveField] | None = None

    def forget(self) -> None:
        """Look at the next state, whatever it is."""
        self._last = None

    @timed("onsets")
    def doubt(self, field: EffectiveField, again: bool) -> Doubt | None:
        """Judge the present state, if that is due. `again` says that a doubt has been met."""
        magnet, H = field.magnet, applied(field)
        means = total(magnet.comm, magnet.moments @ np.hstack([magnet.m, H])) / magnet.totals()[0]
        look = _Look(means[:3], means[3:], 0.0)
        if not (again or self._is_due(look)) or not _can_turn(field):
            return None
        scale = max(largest(magnet.comm, vectors.longest(H)), LEAST_FIELD * magnet.largest_Ms)
        least = _OF_TOL * self._accuracy.tol * scale
        if (own := self._softest(self._energies_of(field), magnet.m, least)) is None:
            return None
        finer = self._on_finer_cells(field, own, least, again)
        best = finer or own
        errors, lowest = best.errors(), min(own.mode.curvature, best.mode.curvature)
        gap = own.mode.curvature - best.mode.curvature
        if finer is not None and self._finer is not None and self._finer.mesh is magnet.mesh:
            # The error goes with the square of the size, so a third of the gap is still left.
            error = max(4 / 3 * abs(gap), min(abs(gap) + errors.whole, 2 * abs(gap)))
            errors = errors.with_relative(_scaled(errors, error / 4), magnet.comm)
        elif gap > 0:  # The halves of an earlier mesh still hold a mode that this one lacks.
            error = gap + errors.whole
        else:
            best, errors = own, own.errors()
            error = errors.whole
        allowed = max(least * best.slope(look.H), lowest / _CLEAR, -lowest * least / scale)
        logger.debug("a curvature of %.4g A/m has an error of %.3g A/m", lowest, error)
        if error > allowed:
            return Doubt(best.field, errors, allowed)
        look.reach = max((lowest - _CLEAR * error) / 2, _OTHER_FIELD * scale * (error < least))
        self._last = look
        return None

    def _is_due(self, look: _Look) -> bool:
        if (last := self._last) is None:
            return True
        moved = np.linalg.norm(look.m - last.m) > _OTHER_STATE
        return bool(moved or np.linalg.norm(look.H - last.H) > last.reach)

    def _energies_of(self, field: EffectiveField) -> EffectiveField:
        if self._energies is None or self._energies[0] is not field:
            self._energies = field, EffectiveField(field.magnet, energy_terms(field))
        return self._energies[1]

    def _softest(self, field: EffectiveField, m: Array, least: float) -> _Softest | None:
        """Return the lowest mode of the state; `None` if that is on its way to another one."""
        if self._at_rest:
            rested = descend(Minimiser(field, None, None, None, keep_symmetry=True), m)
            if isinstance(rested, Motion):
                return None
            m = rested
        return _Softest.of(field, m, least / 4)

    def _on_finer_cells(
        self, field: EffectiveField, own: _Softest, least: float, again: bool
    ) -> _Softest | None:
        """Return the same on halved cells, if those may know better, and are worth their cost."""
        magnet, mesh = field.magnet, field.magnet.mesh
        if self._finer is None or (again and self._finer.mesh is not mesh):
            sizes = magnet.domain.cell_sizes().max(axis=1, initial=0)
            may_hide = anywhere(magnet.comm, (sizes > _FINE * shortest_lengths(field)).any())
            costly = any(part.interpolates_energy for part in field.slow.values())
            most = _AFFORDABLE if costly and self._finer else self._accuracy.max_nodes
            if not may_hide or 6 * mesh.num_nodes > most:
                return None
            self._finer = FinerCells(field)
        m = self._finer.take(magnet, own.m, has_kinks(field))
        # If those cells jump already, the state that they leave shows where they give way.
        return self._softest(self._finer.field, m, least) or _Softest.of(
            self._finer.field, m, least
        )


def _scaled(errors: Errors, whole: float) -> Array:
    return errors.relative * (whole / errors.whole if errors.whole else 0.0)


def _can_turn(field: EffectiveField) -> bool:
    """Tell whether any spin is free, and exchange gives the cells a size that matters."""
    magnet = field.magnet
    coupled = any(term.stiffness_on(magnet) is not None for term in field.terms.values())
    return coupled and anywhere(magnet.comm, magnet.where_free(magnet.m).any())
