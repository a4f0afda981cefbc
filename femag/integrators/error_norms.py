"""How large a step's error may be.

An absolute bound alone cannot see the error of a small oscillation. That error, over the distance
that m moves in the step, is a false shift of the frequency or a false damping, of either sign. So
it is also held below a share of the true damping α, which sets how long errors add up.
"""

import math
from dataclasses import dataclass

import numpy as np

from femag.codegen.jit import kernel
from femag.core.types import Array
from femag.equations.llg import LLG

DEFAULT_TOL = 5e-5
#: A single node may err this many times more than the root mean square of all.
LOCAL_ALLOWANCE = 30
#: The first steps after a start are of low order, and so short that they may err this much more.
STARTING_ALLOWANCE = 100.0
#: A step of this length, in s, follows all modes of up to a terahertz. Faster ones of tiny
#: amplitude are set off in stiff parts of a mesh by any sudden field, and are not worth following.
TERAHERTZ_STEP = 1e-14


@dataclass(frozen=True)
class Bound:
    """At the default `tol`, an error may be `min((share + rise α) (α + least), most)` times the
    distance that m moves, plus `floor`.
    """

    share: float
    least: float
    most: float
    floor: float
    #: The bound never asks for a step shorter than this, in s.
    shortest: float = 1e-18
    #: The share rises by this times α, since a short-lived motion magnifies errors less.
    rise: float = 0.0


@dataclass
class Sizes:
    """Norms of a step's error and of its change of m, weighted by the moments."""

    #: The root mean square, or a part of the largest value if that is more.
    error: float
    rms: float
    #: The length of the error of ⟨m⟩.
    mean: float
    distance: float
    #: The mean of the error times the change.
    overlap: float
    #: The damping where the error lies.
    alpha: float


class ErrorNorms:
    """Measures errors, for a scheme whose error grows as the given `power` of the step."""

    def __init__(self, llg: LLG, tol: float, power: int) -> None:
        self._llg, self._power = llg, power
        self._scale = tol / DEFAULT_TOL
        # With this power, another `tol` changes the steps alike under either bound.
        self._relative_scale = self._scale ** (1 - 1 / power)

    def sizes(self, error: Array, change: Array) -> Sizes:
        """Return the norms over all ranks."""
        llg = self._llg
        sums = _sums(llg.shares, llg.alpha, error.reshape(-1), change.reshape(-1))
        if llg.comm.size > 1:
            every = np.empty((llg.comm.size, len(sums)))
            llg.comm.Allgather(sums, every)
            sums = np.append(every[:, :-1].sum(axis=0), every[:, -1].max())
        x, y, z, square, weighted, moved, overlap, most = sums.tolist()
        if not math.isfinite(square + moved):
            return Sizes(math.inf, math.inf, math.inf, 0.0, 0.0, 0.0)
        rms, alpha = math.sqrt(square), math.sqrt(square / weighted) if weighted else 1.0
        local = math.sqrt(most) / LOCAL_ALLOWANCE
        return Sizes(max(rms, local), rms, math.hypot(x, y, z), math.sqrt(moved), overlap, alpha)

    def allowed(self, bound: Bound, sizes: Sizes) -> float:
        """Return the root mean square error that a bound allows."""
        share = bound.share + bound.rise * sizes.alpha
        relative = min(share * (sizes.alpha + bound.least), bound.most)
        floor = max(bound.floor * self._scale, 1e-15)
        return relative * self._relative_scale * sizes.distance + floor

    def capped(self, excess: float, bound: Bound, step: float) -> float:
        """Return an error over its allowance, lowered so that the shortest step just passes."""
        return min(excess, 0.7 * (step / bound.shortest) ** self._power / self._scale)


@kernel
def _sums(shares: Array, alpha: Array, e: Array, d: Array) -> Array:
    a = b = c = squares = weighted = moved = overlap = most = 0.0
    for i in range(len(shares)):
        x, y, z, share = e[3 * i], e[3 * i + 1], e[3 * i + 2], shares[i]
        p, q, r = d[3 * i], d[3 * i + 1], d[3 * i + 2]
        square = x * x + y * y + z * z
        a, b, c, squares = a + share * x, b + share * y, c + share * z, squares + share * square
        weighted += share * square / (alpha[i] + 1e-7) ** 2
        moved += share * (p * p + q * q + r * r)
        overlap += share * (x * p + y * q + z * r)
        most = max(most, square)
    return np.array([a, b, c, squares, weighted, moved, overlap, most])
