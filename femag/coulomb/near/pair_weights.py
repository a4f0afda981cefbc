"""Which pairs of elements the near field corrects, and with what weights.

The correction fades out smoothly with distance. In a thin film, the charges of the two faces nearly
cancel. A sharp cut-off between them would leave an error that is far larger than their sum.

A pair can be integrated with either element as the *target* and the other as the *source*. The two
weights add up to two. Where neither symmetry nor the cells' sizes speak against it, all the weight
goes to the source that lies ahead in a fixed direction. That halves the work, on any ranks alike.
"""

from typing import Any, NamedTuple

import numpy as np

from femag.codegen.elementary import ramp, smoothstep
from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import aligned_zeros, lanes_of, load, positive, root, store
from femag.core.types import Array
from femag.coulomb.integrals.elements import Elements, functions, multipole

type Range = tuple[float, float]


class Limits(NamedTuple):
    """The ranges of one pass. They are distances over the sum of the two elements' radii."""

    #: Where the closed forms give way to the quadrupole moments.
    close: Range
    #: Where the pass fades in, and out.
    rise: Range
    fall: Range
    #: Whether the sources are only triangles with uniform charges. Their pairs have no two sides.
    uniform: bool


_CLOSE = (2.2, 2.6)
#: The pass over all elements nearby.
NEAR = Limits(_CLOSE, (-2.0, -1.0), (1.3, 2.3), False)
#: The pass for uniform states. They charge only the triangles, which are few enough for more range.
WIDE = Limits(_CLOSE, NEAR.fall, (3.0, 5.0), True)
REACH = WIDE.fall[1]
#: The fixed direction. No row of cells lies across it.
_AHEAD = (0.99, 0.11, 0.07)
#: A weight passes from one side to the other within this distance.
_BLEND = 0.1
#: Between these ratios of two cells' sizes, the weight passes to the finer one.
_UNEQUAL = (1.3, 2.0)

#: The rows of a pack: the element's centre, radius and two ranges, and the function's multipole.
_CENTRE, _RADIUS, _RANGE, _BOTH_SIDES, POLE, _ROWS = 0, 3, 4, 5, 6, 15


class Tests(NamedTuple):
    """The shape functions of a group of targets, in packs that fill the SIMD lanes."""

    #: The packs as [pack, row, lane]. Places are measured from the `origin`.
    packs: Array
    origin: Array
    #: For each test, its element's place in the group, and which function of that it is.
    which: Array


def reach(elements: Elements, within: float = REACH) -> float:
    """Return the greatest distance between the centres of two elements that are corrected."""
    return float(2 * within * elements.radii.max(initial=0))


@inline
def towards_finer(own: Any, other: Any) -> Any:
    """Return how much weight a target gains from -1 to 1, by the sizes of the two sides' cells.

    A coarse side's quadrature cannot see a fine side's nodes, so the fine side then counts twice.
    """
    return smoothstep(other / own, _UNEQUAL) - smoothstep(own / other, _UNEQUAL)


@kernel
def tests_of(clouds: Array, elements: Elements, group: Array, like: Array) -> Tests:
    """Return a group's tests, in the precision of the last array."""
    lanes = lanes_of(like)
    which = np.zeros((3 * len(group), 2), np.int64)
    count = 0
    for t in range(len(group)):
        for function in range(functions(elements.nodes, group[t])):
            which[count, 0] = t
            which[count, 1] = function
            count += 1
    size = (count + lanes - 1) // lanes
    packs = aligned_zeros(size * _ROWS * lanes, like).reshape(size, _ROWS, lanes)
    packs[-1] = 1.0
    packs[-1, _CENTRE] = 1e9  # Spare lanes lie far away.
    origin = elements.centres[group[0]].copy()
    for test in range(count):
        e = group[which[test, 0]]
        column = packs[test // lanes, :, test % lanes]
        for k in range(3):
            column[_CENTRE + k] = elements.centres[e, k] - origin[k]
        column[_RADIUS] = elements.radii[e]
        column[_RANGE] = elements.ranges[e]
        column[_BOTH_SIDES] = elements.both_sides[e]
        for k, value in enumerate(multipole(clouds, elements.nodes, e, which[test, 1])):
            column[POLE + k] = value - (origin[k] if k < 3 else 0.0)
    return Tests(packs, origin, which[:count])


@inline
def row_of(packs: Array, pack: int, row: int) -> Any:
    """Return one row of a pack, as lanes."""
    return load(packs, (pack * _ROWS + row) * lanes_of(packs))


@inline
def _source(tests: Tests, elements: Elements, e: int) -> tuple[float, ...]:
    """Return the first rows that an element would have in a pack."""
    x = elements.centres[e, 0] - tests.origin[0]
    y = elements.centres[e, 1] - tests.origin[1]
    z = elements.centres[e, 2] - tests.origin[2]
    return x, y, z, elements.radii[e], elements.ranges[e], elements.both_sides[e]


@inline
def _apart(packs: Array, pack: int, source: tuple[float, ...]) -> tuple[Any, Any, Any]:
    """Return a source's squared distance, the limits' squared unit, and how far it is ahead."""
    dx = source[_CENTRE] - row_of(packs, pack, _CENTRE)
    dy = source[_CENTRE + 1] - row_of(packs, pack, _CENTRE + 1)
    dz = source[_CENTRE + 2] - row_of(packs, pack, _CENTRE + 2)
    radii = row_of(packs, pack, _RADIUS)
    unit = 2 * (radii * radii + source[_RADIUS] * source[_RADIUS])
    return dx * dx + dy * dy + dz * dz, unit, _AHEAD[0] * dx + _AHEAD[1] * dy + _AHEAD[2] * dz


@inline
def _may_count(packs: Array, pack: int, source: tuple[float, ...], limits: Limits) -> bool:
    """Tell, without a root or a division, whether any test of a pack may have a weight."""
    square, unit, ahead = _apart(packs, pack, source)
    inside = positive(limits.fall[1] * limits.fall[1] * unit - square)
    if limits.uniform or not inside:
        return inside != 0
    in_front = positive(ahead) | positive(_BLEND * _BLEND * unit - ahead * ahead)
    both = limits.close[1] * max(row_of(packs, pack, _BOTH_SIDES), source[_BOTH_SIDES]) + _BLEND
    close = limits.close[1] * max(row_of(packs, pack, _RANGE), source[_RANGE]) + _BLEND
    close = max(close, both)
    coarser = positive(source[_RADIUS] - _UNEQUAL[0] * row_of(packs, pack, _RADIUS))
    behind = positive(both * both * unit - square) | coarser & positive(
        close * close * unit - square
    )
    return inside & (in_front | behind) != 0


@kernel
def within_reach(tests: Tests, elements: Elements, sources: Array, limits: Limits) -> Array:
    """Tell for each of some sources whether it may have a weight."""
    found = np.zeros(len(sources), np.bool_)
    for n, e in enumerate(sources):
        source = _source(tests, elements, e)
        for pack in range(len(tests.packs)):
            if _may_count(tests.packs, pack, source, limits):
                found[n] = True
                break
    return found


@inline
def _side(
    packs: Array, pack: int, source: tuple[float, ...], close: float, distance: Any, ahead: Any
) -> Any:
    """Return the weights from 0 to 2 with which the tests take over their pairs with a source."""
    both = close * max(row_of(packs, pack, _BOTH_SIDES), source[_BOTH_SIDES])
    closed = max(close * max(row_of(packs, pack, _RANGE), source[_RANGE]), both)
    by_size = towards_finer(row_of(packs, pack, _RADIUS), source[_RADIUS])
    by_size = by_size * ramp((closed - distance) * (1 / _BLEND) + 1)
    even = ramp((both - distance) * (1 / _BLEND) + 1)
    by_direction = min(max(ahead * (1 / _BLEND), -1.0), 1.0)
    return 1 + by_size + by_direction * (1 - max(max(by_size, 0 - by_size), even))


@inline
def fade(
    tests: Tests, elements: Elements, e: int, limits: Limits, out: Array, reached: Array
) -> int:
    """Count the packs that have a weight for a source, and list them in `reached`.

    Their tests get the weight of the correction and the share of the closed forms, in `out`.
    """
    packs = tests.packs
    source = _source(tests, elements, e)
    candidates = 0
    for pack in range(len(packs)):
        reached[candidates] = pack
        candidates += _may_count(packs, pack, source, limits)
    count = 0
    for pack in reached[:candidates]:
        square, unit, ahead = _apart(packs, pack, source)
        inverse = 1 / root(unit)
        distance = root(square) * inverse
        weight = smoothstep(distance, limits.rise) - smoothstep(distance, limits.fall)
        if not limits.uniform:
            weight = weight * _side(packs, pack, source, limits.close[1], distance, ahead * inverse)
        ranges = max(row_of(packs, pack, _RANGE), source[_RANGE])
        store(out[0], pack * lanes_of(packs), weight)
        store(out[1], pack * lanes_of(packs), 1 - smoothstep(distance / ranges, limits.close))
        reached[count] = pack
        count += positive(weight) != 0
    return count
