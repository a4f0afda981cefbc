"""Closed-form integrals of the Laplace kernel G = 1 / (4π r) over flat triangles.

The double layer with a linear density is Lindholm's (IEEE Trans. Magn. 20, 2025, 1984). Corners
are tuples, and every function is inlined, so that the loops that call them vectorise.
"""

import numpy as np

from femag.codegen.elementary import atan2, log_ratio
from femag.codegen.jit import inline

type Vector = tuple[float, float, float]


@inline
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    """Return a·b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    """Return a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _edge(r1: float, r2: float, length: float) -> float:
    """Return the mean of 1/r along an edge. On the edge it is finite, and its factor is zero."""
    return log_ratio(r1 + r2 + length, max(r1 + r2 - length, 1e-16 * length)) / length


@inline
def _view(x: Vector, a: Vector, b: Vector, c: Vector) -> tuple[float, ...]:
    """Describe a triangle as seen from x.

    Returns the solid angle (positive from behind), the depth of x behind its plane, twice its
    area, the barycentric coordinates of x's foot, the means of 1/r along the edges opposite the
    corners, and the dot products 00, 11, 22, 01, 12, 20 of those edges.
    """
    p = _minus(a, x)
    q = _minus(b, x)
    r = _minus(c, x)
    e0 = _minus(c, b)
    e1 = _minus(a, c)
    e2 = _minus(b, a)
    normal = cross(e1, e2)
    area = np.sqrt(dot(normal, normal))
    inverse = 1 / area
    rp = np.sqrt(dot(p, p))
    rq = np.sqrt(dot(q, q))
    rr = np.sqrt(dot(r, r))
    triple = dot(normal, p)
    below = rp * rq * rr + rp * dot(q, r) + rq * dot(r, p) + rr * dot(p, q)
    angle = 2 * atan2(triple, below)
    angle = angle if rp * rq * rr > 0 else 0.0
    l0 = dot(q, cross(e0, normal)) * inverse * inverse
    l1 = dot(r, cross(e1, normal)) * inverse * inverse
    s0 = dot(e0, e0)
    s1 = dot(e1, e1)
    s2 = dot(e2, e2)
    g0 = _edge(rq, rr, np.sqrt(s0))
    g1 = _edge(rr, rp, np.sqrt(s1))
    g2 = _edge(rp, rq, np.sqrt(s2))
    return (
        *(angle, triple * inverse, area, l0, l1, 1 - l0 - l1, g0, g1, g2),
        *(s0, s1, s2, dot(e0, e1), dot(e1, e2), dot(e2, e0)),
    )


@inline
def single_layer(x: Vector, a: Vector, b: Vector, c: Vector) -> float:
    """Return ∫ G over the triangle."""
    angle, depth, area, l0, l1, l2, g0, g1, g2 = _view(x, a, b, c)[:9]
    return (area * (l0 * g0 + l1 * g1 + l2 * g2) - depth * angle) / (4 * np.pi)


@inline
def double_layer(x: Vector, a: Vector, b: Vector, c: Vector) -> Vector:
    """Return ∫ φ ∂G/∂n over the triangle for its three hat functions φ; zero at its corners."""
    angle, depth, area, l0, l1, l2, g0, g1, g2, s0, s1, s2, s01, s12, s20 = _view(x, a, b, c)
    edges = depth / area if angle != 0 else 0.0
    return (
        (l0 * angle + edges * (s0 * g0 + s01 * g1 + s20 * g2)) / (-4 * np.pi),
        (l1 * angle + edges * (s01 * g0 + s1 * g1 + s12 * g2)) / (-4 * np.pi),
        (l2 * angle + edges * (s20 * g0 + s12 * g1 + s2 * g2)) / (-4 * np.pi),
    )


@inline
def linear_single_layer(x: Vector, a: Vector, b: Vector, c: Vector) -> Vector:
    """Return ∫ φ G over the triangle for its three hat functions φ."""
    angle, depth, area, l0, l1, l2, g0, g1, g2, s0, s1, s2, s01, s12, s20 = _view(x, a, b, c)
    whole = area * (l0 * g0 + l1 * g1 + l2 * g2) - depth * angle
    m0 = _mean_r(x, b, c, g0)
    m1 = _mean_r(x, c, a, g1)
    m2 = _mean_r(x, a, b, g2)
    return (
        (l0 * whole - (s0 * m0 + s01 * m1 + s20 * m2) / area) / (4 * np.pi),
        (l1 * whole - (s01 * m0 + s1 * m1 + s12 * m2) / area) / (4 * np.pi),
        (l2 * whole - (s20 * m0 + s12 * m1 + s2 * m2) / area) / (4 * np.pi),
    )


@inline
def _mean_r(x: Vector, a: Vector, b: Vector, mean_inverse: float) -> float:
    """Return the mean of r along an edge."""
    p = _minus(a, x)
    q = _minus(b, x)
    e = _minus(b, a)
    side = cross(p, e)
    ends = dot(q, e) * np.sqrt(dot(q, q)) - dot(p, e) * np.sqrt(dot(p, p))
    return (ends + dot(side, side) * mean_inverse) / (2 * dot(e, e))


@inline
def single_layer_field(x: Vector, a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector]:
    """Return -∇ ∫ G over the triangle, and its unit normal."""
    angle, _, area, _, _, _, g0, g1, g2 = _view(x, a, b, c)[:9]
    e0 = _minus(c, b)
    e1 = _minus(a, c)
    e2 = _minus(b, a)
    n = cross(e1, e2)
    n = n[0] / area, n[1] / area, n[2] / area
    edges = (
        g0 * e0[0] + g1 * e1[0] + g2 * e2[0],
        g0 * e0[1] + g1 * e1[1] + g2 * e2[1],
        g0 * e0[2] + g1 * e1[2] + g2 * e2[2],
    )
    side = cross(edges, n)
    factor = 1 / (4 * np.pi)
    field = _minus(side, (angle * n[0], angle * n[1], angle * n[2]))
    return (factor * field[0], factor * field[1], factor * field[2]), n


@inline
def _face_share(
    corners: tuple[Vector, Vector, Vector],
    seen: tuple[Vector, Vector, Vector],
    distances: Vector,
    edges: Vector,
) -> float:
    """Return the depth of x behind a face times ∫ 1/r over it.

    `seen` are the corners less x, and `edges` the means of 1/r along the opposite edges.
    """
    a, b, c = corners
    p, q, r = seen
    rp, rq, rr = distances
    e0 = _minus(c, b)
    e1 = _minus(a, c)
    e2 = _minus(b, a)
    n = cross(e1, e2)
    area = np.sqrt(dot(n, n))
    n = n[0] / area, n[1] / area, n[2] / area
    depth = dot(n, p)
    below = rp * rq * rr + rp * dot(q, r) + rq * dot(r, p) + rr * dot(p, q)
    rim = edges[0] * dot(q, cross(e0, n)) + edges[1] * dot(r, cross(e1, n))
    rim += edges[2] * dot(p, cross(e2, n))
    return depth * (rim - 2 * depth * atan2(area * depth, below))


@inline
def _length(a: Vector, b: Vector) -> float:
    e = _minus(a, b)
    return np.sqrt(dot(e, e))


@inline
def tetrahedron_potential(x: Vector, a: Vector, b: Vector, c: Vector, d: Vector) -> float:
    """Return the mean of G over a tetrahedron, by Gauss's theorem with ∇·(r/|r|) = 2/|r|."""
    p = _minus(a, x)
    q = _minus(b, x)
    r = _minus(c, x)
    s = _minus(d, x)
    rp = _length(a, x)
    rq = _length(b, x)
    rr = _length(c, x)
    rs = _length(d, x)
    ab = _edge(rp, rq, _length(a, b))
    ac = _edge(rp, rr, _length(a, c))
    ad = _edge(rp, rs, _length(a, d))
    bc = _edge(rq, rr, _length(b, c))
    bd = _edge(rq, rs, _length(b, d))
    cd = _edge(rr, rs, _length(c, d))
    faces = _face_share((b, c, d), (q, r, s), (rq, rr, rs), (cd, bd, bc))
    faces += _face_share((a, d, c), (p, s, r), (rp, rs, rr), (cd, ac, ad))
    faces += _face_share((a, b, d), (p, q, s), (rp, rq, rs), (bd, ad, ab))
    faces += _face_share((a, c, b), (p, r, q), (rp, rr, rq), (bc, ab, ac))
    # The faces' normals and the volume change sign together with the order of the corners.
    return faces * (3 / (4 * np.pi * dot(cross(_minus(b, a), _minus(c, a)), _minus(d, a))))
