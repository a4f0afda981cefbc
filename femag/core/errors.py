"""The errors and the warning that femag raises."""

import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class FemagError(Exception):
    """The base of every error that femag raises. It is raised on all ranks."""


class InputError(FemagError, ValueError):
    """An argument or a file that femag cannot use."""


class OutOfMemoryError(InputError, MemoryError):
    """A job that has not fitted in the memory, though no estimate had refused it."""


class ConvergenceError(FemagError):
    """A solver failed. The system keeps its last good state."""


class FemagWarning(UserWarning):
    """Input that is legal, but probably not what was meant."""


def warn(message: str) -> None:
    """Issue a `FemagWarning` that points at the user's line."""
    warnings.warn(message, FemagWarning, skip_file_prefixes=(_PACKAGE,))
