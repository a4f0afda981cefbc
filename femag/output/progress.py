"""Progress: a bar on a terminal or in a notebook, and plain log lines elsewhere."""

import logging
import sys
import time
from typing import Any

from mpi4py import MPI

from femag.core.log import logger
from femag.core.parallel import world
from femag.pictures.display import in_notebook

#: Seconds before the first log line. The wait then grows, up to ten minutes.
_FIRST_LINE = 5.0


class Progress:
    """The progress of one task."""

    def __init__(self, task: str) -> None:
        self._task, self._start = task, time.monotonic()
        self._next, self._bar = _FIRST_LINE, None
        # The runs of a sweep share one terminal, where their bars would overwrite each other.
        if in_sweep := world().size < MPI.COMM_WORLD.size:
            self._task = f"{task} on rank {MPI.COMM_WORLD.rank}"
        watched = (sys.stderr.isatty() or in_notebook()) and not in_sweep
        if world().rank == 0 and watched and logger.isEnabledFor(logging.INFO):
            from tqdm import tqdm

            shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            if in_notebook():  # It has no width to fill. A bar of text needs no widgets there.
                shape = shape.replace("{bar}", "{bar:30}")
            bar: Any = tqdm(total=1.0, desc=task, bar_format=shape, leave=False)
            self._bar = bar

    def update(self, fraction: float, state: str) -> None:
        """Show how far the task is."""
        if self._bar is not None:
            self._bar.set_postfix_str(state, refresh=False)
            self._bar.update(max(min(fraction, 1.0) - self._bar.n, 0.0))
        elif (elapsed := time.monotonic() - self._start) >= self._next:
            self._next = elapsed + min(max(_FIRST_LINE, elapsed / 2), 600)
            logger.info("%s: %.0f %%, %s, after %.0f s", self._task, 100 * fraction, state, elapsed)

    def close(self, summary: str | None) -> None:
        """End the bar, and log a summary if the task has finished."""
        if self._bar is not None:
            self._bar.close()
        if summary is not None:
            logger.info("%s: %s in %.3g s", self._task, summary, time.monotonic() - self._start)
