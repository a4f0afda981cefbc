"""The warning that a term is added twice, as after running a notebook cell again."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from types import FunctionType

import numpy as np

from femag.core.errors import warn
from femag.core.parallel import anywhere
from femag.model.capabilities import ClaimsCells
from femag.model.magnet import Magnet
from femag.model.parameters import Settings
from femag.model.term import Term, is_switched_off

_CODE = ("co_code", "co_consts", "co_names")


def warn_if_repeated(term: Term, others: Sequence[Term], magnet: Magnet) -> None:
    """Warn if one of the others has the same kind and parameters, or claims the same cells."""
    for other in (other for other in others if type(other) is type(term)):
        parts = magnet.contribution(term), magnet.contribution(other)
        mine, theirs = (p.claimed_cells if isinstance(p, ClaimsCells) else None for p in parts)
        if mine is not None and theirs is not None:
            twice = anywhere(magnet.domain.comm, (mine & theirs).any())
        else:
            twice = other.name == term.name and other.on == term.on
            twice = twice and _same(other, term) and not is_switched_off(term)
        if twice:
            warn(
                f"the system already has {other!r}, and a second {type(term).__name__} adds to "
                "it, as after running a notebook cell again. Change the first one's "
                "parameters, or take it out with system.remove"
            )
            return


def _same(a: object, b: object) -> bool:
    """Compare parameters. Functions are the same if their code and what it captures are."""
    if isinstance(a, Settings) and isinstance(b, type(a)):
        a = a.given_values()
        b = b.given_values()
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if a is not b and isinstance(a, FunctionType) and isinstance(b, FunctionType):
        if a.__closure__ or b.__closure__:
            return False
        a, b = ((*attrgetter(*_CODE)(f.__code__), f.__defaults__) for f in (a, b))
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return a is b or (
        all(isinstance(value, int | float | str | bytes | np.ndarray | tuple) for value in (a, b))
        and np.array_equal(np.asarray(a), np.asarray(b))
    )
