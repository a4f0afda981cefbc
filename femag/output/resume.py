"""Which of a folder's checkpoints belongs to a call that wants to go on from one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from femag.core import threads
from femag.core.checks import show
from femag.core.errors import InputError, warn
from femag.core.parallel import Comm, collective, largest
from femag.core.types import Notes
from femag.core.version import VERSION
from femag.discretisation.domain import Domain
from femag.formats.checkpoint import Checkpoint
from femag.formats.stored.checkpoints import values_of
from femag.model.state import State
from femag.output.folder import Folder

#: The name in a checkpoint of the m from which its call began.
START = "starting m"
#: How far two starting states may differ: if m is assigned, if a solver has computed it, and if
#: that has taken other steps, as it does on other ranks or threads, or after a resume.
_ASSIGNED, _COMPUTED, _ELSEWHERE = 1e-7, 1e-5, 3e-3
#: The same, if the script has computed it on cells with another outline, or on a mesh by the demag
#: operator of version 0.2.
_OTHER_CELLS = 0.05
ANEW = "To start anew, choose another output, or leave out resume=True"


def how_computed(comm: Comm) -> Notes:
    """Return the notes of what sets the rounding in a call's start."""
    count = threads.count() if comm.size == 1 else "any"  # Ranks need not agree on theirs.
    return {"start ranks": comm.size, "start by": f"femag {VERSION}, {count} threads"}


def is_computed_alike(notes: Notes, comm: Comm) -> bool:
    """Tell whether a stored call has those that a call would have now."""
    return all(notes.get(key) == value for key, value in how_computed(comm).items())


@dataclass
class Call:
    """A call of a driver, as it is compared with the stored ones."""

    driver: str
    arguments: Notes
    #: The description of its material and its terms.
    model: Notes
    #: The arguments that must be those of the stored call.
    fixed: tuple[str, ...]
    #: How many calls of the script have used the folder before it.
    number: int
    #: The state from which it begins, if the system has an m, and that state's domain.
    start: State | None
    domain: Domain
    #: Whether an earlier call of the script has come from a checkpoint.
    follows_a_resume: bool

    def takes_same_steps(self, notes: Notes) -> bool:
        """Tell whether an unchanged script has computed just what it had before a stored call."""
        return is_computed_alike(notes, self.domain.comm) and not self.follows_a_resume

    def slack(self, notes: Notes) -> float:
        """Return the share by which what the script has computed may differ from a stored run's."""
        has_former_demag = self.domain.node_depth == 0 and not notes.get("start by")
        if self.domain.mesh.is_former_outline or has_former_demag:
            return _OTHER_CELLS
        return _COMPUTED if self.takes_same_steps(notes) else _ELSEWHERE

    # Finding its checkpoint.

    def find(self, folder: Folder, calls: list[Notes]) -> Checkpoint | None:
        """Return this call's own end, if later calls follow it, or else the latest checkpoint.

        `calls` are those of the folder's record. In the result's notes, "finished" says whether
        this call has nothing left to do there, and "latest" whether it is the latest one.
        """
        found = self._load(folder.checkpoints.latest)
        if found is None:
            return None
        for message in found.notes["damaged"]:
            warn(f"{message}; going on from the one before it")
        found.notes["latest"] = True
        if found.notes["call"] > self.number:
            own = self._load(partial(folder.checkpoints.finished, self.number))
            if own is not None and self._is_own(own.notes):
                if not self._ends_with(own.notes) and _runs_again(calls, self.number, found.notes):
                    raise self._started_over(found, str(folder.path))
                found = own
                found.notes["latest"] = False
        found.notes["finished"] = found.notes["finished"] and self._ends_with(found.notes)
        return found

    def _is_own(self, notes: Notes) -> bool:
        """Tell the end of this call from that of an earlier script, which this one continues."""
        if self._difference(notes):
            return False
        return self._ends_with(notes) or notes["model"] == self.model

    def _load(self, read: Callable[[], Checkpoint | None]) -> Checkpoint | None:
        comm = self.domain.comm
        with collective(comm):
            found = read() if comm.rank == 0 else None
        return Checkpoint.fetch(comm, found)

    def _difference(self, notes: Notes) -> str | None:
        """Say how a stored call's driver, or one of its fixed arguments, differs."""
        stored = {"driver": notes["driver"]} | notes["arguments"]
        asked = {"driver": self.driver} | {key: self.arguments.get(key) for key in self.fixed}
        for key, value in asked.items():
            if not _is_alike(stored.get(key), value, self.slack(notes)):
                return f"{key} was {show(stored.get(key))}, and is now {show(value)}"
        return None

    def _ends_with(self, notes: Notes) -> bool:
        """Tell whether this call's `until`, if it has one, leads to the end of a finished call."""
        until = self.arguments.get("until")
        stored = notes["arguments"].get("until")
        if until is None or stored is None:
            return True
        if notes["stopped"]:
            return bool(notes["t"] <= until)
        if math.isclose(until, stored, rel_tol=1e-12):
            return True
        # `system.t + duration` moves with a start that an earlier `stop` has found.
        if self.start is None or not self._starts_in_time(self.start, notes):
            return False
        return math.isclose(until - self.start.t, stored - notes["start t"], rel_tol=1e-9)

    # Checking it.

    def require_same(self, notes: Notes, where: str) -> None:
        """Refuse a checkpoint of another kind of call, or one beyond the end of this call."""
        if difference := self._difference(notes):
            raise InputError(
                f"{where} holds a checkpoint of another run: {difference}; choose another output"
            )
        until = self.arguments.get("until", np.inf)
        if not notes["finished"] and notes["t"] > until + 1e-12 * abs(until):
            raise InputError(
                f"{where} has already reached t = {notes['t']:.6g} s, which is past until"
            )

    def require_continued(self, found: Checkpoint, calls: list[Notes], where: str) -> None:
        """Refuse the checkpoint of a later call that started over. `calls` are the folder's."""
        notes = found.notes
        reset = notes["call"] > self.number and notes.get("start assigned")
        if (reset or _runs_again(calls, self.number, notes)) and not self._starts_alike(found):
            raise self._started_over(found, where)

    def _started_over(self, found: Checkpoint, where: str) -> InputError:
        return InputError(
            f"the checkpoint in {where} is that of call {found.notes['call'] + 1}, which started "
            f"over or began before the end of this one, call {self.number + 1}. An earlier call "
            "is read back only if it had resume=True, and has the arguments that it had; give "
            "each call its own output, or start anew without resume=True"
        )

    def warn_of_differences(self, found: Checkpoint, where: str) -> None:
        """Warn if the rows that the folder has already are not what this call would give."""
        first = found.notes.get("first arguments") or found.notes["arguments"]
        changed = [
            f"{key} = {show(first[key])}, not {show(value)}"
            for key, value in self.arguments.items()
            if key not in ("until", *self.fixed) and _matters(key, first.get(key, value), value)
        ]
        if changed:
            warn(
                f"the results in {where} were computed with {', and '.join(changed)}. They are "
                f"kept, and the new values hold only for what is still to do. {ANEW}"
            )
        if found.notes["call"] == self.number and self._has_another_start(found):
            warn(
                f"the run in {where} began from another starting m or t. It goes on from its "
                f"checkpoint, and this system's m is not used. {ANEW}"
            )

    def _has_another_start(self, found: Checkpoint) -> bool:
        """Tell whether the state is neither the stored call's first, nor the one it has reached."""
        if self._starts_alike(found) is not False:
            return False
        mesh = self.domain.mesh.summary.fingerprint
        moved = "start mesh" in found.notes and found.notes["mesh"]["fingerprint"] != mesh
        return moved or not self._starts_with(found, "m")

    def _starts_alike(self, found: Checkpoint) -> bool | None:
        """Tell whether a checkpoint's call began from this state; `None` if that is not known."""
        if self.start is None or not has_start(self.domain, found):
            return None
        if self.domain.mesh.is_former_outline and not self.start.assigned:
            return None  # The script has computed its start on other cells.
        return self._starts_in_time(self.start, found.notes) and self._starts_with(found, START)

    def _starts_in_time(self, start: State, notes: Notes) -> bool:
        tolerance = 1e-9 if start.assigned else self.slack(notes)
        return math.isclose(start.t, notes.get("start t", np.nan), rel_tol=tolerance)

    def _starts_with(self, found: Checkpoint, name: str) -> bool:
        assert self.start is not None
        gap = np.abs(values_of(found, name, self.domain) - self.start.m).max(initial=0)
        limit = _ASSIGNED if self.start.assigned else self.slack(found.notes)
        return bool(largest(self.domain.comm, gap) <= limit)


def has_start(domain: Domain, found: Checkpoint) -> bool:
    """Tell whether a checkpoint holds the state from which its call began, on this mesh."""
    mesh = domain.mesh.summary.fingerprint
    return "start t" in found.notes and found.notes.get("start mesh", mesh) == mesh


def _is_alike(old: Any, new: Any, slack: float) -> bool:
    """Compare arguments. A list holds angles that stand for states, which may be computed ones."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return np.allclose(old, new, rtol=0, atol=slack)
    return bool(old == new)


def _runs_again(calls: list[Notes], first: int, notes: Notes) -> bool:
    """Tell whether a checkpoint's call repeats the times or the steps of one from `first` on.

    Then it is no continuation of that call. `calls` are those of the folder's record.
    """
    if first < notes["call"] and len(calls) < notes["call"]:
        return True
    for call in calls[first : notes["call"]]:
        if call.get("driver", notes["driver"]) == notes["driver"]:
            asked = [c.get("arguments", {}) for c in (call, *call.get("resumed", []))][-1]
            if asked.get("until", np.inf) > notes.get("start", 0) * (1 + 1e-9):
                return True
    return False


def _matters(key: str, old: Any, new: Any) -> bool:
    """Tell whether results for an old argument cannot stand for those for a new one."""
    if key in ("every", "snapshots"):
        return new is not None and (old is None or new < old)
    return bool(old != new)
