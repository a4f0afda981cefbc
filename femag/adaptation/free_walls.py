"""Walls that nothing can hold are taken to the end of their way at once.

The field presses on a wall with p = 2 µ0 Ms H, and its energy σ pulls it back with 2σ/R where its
radius is R. So a reversed domain that holds a ball of R > 2σ/p grows, at least over all places to
which that ball can roll without touching another material or a hollow of the surface. Following
the wall there would take fine cells all along its way.
"""

import numpy as np

from femag.adaptation.grains import Grain, distances, grains_of, has_uniform_field, pressing
from femag.core.attached import Attached
from femag.core.constants import MU0
from femag.core.parallel import concatenate, extremes
from femag.core.timing import timed
from femag.core.types import Array
from femag.model.effective_field import EffectiveField

#: A node lies in a domain if m has this component along the easy axis.
_DOMAIN = 0.7
#: The ball is this many times as large as the critical one.
_SAFETY = 1.25
#: Two walls that meet may stay as one of 360°, which demag holds up to about Ms / 2. Domains
#: are merged only in a field above this share of Ms.
_MERGING = 0.6
#: A groove of the depth g, in a body of the width w, holds a wall of the width δ with a pressure of
#: about σg / (wδ). So a groove is an obstacle if g / w exceeds this number.
_HOLLOW = 0.01
#: It is one too if g / w exceeds this number times δ over the ball's radius.
_GROOVE = 0.1
#: A minimisation looks for free walls once in this many steps.
_STEPS = 10
_GRAINS = Attached[list[Grain]]("the grains")


class FreeWalls:
    """The walls of one descent. Each grain is swept once at most."""

    def __init__(self, field: EffectiveField) -> None:
        self._field = field
        self._domain = field.magnet.domain
        self._done = set[int]()
        self._steps = 0

    def found(self, m: Array) -> bool:
        """Tell, at every few calls, whether m has such a wall."""
        self._steps += 1
        return self._steps % _STEPS == 0 and bool(self._ways(m))

    def swept(self, m: Array) -> Array | None:
        """Return the state that such walls leave behind; `None` if there are none."""
        ways = self._ways(m)
        if not ways:
            return None
        self._done |= ways.keys()
        return self._reversed(m, ways)

    def _reversed(self, m: Array, ways: dict[int, tuple[Array, Array]]) -> Array:
        """Return m with some nodes of each grain put along a direction."""
        m = m.copy()
        first = self._domain.offset
        for nodes, direction in ways.values():
            m[nodes[(nodes >= first) & (nodes < first + len(m))] - first] = direction
        return m

    def _pressing(self, m: Array) -> Array:
        """Return the applied and the demagnetising field, at the nodes of all ranks."""
        return concatenate(self._domain.comm, pressing(self._field, m))

    @timed("free walls")
    def _ways(self, m: Array) -> dict[int, tuple[Array, Array]]:
        """Return, by the numbers of grains, the nodes that are swept and their new direction."""
        comm = self._domain.comm
        if np.ptp(extremes(comm, m), axis=0).max() < _DOMAIN:
            return {}  # No two nodes are opposite.
        grains = _GRAINS.of(self._field, lambda: grains_of(self._field))
        whole = concatenate(comm, m)
        along = {k: whole[g.nodes] @ g.axis for k, g in enumerate(grains) if k not in self._done}
        along = {k: v for k, v in along.items() if min(v.max(), -v.min()) > _DOMAIN}
        if not along or not has_uniform_field(self._field):
            return {}
        now = self._pressing(m)
        ways = {}
        for k in along:
            grain = grains[k]
            sign = np.copysign(1, now[grain.nodes].sum(axis=0) @ grain.axis)
            along[k] *= sign
            ways[k] = grain.nodes[along[k] < _DOMAIN], sign * grain.axis
        # Demag resists most once a grain is wholly reversed, so the ball is sized for that state.
        while True:
            after = self._pressing(self._reversed(m, ways))
            kept = {}
            for k, (_, direction) in ways.items():
                nodes = grains[k].nodes
                H = np.vstack([after[nodes], now[nodes[along[k] < -_DOMAIN]]]) @ direction
                reached = _reached(grains[k], along[k], H.min())
                if reached is not None:
                    kept[k] = nodes[reached], direction
            if not kept or len(kept) == len(ways):
                return kept
            ways = {k: ways[k] for k in kept}


def _reached(grain: Grain, along: Array, H: float) -> Array | None:
    """Return the mask of the nodes that the domain with `along` > 0 takes in the field H."""
    if H <= 0:
        return None
    radius = _SAFETY * grain.sigma / (MU0 * grain.Ms * H)
    open_ = along < _DOMAIN
    ahead = grain.positions[open_], grain.sizes[open_]
    seeds = np.flatnonzero(~open_)
    seeds = seeds[distances(grain.positions[seeds], *ahead) > radius]
    if not len(seeds):
        return None
    domains = grain.pieces((along[grain.edges] > 0).all(axis=1))[along > 0]
    if np.ptp(domains) and _MERGING * grain.Ms > H:
        return None
    # What the wall has left well behind cannot hold it any more.
    places, sizes = grain.body.obstacles(min(_HOLLOW, _GROOVE * 4 * grain.A / grain.sigma / radius))
    near = distances(places, *ahead) <= radius
    clear = distances(grain.positions, places[near], sizes[near]) - grain.sizes / 2
    a, b = grain.edges.T
    lengths = np.linalg.norm(grain.positions[a] - grain.positions[b], axis=1)
    least = np.minimum(np.minimum(clear[a], clear[b]), (clear[a] + clear[b] - lengths) / 2)
    pieces = grain.pieces(least > radius)
    reached = np.isin(pieces, pieces[seeds[clear[seeds] > radius]]) & open_
    return reached if (along[reached] < -_DOMAIN).any() else None
