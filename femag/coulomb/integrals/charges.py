"""The field H = -∇ ∫ density / (4π r) of charged elements, and its derivatives along z."""

from typing import NamedTuple

import basix
import numpy as np

from femag.codegen.elementary import atan2, log_ratio
from femag.codegen.jit import inline, kernel
from femag.core.types import Array
from femag.coulomb.integrals.triangles import Vector, cross, dot

#: The step of the central differences along z, as a share of the height above the element.
_STEP = 1e-3


class Charges(NamedTuple):
    """Elements of one shape, with their (n, k, 3) corners and the (n, k) density at those."""

    corners: Array
    density: Array
    #: The area or the volume of each.
    measures: Array
    #: The triangles that make up an element, or with `solid` those that enclose it.
    faces: Array
    solid: bool
    #: A Gauss rule: each point's weights of the corners, and its share of the element.
    places: Array
    shares: Array


def triangles(corners: Array, density: Array) -> Charges:
    """Return triangles, on which the density is linear."""
    return _charges(corners, density, basix.CellType.triangle, 6, [[0, 1, 2]])


def rectangles(corners: Array, density: Array) -> Charges:
    """Return rectangles, with a constant density. The last corner lies opposite the first."""
    return _charges(corners, density, basix.CellType.quadrilateral, 5, [[0, 1, 2], [1, 3, 2]])


def tetrahedra(corners: Array, density: Array) -> Charges:
    """Return tetrahedra of positive orientation, with a constant density."""
    outward = [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]
    return _charges(corners, density, basix.CellType.tetrahedron, 5, outward)


def _charges(
    corners: Array, density: Array, shape: basix.CellType, degree: int, faces: list[list[int]]
) -> Charges:
    x, weights = map(np.asarray, basix.make_quadrature(shape, degree))
    places = np.zeros((len(x), corners.shape[1]))
    places[:, 0] = 1 - x.sum(axis=1)
    places[:, 1 : 1 + x.shape[1]] = x
    sides = corners[:, 1:] - corners[:, :1]
    solid = shape == basix.CellType.tetrahedron
    normals = np.cross(sides[:, 0], sides[:, 1])
    measures = (normals * sides[:, 2]).sum(axis=1) if solid else np.linalg.norm(normals, axis=1)
    density = np.broadcast_to(density, corners.shape[:2]).astype(float, order="C")
    corners = np.ascontiguousarray(corners)
    return Charges(corners, density, measures, np.array(faces), solid, places, weights)


@kernel
def point_charges(charges: Charges, first: int, last: int) -> tuple[Array, Array]:
    """Return the (3, n) Gauss points of a range of elements, and the (1, n) charges at those."""
    count = len(charges.shares)
    y = np.zeros((3, (last - first) * count))
    q = np.zeros((1, (last - first) * count))
    for e in range(first, last):
        for g in range(count):
            at = (e - first) * count + g
            share = charges.shares[g] * charges.measures[e]
            for corner in range(charges.corners.shape[1]):
                weight = charges.places[g, corner]
                q[0, at] += weight * share * charges.density[e, corner]
                for k in range(3):
                    y[k, at] += weight * charges.corners[e, corner, k]
    return y, q


@kernel
def from_points(y: Array, q: Array, x: Array, derivative: int, out: Array) -> None:
    """Add the field of charges q at the (3, m) points y to `out` at the (3, n) points x."""
    c0 = 1.0 * (derivative == 0)
    c1 = 1.0 * (derivative == 1)
    c2 = 1.0 * (derivative == 2)
    sx, sy, sz = y[0], y[1], y[2]
    for p in range(x.shape[1]):
        px = x[0, p]
        py = x[1, p]
        pz = x[2, p]
        hx = 0.0
        hy = 0.0
        hz = 0.0
        for j in range(len(q)):
            dx = px - sx[j]
            dy = py - sy[j]
            dz = pz - sz[j]
            inverse = 1 / (dx * dx + dy * dy + dz * dz)
            cube = q[j] * inverse * np.sqrt(inverse)
            slope = dz * inverse
            radial = cube * (c0 - 3 * c1 * slope + c2 * (15 * slope * slope - 3 * inverse))
            hx = hx + radial * dx
            hy = hy + radial * dy
            hz += radial * dz + cube * (c1 - 6 * c2 * slope)
        out[0, p] += hx / (4 * np.pi)
        out[1, p] += hy / (4 * np.pi)
        out[2, p] += hz / (4 * np.pi)


@kernel
def from_elements(
    charges: Charges, first: int, last: int, x: Array, derivative: int, reach: float, out: Array
) -> None:
    """Add the field of a range of elements to `out` at (3, n) points.

    An element takes the closed form if a point is within `reach` of its radii, else its Gauss
    rule. For a derivative, all points must lie above all elements.
    """
    count = len(charges.shares)
    n = x.shape[1]
    for begin in range(first, last, 256):
        end = min(begin + 256, last)
        kept = 0
        y, q = point_charges(charges, begin, end)
        for e in range(begin, end):
            (cx, cy, cz), radius = _ball(charges.corners[e])
            near = 0
            for p in range(n):
                square = (x[0, p] - cx) ** 2 + (x[1, p] - cy) ** 2 + (x[2, p] - cz) ** 2
                near += square < (reach * radius) ** 2
            if near:
                _closed_form(charges, e, x, derivative, out)
            for g in range((e - begin) * count, 0 if near else (e - begin + 1) * count):
                y[0, kept], y[1, kept], y[2, kept], q[0, kept] = y[0, g], y[1, g], y[2, g], q[0, g]
                kept += 1
        from_points(y, q[0, :kept], x, derivative, out)


@inline
def _ball(corners: Array) -> tuple[Vector, float]:
    """Return an element's centre, and the distance of its furthest corner."""
    centre = (0.0, 0.0, 0.0)
    square = 0.0
    for i in range(len(corners)):
        centre = _add(centre, 1 / len(corners), _row(corners, i))
    for i in range(len(corners)):
        arm = _add(centre, -1.0, _row(corners, i))
        square = max(square, dot(arm, arm))
    return centre, np.sqrt(square)


@kernel
def _closed_form(charges: Charges, e: int, x: Array, derivative: int, out: Array) -> None:
    corners = charges.corners[e]
    density = charges.density[e]
    n = x.shape[1]
    top = max(corners[:, 2])
    levels = derivative + 1
    # Pad to whole SIMD vectors, since a scalar remainder would cost as much as all the rest.
    work = np.zeros((6, (levels * n + 7) // 8 * 8))
    for at in range(work.shape[1]):
        level, p = (at // n, at % n) if at < levels * n else (0, 0)
        work[0, at], work[1, at] = x[0, p], x[1, p]
        work[2, at] = x[2, p] + (level - derivative / 2) * _STEP * (x[2, p] - top)
    for i, j, k in charges.faces:
        sheet = (0.0, 0.0, 0.0) if charges.solid else (density[i], density[j], density[k])
        bulk = density[0] if charges.solid else 0.0
        _triangle(_row(corners, i), _row(corners, j), _row(corners, k), sheet, bulk, work)
    for p in range(n):
        step = _STEP * (x[2, p] - top)
        for k in range(3):
            h = work[3 + k]
            if derivative == 0:
                out[k, p] += h[p]
            elif derivative == 1:
                out[k, p] += (h[n + p] - h[p]) / step
            else:
                out[k, p] += (h[2 * n + p] - 2 * h[n + p] + h[p]) / step**2


@kernel
def _triangle(a: Vector, b: Vector, c: Vector, sheet: Vector, bulk: float, work: Array) -> None:
    """Add a triangle's field at the points `work[:3]` to `work[3:]`.

    It carries the density `sheet` at its corners, and the density `bulk` ends behind it. Gauss's
    theorem turns the integrals into its solid angle and the integrals of 1/r along its edges.
    """
    n, twice_area = _unit(cross(_add(b, -1.0, a), _add(c, -1.0, a)))
    t0, l0 = _unit(_add(c, -1.0, b))
    t1, l1 = _unit(_add(a, -1.0, c))
    t2, l2 = _unit(_add(b, -1.0, a))
    # Outwards from the edges.
    o0 = cross(t0, n)
    o1 = cross(t1, n)
    o2 = cross(t2, n)
    slope = _add((0.0, 0.0, 0.0), (sheet[0] - sheet[1]) * l1 / twice_area, o1)
    slope = _add(slope, (sheet[0] - sheet[2]) * l2 / twice_area, o2)
    s0 = dot(slope, t0)
    s1 = dot(slope, t1)
    s2 = dot(slope, t2)
    n0 = dot(slope, o0)
    n1 = dot(slope, o1)
    n2 = dot(slope, o2)
    px, py, pz, hx, hy, hz = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(len(px)):
        x = px[i], py[i], pz[i]
        p = _add(a, -1.0, x)
        q = _add(b, -1.0, x)
        r = _add(c, -1.0, x)
        rp = np.sqrt(dot(p, p))
        rq = np.sqrt(dot(q, q))
        rr = np.sqrt(dot(r, r))
        depth = dot(n, p)
        below = rp * rq * rr + rp * dot(q, r) + rq * dot(r, p) + rr * dot(p, q)
        angle = 2 * atan2(twice_area * depth, below)
        g0 = _line(rq + rr, l0)
        g1 = _line(rr + rp, l1)
        g2 = _line(rp + rq, l2)
        d0 = dot(o0, q)
        d1 = dot(o1, r)
        d2 = dot(o2, p)
        potential = d0 * g0 + d1 * g1 + d2 * g2 - depth * angle
        under = sheet[0] - dot(slope, p)
        across = bulk * potential - under * angle + depth * (n0 * g0 + n1 * g1 + n2 * g2)
        h = _add((across * n[0], across * n[1], across * n[2]), -potential, slope)
        h = _add(h, (under + n0 * d0) * g0 + s0 * (rr - rq), o0)
        h = _add(h, (under + n1 * d1) * g1 + s1 * (rp - rr), o1)
        h = _add(h, (under + n2 * d2) * g2 + s2 * (rq - rp), o2)
        hx[i] += h[0] / (4 * np.pi)
        hy[i] += h[1] / (4 * np.pi)
        hz[i] += h[2] / (4 * np.pi)


@inline
def _line(distances: float, length: float) -> float:
    """Return ∫ 1/r along an edge, from the sum of the distances to its ends."""
    return log_ratio(distances + length, max(distances - length, 1e-16 * length))


@inline
def _row(rows: Array, i: int) -> Vector:
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inline
def _add(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def _unit(a: Vector) -> tuple[Vector, float]:
    length = np.sqrt(dot(a, a))
    return (a[0] / length, a[1] / length, a[2] / length), length
