"""The columns of nodes across a thin film, which exchange ties far more tightly than their rows."""

import math
from typing import Protocol

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.triples import Triple, add_product, add_scaled, add_up, entry, get, put, zero
from femag.core.parallel import Comm, anywhere, largest
from femag.core.types import Array
from femag.device.forms import Form, Sparse, Take
from femag.linalg import sparse
from femag.linalg.halo import Halo, localise
from femag.linalg.layout import Layout
from femag.linalg.linear_field import LinearField
from femag.linalg.products import Operator

#: A link is stiff if it is this many times its node's third strongest, and worth over a terahertz.
_CONTRAST = 2.0
_LEAST_FREQUENCY = 2e12 * math.pi
#: A column has at most this many links in a row.
_TALLEST = 8

#: Where each column's nodes start in a list, that list, and their shares of its angular momentum.
type _Members = tuple[Array, Array, Array]


class Precession(Protocol):
    """What the columns need of the LLG equation."""

    comm: Comm
    linear: LinearField
    shares: Array
    alpha: Array
    gamma: Array
    mobility: Array
    speed: float

    def highest_frequency(self, slowed: Operator, steps: int) -> float:
        """Return that of the linear part, with dm/dt `slowed` twice."""


class Columns:
    """The sets of nodes that stiff links join. All ranks must call each method together."""

    def __init__(self, llg: Precession, heads: Array, weakest: float) -> None:
        """`heads` holds each column's least number, and `weakest` is a link's frequency."""
        layout = llg.linear.layout
        halo, (heads,) = localise(layout, heads)
        inertia = llg.shares / np.where(llg.mobility > 0, llg.mobility, llg.speed)
        sums = np.bincount(heads, inertia, len(heads) + halo.size).astype(float)
        weights = inertia / halo.extend(halo.accumulate(sums))[heads]
        own = np.bincount(heads, minlength=len(sums))
        counts = halo.accumulate(own)
        #: A chain of so many such links has no mode below this angular frequency.
        self.frequency = weakest * (
            1 - math.cos(math.pi / largest(llg.comm, counts.max(initial=2)))
        )
        # The few columns that ranks share come first, and have a halo of their own.
        split = halo.extend(counts) > own
        shared = Layout(llg.comm, layout.ids[split[: layout.size]])
        numbers = shared.offset + np.cumsum(split[: layout.size]) - 1
        self._halo = Halo(shared, halo.ghosts(numbers)) if shared.global_size else None
        keys = heads + len(split) * ~split[heads]
        order = np.argsort(keys, kind="stable")
        starts = np.append(np.unique(keys[order], return_index=True)[1], len(order))
        self._members = starts.astype(np.uint32), order.astype(np.uint32), weights[order]
        self._shared = self._members[0][: split.sum() + 1], *self._members[1:]
        self._llg = llg
        self._inertia = inertia
        self._leaks_for = (np.empty(0), np.empty(0))

    @classmethod
    def of(cls, llg: Precession) -> "Columns | None":
        """Return the columns, if there are stiff links and they form no long chains."""
        layout = llg.linear.layout
        scalar = llg.linear.scalar
        row = sparse.row_numbers(scalar)
        frequencies = 2 * llg.mobility[row] * scalar.data * (scalar.indices != row + layout.offset)
        if not anywhere(llg.comm, (frequencies > _LEAST_FREQUENCY).any()):
            return None
        third = _third_largest(scalar.indptr.astype(np.int64), frequencies)
        stiff = frequencies > np.maximum(_CONTRAST * third, _LEAST_FREQUENCY)[row]
        halo, (others,) = localise(layout, scalar.indices[stiff])
        free = halo.extend(llg.mobility)[others] > 0
        if not anywhere(llg.comm, free.any()):
            return None
        ends = (row[stiff][free], others[free])
        heads = layout.own_numbers
        for _ in range(_TALLEST + 1):  # Each round hands the least number on along the links.
            handed = -halo.extend(heads)
            for here, there in (ends, ends[::-1]):
                np.maximum.at(handed, here, handed[there])
            before = heads
            heads = -halo.accumulate(handed, np.maximum)
            if not anywhere(llg.comm, (heads != before).any()):
                weakest = -largest(llg.comm, (-frequencies[stiff]).max(initial=-np.inf))
                return cls(llg, heads, float(weakest))
        return None

    def _elsewhere(self, v: Array) -> Array:
        """Return what other ranks' nodes add to the mean of each shared column."""
        if self._halo is None:
            return v[:0]
        own = _means(self._shared, v)
        return np.asarray(self._halo.extend(self._halo.accumulate(own)) - own)

    def slow_down(self, v: Array, factor: float) -> Array:
        """Multiply each vector's difference from its column's mean by a factor, in place."""
        _slow_down(self._members, self._elsewhere(v), factor, v)
        return v

    def means(self) -> Form:
        """Return the map from vectors to the mean of each node's column, on one rank."""
        starts, nodes, weights = self._members
        column = np.empty(len(nodes), int)
        column[nodes] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        # With a row for each node, the shape does not depend on the number of columns.
        starts = np.pad(starts, (0, len(nodes) + 1 - len(starts)), "edge")
        return Take(column) @ Sparse(starts, nodes, weights)

    def highest_frequency(self, factor: float, steps: int) -> float:
        """Return the equation's, if that difference is multiplied by the factor's square."""
        return self._llg.highest_frequency(lambda v: self.slow_down(v, factor), steps)

    def twist(self, v: Array) -> tuple[float, float, float, float]:
        """Return this rank's sums, by the moments, of v², of its squared differences from the
        columns' means, and of those times the squared `leaks`; and the largest such square.
        """
        return _twist(self._members, self._elsewhere(v), self._llg.shares, self.leaks(), v)

    def leaks(self) -> Array:
        """Return the share of a node's motion in its column that the column's mean takes up.

        The torques within a column cancel in the sum of (α - m×) dm/dt Ms V / γ. The mean's weights
        are plain numbers, so they match those only where α is the same throughout the column.
        """
        llg = self._llg
        if self._leaks_for[0] is not llg.alpha:
            factors = np.column_stack([llg.alpha, np.ones(len(llg.alpha)), 0 * llg.alpha])
            factors *= (llg.shares / (llg.gamma * self._inertia))[:, None]
            means = self.slow_down(factors.copy(), 0.0)
            sizes = [np.linalg.norm(x, axis=1) for x in (factors - means, means)]
            self._leaks_for = llg.alpha, sizes[0] / sizes[1]
        return self._leaks_for[1]


@kernel
def _third_largest(starts: Array, values: Array) -> Array:
    out = np.empty(len(starts) - 1)
    for i in range(len(out)):
        a = b = c = 0.0
        for k in range(starts[i], starts[i + 1]):
            a, b, c = max(a, values[k]), max(b, min(a, values[k])), max(c, min(b, values[k]))
        out[i] = c
    return out


@inline
def _mean(members: _Members, c: int, v: Array) -> Triple:
    starts, nodes, weights = members
    mean = zero()
    for k in range(starts[c], starts[c + 1]):
        mean = add_scaled(mean, weights[k], get(v, nodes[k]))
    return mean


@kernel
def _means(members: _Members, v: Array) -> Array:
    out = np.empty((len(members[0]) - 1, 3))
    for c in range(len(out)):
        put(out, c, _mean(members, c, v))
    return out


@kernel
def _slow_down(members: _Members, elsewhere: Array, factor: float, v: Array) -> None:
    starts, nodes, _ = members
    last = len(starts) - 2
    mean = _mean(members, 0, v) if last >= 0 else zero()
    for c in range(len(starts) - 1):
        part = add_scaled(zero(), 1 - factor, mean)
        mean = _mean(members, min(c + 1, last), v)  # Reading it after the writes would stall.
        if c < len(elsewhere):
            part = add_scaled(part, 1 - factor, get(elsewhere, c))
        for k in range(starts[c], starts[c + 1]):
            for axis in range(3):
                v[nodes[k], axis] = entry(part, axis) + factor * v[nodes[k], axis]


@kernel
def _twist(
    members: _Members, elsewhere: Array, weights: Array, leaks: Array, v: Array
) -> tuple[float, float, float, float]:
    starts, nodes, _ = members
    whole = twist = leaked = most = 0.0
    for c in range(len(starts) - 1):
        mean = _mean(members, c, v)
        if c < len(elsewhere):
            mean = add_scaled(mean, 1.0, get(elsewhere, c))
        for k in range(starts[c], starts[c + 1]):
            own = get(v, nodes[k])
            weight = weights[nodes[k]]
            apart = add_scaled(own, -1.0, mean)
            square = add_up(add_product(zero(), apart, apart))
            whole += weight * add_up(add_product(zero(), own, own))
            twist = twist + weight * square
            most = max(most, square)
            leaked += weight * square * leaks[nodes[k]] ** 2
    return whole, twist, leaked, most
