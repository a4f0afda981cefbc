"""How large a step's error may be.

An absolute bound alone cannot see the error of a small oscillation. That error, over the distance
that a variable moves in the step, is a false shift of the frequency or a false damping, of either
sign. So it is also held below a share of the true damping α, which sets how long errors add up.
"""

from dataclasses import dataclass

from femag.model.error_norm import Sizes

DEFAULT_TOL = 5e-5
#: The first steps after a start are of low order, and so short that they may err this much more.
STARTING_ALLOWANCE = 100.0
#: A step of this length, in s, follows all modes of up to a terahertz. Faster ones of tiny
#: amplitude are set off in stiff parts of a mesh by any sudden field, and are not worth following.
TERAHERTZ_STEP = 1e-14


@dataclass(frozen=True)
class Bound:
    """At the default `tol`, an error may be `min((share + rise α) (α + least), most)` times the
    distance that the variable moves, plus `floor`.
    """

    share: float
    least: float
    most: float
    floor: float
    #: The bound never asks for a step shorter than this, in s.
    shortest: float = 1e-18
    #: The share rises by this times α, since a short-lived motion magnifies errors less.
    rise: float = 0.0


class Tolerance:
    """Applies bounds, for a scheme whose error grows as the given `power` of the step."""

    def __init__(self, tol: float, power: int) -> None:
        self._power = power
        self._scale = tol / DEFAULT_TOL
        # With this power, another `tol` changes the steps alike under either bound.
        self._relative_scale = self._scale ** (1 - 1 / power)

    def allowed(self, bound: Bound, sizes: Sizes) -> float:
        """Return the root mean square error that a bound allows."""
        share = bound.share + bound.rise * sizes.alpha
        relative = min(share * (sizes.alpha + bound.least), bound.most)
        floor = max(bound.floor * self._scale, 1e-15)
        return relative * self._relative_scale * sizes.distance + floor

    def capped(self, excess: float, bound: Bound, step: float) -> float:
        """Return an error over its allowance, lowered so that the shortest step just passes."""
        return min(excess, 0.7 * (step / bound.shortest) ** self._power / self._scale)
