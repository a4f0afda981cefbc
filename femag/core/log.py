"""Messages. They go through the `femag` logger, from the first rank only."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from femag.core.parallel import world


class _Fallback(logging.Handler):
    """Write to standard error, unless the application has set up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            print(f"femag: {record.getMessage()}", file=sys.stderr, flush=True)


logger = logging.getLogger("femag")
logger.addHandler(_Fallback())
logger.addFilter(lambda _: world().rank == 0)
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def echo(*values: Any) -> None:
    """Print once, however many ranks run the script.

    - `values`: as for `print`.
    """
    if world().rank == 0:
        print(*values, flush=True)


@contextmanager
def quiet() -> Iterator[None]:
    """Leave out the messages that only inform."""
    level = logger.level
    logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)
