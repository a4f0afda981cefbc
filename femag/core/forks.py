"""Jobs in copies of this process, which inherit all that a script or a notebook has defined."""

import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from threading import Thread, current_thread, main_thread

from femag.core.errors import FemagError

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)


class Forks[R]:
    """Runs `job(number)` in one process for each number, and in at most `count` at a time."""

    def __init__(self, job: Callable[[int], R], count: int) -> None:
        self._job = job
        self._count = count
        self._running: dict[Connection, tuple[int, BaseProcess]] = {}
        self._handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        #: The signal that this process has got and passed on, or 0.
        self.signal = 0
        #: Whether no further job is to start.
        self.stopped = False

    def results(self, numbers: Iterable[int]) -> Iterator[tuple[int, R | FemagError]]:
        """Yield each job's number and result as it ends, or an error if its process has died."""
        with ExitStack() as undo:
            for kind in _SIGNALS if current_thread() is main_thread() else ():
                undo.callback(signal.signal, kind, signal.signal(kind, self._pass_on))
            for number in numbers:
                while len(self._running) >= self._count:
                    yield self._next()
                if self.stopped:
                    break
                self._start(number)
            while self._running:
                yield self._next()

    def _pass_on(self, number: int, _frame: object) -> None:
        self.signal = number
        self.stopped = True
        for _, process in self._running.values():
            if process.pid is not None:
                os.kill(process.pid, number)

    def _start(self, number: int) -> None:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=self._in_child, args=(number, theirs, ours))
        # Python warns of a fork beside other threads. Those of femag are idle, and hold no lock.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            process.start()
        theirs.close()
        self._running[ours] = number, process

    def _in_child(self, number: int, pipe: Connection, other_end: Connection) -> None:
        os.setpgid(0, 0)  # Ctrl-C then arrives only once: through the parent.
        for inherited in (other_end, *self._running):
            inherited.close()
        Thread(target=_end_with_parent, daemon=True).start()
        for kind, handler in self._handlers.items():
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)
        result = self._job(number)
        sys.stdout.flush()
        sys.stderr.flush()
        with suppress(BrokenPipeError):  # The parent has ended.
            pipe.send(result)

    def _next(self) -> tuple[int, R | FemagError]:
        ready = wait(list(self._running))
        pipe = next(pipe for pipe in self._running if pipe in ready)
        number, process = self._running[pipe]
        with pipe:
            try:
                result: R | FemagError = pipe.recv()
            except EOFError:
                process.join(1)
                result = FemagError(
                    f"its process has ended with the status {process.exitcode}, perhaps for lack "
                    "of memory; within `with fm.threads(1):`, the runs take turns"
                )
        del self._running[pipe]
        process.join()
        return number, result
