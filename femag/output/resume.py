"""Whether a checkpoint belongs to the call that wants to go on from it."""

from typing import Any

import numpy as np

from femag.core.checks import show
from femag.core.errors import InputError, warn
from femag.core.parallel import largest
from femag.core.types import Notes
from femag.discretisation.domain import Domain
from femag.io.checkpoint import Checkpoint
from femag.model.magnet import State

#: The name in a checkpoint of the m from which its call began.
START = "starting m"
#: How far two starting states may differ: if m is assigned, if a solver has computed it, and if
#: that ran on another number of ranks, where it takes other steps.
_ASSIGNED, _COMPUTED, _ELSEWHERE = 1e-7, 1e-5, 3e-3
_ANEW = "To start anew, choose another output, or leave out resume=True"


def is_state(domain: Domain, state: State, found: Checkpoint, name: str) -> bool:
    """Tell whether a state's m is a stored one."""
    gap = np.abs(found.get(name, domain) - state.m).max(initial=0)
    limit = _COMPUTED if found.notes.get("start ranks") == domain.comm.size else _ELSEWHERE
    return bool(largest(domain.comm, gap) <= (_ASSIGNED if state.assigned else limit))


def has_start(domain: Domain, found: Checkpoint) -> bool:
    """Tell whether a checkpoint holds the state from which its call began, on this mesh."""
    mesh = domain.mesh.summary.fingerprint
    return "start t" in found.notes and found.notes.get("start mesh", mesh) == mesh


def starts_alike(domain: Domain, state: State | None, found: Checkpoint) -> bool | None:
    """Tell whether a checkpoint's call began from this state; `None` if that is not known."""
    if not has_start(domain, found) or state is None:
        return None
    same_time = np.isclose(state.t, found.notes["start t"], rtol=1e-9, atol=0)
    return bool(same_time) and is_state(domain, state, found, START)


def runs_again(calls: list[Notes], first: int, notes: Notes) -> bool:
    """Tell whether a checkpoint's call repeats the times or the steps of one from `first` on.

    Then it is no continuation of that call. `calls` are those of the folder's record.
    """
    if len(calls) < notes["call"]:
        return True
    for call in calls[first : notes["call"]]:
        if call.get("driver", notes["driver"]) == notes["driver"]:
            asked = [c.get("arguments", {}) for c in (call, *call.get("resumed", []))][-1]
            if asked.get("until", np.inf) > notes.get("start", 0) * (1 + 1e-9):
                return True
    return False


def require_same_run(notes: Notes, where: str, **now: object) -> None:
    """Refuse a checkpoint of another `driver`, or with other values of some arguments."""
    for key, value in now.items():
        if (was := ({"driver": notes["driver"]} | notes["arguments"]).get(key)) != value:
            raise InputError(
                f"{where} holds a checkpoint of another run: {key} was {show(was)}, and is now "
                f"{show(value)}; choose another output"
            )


def require_not_past(notes: Notes, where: str, arguments: Notes) -> None:
    """Refuse a checkpoint that lies beyond the end of this call."""
    if notes["t"] > arguments.get("until", np.inf) * (1 + 1e-12):
        raise InputError(f"{where} has already reached t = {notes['t']:.6g} s, which is past until")


def _matters(key: str, old: Any, new: Any) -> bool:
    """Tell whether results for an old argument cannot stand for those for a new one."""
    if key in ("every", "snapshots"):
        return new is not None and (old is None or new < old)
    return bool(old != new)


def warn_of_other_arguments(found: Checkpoint, arguments: Notes, where: str) -> None:
    """Warn if the rows that the folder has already are not what these arguments would give."""
    first = found.notes.get("first arguments") or found.notes["arguments"]
    changed = [
        f"{key} = {show(first[key])}, not {show(value)}"
        for key, value in arguments.items()
        if key != "until" and _matters(key, first.get(key, value), value)
    ]
    if changed:
        warn(
            f"the results in {where} were computed with {', and '.join(changed)}. They are kept, "
            f"and the new values hold only for what is still to do. {_ANEW}"
        )


def warn_of_other_start(domain: Domain, state: State, found: Checkpoint, where: str) -> None:
    """Warn unless the state is that from which the checkpoint's call began, or which it reached."""
    if starts_alike(domain, state, found) is not False:
        return
    moved = "start mesh" in found.notes and (
        found.notes["mesh"]["fingerprint"] != domain.mesh.summary.fingerprint
    )
    if moved or not is_state(domain, state, found, "m"):
        warn(
            f"the run in {where} began from another starting m or t. It goes on from its "
            f"checkpoint, and this system's m is not used. {_ANEW}"
        )
