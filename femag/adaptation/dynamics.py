"""A fine zone that follows the motion."""

import numpy as np

from femag.adaptation import resolution, soft_spots
from femag.adaptation.accuracy import Accuracy
from femag.adaptation.estimate import Errors
from femag.adaptation.remesher import Remesher
from femag.core.errors import InputError
from femag.core.parallel import largest
from femag.core.types import Array, Notes
from femag.linalg import vectors
from femag.model.magnet import Magnet
from femag.model.system import System

#: The error is estimated when some m has changed by this much, and after so many steps at most.
_CHANGE, _LONGEST = 0.5, 300
#: A texture is leaving its fine zone when its error has grown by this factor. Coarser cells lower
#: its energy, and so would pull it on.
_LEAVING, _STEADY = 1.3, 1.05
_FIRST_MARGIN, _MAX_MARGIN = 16.0, 256.0
#: A new mesh costs about so many steps: with slow terms, and without.
_STEPS_FOR_A_MESH = 300, 800
#: Soft places are looked for when a driven field has changed by this share.
_OTHER_FIELD = 0.05
_START_ROUNDS = 4


class Tracker(Remesher):
    """Watches the error between a run's steps. It counts steps, not seconds, so runs repeat."""

    def __init__(self, system: System, accuracy: Accuracy) -> None:
        super().__init__(system, accuracy)
        if system.bound_terms().noises:
            raise InputError(
                "adapt= cannot be used with Thermal: noise is rough on every mesh, and its effect "
                "depends on the cell size. Adapt the mesh first, and keep it during the run"
            )
        self.margin = _FIRST_MARGIN
        #: The m of the last estimate, the steps since then, and those on the present mesh.
        self._seen: Array | None = None
        self._unseen, self._steps = 0, 0.0
        #: The estimates that are skipped, while a texture is still far from the rim of its zone.
        self._spared = 0
        #: How often m has changed by `_CHANGE` on the present mesh.
        self._changes = 0
        #: Whether there may be soft places.
        self._varied = soft_spots.may_exist(system.bound_terms())
        #: The magnet and the driven field for which those were last looked for.
        self._driven: tuple[Magnet | None, Array] = None, np.empty(0)

    def begin(self) -> None:
        """Give the starting state a mesh that meets the tolerance, as far as it can be known."""
        system = self.system
        if resolution.is_noise(system.bound_terms(), system.magnet.m):
            self.reached = self.errors().whole
            return
        self.resolve_start()
        for _ in range(_START_ROUNDS):
            if (errors := self.errors()).whole <= self.accuracy.tol:
                break
            if not self.remesh(errors) or self.limited:
                break
        self.resolve_soft_spots()
        self._settle(self.errors())

    def follow(self, cost: float) -> None:
        """Learn of a step that costs so many explicit ones. The system may get a new mesh."""
        magnet, tol = self.system.magnet, self.accuracy.tol
        self._unseen, self._steps = self._unseen + 1, self._steps + cost
        if self._varied and self._field_has_changed() and self.resolve_soft_spots():
            self._settle(self.errors())
            return
        change = np.inf if self._seen is None else vectors.longest(magnet.m - self._seen)
        if largest(magnet.comm, change) < _CHANGE and self._unseen < _LONGEST:
            return
        self._seen, self._unseen, self._spared = magnet.m, 0, self._spared - 1
        self._changes += 1
        if self._spared >= 0:
            return
        if self.resolve_soft_spots():
            self._settle(self.errors())
            return
        # A texture takes about one change to cross two cells, so it cannot be at the rim yet.
        errors, early = self.errors(), self._changes <= self.margin / 4
        if early and errors.whole <= tol:
            self.reached = max(self.reached, errors.whole)
        if errors.textured and errors.whole < _STEADY * self.reached:
            self._spared = int(min(self.margin / 8, 3))
        limit = np.clip(_LEAVING * self.reached, 0.6 * tol, tol)
        if self.reached > 0.9 * tol:
            limit = _LEAVING * self.reached
        wasteful = self.is_wasteful(errors) or (
            self.reached > tol and errors.whole < self.reached / 2
        )
        if errors.whole <= limit and not wasteful:
            return
        usual = _STEPS_FOR_A_MESH[not self.system.bound_terms().slow]
        if self.limited or self._steps > 4 * usual:
            self.margin = max(self.margin / 1.5, _FIRST_MARGIN / 2)
        elif self._steps < usual and errors.textured and not early:
            self.margin = min(1.5 * self.margin, _MAX_MARGIN)
        self._settle(self.errors() if self.remesh(errors) else errors)

    def _field_has_changed(self) -> bool:
        """Tell whether a driven field is another than when it last said so, though m may rest."""
        field = self.system.bound_terms()
        if not (
            driven := [part for part in field.contributions if part.driven and part.has_energy]
        ):
            return False
        magnet = field.magnet
        H = np.sum([part.field(magnet.m, magnet.t) for part in driven], axis=0)
        before = self._driven if self._driven[0] is magnet else (magnet, 0 * H)
        change, size = largest(
            magnet.comm, np.array([vectors.longest(v) for v in (H - before[1], H)])
        )
        if changed := change > _OTHER_FIELD * max(size, magnet.largest_Ms / 10):
            self._driven = magnet, H
        return bool(changed)

    def _settle(self, errors: Errors) -> None:
        self.reached, self._seen, self._steps = errors.whole, self.system.magnet.m, 0.0
        self._spared = self._changes = 0
        if errors.whole > self.accuracy.tol * (1 if self.limited else 2):
            self.warn_of_miss(errors.whole, f" at t = {self.system.t:.4g} s")

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        return super().notes() | {"steps": self._steps}

    def restore(self, notes: Notes) -> None:
        """Go back to a checkpoint."""
        super().restore(notes)
        self._steps = notes.get("steps", 0)
