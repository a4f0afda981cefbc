"""What charges lumped at the nodes miss of the Coulomb energy between neighbouring elements.

The far field treats all charges as `clouds` on the nodes. This module finds the exact energy of two
neighbouring elements less that of their clouds. For close elements, the inner integral is a closed
form and the outer one a quadrature. For those further apart, quadrupole moments are enough.

The closed forms cancel within flat cells, and so are always worked out in 64 bits. All else has the
precision of the tests.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from femag.codegen.jit import inline, kernel
from femag.codegen.lanes import (
    WIDTH,
    aligned_zeros,
    copy_transposed,
    lanes_of,
    load,
    positive,
    root,
    store,
)
from femag.core.types import Array
from femag.coulomb.integrals.elements import (
    EDGE_TRIANGLE,
    PLUMP,
    TRIANGLE,
    WHOLE,
    Elements,
    Rules,
    fourth,
    functions,
    multipole,
    potentials,
    quadrature,
)
from femag.coulomb.near.pair_weights import POLE, Limits, Tests, fade, row_of
from femag.coulomb.near.sheets import Backs

#: The result of `quadrature`.
type _Points = tuple[Array, Array]


class Pass(NamedTuple):
    """All that the groups of one pass have in common."""

    clouds: Array
    elements: Elements
    backs: Backs
    rules: Rules
    limits: Limits


class _Room(NamedTuple):
    """Work space for one source at a time."""

    #: For each test: the two weights of `fade`, three closed forms, and the missed potential.
    lines: Array
    #: Quadrature points, and the potentials at them.
    points: Array
    #: Lists of packs, and of tests.
    reached: Array
    close: Array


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


@inline
def _by_multipoles(tests: Tests, pack: int, pole: tuple[float, ...]) -> Any:
    """Return the interaction of a pack of tests with a source, up to their quadrupole moments."""
    packs = tests.packs
    dx = row_of(packs, pack, POLE) - pole[0]
    dy = row_of(packs, pack, POLE + 1) - pole[1]
    dz = row_of(packs, pack, POLE + 2) - pole[2]
    xx = row_of(packs, pack, POLE + 3) + pole[3]
    yy = row_of(packs, pack, POLE + 4) + pole[4]
    zz = row_of(packs, pack, POLE + 5) + pole[5]
    xy = row_of(packs, pack, POLE + 6) + pole[6]
    yz = row_of(packs, pack, POLE + 7) + pole[7]
    zx = row_of(packs, pack, POLE + 8) + pole[8]
    along = xx * dx * dx + yy * dy * dy + zz * dz * dz
    along = along + 2 * (xy * dx * dy + yz * dy * dz + zx * dz * dx)
    inverse = 1 / max(dx * dx + dy * dy + dz * dz, 1e-12)
    quadrupole = inverse * (1.5 * along * inverse - 0.5 * (xx + yy + zz))
    return root(inverse) * (1 + quadrupole) * (1 / (4 * np.pi))


@inline
def _close_tests(weights: Array, reached: Array, close: Array) -> int:
    """Count the tests that need closed forms, and list them in `close`."""
    used = 0
    for pack in reached:
        first = pack * lanes_of(weights)
        lanes = positive(load(weights[0], first) * load(weights[1], first))
        while lanes:
            close[used] = first + trailing_zeros(lanes)
            used += 1
            lanes &= lanes - 1
    return used


@inline
def _by_closed_forms(
    given: Pass, e: int, which: Array, close: Array, rule: _Points, room: _Room
) -> None:
    """Write the interaction of each of a source's functions with the `close` tests."""
    start, points = rule
    work = room.points
    n = 0
    last = -1
    for test in close:
        t = which[test, 0]
        for p in range(start[t], start[t + 1] if t != last else 0, 4):
            for k in range(
                4
            ):  # A fixed count is quicker, and the next element overwrites the rest.
                for axis in range(3):
                    work[axis, np.uint64(n + p - start[t] + k)] = points[axis, np.uint64(p + k)]
        n += (start[t + 1] - start[t]) * (t != last)
        last = t
    potentials(given.clouds, given.elements.nodes, e, work, n, work[3:])
    for function in range(functions(given.elements.nodes, e)):
        n = 0
        last = -1
        for test in close:
            t = which[test, 0]
            n += (start[t + 1] - start[t]) * (t != last)
            last = t
            exact = 0.0
            point = np.uint64(start[t])
            at = np.uint64(n - (start[t + 1] - start[t]))
            weights = np.uint64(3 + which[test, 1])
            while point < start[t + 1]:  # A for loop would be vectorised, which only costs here.
                exact += points[weights, point] * work[3 + function, at]
                point += np.uint64(1)
                at += np.uint64(1)
            room.lines[2 + function, test] = exact


@kernel
def _by_clouds(corners: Array, group: Array, tests: Tests, between: Array, place: Array) -> Array:
    """Return the potential of each test's clouds at the listed nodes, over 4, as [node, test]."""
    packs = tests.packs
    lanes = lanes_of(packs)
    listed = between.shape[1]
    height = (listed + lanes - 1) // lanes * lanes
    width = len(packs) * lanes
    out = aligned_zeros(height * width, packs).reshape(height, width)
    lines = aligned_zeros(lanes * height, packs).reshape(lanes, height)
    for first in range(0, width, lanes):
        for test in range(first, min(first + lanes, len(tests.which))):
            e = group[tests.which[test, 0]]
            a = between[place[corners[e, 0]]]
            b = between[place[corners[e, 1]]]
            c = between[place[corners[e, 2]]]
            d = between[place[fourth(corners, e, tests.which[test, 1])]]
            line = lines[test - first]
            for j in range(listed):
                line[j] = (a[j] + b[j] + c[j] + d[j]) / 16
        for j in range(0, height, lanes):
            copy_transposed(lines, j, out, j * width + first)
    return out


@inline
def _deposit(missed: Array, slot: int, charge: Array, line: Array, reached: Array) -> None:
    """Add a line of potentials, times the three components of a corner's charge, to its slot."""
    size = missed.shape[2]
    plane = missed.shape[1] * size
    x, y, z = charge[0], charge[1], charge[2]
    for pack in reached:
        values = load(line, pack * lanes_of(line))
        at = slot * size + pack * lanes_of(line)
        store(missed, at, load(missed, at) + x * values)
        store(missed, at + plane, load(missed, at + plane) + y * values)
        store(missed, at + 2 * plane, load(missed, at + 2 * plane) + z * values)


@inline
def _missed_line(
    given: Pass,
    e: int,
    function: int,
    tests: Tests,
    lumped: Array,
    place: Array,
    reached: Array,
    lines: Array,
) -> None:
    """Write the weighted potential that the clouds miss of one of a source's functions."""
    corners = given.elements.nodes
    size = lumped.shape[1]
    a = place[corners[e, 0]] * size
    b = place[corners[e, 1]] * size
    c = place[corners[e, 2]] * size
    d = place[fourth(corners, e, function)] * size
    # Uniform states give a triangle's three hats the same charge, so they count as one.
    uniform = given.limits.uniform
    pole = multipole(given.clouds, corners, e, WHOLE if uniform else function)
    origin = tests.origin
    pole = (pole[0] - origin[0], pole[1] - origin[1], pole[2] - origin[2], *pole[3:])
    for pack in reached:
        at = pack * lanes_of(lines)
        closed = load(lines[2 + function], at)
        coarse = load(lumped, a + at) + load(lumped, b + at) + load(lumped, c + at)
        expanded = _by_multipoles(tests, pack, pole)
        if uniform:
            coarse = 4 * coarse
            closed = closed + load(lines[3], at) + load(lines[4], at)
            expanded = 3 * expanded
        else:
            coarse = coarse + load(lumped, d + at)
        share = load(lines[1], at)
        store(lines[5], at, load(lines[0], at) * (share * closed + (1 - share) * expanded - coarse))


@inline
def _add_sources(
    given: Pass,
    near: Array,
    group: tuple[Tests, _Points, _Points, Array],
    place: Array,
    slots: Array,
    room: _Room,
    missed: Array,
) -> None:
    tests, plain, fine, lumped = group
    elements = given.elements
    backs = given.backs
    line = room.lines[5]
    for source, e in enumerate(near):
        reached = room.reached[: fade(tests, elements, e, given.limits, room.lines, room.reached)]
        if not len(reached):
            continue
        used = _close_tests(room.lines, reached, room.close)
        if used:
            # The potential of a plump cell is smooth, also along the edges of a magnet.
            smooth = elements.nodes[e, 3] >= 0 and elements.ranges[e] < PLUMP
            rule = plain if smooth else fine
            _by_closed_forms(given, e, tests.which, room.close[:used], rule, room)
        for function in range(1 if given.limits.uniform else functions(elements.nodes, e)):
            _missed_line(given, e, function, tests, lumped, place, reached, room.lines)
            for corner in range(function, 4 if elements.nodes[e, 3] >= 0 else function + 1):
                _deposit(missed, slots[source, corner], elements.charges[e, corner], line, reached)
            back = backs.rows[e]
            if back >= 0:
                _deposit(missed, slots[source, 4 + function], backs.charges[back], line, reached)


@kernel
def missed_potentials(
    given: Pass,
    group: Array,
    tests: Tests,
    near: Array,
    between: Array,
    place: Array,
    slots: Array,
    size: int,
) -> Array:
    """Return the potential that the clouds miss, as [axis, slot, test], padded to whole lanes.

    `between` is the far field's matrix from the group's nodes to all that `place` marks. `slots`
    says where each corner of each `near` element is to be added, of so many in all. The three
    corners of a triangle's back follow from column 4 on.
    """
    packs = tests.packs
    lanes = lanes_of(packs)
    plain = quadrature(given.clouds, given.elements, given.rules, group, TRIANGLE)
    fine = quadrature(given.clouds, given.elements, given.rules, group, EDGE_TRIANGLE)
    lumped = _by_clouds(given.elements.nodes, group, tests, between, place)
    width = lumped.shape[1]
    height = (size + lanes - 1) // lanes * lanes
    missed = aligned_zeros(3 * height * width, packs).reshape(3, height, width)
    length = (fine[1].shape[1] // WIDTH + 2) * WIDTH
    room = _Room(
        aligned_zeros(6 * width, packs).reshape(6, width),
        aligned_zeros(6 * length, fine[1]).reshape(6, length),
        np.empty(len(packs) + 1, np.int64),
        np.empty(width, np.int64),
    )
    _add_sources(given, near, (tests, plain, fine, lumped), place, slots, room, missed)
    return missed


@kernel
def _charges_by_node(given: Pass, group: Array, own: int, place: Array) -> tuple[Array, ...]:
    """Return for each node how many tests it charges, which ones, and half those charges."""
    elements = given.elements
    backs = given.backs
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
    return counts, tests, charges


@kernel
def half_rows(given: Pass, group: Array, own: int, place: Array, missed: Array) -> Array:
    """Return half the group's part of its nodes' rows, as [row, axis, axis, slot]."""
    counts, tests, exact = _charges_by_node(given, group, own, place)
    charges = exact.astype(missed.dtype)
    lanes = lanes_of(missed)
    _, height, width = missed.shape
    flat = missed.reshape(3 * height, width)
    rows = aligned_zeros(9 * own * height, missed)
    # One pack of slots at a time stays in the fastest cache.
    tile = aligned_zeros(3 * width * lanes, missed).reshape(width, 3 * lanes)
    for first in range(0, height, lanes):
        for test in range(0, width, lanes):
            for b in range(3):
                copy_transposed(
                    flat, (b * height + first) * width + test, tile, (3 * test + b) * lanes
                )
        for row in range(own):
            for a in range(3):
                at = (3 * row + a) * 3 * height + first
                x = y = z = load(rows, at)
                for k in range(counts[row]):
                    line = 3 * lanes * tests[row, k]
                    x = x + charges[row, k, a] * load(tile, line)
                    y = y + charges[row, k, a] * load(tile, line + lanes)
                    z = z + charges[row, k, a] * load(tile, line + 2 * lanes)
                store(rows, at, x)
                store(rows, at + height, y)
                store(rows, at + 2 * height, z)
    return rows.reshape(own, 3, 3, height)
