"""The methods that users write for their terms, whose arguments femag fills by name."""

import inspect
from collections.abc import Callable

from femag.core import checks


def argument_names(title: str, method: Callable[..., object], known: list[str]) -> list[str]:
    """Return the names of a method's arguments after m, each of which must be a known one."""
    after_m = list(inspect.signature(method).parameters.values())[1:]
    names = [p.name for p in after_m if p.kind is p.POSITIONAL_OR_KEYWORD]
    names += [p.name for p in after_m if p.kind is p.KEYWORD_ONLY and p.name in known]
    return [checks.choice(f"argument of {title}", name, known) for name in names]
