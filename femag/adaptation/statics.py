"""A minimum on a mesh that resolves it: relax, estimate, remesh, and again."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from femag.adaptation import resolution
from femag.adaptation.accuracy import Accuracy
from femag.adaptation.estimate import Errors
from femag.adaptation.free_walls import FreeWalls
from femag.adaptation.jumps import MOVED
from femag.adaptation.remesher import Remesher
from femag.adaptation.zones import Zone
from femag.core.constants import MU0
from femag.core.log import logger
from femag.core.parallel import largest, total
from femag.core.types import Array, Notes
from femag.linalg import vectors
from femag.mesh.base import BaseMesh
from femag.model.effective_field import EffectiveField
from femag.model.system import System
from femag.optimize.minimiser import Minimiser
from femag.terms.zeeman import Zeeman

_MAX_MESHES = 40
#: If the mesh misses the tolerance, a finer one is asked for up to this many times.
_EFFORTS = 6
#: The search ends after this many meshes in a row without progress.
_PATIENCE = 3
#: A mesh counts as progress if it lowers the error to this share.
_PROGRESS = 0.9
#: If the exchange energy grows by this factor, finer cells are still revealing a texture.
_EMERGING = 1.25
#: A minimisation pauses for a new mesh when neighbours are this many degrees apart. A texture could
#: otherwise slip between the nodes.
_SLIPPING = 45.0
#: After this many pauses, the collapse is taken to be real.
_MAX_PAUSES = 12
#: A texture that has left its place gets this margin first.
_FIRST_MARGIN = 8.0
#: At a `tol` of 0.01, uneven cells pin a wall with up to this share of its anisotropy field. Every
#: two cells of margin lower that by a factor of e.
_UNEVEN = 1e-2
#: The widest margin, in cells.
_MOST_MARGIN = 16.0
#: If the zone's border holds a wall with the share s of its anisotropy field, it does a work of
#: about this number times s times the wall's exchange energy.
_BORDERS_WORK = 0.1


@dataclass
class _Best:
    error: float
    mesh: BaseMesh
    #: m by the ids of its unknowns, which a new magnet on that mesh shares.
    m: Array
    exchange: float


class AdaptiveMinimiser(Remesher):
    """Takes a system to its nearest minimum, and to a mesh on which that meets the tolerance."""

    def __init__(
        self, system: System, accuracy: Accuracy, make: Callable[[EffectiveField], Minimiser]
    ) -> None:
        super().__init__(system, accuracy)
        self._make = make
        self._field = system.bound_terms()
        self._minimiser = make(self._field)
        #: Whether the last minimum had a wall or a core; `None` before the first.
        self._textured: bool | None = None
        #: A state that the next descent may take for a minimum.
        self._relaxed: Array | None = None
        #: The fields that have been evaluated on earlier meshes.
        self._spent = 0

    @property
    def evaluations(self) -> int:
        """The number of fields so far."""
        return self._spent + self._minimiser.landscape.evaluations

    def restore(self, notes: Notes) -> None:
        """Go back to a checkpoint, whose state the system has."""
        super().restore(notes)
        self._textured = self.errors().textured

    def __call__(self, when: str = "") -> float:
        """Do so, and return the error. If that misses the tolerance, it warns."""
        self.begin()
        error = self._search()
        if error > self.accuracy.tol:
            self.warn_of_miss(error, when)
        return error

    def begin(self) -> None:
        """Refine for what has to be resolved before any descent."""
        if self._textured is None:
            self.resolve_start()
            self._textured = self.errors().textured
        self._resolve_hidden()

    def _resolve_hidden(self) -> bool:
        """Refine for what shows in no error of the present state. Tells if the mesh is new."""
        return self.resolve_soft_spots() | self._resolve_onsets()

    def _resolve_onsets(self) -> bool:
        """Do that for the lowest mode. Only a sweep asks in which field a texture jumps."""
        return not self._textured and self.resolve_onsets(textured=False)

    def minimiser(self) -> Minimiser:
        """Return the minimiser on the present mesh."""
        field = self.system.bound_terms()
        if field is not self._field:
            self._spent, self._field, self._minimiser = self.evaluations, field, self._make(field)
        return self._minimiser

    def _descend(self, leave: Callable[[Array], bool] | None) -> bool:
        """Relax on the present mesh, until `leave` is true. Returns whether that has converged."""
        minimiser = self.minimiser()
        field = self._field
        magnet = field.magnet
        walls = FreeWalls(field)
        relaxed = self._relaxed
        self._relaxed = None
        if magnet.m is relaxed:
            return True

        def pauses(m: Array) -> bool:
            return walls.found(m) or (leave is not None and leave(m))

        start: Array | None = magnet.m
        while start is not None:
            ended = minimiser(start, None, pauses).converged
            start = walls.swept(minimiser.m)
            if start is not None:
                logger.debug("a wall that nothing holds has swept its grain")
        minimum_of = field.contributions if ended else None
        magnet.move_to(replace(magnet.state_with(minimiser.m), minimum_of=minimum_of))
        return ended

    def _has_moved(self, start: Array, m: Array) -> bool:
        return bool(largest(self.system.mesh.comm, vectors.longest(m - start)) > MOVED)

    def _forget(self) -> None:
        """Learn that the system has jumped to another state."""
        self.standing = []
        self.strictness = 1.0
        self.onsets.forget()

    def _is_held(self, errors: Errors) -> bool:
        """Tell whether the mesh could hold a texture against a field that matters.

        If so, it sets the `margin`.
        """
        share = self._resolved_share(errors) if errors.textured else 0.0
        if not 0 < share < _UNEVEN:
            return False
        finer = np.sqrt(0.01 / self.accuracy.tol)  # A tail then runs through more cells.
        needed = float(finer * min(2 + 2 * np.log(_UNEVEN * finer**-2 / share), _MOST_MARGIN))
        self.margin = max(self.margin, needed)
        if self.lacks_zone(errors, needed - 2):
            return True
        zone = Zone.of(self.system.magnet)
        if zone is None:
            return False
        return (
            zone.load(self.system.magnet, errors) > _BORDERS_WORK * share * errors.exchange
            and zone.change(self.system.magnet) > MOVED / 2
        )

    def _resolved_share(self, errors: Errors) -> float:
        """Return the least field that matters now, over the texture's own."""
        magnet = self.system.magnet
        energies = errors.cells.exchange
        fields = 3 * energies / (MU0 * magnet.Ms * magnet.domain.cell_volumes)
        return float(self._least_field() * errors.exchange / total(magnet.comm, energies @ fields))

    def _least_field(self) -> float:
        """Return half of the applied field, which must be able to move a free wall."""
        field = self.system.bound_terms()
        magnet = self.system.magnet
        H = np.zeros(magnet.m.shape)
        for label, term in field.terms.items():
            if isinstance(term, Zeeman):
                H += field.parts[label].field(magnet.m, magnet.t)
        return float(largest(magnet.comm, vectors.longest(H))) / 2

    def _slipping(self) -> Callable[[Array], bool]:
        """Return the test of whether a texture is about to slip between the nodes."""
        field = self.system.bound_terms()
        least = resolution.largest_angle(field, field.magnet.m)

        def slips(m: Array) -> bool:
            nonlocal least  # A sharp start smooths out first, and may slip only after that.
            angle = resolution.largest_angle(field, m)
            least = min(least, angle)
            return angle > max(_SLIPPING, 1.3 * least)

        return slips

    def _search(self) -> float:
        """Relax and remesh in turn. Returns the error of the state in which that ends."""
        system = self.system
        tol = self.accuracy.tol
        # A wall that nucleates sweeps the magnet, and is not worth following. So only a texture
        # that is there from the start is watched.
        pauses = _MAX_PAUSES if self._textured and not self.limited else 0
        best = None
        idle = 0
        meshes = 0
        ample: _Best | None = None
        while True:
            start = system.magnet.m
            last = meshes == _MAX_MESHES
            ended = self._descend(self._slipping() if pauses and not last else None)
            moved = self._has_moved(start, system.magnet.m)
            errors = self.errors()
            if moved and ample is not None:
                # m has moved only because the cells are coarser, so go back to the finer ones.
                errors = self._return_to(ample, errors.kinks)
                break
            ample = None
            nucleated = errors.textured and not self._textured
            self._textured = errors.textured
            if moved:  # It is another state now.
                best = None
                idle = 0
                self._forget()
            # Coarser cells must not upset a new state, so its lowest mode is looked at first.
            if ended and moved and not last and self.is_wasteful(errors) and self._resolve_onsets():
                meshes += 1
                continue
            if ended:
                held = not last and not self.limited and self._is_held(errors)
                if not held and self._will_do(errors, meshes, moved):
                    if not (moved and meshes < _MAX_MESHES and self._resolve_hidden()):
                        break
                    meshes += 1
                    continue
                if not held and errors.whole <= tol:
                    ample = _Best(errors.whole, system.mesh, system.magnet.m, errors.exchange)
                if best and errors.exchange > _EMERGING * best.exchange:
                    best = None
                idle = idle + 1 if best and errors.whole > _PROGRESS * best.error else 0
                if best is None or errors.whole < best.error:
                    best = _Best(errors.whole, system.mesh, system.magnet.m, errors.exchange)
                if last or idle >= (1 if self.limited else _PATIENCE):
                    break
            if moved and (meshes or nucleated):  # It may be pinned at the border of the fine zone.
                self.margin = max(2 * self.margin, _FIRST_MARGIN * (1 + nucleated))
            # A wall that large cells have pinned gets cells that are just small enough to free it.
            stuck = resolution.pinning_size(self._field, system.magnet.m) * (moved and ended)
            tries = [(0.6 * stuck, 0)] if stuck else []
            tries += [
                (0.0, idle + k) for k in range(_EFFORTS if ended and errors.whole > tol else 1)
            ]
            if any(self.remesh(errors, *how) for how in tries):
                meshes = meshes + 1
                pauses = pauses - (not ended)
            elif ended:
                break
            else:
                pauses = 0
        error = errors.whole
        if error > tol and best is not None and best.error < error:
            error = self._return_to(best, errors.kinks).whole
        if meshes:
            self.margin = min(self.margin, 2 * _FIRST_MARGIN)
            self.reached = error
        return error

    def _return_to(self, earlier: _Best, kinks: bool) -> Errors:
        """Go back to an earlier mesh and its minimum, and return the errors there."""
        self.move_to(earlier.mesh, kinks)
        self.system.magnet.move_to(self.system.magnet.state_with(earlier.m, self.system.t))
        self._descend(None)
        return self.errors()

    def _will_do(self, errors: Errors, meshes: int, moved: bool) -> bool:
        """Tell whether a minimum needs no other mesh, after so many `meshes` in this search."""
        if errors.whole > self.accuracy.tol:  # The last search may have found nothing much better.
            return not meshes and self.accuracy.tol < self.reached > errors.whole / 1.5
        # A mesh that was made for this very state is kept, or coarsening could go round in circles.
        return not self.is_wasteful(errors) or (meshes > 0 and not moved)
