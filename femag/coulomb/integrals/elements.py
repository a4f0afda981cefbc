"""Charged tetrahedra and triangles, and the Coulomb interaction of their shape functions.

A tetrahedron carries a uniform charge, so it has one shape function. A triangle carries a linear
one, and has three hat functions. Each function here has a total charge of one.

A hat's charge is spread like that of a flat tetrahedron in which the hat's corner counts twice. So
the same formulas, on four nodes, give the moments of both kinds.
"""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.coulomb.integrals.triangles import linear_single_layer, tetrahedron_potential

#: The quadrature rules. Along the edges of a magnet, the potential on its faces is singular.
TETRAHEDRON, TRIANGLE, EDGE_TRIANGLE = range(3)
#: In place of a shape function's number, this stands for a uniform charge on a triangle.
WHOLE = -1
#: A tetrahedron is plump if its `ranges` is below this.
PLUMP = 0.5


class Elements(NamedTuple):
    """Tetrahedra, and triangles, whose fourth node is -1."""

    nodes: Array
    #: The dot product of `charges[element, corner]` with the vector at that corner is the corner's
    #: part in the tetrahedron's charge, or the charge of the corner's hat on the triangle.
    charges: Array
    #: The centre of the bounding box, and the length by which the ranges of the near field are
    #: measured. That is at most half the box's diagonal; for a triangle, it is that of its cell.
    centres: Array
    radii: Array
    #: A factor on the distance up to which closed forms are needed. It is 1 for a flat cell,
    #: and less for a plump one.
    ranges: Array
    #: The same kind of factor, on the distance up to which pairs are integrated from both sides.
    both_sides: Array
    rules: Array


class Rules(NamedTuple):
    """Rule k has the barycentric points and the weights from `start[k]` to `start[k + 1]`."""

    start: Array
    points: Array
    weights: Array


def quadrature_rules() -> Rules:
    """Return symmetric rules, so that the order of an element's corners has no effect."""
    a = (5 - np.sqrt(5)) / 20
    b = 0.445948490915965
    c = 0.091576213509771
    degree_2 = [((a, a, a, 1 - 3 * a), 1 / 4)]
    degree_4 = [((b, b, 1 - 2 * b), 0.223381589678011), ((c, c, 1 - 2 * c), 0.109951743655322)]
    # The medians cut a triangle into six parts. In each, Gauss's points crowd towards the side.
    x, weights = np.polynomial.legendre.leggauss(3)
    crowded = [
        (tuple((1 - s**2) * np.array([along, 1 - along, 0]) + s**2 / 3), w * s * (1 - s**2) / 6)
        for s, w in zip((x + 1) / 2, weights, strict=True)
        for along in (1 + np.array([-1, 1]) / np.sqrt(3)) / 4
    ]
    listed = [
        [(*(*point, 0)[:4], w) for orbit, w in rule for point in sorted(set(permutations(orbit)))]
        for rule in (degree_2, degree_4, crowded)
    ]
    table = np.concatenate(listed)
    start = np.cumsum([0, *map(len, listed)])
    return Rules(start, table[:, :4].copy(), table[:, 4].copy())


@inline
def functions(nodes: Array, e: int) -> int:
    """Return the number of an element's shape functions."""
    return 1 if nodes[e, 3] >= 0 else 3


@inline
def fourth(nodes: Array, e: int, function: int) -> int:
    """Return the fourth node of a shape function."""
    return nodes[e, 3] if nodes[e, 3] >= 0 else nodes[e, function]


@inline
def _centred(x: Array, k: int, corners: tuple[int, ...], last: float) -> tuple[float, Any]:
    """Return the mean of four nodes' coordinate k, and their distances from it.

    The `last` one counts once or not at all.
    """
    a, b, c, d = x[k, corners[0]], x[k, corners[1]], x[k, corners[2]], x[k, corners[3]]
    mean = (a + b + c + last * d) * (1 / 4 if last else 1 / 3)
    return mean, (a - mean, b - mean, c - mean, last * (d - mean))


@inline
def _moment(u: tuple[float, ...], v: tuple[float, ...], last: float) -> float:
    return (u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]) * (1 / 20 if last else 1 / 12)


@inline
def multipole(x: Array, nodes: Array, e: int, function: int) -> tuple[float, ...]:
    """Return a shape function's centre, and its covariance as xx, yy, zz, xy, yz, zx."""
    corners = (nodes[e, 0], nodes[e, 1], nodes[e, 2], fourth(nodes, e, max(function, 0)))
    last = 1.0 * (function != WHOLE)
    px, u = _centred(x, 0, corners, last)
    py, v = _centred(x, 1, corners, last)
    pz, w = _centred(x, 2, corners, last)
    squares = _moment(u, u, last), _moment(v, v, last), _moment(w, w, last)
    return px, py, pz, *squares, _moment(u, v, last), _moment(v, w, last), _moment(w, u, last)


@kernel
def quadrature(
    x: Array, elements: Elements, rules: Rules, group: Array, finest: int
) -> tuple[Array, Array]:
    """Return where each element's points start, and columns of a point and its functions' weights.

    Three spare columns follow. No rule is taken that is beyond the `finest` one.
    """
    chosen = np.minimum(elements.rules[group], finest)
    start = np.zeros(len(group) + 1, np.int64)
    for t, rule in enumerate(chosen):
        start[t + 1] = start[t] + rules.start[rule + 1] - rules.start[rule]
    points = np.zeros((6, start[-1] + 3))
    for t in range(len(group)):
        e = group[t]
        solid = elements.nodes[e, 3] >= 0
        for p in range(start[t], start[t + 1]):
            q = rules.start[chosen[t]] + p - start[t]
            for k in range(3):
                points[3 + k, p] = rules.weights[q] * (1.0 if solid else 3 * rules.points[q, k])
                for corner in range(4 if solid else 3):
                    points[k, p] += rules.points[q, corner] * x[k, elements.nodes[e, corner]]
    return start, points


@inline
def potentials(x: Array, nodes: Array, e: int, points: Array, n: int, out: Array) -> None:
    """Write the potential of each of an element's shape functions at the first n points."""
    i, j, k, last = nodes[e, 0], nodes[e, 1], nodes[e, 2], nodes[e, 3]
    a = (x[0, i], x[1, i], x[2, i])
    b = (x[0, j], x[1, j], x[2, j])
    c = (x[0, k], x[1, k], x[2, k])
    px = points[0]
    py = points[1]
    pz = points[2]
    first = out[0]
    second = out[1]
    third = out[2]
    # Pad to whole SIMD vectors, since a scalar remainder would cost as much as all the rest.
    padded = (n + 7) // 8 * 8
    if last >= 0:
        d = (x[0, last], x[1, last], x[2, last])
        for p in range(padded):
            first[p] = tetrahedron_potential((px[p], py[p], pz[p]), a, b, c, d)
        return
    u = (b[0] - a[0], b[1] - a[1], b[2] - a[2])
    v = (c[0] - a[0], c[1] - a[1], c[2] - a[2])
    normal = u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
    factor = 6 / np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2)
    for p in range(padded):
        one, two, three = linear_single_layer((px[p], py[p], pz[p]), a, b, c)
        first[p] = factor * one
        second[p] = factor * two
        third[p] = factor * three
