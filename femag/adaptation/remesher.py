"""Giving a system new meshes, and recording what that has changed."""

import numpy as np

from femag.adaptation import resolution, soft_spots
from femag.adaptation.accuracy import Accuracy
from femag.adaptation.estimate import Errors, cell_errors, shortest_lengths
from femag.adaptation.hidden_textures import hiding_cells
from femag.adaptation.onsets import Onsets
from femag.adaptation.soft_spots import SoftSpots
from femag.adaptation.zones import Zone
from femag.core.errors import warn
from femag.core.log import logger
from femag.core.parallel import anywhere
from femag.core.types import Array, Notes, Row
from femag.discretisation.stack import Stack, footprint
from femag.mesh.base import BaseMesh
from femag.mesh.refinement.demands import Demand, Sheets
from femag.mesh.refinement.refiner import Refiner
from femag.model import migration
from femag.model.effective_field import EffectiveField
from femag.model.system import System

#: A new mesh is made for an error of this share of the tolerance.
_AIM = 0.85
#: One new mesh is not asked to lower the error below this share of the present one.
MOST_GAIN = 0.15
#: Where that has not been enough, the aim is lowered by this factor.
_HARDER = 0.7
#: A mesh is too fine once its error is below this share of what it was made for.
_WASTEFUL = 0.25
#: The smallest cell is this number times √tol times the material's shortest length. Without such a
#: limit, the refinement at a singular point would never end.
_FLOOR = 1.5
#: For an m that the user has assigned, the smallest cell is this share of that length.
_OF_A_WALL = 0.3
_START_ROUNDS = 8
_SOFT_ROUNDS = 8
_ONSET_ROUNDS = 10
#: A mesh for an onset aims at this share of the error that is allowed.
_ONSET_AIM = 0.7
#: Bisection can leave a slender cell longer than was asked for. This factor is accepted.
_NEEDLES = 1.5


class Remesher:
    """Gives a system new meshes. Its subclasses decide when."""

    def __init__(self, system: System, accuracy: Accuracy, at_rest: bool = True) -> None:
        self.system = system
        self.accuracy = accuracy
        self.onsets = Onsets(accuracy, at_rest)
        #: The number of fine cells by which the fine zone reaches beyond a wall or a core.
        self.margin = 0.0
        #: The error that the present mesh had when it was new.
        self.reached = _AIM * accuracy.tol
        #: Whether `max_nodes` has kept that mesh from being finer.
        self.limited = False
        #: What the transfers since the last row have added to the energy.
        self._gained = 0.0
        self._warned = False
        self._doubted = False
        #: Whether it has given up on resolving the soft places, and the onsets.
        self._is_stuck = self._has_given_up = False
        #: The `excess` up to which they count as resolved.
        self._excused = 1.0
        #: What is asked of each new mesh, whatever the errors of the present state.
        self.standing: list[Demand] = []
        #: It falls below 1 when a pinned texture is about to break free. It multiplies the size of
        #: the smallest cells, and its root multiplies the error for which a mesh is made.
        self.strictness = 1.0
        #: The field that a sweep may soon add.
        self.more_field = np.zeros(3)
        #: A factor on the size of the cells that soft spots get.
        self.leeway = 1.0
        #: The magnet on the first mesh, to which a loop returns after each reversal.
        self._first = system.magnet if system.mesh.base is None else None

    def errors(self) -> Errors:
        """Estimate the errors of the present state."""
        return cell_errors(self.system.bound_terms())

    def is_wasteful(self, errors: Errors) -> bool:
        """Tell whether a much coarser mesh would do."""
        refined = self.system.mesh.base is not None
        fine = min(self.reached, self.accuracy.tol)
        if self.standing or self.strictness < 1 or not refined:
            return False
        onset = self.onsets.allayed
        if onset and onset.error > _WASTEFUL * onset.allowed:
            return False
        return errors.whole < _WASTEFUL * fine and self.soft_spots() is None

    def soft_spots(self) -> SoftSpots | None:
        """Return the soft places that the field could reverse."""
        field = self.system.bound_terms()
        return soft_spots.find(field, self.accuracy.tol, self.leeway, self.more_field)

    def resolve_soft_spots(self) -> bool:
        """Refine until those can reverse. Returns whether the mesh has changed."""
        first = self.system.mesh
        for round_ in range(_SOFT_ROUNDS + 1):
            if self._is_stuck or (spots := self.soft_spots()) is None:
                break
            if spots.excess <= self._excused:
                break
            if resolution.is_noise(self.system.bound_terms(), self.system.magnet.m):
                break
            may_try = round_ < _SOFT_ROUNDS and not (round_ and self.limited)
            if may_try and self.remesh(self.errors()):
                continue
            if spots.excess < _NEEDLES and not self.limited:
                self._excused = 1.05 * spots.excess
            else:
                self._is_stuck = True
                self.warn_of_doubt("the onset of a reversal", "cells stay too large")
        return self.system.mesh is not first

    def resolve_onsets(self, textured: bool) -> bool:
        """Refine until an instability would set in at its true field. Tells if the mesh is new."""
        first = self.system.mesh
        if self._has_given_up or resolution.is_noise(
            self.system.bound_terms(), self.system.magnet.m
        ):
            return False
        for effort in range(_ONSET_ROUNDS):
            doubt = self.onsets.doubt(self.system.bound_terms(), textured, again=effort > 0)
            if doubt is None:
                return self.system.mesh is not first
            aim = _ONSET_AIM * _HARDER ** (effort // 2) * doubt.allowed
            if textured:  # A patch of finer cells would hold the texture, so all of it gets them.
                self.strictness *= max(aim / doubt.error, _HARDER**3)
            else:
                self.standing.append(self.demand(doubt.errors, aim, field=doubt.field))
            self.remesh(self.errors())
            if self.limited:
                break
        self._has_given_up = True
        self.warn_of_doubt("the onset of an instability", "finer cells keep changing it")
        return self.system.mesh is not first

    def warn_of_doubt(self, what: str, cause: str) -> None:
        """Say, once, that something may come in the wrong field. The budget is the first cause."""
        if self.limited:
            cause = f"max_nodes = {self.accuracy.max_nodes} allows no better mesh; raise that"
        if not self._doubted:
            self._doubted = True
            warn(f"adapt cannot vouch for {what}: {cause}")

    def demand(
        self,
        errors: Errors,
        aim: float,
        finest: Array | float = 0.0,
        field: EffectiveField | None = None,
    ) -> Demand:
        """Return what the system's cells, or those of a `field`, ask for to err by `aim` in all."""
        field = field or self.system.bound_terms()
        cells = errors.cells
        tol = self.accuracy.tol
        domain = field.magnet.domain
        least = np.maximum(
            _FLOOR * np.sqrt(tol) * self.strictness * shortest_lengths(field), finest
        )
        weights = cells.exchange**2 / domain.cell_volumes
        relative = errors.relative
        shares = errors.shares()
        if isinstance(domain, Stack):  # A cell has the errors of all its sublattices.
            whole = domain.summed(relative)
            shares = domain.summed(shares * relative[:, None]) / np.maximum(whole, 1e-300)[:, None]
            relative = whole
            weights = domain.summed(weights)
            least = domain.least(least)
        plain = footprint(domain)
        geometry = plain.centroids, plain.cell_sizes(), plain.cell_volumes
        target = max(aim, MOST_GAIN * errors.whole)
        rest = field.magnet.mesh.num_nodes, target, self.margin * errors.textured
        return Demand(*geometry, relative, shares, least, weights, *rest)

    def remesh(self, errors: Errors, finest: Array | float = 0.0, effort: int = 0) -> bool:
        """Go to the mesh that these errors ask for. Returns False if that is the present one.

        It has no cell below `finest` metres, and meets the `standing` demands too. Each step of
        `effort` makes it aim lower.
        """
        old = self.system.mesh
        aim = _AIM * _HARDER**effort * np.sqrt(self.strictness) * self.accuracy.tol
        own = self.demand(errors, aim, finest)
        demands: list[Demand | Sheets] = [own, *self.standing]
        onset = self.onsets.allayed
        if onset and self.is_wasteful(errors):
            # A coarser mesh must still contain the softest mode.
            demands.append(self.demand(onset.errors, _ONSET_AIM * onset.allowed, field=onset.field))
        if not self._is_stuck and (spots := self.soft_spots()) is not None:
            demands.append(spots.sheets)
        mesh, self.limited = Refiner.of(old).next(demands, self.accuracy.max_nodes)
        is_new = mesh.summary.fingerprint != old.summary.fingerprint
        if is_new:
            logger.debug("an error of %.3g asks for %r, margin %g", errors.whole, mesh, self.margin)
            self.move_to(mesh, errors.kinks)
        if own.margin and mesh.base is not None:
            Zone.mark(self.system.magnet, self.errors() if is_new else errors, own.margin)
        return is_new

    def lacks_zone(self, errors: Errors, margin: float) -> bool:
        """Tell whether a texture lies on a refined mesh that was not made with that much margin."""
        zone = Zone.of(self.system.magnet)
        refined = self.system.mesh.base is not None
        return errors.textured and refined and (zone.margin if zone else 0) < margin

    def move_to(self, mesh: BaseMesh, kinks: bool) -> None:
        """Go to a mesh, and book the change of the energy."""
        before = self.system.energy()
        migration.move(self.system, mesh, kinks, self._first)
        self._gained += self.system.energy() - before

    def resolve_start(self) -> None:
        """Refine for an assigned m before it relaxes, so that a coarse mesh cannot lose it."""
        before = len(self.standing)
        rounds = _START_ROUNDS
        while self.system.magnet.state.assigned:
            field = self.system.bound_terms()
            magnet = self.system.magnet
            if resolution.is_noise(field, magnet.m):
                break
            with magnet.showing(magnet.state_with(np.full(magnet.m.shape, 3**-0.5))):
                # A state that favours no axis gives the lengths of the material itself.
                lengths = shortest_lengths(field)
            hiding = hiding_cells(magnet, lengths)
            hides = anywhere(magnet.comm, hiding.any())
            if not hides and resolution.largest_angle(field, magnet.m) < resolution.LIMIT:
                break
            errors = self.errors()
            rounds = rounds - 1
            if hides:
                # Cells that hide a texture are given an error, which is blamed on their longest
                # sides.
                demand = self.demand(errors.with_relative(hiding * 1.0, magnet.comm), 0.0)
                demand.shares = demand.extents**2 / (demand.extents**2).sum(axis=1, keepdims=True)
                self.standing.append(demand)
            # A jump of m stays a jump, however small the cells are. On tiny cells it would unwind
            # at random, so their size is limited.
            nodes = self.system.mesh.num_nodes
            is_new = rounds >= 0 and not self.limited and self.remesh(errors, _OF_A_WALL * lengths)
            if not is_new or not (hides or abs(self.system.mesh.num_nodes / nodes - 1) > 0.05):
                if hides:
                    self.warn_of_doubt("the starting state", "some of it lies between the nodes")
                break
        del self.standing[before:]

    def columns(self) -> Row:
        """Return the columns of a row: its nodes, and what transfers have added since the last."""
        gained = self._gained
        self._gained = 0.0
        return {"nodes": (float(self.system.mesh.num_nodes), "1"), "dE_remesh": (gained, "J")}

    def warn_of_miss(self, error: float, when: str = "") -> None:
        """Say, once, that the tolerance is not met, and why."""
        if self._warned:
            return
        self._warned = True
        asked = self.accuracy
        cause = "finer cells have not lowered it, as where m does not settle"
        point = resolution.bloch_point(self.system.bound_terms(), self.system.magnet.m)
        if point:
            cause = f"finer cells cannot lower it, since m has a Bloch point at {point}"
        elif self.limited:
            cause = f"max_nodes = {asked.max_nodes} allows no better mesh; raise that, or tol"
        warn(
            f"adapt has not reached tol = {asked.tol:.3g}{when}: the estimated error is "
            f"{error:.3g} on {self.system.mesh.num_nodes} nodes, and {cause}"
        )

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        return {"margin": self.margin, "reached": self.reached, "gained": self._gained}

    def restore(self, notes: Notes) -> None:
        """Go back to a checkpoint."""
        self.margin = notes["margin"]
        self.reached = notes["reached"]
        self._gained = notes["gained"]
