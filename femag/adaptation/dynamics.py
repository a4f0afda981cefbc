"""A fine zone that follows the motion."""

import numpy as np

from femag.adaptation import resolution, waves
from femag.adaptation.accuracy import Accuracy
from femag.adaptation.estimate import Errors
from femag.adaptation.remesher import Remesher
from femag.adaptation.zones import Zone
from femag.core.constants import MU0
from femag.core.errors import InputError
from femag.core.parallel import largest, total
from femag.core.types import Array, Notes
from femag.linalg import vectors
from femag.model.magnet import Magnet
from femag.model.state import State
from femag.model.system import System

#: The error is estimated anew once m has changed by this much at some node.
_CHANGE = 0.5
#: It is also estimated after this many steps at the latest.
_LONGEST = 300
#: Without a wall or a core, this smaller change calls for an estimate too.
_SMOOTH_CHANGE = 0.05
#: That needs at least this many steps since the last one.
_SHORTEST = 10
#: A texture is leaving its fine zone when its error has grown by this factor.
_LEAVING = 1.3
_STEADY = 1.05
#: The zone's border brakes a texture. Its work may reach this number times `tol` times the
#: dissipated energy. The texture's speed then errs by about half of that share.
_DRAG = 0.15
#: Where little is dissipated, this share of the exchange energy is added to that energy.
_UNDAMPED = 1e-4
#: A texture's velocity errs more than its energy does, so its mesh gets this `effort`.
_EFFORT = 1
_START = 0.65
#: The dissipation is summed over spans of so many steps.
_SPAN = 8
_FIRST_MARGIN = 16.0
_MAX_MARGIN = 256.0
#: Making a new mesh costs as much as this many time steps: with slow terms, and without.
_STEPS_FOR_A_MESH = 300, 800
#: Soft places are looked for when a driven field has changed by this share.
_OTHER_FIELD = 0.05
_START_ROUNDS = 4


def _is_held(drag: float, way: float) -> bool:
    """Tell whether a texture has moved, and the border has taken more than is allowed."""
    return drag > 1 and way > _CHANGE


class Tracker(Remesher):
    """Watches the error between a run's steps. It counts steps, not seconds, so runs repeat."""

    def __init__(self, system: System, accuracy: Accuracy) -> None:
        super().__init__(system, accuracy, at_rest=False)
        if system.bound_terms().noises:
            raise InputError(
                "adapt= cannot be used with Thermal: noise is rough on every mesh, and its effect "
                "depends on the cell size. Adapt the mesh first, and keep it during the run"
            )
        self.margin = _FIRST_MARGIN
        #: The m of the last estimate, the steps since then, and those on the present mesh.
        self._seen: Array | None = None
        self._unseen = 0
        self._steps = 0.0
        #: The m at the start of the run, and that of the last estimate but one, on this mesh.
        self._start = self._earlier = np.empty(0)
        #: The steps of this run, and the state at which their present span began.
        self._age = 0
        self._span = State({}, np.inf)
        #: The energy, in J, that the motion has dissipated since m was last `_seen`.
        self._dissipated = 0.0
        self._textured = False
        #: How many estimates may be skipped, because the texture is still far from the border.
        self._spared = 0
        #: How often m has changed by `_CHANGE` on the present mesh.
        self._changes = 0.0
        #: The magnet and the driven field for which soft places and onsets were last looked for.
        self._driven: tuple[Magnet | None, Array] = None, np.empty(0)

    def begin(self) -> None:
        """Give the starting state a mesh that meets the tolerance, as far as it can be known."""
        system = self.system
        if resolution.is_noise(system.bound_terms(), system.magnet.m):
            self.reached = self.errors().whole
            return
        self.resolve_start()
        errors = self.errors()
        zone = Zone.of(system.magnet)
        if zone:  # The texture may have come to its border in earlier runs.
            self.margin = max(self.margin, zone.margin)
            if _is_held(*self._drag(errors, 0.0)):
                errors = self._remesh(errors)
        for _ in range(_START_ROUNDS):
            limit = self.accuracy.tol * (_START if errors.textured else 1)
            if errors.whole <= limit and not self.lacks_zone(errors, self.margin):
                break
            before = errors
            errors = self._remesh(errors)
            if errors is before or self.limited:
                break
        self._textured = errors.textured
        self._settle(self.errors() if self._resolve_hidden() else errors)

    def follow(self, cost: float) -> None:
        """Learn of a step that costs so many explicit ones. The system may get a new mesh."""
        self._unseen = self._unseen + 1
        self._steps = self._steps + cost
        self._age = self._age + 1
        if self._age % _SPAN == 0:
            self._dissipate()
        if self._field_has_changed() and self._resolve_hidden():
            self._settle(self.errors())
            return
        change = self._change_if_due()
        if change is None:
            return
        dissipated = self._see(change)
        self._spared = self._spared - 1
        if self._spared >= 0:
            return
        if self._resolve_hidden():
            self._settle(self.errors())
        else:
            self._judge(self.errors(), dissipated)

    def _resolve_hidden(self) -> bool:
        """Refine for what shows in no error yet. A moving texture has no mode to judge."""
        if self._textured:
            self.standing = []
        return self.resolve_soft_spots() | (not self._textured and self.resolve_onsets(False))

    def _change_if_due(self) -> float | None:
        """Return the largest change of m since it was last seen, if it is time to look again."""
        magnet = self.system.magnet
        change = np.inf if self._seen is None else vectors.longest(magnet.m - self._seen)
        change = largest(magnet.comm, change)
        patient = self._textured or self._unseen < _SHORTEST
        longest = _LONGEST if self._textured else min(_LONGEST, self._age / 2)
        early = change < (_CHANGE if patient else _SMOOTH_CHANGE) and self._unseen < longest
        return None if early else float(change)

    def _see(self, change: float) -> float:
        """Book that change. Returns what the whole way on this mesh dissipates at the present pace.

        With the true sum, an early rush would let the border hold a texture that now creeps.
        """
        self._dissipate()
        self._changes += min(change / _CHANGE, 1)
        dissipated = self._dissipated / max(change, 1e-9) * _CHANGE * max(self._changes, 1)
        m = self.system.magnet.m
        self._start, self._earlier = (m, m) if self._seen is None else (self._start, self._seen)
        self._seen = m
        self._unseen = 0
        self._dissipated = 0.0
        return dissipated

    def _judge(self, errors: Errors, dissipated: float) -> None:
        """Make a new mesh if the present one is too coarse, too fine, or in a texture's way."""
        # While m changes by `_CHANGE`, a texture crosses about two cells. That tells how long it
        # cannot have reached the border.
        tol = self.accuracy.tol
        early = self._changes <= self.margin / 4
        if early and errors.whole <= tol:
            self.reached = max(self.reached, errors.whole)
        drag, way = self._drag(errors, dissipated)
        self._textured = errors.textured
        if errors.textured and errors.whole < _STEADY * self.reached and drag < 0.02:
            self._spared = int(min(self.margin / 8, 3))
        held = _is_held(drag, way)
        if not held and self._fits(errors):
            return
        usual = _STEPS_FOR_A_MESH[not self.system.bound_terms().slow]
        hurried = self._steps < usual and errors.textured and (held or not early)
        if not self.limited and (hurried or (held and way < 2 * _CHANGE)):
            self.margin = min(1.5 * self.margin, _MAX_MARGIN)
        elif self.limited or self._steps > 4 * usual:
            self.margin = max(self.margin / 1.5, _FIRST_MARGIN / (1 + self.limited))
        self._settle(self._remesh(errors))

    def _fits(self, errors: Errors) -> bool:
        """Tell whether the error is about what the mesh was made for, and a texture has a zone."""
        tol = self.accuracy.tol
        limit = _LEAVING * self.reached
        if self.reached <= 0.9 * tol:
            limit = float(np.clip(limit, 0.6 * tol, tol))
        eased = self.reached > tol and errors.whole < self.reached / 2
        bare = not self.limited and self.lacks_zone(errors, 1)
        return errors.whole <= limit and not (self.is_wasteful(errors) or eased or bare)

    def _remesh(self, errors: Errors) -> Errors:
        """Return the errors on the next mesh. If the present one stays, they are the given ones."""
        return self.errors() if self.remesh(errors, effort=_EFFORT * errors.textured) else errors

    def end(self) -> None:
        """Warn if the run ends far beyond the tolerance, or with waves that are too short."""
        errors = self.errors()
        magnet = self.system.magnet
        tol = self.accuracy.tol
        if self._unseen and errors.whole > 2 * max(tol, self.reached):
            self.warn_of_doubt("the last rows", f"the error has leapt to {errors.whole:.3g}")
        if errors.textured or self._seen is None:
            return
        motions = magnet.m - self._earlier, magnet.m - self._start
        if waves.are_too_short(self.system.bound_terms(), *motions, tol):
            cause = "their energy is too small for it to follow them, and on these cells their "
            cause += "frequency is wrong by more than tol. Start with smaller cells"
            self.warn_of_doubt("spin waves", cause)

    def _dissipate(self) -> None:
        """Book Gilbert's dissipation over the span of steps that ends now."""
        magnet = self.system.magnet
        before = self._span
        if magnet.t > before.t:
            alpha, gamma = magnet.rates(magnet.t)
            change = magnet.m - before.m
            own = (magnet.moments * alpha / gamma) @ vectors.dots(change, change)
            self._dissipated += MU0 * total(magnet.comm, own) / (magnet.t - before.t)
        self._span = magnet.state

    def _drag(self, errors: Errors, dissipated: float) -> tuple[float, float]:
        """Return the work of the zone's border over what is allowed, and the change of m on it."""
        if self.limited or not errors.textured or (zone := Zone.of(self.system.magnet)) is None:
            return 0.0, 0.0
        allowed = _DRAG * self.accuracy.tol * (dissipated + _UNDAMPED * errors.exchange)
        return zone.load(self.system.magnet, errors) / allowed, zone.change(self.system.magnet)

    def _field_has_changed(self) -> bool:
        """Tell whether a driven field is another than when it last said so, though m may rest."""
        field = self.system.bound_terms()
        driven = [part for part in field.contributions if part.driven and part.has_energy]
        if not (driven):
            return False
        magnet = field.magnet
        H = np.sum([part.field(magnet.m, magnet.t) for part in driven], axis=0)
        before = self._driven if self._driven[0] is magnet else (magnet, 0 * H)
        change, size = largest(
            magnet.comm, np.array([vectors.longest(v) for v in (H - before[1], H)])
        )
        changed = change > _OTHER_FIELD * max(size, magnet.largest_Ms / 10)
        if changed:
            self._driven = magnet, H
        return bool(changed)

    def _settle(self, errors: Errors) -> None:
        self.reached, self._seen, self._steps = errors.whole, self.system.magnet.m, 0.0
        self._spared = 0
        self._changes = 0.0
        self._dissipated = 0.0
        self._span = self.system.magnet.state
        self._textured = errors.textured
        self._start = self._earlier = self.system.magnet.m
        if errors.whole > self.accuracy.tol * (1 if self.limited else 2):
            self.warn_of_miss(errors.whole, f" at t = {self.system.t:.4g} s")

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        return super().notes() | {"steps": self._steps}

    def restore(self, notes: Notes) -> None:
        """Go back to a checkpoint."""
        super().restore(notes)
        self._span = self.system.magnet.state
        self._steps = notes.get("steps", 0)
