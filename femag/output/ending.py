"""Whether a stored call ends where the present one would, whose `stop` may be another."""

from collections.abc import Callable
from enum import Enum

from femag.core.errors import warn
from femag.core.parallel import largest
from femag.core.types import Notes
from femag.discretisation.domain import Domain
from femag.formats.checkpoint import Checkpoint
from femag.formats.stored.checkpoints import values_of
from femag.linalg import vectors
from femag.model.state import State
from femag.output.resume import ANEW, is_computed_alike
from femag.output.signature import Change, Signature
from femag.output.stopping import Stop

#: The name in a checkpoint of the last m for which `stop` was still false.
BEFORE = "m before the stop"
#: Two ends are the same if m, and the duration as a share of itself, differ by less than this.
_SAME_RANKS = 1e-5
_OTHER_RANKS = 1e-3


class Verdict(Enum):
    """What a call does with its checkpoint."""

    READ_BACK = 0
    GO_ON = 1
    RUN_ANEW = 2


class Ending:
    """A call's `stop`, if it has one. In a sweep, `apply` sets the field of some number."""

    def __init__(self, stop: Stop | None, apply: Callable[[int], None] | None = None) -> None:
        self._stop = stop
        self._apply = apply
        self._signature = None if stop is None else Signature(stop.condition)
        self._steps = 0

    def watch(self) -> None:
        """Count a step, and at ever longer intervals look for what the condition has changed."""
        self._steps += 1
        if self._signature is not None and self._steps.bit_count() == 1:
            self._signature.observe()

    def notes(self) -> Notes:
        """Return what a checkpoint keeps of it."""
        return {"stop": None if self._signature is None else self._signature.notes()}

    def verdict(self, found: Checkpoint, end: State, same_steps: bool, where: str) -> Verdict:
        """Judge a checkpoint. With `same_steps`, an unchanged script has computed just the same."""
        notes = found.notes
        domain = end.magnetisation.domain
        change = self._change(notes, end, domain)
        if change is Change.NONE:
            return Verdict.READ_BACK if notes["finished"] else Verdict.GO_ON
        if notes["stopped"] and self._turns_true(found, end, domain):
            return Verdict.READ_BACK
        # A limit that is not yet reached where the old one was has been moved further out.
        moved_out = notes["latest"] and (self._stop is None or change is not Change.CODE)
        if self._holds(end, notes) or (notes["stopped"] and not moved_out):
            warn(
                f"the results in {where} were computed with another stop, which does not end them "
                "where this one would. So this call runs anew, and they are moved aside"
            )
            return Verdict.RUN_ANEW
        is_rounding = change is Change.COMPUTED and not same_steps and not notes["stopped"]
        if self._stop is not None and not is_rounding:
            warn(
                f"the results in {where} were computed with another stop. They are kept, since "
                f"this one is false at their end, but it has not been asked before that. {ANEW}"
            )
        return Verdict.READ_BACK if notes["finished"] and not notes["stopped"] else Verdict.GO_ON

    def _change(self, notes: Notes, end: State, domain: Domain) -> Change:
        if self._signature is None:
            return Change.CODE if notes["stopped"] else Change.NONE
        if "stop" not in notes:
            # This checkpoint has no signature. On other ranks, rounding alone can
            # make the same condition false at the stored end.
            comparable = notes["stopped"] and notes.get("start ranks") == domain.comm.size
            return Change.VALUES if comparable and not self._holds(end, notes) else Change.NONE
        if notes["stop"] is None:
            return Change.CODE
        change: Change = domain.comm.bcast(self._signature.change_from(notes["stop"]))
        return change

    def _holds(self, state: State, notes: Notes, fields_back: int = 0) -> bool:
        if self._apply is not None:
            self._apply(notes["done"] - 1 - fields_back)
        return self._stop is not None and self._stop(state)

    def _turns_true(self, found: Checkpoint, end: State, domain: Domain) -> bool:
        """Tell whether the condition is false just before the stored end, and true there."""
        notes = found.notes
        if "t before the stop" not in notes:
            return notes["rows"] - notes["first row"] == 1 and self._holds(end, notes)
        before = end.updated(
            {end.magnetisation: values_of(found, BEFORE, domain)}, notes["t before the stop"]
        )
        if self._apply is not None:
            return not self._holds(before, notes, fields_back=1) and self._holds(end, notes)
        # The end was found by bisection, so rounding decides on which side of it the condition
        # turns. Look a little to each side, along the chord of the last step.
        slack = _SAME_RANKS if is_computed_alike(notes, domain.comm) else _OTHER_RANKS
        way = end.m - before.m
        duration = end.t - before.t
        length = max(largest(domain.comm, vectors.longest(way)), slack)
        share = slack * min(1 / length, (end.t - notes["start"]) / duration)
        earlier, later = (
            end.updated(
                {end.magnetisation: vectors.normalise(end.m + side * way)}, end.t + side * duration
            )
            for side in (-share, share)
        )
        if self._holds(earlier, notes):
            return False
        return self._holds(end, notes) or self._holds(later, notes)
