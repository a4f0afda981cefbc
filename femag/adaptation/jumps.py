"""The field in which a state jumps, and the error that the mesh puts on that field.

An instability begins in a small spot, whose error hardly shows in the whole energy. But an error
δE in the energy of its first motion shifts its field by δH/H = δE/W, with W the field's work in
that motion.
"""

from dataclasses import dataclass

import numpy as np

from femag.adaptation.estimate import Errors, errors_at
from femag.core.constants import MU0
from femag.core.parallel import largest, total
from femag.core.types import Array
from femag.linalg import vectors
from femag.model.effective_field import EffectiveField
from femag.optimize.minimiser import Minimiser
from femag.terms.zeeman import Sweep

#: A texture has left its place, or a state has jumped, if some m has changed by this much.
MOVED = 1.0
#: The motion with which a jump begins is taken between the two moments at which m has changed by
#: these amounts.
_MARKS = 0.15, 0.4
#: A node takes part in that motion if it moves at least this share as far as the fastest.
_TAKING_PART = 0.2
#: The cells' errors partly cancel, so the field's error is about this share of the sum of their
#: sizes.
_CANCELLING = 0.3
#: To see where m yields, the field is taken back by this many times the precision to which the jump
#: has been located.
_BACK = 10
#: A place that yields nearly as much as the softest one may jump first on finer cells. It starts to
#: count at the first of these shares, and counts fully at the second.
_RIVALS = 0.3, 0.7


@dataclass
class Motion:
    """Two states at the beginning of a jump."""

    early: Array
    later: Array


@dataclass
class Jump:
    """A jump in the field `H`. On the way there, m has changed by the `response`."""

    H: Array
    motion: Motion
    response: Array


def descend(minimiser: Minimiser, start: Array) -> Array | Motion:
    """Return the minimum near a state, or the first motion of a jump away from it."""
    passed = list[Array]()

    def has_jumped(m: Array) -> bool:
        change = minimiser.landscape.longest(m - start)
        if len(passed) < len(_MARKS) and change > _MARKS[len(passed)]:
            passed.append(m)
        return change > MOVED and len(passed) == len(_MARKS)

    return minimiser.m if minimiser(start, None, has_jumped).converged else Motion(*passed)


class Trials:
    """Descents in other fields, which leave the system's state and its field as they are."""

    def __init__(self, minimiser: Minimiser, sweep: Sweep) -> None:
        self._minimiser = minimiser
        self._sweep = sweep

    def descend(self, start: Array, H: Array) -> Array | Motion:
        """Descend in the field H."""
        before = self._sweep.H
        self._sweep.H = H
        try:
            return descend(self._minimiser, start)
        finally:
            self._sweep.H = before

    def between(self, m: Array, stable: Array, H: Array, width: float) -> Array | Jump:
        """Return the minimum in H, or else the jump on the way, to within `width` in A/m.

        The way begins with the minimum m in the field `stable`.
        """
        way = H - stable
        done = 0.0
        step = 1.0
        least = width / np.linalg.norm(way)
        while done < 1:
            share = min(done + step, 1)
            found = self.descend(m, stable + share * way)
            if not isinstance(found, Motion):
                done = share
                m = found
            elif share - done > least:
                step = (share - done) / 2
            else:
                back = self.descend(m, stable + (done - _BACK * least) * way)
                response = 0 * m if isinstance(back, Motion) else m - back
                return Jump(stable + share * way, found, response)
        return m


def errors_of(field: EffectiveField, motion: Motion, H: Array) -> tuple[Errors, Array]:
    """Return each cell's part in the error of the field at which a motion begins, over H.

    Also returns how far each node takes part in the motion, from 0 to 1.
    """
    early = errors_at(field, motion.early)
    later = errors_at(field, motion.later)
    magnet = field.magnet
    change = motion.later - motion.early
    sizes = np.sqrt(vectors.dots(change, change))
    part = np.minimum(sizes / (_TAKING_PART * largest(magnet.comm, sizes.max(initial=0))), 1) ** 2
    work = np.maximum(np.abs(change @ H), np.linalg.norm(H) * sizes**2 / 2)
    work = MU0 * total(magnet.comm, magnet.moments @ (part * work))
    weights = _CANCELLING * np.minimum(4 * magnet.domain.cell_means(part), 1) / work
    errors = weights * np.abs(later.cells.indicator - early.cells.indicator)
    return later.with_relative(errors, magnet.comm), part * sizes


def with_rivals(field: EffectiveField, errors: Errors, moving: Array, response: Array) -> Errors:
    """Give the same errors to all places that yield to the field as the `moving` one does.

    They would jump next, once that one has finer cells.
    """
    sizes = np.sqrt(vectors.dots(response, response))
    domain = field.magnet.domain

    def mean(values: Array, weights: Array) -> float:
        above, below = total(domain.comm, np.array([values @ weights, weights.sum()]))
        return float(above / below)

    bulk = mean(sizes, domain.volumes)
    own = mean(sizes, domain.volumes * moving**2)
    if own <= 1.2 * bulk:
        return errors
    alike = np.interp((sizes - bulk) / (own - bulk), _RIVALS, (0, 1))
    powers = domain.cell_volumes ** (5 / 3)  # A cell's error goes with its size to the fifth.
    density = mean(errors.relative / powers, errors.relative)
    relative = np.maximum(errors.relative, density * powers * domain.cell_means(alike) ** 2)
    return errors.with_relative(relative, domain.comm)
