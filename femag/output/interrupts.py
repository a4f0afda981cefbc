"""What asks a run to write a checkpoint and stop: a signal, or the job's wall time."""

import os
import re
import signal
import threading
import time
from types import FrameType
from typing import Any

from femag.core import checks
from femag.core.errors import InputError

#: The reason to stop that is no signal's number, and its exit status, EX_TEMPFAIL.
OUT_OF_TIME, _TRY_AGAIN = 1000, 75
#: The seconds before the end of a Slurm job at which a run that can resume stops.
_SLURM_MARGIN = 120.0
_STARTED = time.time()


def _deadline(walltime: float | None, resume: bool) -> float:
    """Return the time since the epoch at which a run with a result folder is to stop."""
    if walltime is not None:
        return _STARTED + checks.positive("walltime", walltime)
    if text := os.environ.get("FEMAG_WALLTIME", "").strip():
        found = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):(\d\d):(?=\d\d$))?(\d+\.?\d*)", text)
        if found is None:
            raise InputError(f"FEMAG_WALLTIME = {text!r} must be seconds, or [days-]HH:MM:SS")
        parts = zip(found.groups("0"), (86400, 3600, 60, 1), strict=True)
        return _STARTED + sum(float(part) * unit for part, unit in parts)
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if resume and end.isdigit() and int(end) > _STARTED:
        return int(end) - min(_SLURM_MARGIN, 0.1 * (int(end) - _STARTED))
    return float("inf")


class Interrupts:
    """Holds signals back while a driver runs, so that it can stop between two steps."""

    def __init__(self, alone: bool, has_folder: bool, walltime: float | None, resume: bool) -> None:
        self._alone = alone
        self._deadline = _deadline(walltime, resume) if has_folder else float("inf")
        self._handlers: dict[int, Any] = {}
        self._asked = time.time()
        #: The signal that this rank has got and not yet obeyed, or 0.
        self.pending = 0

    def hold(self) -> None:
        """Begin to note signals. A user's own handler of SIGUSR1 stays."""
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            numbers += [signal.SIGUSR1] * (signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL)
            self._handlers = {number: signal.signal(number, self._note) for number in numbers}

    def release(self) -> None:
        """Let signals act as they did before."""
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        if self.pending == number == signal.SIGINT and self._alone:
            self.pending = 0
            raise KeyboardInterrupt  # The second Ctrl-C does not wait.
        self.pending = number

    def reason(self, finished: bool) -> int:
        """Return a signal's number, `OUT_OF_TIME` if another step would be too late, or 0."""
        step, self._asked = time.time() - self._asked, time.time()
        late = not finished and self._asked + step >= self._deadline
        return self.pending or OUT_OF_TIME * late

    def exception(self, reason: int) -> BaseException:
        """Return what ends the script."""
        self.pending = 0
        if reason == signal.SIGINT:
            return KeyboardInterrupt()
        return SystemExit(_TRY_AGAIN if reason == OUT_OF_TIME else 128 + reason)


def name_of(reason: int) -> str:
    """Return a reason in words."""
    return "its wall-time limit" if reason == OUT_OF_TIME else signal.Signals(reason).name
