"""What charges lumped at the nodes miss of the Coulomb energy between neighbouring elements.

The far field treats all charges as `clouds` on the nodes. This module finds the exact energy of two
neighbouring elements less that of their clouds. For close elements, the inner integral is a closed
form and the outer one a quadrature. For those further apart, quadrupole moments are enough.

The correction fades out smoothly with distance. In a thin film, the charges of the two faces nearly
cancel. A sharp cut-off between them would leave an error that is far larger than their sum.
"""

from typing import Any

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import WIDTH, load, positive, root, spread, store
from femag.core.types import Array
from femag.coulomb.integrals.elements import (
    WHOLE,
    Elements,
    Rules,
    fourth,
    functions,
    multipole,
    potentials,
    quadrature,
)
from femag.coulomb.near.near_rows import smoothstep, towards_finer
from femag.coulomb.near.sheets import Backs

#: Each pair of numbers is a range of distances, over the sum of the two elements' radii. Within
#: this first range, the closed forms give way to the quadrupole moments.
_CLOSE = (2.2, 2.6)
#: The correction fades out within this one.
_NEAR = (1.3, 2.3)
#: Its part in the energy of uniform states fades out within this one.
_WIDE = (3.0, 5.0)
REACH = _WIDE[1]
#: The two passes: over all elements nearby, and over the triangles further away. Uniform states
#: charge only those, which are few enough for a wider range.
NEAR, WIDE = range(2)
#: For each pass, where the closed forms fade out, and where the pass fades in and out.
LIMITS = (*_CLOSE, -2.0, -1.0, *_NEAR), (*_CLOSE, *_NEAR, *_WIDE)


def reach(elements: Elements, within: float = REACH) -> float:
    """Return the greatest distance between the centres of two elements that are corrected."""
    return float(2 * within * elements.radii.max(initial=0))


@kernel
def list_nodes(
    corners: Array, backs: Backs, group: Array, near: Array, place: Array
) -> tuple[Array, int]:
    """List the nodes, and mark them in `place`. The group's own come first, and are counted."""
    nodes = np.empty(6 * (len(group) + len(near)), np.int64)
    count = 0
    own = 0
    for some in (group, near):
        own = count
        for e in some:
            back = backs.rows[e]
            for k in range(7 if back >= 0 else 4):
                node = corners[e, k] if k < 4 else backs.nodes[back, k - 4]
                if node >= 0 and place[node] < 0:
                    place[node] = count
                    nodes[count] = node
                    count += 1
    return nodes[:count].copy(), own


# The shape functions of a group are its *tests*. They are taken in packs that fill the SIMD lanes.
#: A pack has these rows: the elements' centres, radii and ranges, and the functions' multipoles.
_CENTRE, _RADIUS, _RANGE, _POLE, _ROWS = 0, 3, 4, 5, 14


@kernel
def _packs(clouds: Array, elements: Elements, group: Array) -> tuple[Array, Array]:
    """Return the tests as [pack, row, lane], and for each its place in the group and function."""
    tests = np.zeros((3 * len(group), 2), np.int64)
    count = 0
    for t in range(len(group)):
        for function in range(functions(elements.nodes, group[t])):
            tests[count, 0] = t
            tests[count, 1] = function
            count += 1
    packs = np.ones(((count + WIDTH - 1) // WIDTH, _ROWS, WIDTH))
    packs[:, _CENTRE] = 1e30  # Spare lanes lie far away.
    for test in range(count):
        e = group[tests[test, 0]]
        column = packs[test // WIDTH, :, test % WIDTH]
        for k in range(3):
            column[_CENTRE + k] = elements.centres[e, k]
        column[_RADIUS] = elements.radii[e]
        column[_RANGE] = elements.ranges[e]
        for k, value in enumerate(multipole(clouds, elements.nodes, e, tests[test, 1])):
            column[_POLE + k] = value
    return packs, tests[:count]


@inline
def _row(packs: Array, pack: int, row: int) -> Any:
    return load(packs, (pack * _ROWS + row) * WIDTH)


@inline
def _fade(
    packs: Array, elements: Elements, e: int, limits: tuple[float, ...], out: Array, reached: Array
) -> int:
    """Count the packs within reach of a source, and list them in `reached`.

    Their tests get the weight of the correction and the share of the closed forms, in `out`.
    """
    radius = elements.radii[e]
    count = 0
    for pack in range(len(packs)):
        dx = _row(packs, pack, _CENTRE) - elements.centres[e, 0]
        dy = _row(packs, pack, _CENTRE + 1) - elements.centres[e, 1]
        dz = _row(packs, pack, _CENTRE + 2) - elements.centres[e, 2]
        radii = _row(packs, pack, _RADIUS)
        square = dx * dx + dy * dy + dz * dz
        unit = 2 * (radii * radii + radius * radius)
        if not positive(limits[5] * limits[5] * unit - square):
            continue
        distance = root(square / unit)
        weight = smoothstep(distance, limits[2], limits[3])
        weight = weight - smoothstep(distance, limits[4], limits[5])
        if limits[2] < 0:  # Else the sums of rows count, and `add_rows` weighs them.
            weight = weight * towards_finer(radii, spread(radius))
        distance = distance / max(_row(packs, pack, _RANGE), elements.ranges[e])
        store(out[0], pack * WIDTH, weight)
        store(out[1], pack * WIDTH, 1 - smoothstep(distance, limits[0], limits[1]))
        reached[count] = pack
        count += positive(weight) != 0
    return count


@inline
def _by_multipoles(packs: Array, pack: int, pole: tuple[float, ...]) -> Any:
    """Return the interaction of a pack of tests with a source, up to their quadrupole moments."""
    dx = _row(packs, pack, _POLE) - pole[0]
    dy = _row(packs, pack, _POLE + 1) - pole[1]
    dz = _row(packs, pack, _POLE + 2) - pole[2]
    xx = _row(packs, pack, _POLE + 3) + pole[3]
    yy = _row(packs, pack, _POLE + 4) + pole[4]
    zz = _row(packs, pack, _POLE + 5) + pole[5]
    xy = _row(packs, pack, _POLE + 6) + pole[6]
    yz = _row(packs, pack, _POLE + 7) + pole[7]
    zx = _row(packs, pack, _POLE + 8) + pole[8]
    along = xx * dx * dx + yy * dy * dy + zz * dz * dz
    along = along + 2 * (xy * dx * dy + yz * dy * dz + zx * dz * dx)
    inverse = 1 / max(dx * dx + dy * dy + dz * dz, 1e-12)
    quadrupole = inverse * (1.5 * along * inverse - 0.5 * (xx + yy + zz))
    return root(inverse) * (1 + quadrupole) * (1 / (4 * np.pi))


@inline
def _close_tests(weights: Array, reached: Array, count: int, close: Array) -> int:
    """Count the tests that need closed forms, and list them in `close`."""
    used = 0
    for k in range(count):
        first = reached[k] * WIDTH
        lanes = positive(load(weights[0], first) * load(weights[1], first))
        for lane in range(WIDTH if lanes else 0):
            close[used] = first + lane
            used += lanes >> lane & 1
    return used


@inline
def _by_closed_forms(
    clouds: Array,
    corners: Array,
    e: int,
    tests: Array,
    close: Array,
    rule: tuple[Array, Array],
    work: Array,
    out: Array,
) -> None:
    """Write the interaction of each of a source's functions with the `close` tests."""
    start, points = rule
    n = 0
    last = -1
    for test in close:
        t = tests[test, 0]
        for p in range(start[t], start[t + 1] if t != last else 0):
            work[0, n], work[1, n], work[2, n] = points[p, 0], points[p, 1], points[p, 2]
            n += 1
        last = t
    potentials(clouds, corners, e, work, n, work[3:])
    for function in range(functions(corners, e)):
        n = 0
        last = -1
        for test in close:
            t = tests[test, 0]
            n += (start[t + 1] - start[t]) * (t != last)
            last = t
            exact = 0.0
            point = np.uint64(start[t])
            at = np.uint64(n - (start[t + 1] - start[t]))
            while point < start[t + 1]:  # A for loop would be vectorised, which only costs here.
                exact += points[point, np.uint64(3 + tests[test, 1])] * work[3 + function, at]
                point += np.uint64(1)
                at += np.uint64(1)
            out[function, test] = exact


@kernel
def _by_clouds(corners: Array, group: Array, tests: Array, between: Array, place: Array) -> Array:
    """Return the potential of each test's clouds at the listed nodes, over 4."""
    out = np.zeros((len(between), (len(tests) + WIDTH - 1) // WIDTH * WIDTH))
    own = np.empty((len(tests), 4), np.uint64)
    for test in range(len(tests)):
        e = group[tests[test, 0]]
        for k in range(4):
            own[test, k] = place[corners[e, k] if k < 3 else fourth(corners, e, tests[test, 1])]
    for j in range(len(between)):
        for test in range(len(tests)):
            a, b, c, d = own[test, 0], own[test, 1], own[test, 2], own[test, 3]
            out[j, test] = (between[j, a] + between[j, b] + between[j, c] + between[j, d]) / 16
    return out


@inline
def _deposit(missed: Array, slot: int, charge: Array, line: Array, reached: Array) -> None:
    """Add a line of potentials, times the three components of a corner's charge, to its slot."""
    size = missed.shape[2]
    plane = missed.shape[1] * size
    x, y, z = charge[0], charge[1], charge[2]
    for pack in reached:
        values = load(line, pack * WIDTH)
        at = slot * size + pack * WIDTH
        store(missed, at, load(missed, at) + x * values)
        store(missed, at + plane, load(missed, at + plane) + y * values)
        store(missed, at + 2 * plane, load(missed, at + 2 * plane) + z * values)


@inline
def _add_sources(
    clouds: Array,
    elements: Elements,
    backs: Backs,
    limits: tuple[float, ...],
    near: Array,
    group: tuple[Array, Array, tuple[Array, Array], Array],
    place: Array,
    slots: Array,
    room: tuple[Array, Array, Array, Array],
    missed: Array,
) -> None:
    packs, tests, rule, lumped = group
    lines, work, listed, close = room
    weights, exact, line = lines[:2], lines[2:5], lines[5]
    corners = elements.nodes
    size = lumped.shape[1]
    for source, e in enumerate(near):
        reached = listed[: _fade(packs, elements, e, limits, weights, listed)]
        if not len(reached):
            continue
        used = _close_tests(weights, reached, len(reached), close)
        if used:
            _by_closed_forms(clouds, corners, e, tests, close[:used], rule, work, exact)
        a = place[corners[e, 0]] * size
        b = place[corners[e, 1]] * size
        c = place[corners[e, 2]] * size
        # Uniform states give a triangle's three hats the same charge, so they count as one.
        hats = 3 if limits[2] > 0 else 1
        for function in range(functions(corners, e) // hats):
            pole = multipole(clouds, corners, e, function if hats == 1 else WHOLE)
            d = place[fourth(corners, e, function)] * size
            for pack in reached:
                at = pack * WIDTH
                share = load(weights[1], at)
                closed = load(exact[function], at)
                coarse = load(lumped, a + at) + load(lumped, b + at) + load(lumped, c + at)
                if hats == 1:
                    coarse = coarse + load(lumped, d + at)
                else:
                    coarse = 4 * coarse
                    closed = closed + load(exact[1], at) + load(exact[2], at)
                fine = share * closed + hats * (1 - share) * _by_multipoles(packs, pack, pole)
                store(line, at, load(weights[0], at) * (fine - coarse))
            for corner in range(function, 4 if corners[e, 3] >= 0 else function + 1):
                _deposit(missed, slots[source, corner], elements.charges[e, corner], line, reached)
            back = backs.rows[e]
            if back >= 0:
                _deposit(missed, slots[source, 4 + function], backs.charges[back], line, reached)


@kernel
def missed_potentials(
    clouds: Array,
    elements: Elements,
    backs: Backs,
    rules: Rules,
    limits: tuple[float, ...],
    group: Array,
    near: Array,
    between: Array,
    place: Array,
    slots: Array,
    size: int,
) -> Array:
    """Return the potential that the clouds miss, as [axis, slot, group's shape function].

    `slots` says where each corner of each `near` element is to be added, of so many in all. The
    three corners of a triangle's back follow from column 4 on.
    """
    packs, tests = _packs(clouds, elements, group)
    rule = quadrature(clouds, elements, rules, group)
    lumped = _by_clouds(elements.nodes, group, tests, between, place)
    width = lumped.shape[1]
    missed = np.zeros((3, size, width))
    room = (
        np.zeros((6, width)),
        np.full((6, len(rule[1]) + WIDTH), 1e3),
        np.empty(len(packs) + 1, np.int64),
        np.empty(width + 1, np.int64),
    )
    prepared = packs, tests, rule, lumped
    _add_sources(clouds, elements, backs, limits, near, prepared, place, slots, room, missed)
    return missed


#: So many columns are worked on at a time, which keeps them in the fastest cache.
_TILE = 4 * WIDTH


@kernel
def half_rows(
    elements: Elements, backs: Backs, group: Array, own: int, place: Array, missed: Array
) -> Array:
    """Return half the group's part of its nodes' rows, as [row, axis, axis, slot]."""
    # List the charges that each node gives to the tests.
    counts = np.zeros(own, np.int64)
    tests = np.empty((own, 2 * len(group)), np.int64)
    charges = np.empty((own, 2 * len(group), 3))
    test = 0
    for e in group:
        solid = elements.nodes[e, 3] >= 0
        back = backs.rows[e]
        for corner in range(4 if solid else 3):
            for side in range(2 if back >= 0 else 1):
                row = place[backs.nodes[back, corner] if side else elements.nodes[e, corner]]
                tests[row, counts[row]] = test if solid else test + corner
                for a in range(3):
                    charge = backs.charges[back, a] if side else elements.charges[e, corner, a]
                    charges[row, counts[row], a] = charge / 2
                counts[row] += 1
        test += functions(elements.nodes, e)
    width = 3 * missed.shape[1]
    flat = missed.reshape(width, missed.shape[2])
    rows = np.empty(3 * own * width + _TILE)
    tile = np.zeros((flat.shape[1], _TILE))
    # A tile that runs over the end of a row spoils the start of the next, so it goes first.
    for first in range((width - 1) // _TILE * _TILE, -1, -_TILE):
        for j in range(min(_TILE, width - first)):
            for test in range(flat.shape[1]):
                tile[test, j] = flat[first + j, test]
        for line in range(3 * own):
            row, axis = divmod(line, 3)
            p = q = r = s = spread(0.0)
            for k in range(counts[row]):
                at = tests[row, k] * _TILE
                charge = charges[row, k, axis]
                p = p + charge * load(tile, at)
                q = q + charge * load(tile, at + WIDTH)
                r = r + charge * load(tile, at + 2 * WIDTH)
                s = s + charge * load(tile, at + 3 * WIDTH)
            at = line * width + first
            store(rows, at, p)
            store(rows, at + WIDTH, q)
            store(rows, at + 2 * WIDTH, r)
            store(rows, at + 3 * WIDTH, s)
    return rows[: 3 * own * width].reshape(own, 3, 3, missed.shape[1])
