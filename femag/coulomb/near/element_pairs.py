"""What charges lumped at the nodes miss of the Coulomb energy between neighbouring elements.

The far field treats all charges as `clouds` on the nodes. This module finds the exact energy of two
neighbouring elements less that of their clouds. For close elements, the inner integral is a closed
form and the outer one a quadrature. For those further apart, quadrupole moments are enough.

The correction fades out smoothly with distance. In a thin film, the charges of the two faces nearly
cancel. A sharp cut-off between them would leave an error that is far larger than their sum.
"""

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.coulomb.clouds import interactions
from femag.coulomb.integrals.elements import (
    Elements,
    Rules,
    fourth,
    functions,
    multipole,
    potentials,
    quadrature,
)
from femag.coulomb.near.near_rows import smoothstep, towards_finer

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
def list_nodes(corners: Array, group: Array, near: Array, place: Array) -> tuple[Array, int]:
    """List the nodes, and mark them in `place`. The group's own come first, and are counted."""
    nodes = np.empty(4 * (len(group) + len(near)), np.int64)
    count = 0
    own = 0
    for some in (group, near):
        own = count
        for e in some:
            for k in range(4):
                node = corners[e, k]
                if node >= 0 and place[node] < 0:
                    place[node] = count
                    nodes[count] = node
                    count += 1
    return nodes[:count], own


@inline
def _fade(
    targets: Array, elements: Elements, e: int, limits: tuple[float, ...], out: Array
) -> float:
    """Write each target's weights of the correction and of the closed forms. Returns their sum."""
    x, y, z = elements.centres[e, 0], elements.centres[e, 1], elements.centres[e, 2]
    radius = elements.radii[e]
    own = elements.ranges[e]
    whole = 0.0
    for t in range(targets.shape[1]):
        square = (targets[0, t] - x) ** 2 + (targets[1, t] - y) ** 2 + (targets[2, t] - z) ** 2
        distance = np.sqrt(square / (2 * (radius**2 + targets[3, t] ** 2)))
        out[0, t] = smoothstep(distance, limits[2], limits[3]) - smoothstep(
            distance, limits[4], limits[5]
        )
        if limits[2] < 0:  # Else the sums of rows count, and `add_rows` weighs them.
            out[0, t] *= towards_finer(targets[3, t], radius)
        out[1, t] = 1 - smoothstep(distance / max(own, targets[4, t]), limits[0], limits[1])
        whole += out[0, t]
    return whole


@kernel
def missed_potentials(
    clouds: Array,
    elements: Elements,
    rules: Rules,
    limits: tuple[float, ...],
    group: Array,
    near: Array,
    between: Array,
    place: Array,
    slots: Array,
    size: int,
) -> Array:
    """Return the potential that the clouds miss, as [slot, axis, group's shape function].

    `slots` says where each corner of each `near` element is to be added, of so many in all.
    """
    corners = elements.nodes
    first = np.zeros(len(group) + 1, np.int64)
    for t in range(len(group)):
        first[t + 1] = first[t] + functions(corners, group[t])
    count = first[-1]
    # Pad to whole SIMD vectors, with points that lie far away.
    tests = (count + 7) // 8 * 8
    targets = np.full((5, tests), 1e30)
    poles = np.ones((len(clouds), tests + 1))
    lumped = np.zeros((len(between), tests))
    targets[3:] = 1.0
    for t in range(len(group)):
        e = group[t]
        for test in range(first[t], first[t + 1]):
            multipole(clouds, corners, e, test - first[t], poles, test)
            for k in range(3):
                targets[k, test] = elements.centres[e, k]
            targets[3, test], targets[4, test] = elements.radii[e], elements.ranges[e]
            a, b, c = place[corners[e, 0]], place[corners[e, 1]], place[corners[e, 2]]
            d = place[fourth(corners, e, test - first[t])]
            for j in range(len(between)):
                lumped[j, test] = (
                    between[j, a] + between[j, b] + between[j, c] + between[j, d]
                ) / 16

    start, points = quadrature(clouds, elements, rules, group)
    x = np.full((3, len(points) + 8), 1e3)
    values = np.empty((3, len(points) + 8))
    missed = np.zeros((size, 3, tests))
    weights = np.empty((2, tests))
    close = np.empty(len(group), np.int64)
    line = np.empty(tests)
    for source, e in enumerate(near):
        if _fade(targets, elements, e, limits, weights) <= 0:
            continue
        used = 0
        n = 0
        for t in range(len(group)):
            close[used] = t
            used += weights[1, first[t]] * weights[0, first[t]] > 0
        for k in range(used):
            p = start[close[k]]
            while p < start[close[k] + 1]:
                x[0, n], x[1, n], x[2, n] = points[p, 0], points[p, 1], points[p, 2]
                n = n + 1
                p = p + 1
        if used:
            potentials(clouds, corners, e, x, n, values)
        for function in range(functions(corners, e)):
            multipole(clouds, corners, e, function, poles, tests)
            interactions(poles, tests, 0, tests, line)
            n = 0
            for k in range(used):
                t = close[k]
                size = start[t + 1] - start[t]
                for test in range(first[t], first[t + 1]):
                    exact = 0.0
                    p = 0
                    while p < size:
                        exact += points[start[t] + p, 3 + test - first[t]] * values[function, n + p]
                        p += 1
                    share = weights[1, test]
                    line[test] = exact if share == 1 else line[test] + share * (exact - line[test])
                n += size
            a, b, c = place[corners[e, 0]], place[corners[e, 1]], place[corners[e, 2]]
            d = place[fourth(corners, e, function)]
            for test in range(tests):
                coarse = lumped[a, test] + lumped[b, test] + lumped[c, test] + lumped[d, test]
                line[test] = weights[0, test] * (line[test] - coarse)
            for corner in range(function, 4 if corners[e, 3] >= 0 else function + 1):
                slot = slots[source, corner]
                for k in range(3):
                    charge = elements.charges[e, corner, k]
                    for test in range(tests):
                        missed[slot, k, test] += charge * line[test]
    return missed


@kernel
def half_rows(elements: Elements, group: Array, own: int, place: Array, missed: Array) -> Array:
    """Return half the group's part of its nodes' rows, as [row, axis, 3 * slot + axis]."""
    flat = missed.reshape(3 * len(missed), missed.shape[2])
    test = 0
    rows = np.zeros((own, 3, len(flat)))
    column = np.empty(len(flat))
    for e in group:
        for function in range(functions(elements.nodes, e)):
            for j in range(len(column)):
                column[j] = flat[j, test]
            test += 1
            for corner in range(function, 4 if elements.nodes[e, 3] >= 0 else function + 1):
                row = place[elements.nodes[e, corner]]
                for a in range(3):
                    charge = elements.charges[e, corner, a] / 2
                    for j in range(len(column)):
                        rows[row, a, j] += charge * column[j]
    return rows
