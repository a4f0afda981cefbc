"""From a contour through pixels to lines and smooth curves that meet at corners.

Lengths are in pixels, and points are complex numbers x + iy. A fit counts only if it stays close to
the contour everywhere and keeps its area. So a narrow feature keeps its width.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from femag.core.types import Array
from femag.mesh.solids.bodies import Loop
from femag.mesh.solids.primitives import crosses_itself, sides_of
from femag.mesh.solids.tree import span

#: A contour turns by at least this angle at a corner.
_CORNER = np.radians(38)
#: The pixels show the tip of a sharp corner up to this far from its place.
_TIP = 3
#: The points of a straight edge stray this far from it: in a two-tone picture, and in a shaded one.
_STRAY_TWO_TONE, _STRAY_SHADED = 0.62, 0.25
#: A side may leave its points by this much on average, and the whole loop by far less.
_OFFSET, _MEAN_OFFSET = 0.2, 0.002
#: The widths of the filters that smooth a curve, from the smoothest down.
_WIDTHS = (8, 5, 3, 2, 1.4, 1, 0.6, 0.3)


class _Line(NamedTuple):
    point: complex
    direction: complex

    def offsets(self, z: Array) -> Array:
        """Return the signed distances of points from it."""
        return ((z - self.point) / self.direction).imag

    def foot(self, z: complex) -> complex:
        """Return its point that is nearest to another."""
        return self.point + self.direction * ((z - self.point) / self.direction).real


def outline(contour: Array, pixels: Array) -> Loop:
    """Return the loop that a closed contour stands for, in a picture with so many `pixels`."""
    z = contour @ [1, 1j]
    z = z[np.abs(z - np.roll(z, 1)) > 1e-6]
    halves = 2 * contour
    two_tone = np.abs(halves - halves.round()).max() < 1e-6
    plain, ends = z, {}
    if two_tone:
        z = np.round(2 * z) / 2
        plain = _pixel_corners(z)
        if not _has_steps(plain):
            return sides_of(_xy(plain))
        ends = _square_ends(z, plain)
    # The contour cuts an eighth of a pixel off each corner, and there are four more convex ones.
    # Through shades it also runs inside a curve, which costs a closed one about as much again.
    area = _area(z) + (0.5 if two_tone else 0.95) * np.sign(_area(z))
    stray = _STRAY_TWO_TONE if two_tone else _STRAY_SHADED
    for corners, tolerance in ((_corners(z, ends), stray), (ends, stray), ({}, stray / 2)):
        pieces = _pieces(z, corners, tolerance)
        loop = [_xy(piece) for piece in _with_area(pieces, area, _limits(pieces, z, pixels))]
        if _is_fit(np.vstack([piece[:-1] for piece in loop]), z, area):
            return loop
    return sides_of(_xy(plain))


def _limits(pieces: list[Array], contour: Array, pixels: Array) -> Array:
    """Return the corners of the box that a loop must keep within.

    That is the picture, or the contour's own box where a curve passes that only slightly. A grid
    with cells of one pixel then has the pixels' places.
    """
    own = span(_xy(contour))
    curves = span(_xy(np.concatenate([contour.mean(keepdims=True), *(p[1:-1] for p in pieces)])))
    whole = span(_xy(np.concatenate(pieces)))
    slight = (np.abs(curves - own) < _OFFSET) & (np.abs(whole - own) < _OFFSET)
    return np.where(slight, own, np.array([(0, 0), pixels]))


def _is_fit(points: Array, contour: Array, area: float) -> bool:
    """Tell whether a polygon is simple, has an area, and runs near every point of the contour."""
    z = points @ [1, 1j]
    sides = np.abs(np.roll(z, -1) - z)
    if len(z) < 3 or sides.min() < 1e-3 or abs(_area(z) - area) > _MEAN_OFFSET * sides.sum():
        return False
    dense = _evenly(np.append(z, z[0]), int(4 * sides.sum()) + 1)
    farthest = scipy.spatial.KDTree(_xy(dense)).query(_xy(contour))[0].max()
    return bool(farthest < 1 and not crosses_itself(points))


def _xy(z: Array) -> Array:
    return np.column_stack([z.real, z.imag])


def _area(z: Array) -> float:
    z = z - z[0]
    return float((z.conj() * np.roll(z, -1)).imag.sum() / 2)


def _evenly(z: Array, count: int) -> Array:
    """Return the ends of so many equal parts of a path."""
    along = np.append(0, np.cumsum(np.abs(np.diff(z))))
    return np.interp(np.linspace(0, along[-1], count + 1), along, z)


def _pixel_corners(z: Array) -> Array:
    """Return the corners of the pixels' own outline."""
    a, b = z, np.roll(z, -1)
    turns = ((b - a).real != 0) & ((b - a).imag != 0)
    return np.where(a.real % 1 == 0, a.real + 1j * b.imag, b.real + 1j * a.imag)[turns]


def _has_steps(corners: Array) -> bool:
    """Tell whether that outline has the single steps of a staircase."""
    sides = corners - np.roll(corners, 1)
    senses = np.sign((np.roll(sides, -1) / sides).imag)
    return bool(((np.abs(sides) < 2) & (senses != np.roll(senses, 1))).any())


def _square_ends(z: Array, corners: Array) -> dict[int, complex]:
    """Return the pixels' own corners where a narrow wire or slit along x or y ends."""
    sides = np.roll(corners, -1) - corners
    before, after = np.roll(sides, 1), np.roll(sides, -1)
    turns_back = (before / after).real < 0
    is_end = turns_back & (np.minimum(abs(before), abs(after)) >= np.maximum(2 * abs(sides), 6))
    chosen = is_end | np.roll(is_end, 1)
    # The contour passes each corner at the point half a pixel after it.
    places = scipy.spatial.KDTree(_xy(z)).query(_xy(corners + 0.5 * sides / abs(sides))[chosen])[1]
    return dict(sorted(zip(places.tolist(), corners[chosen].tolist(), strict=True)))


def _fitted(z: Array) -> _Line:
    """Return the line that fits some points best."""
    middle = z.mean()
    direction = np.exp(0.5j * np.angle(((z - middle) ** 2).sum()))
    return _Line(middle, direction if ((z[-1] - z[0]) / direction).real >= 0 else -direction)


def _is_straight(z: Array, line: _Line, stray: float) -> bool:
    return bool(np.ptp(line.offsets(z)) / 2 < stray)


def _meeting(a: _Line, b: _Line, near: complex) -> complex | None:
    """Return where two lines meet, unless that is far from a point."""
    sine = (a.direction / b.direction).imag
    if abs(sine) < 0.1:
        return None
    point = a.point + a.direction * ((b.point - a.point) / b.direction).imag / sine
    return point if abs(point - near) < 1.5 / abs(sine) else None


def _off_circle(z: Array) -> float:
    """Return the root-mean-square distance of points from the circle that fits them best."""
    z = z - z.mean()
    rows = np.column_stack([2 * z.real, 2 * z.imag, np.ones(len(z))])
    x, y, _ = np.linalg.lstsq(rows, np.abs(z) ** 2)[0]
    return float(np.abs(z - x - 1j * y).std())


def _corner_among(near: Array, factor: float) -> complex | None:
    """Return the corner in the middle of some points, if two lines fit far better than an arc."""
    reach = len(near) // 2 - 1
    sides = near[:reach], near[-reach:]
    lines = [_fitted(side) for side in sides]
    offsets = [line.offsets(side) for line, side in zip(lines, sides, strict=True)]
    if np.ptp(offsets, axis=1).max() / 2 >= _STRAY_TWO_TONE:
        return None
    between = [np.abs(line.offsets(near[reach:-reach])) for line in lines]
    if np.min(between, axis=0).max() > _STRAY_TWO_TONE + _OFFSET:
        return None
    if _off_circle(near) <= factor * np.std(offsets) + 0.1:
        return None
    corner = _meeting(lines[0], lines[1], near[reach + 1])
    # The blunt end of a narrow wire has two sides that meet far beyond it, if at all.
    return None if corner is None or np.abs(near - corner).min() > _TIP else corner


def _corners(z: Array, known: dict[int, complex]) -> dict[int, complex]:
    """Return the corners, by the points nearest to them. The contour turns sharply at each."""
    count = len(z)
    found = dict(known)
    for reach, least, factor in ((14, 1, 1.6), (8, 1, 1.6), (5, 1.5, 2.5), (3, 1.7, 2.5)):
        if count < 4 * reach + 12:
            continue
        turn = np.abs(np.angle((np.roll(z, -reach) - z) / (z - np.roll(z, reach) + 1e-12)))
        spacing = min(max(reach, 4), 8)
        for k in sorted(np.flatnonzero(turn > least * _CORNER).tolist(), key=lambda k: -turn[k]):
            crowded = any(j % count in found for j in range(k - spacing, k + spacing + 1))
            if crowded or turn[k] < turn.take(range(k - 2, k + 3), mode="wrap").max():
                continue
            near = z.take(range(k - reach - 1, k + reach + 2), mode="wrap")
            if (corner := _corner_among(near, factor)) is not None:
                found[k] = corner
    return dict(sorted(found.items()))


def _pieces(z: Array, corners: dict[int, complex], stray: float) -> list[Array]:
    """Return the line or the smooth curve from each corner to the next."""
    if not corners:
        return [_smooth(np.append(z, z[0]), stray, closed=True)]
    places, points = list(corners), list(corners.values())
    ends = pairwise([*places, places[0] + len(z)])
    runs = [z.take(range(a + 2, b - 1), mode="wrap") for a, b in ends]
    for k, run in enumerate(runs):
        if len(run) < 2:  # The square end of a wire.
            runs[k] = np.array([points[k], points[(k + 1) % len(points)]])
    lines = [_fitted(run) for run in runs]
    straight = [_is_straight(run, line, stray) for run, line in zip(runs, lines, strict=True)]
    for k, point in enumerate(points):  # A whole straight side tells best where its ends are.
        if straight[k - 1] and straight[k]:
            points[k] = _meeting(lines[k - 1], lines[k], point) or point
        elif straight[k - 1] or straight[k]:
            points[k] = lines[k if straight[k] else k - 1].foot(point)
    pieces = []
    for (a, b), run, line, is_line in zip(
        pairwise([*points, points[0]]), runs, lines, straight, strict=True
    ):
        side = np.array([a, b])
        if is_line and np.abs(line.offsets(side)).max() < _OFFSET:
            pieces.append(side)
        else:
            pieces.append(_smooth(np.hstack([a, run, b]), stray, closed=False))
    return pieces


def _smooth(z: Array, stray: float, closed: bool) -> Array:
    """Return points on a smoothed curve. An open one keeps its ends.

    The wider a filter, the smoother the curve, until it strays from the contour. Each place takes
    the widest one that does not, so a tight turn leaves the rest of the curve smooth.
    """
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d

    length = np.abs(np.diff(z)).sum()
    count = max(96 if closed else 16, int(2 * length))
    per_pixel = count / length
    even = _evenly(z, count)
    trend = np.linspace(even[0], even[-1], count + 1)
    # An open curve is continued by its mirror image, which makes it periodic.
    rough = (even - trend)[:-1] if closed else np.append(even - trend, (trend - even)[-2:0:-1])
    curve, width_taken = rough, np.full(len(rough), _WIDTHS[-1])
    for width in _WIDTHS[::-1]:
        sigma = min(width, length / 16) * per_pixel
        once = gaussian_filter1d(rough, sigma, mode="wrap")
        smooth = 2 * once - gaussian_filter1d(once, sigma, mode="wrap")  # This does not shrink.
        tangent = np.roll(smooth, -1) - np.roll(smooth, 1) + 2 * (trend[1] - trend[0])
        offsets = ((smooth - rough) * np.exp(-1j * np.angle(tangent))).imag
        strays = (np.abs(offsets) > stray) | (np.abs(smooth - rough) > 2 * stray)
        spoilt = maximum_filter1d(strays * 1.0, int(9 * sigma) + 1, mode="wrap")
        share = 1 - gaussian_filter1d(spoilt, sigma, mode="wrap", truncate=3)
        curve = curve + share * (smooth - curve)
        width_taken += share * (width - width_taken)
    points = trend + np.append(curve, curve[0])[: count + 1]
    # Points are kept about one filter's width apart, and more densely on a short curve.
    spacing = np.clip(np.minimum(width_taken[:count], length / 96) * per_pixel, 1, 4 * per_pixel)
    along = np.append(0, np.cumsum(1 / spacing))
    kept = np.interp(np.linspace(0, along[-1], round(along[-1]) + 1), along, np.arange(count + 1))
    return points[np.unique(kept.round().astype(int))]


def _with_area(pieces: list[Array], area: float, limits: Array) -> list[Array]:
    """Move a loop along its normals until it has an area. Sides along x or y stay in place."""
    z = np.concatenate([piece[:-1] for piece in pieces])
    for _ in range(4):
        z = np.clip(_xy(z), *limits) @ [1, 1j]
        after = np.roll(z, -1) - z
        free_along_x = np.abs(after.real) > 1e-9
        free_along_y = np.abs(after.imag) > 1e-9
        gradient = -0.5j * (np.roll(z, -1) - np.roll(z, 1))  # That of the area, by each point.
        normal = np.exp(1j * np.angle(gradient))
        way = normal.real * (free_along_x & np.roll(free_along_x, 1))
        way = way + 1j * normal.imag * (free_along_y & np.roll(free_along_y, 1))
        slope = (way.conj() * gradient).real.sum()
        if slope > 0:
            z = z + way * np.clip((area - _area(z)) / slope, -_OFFSET, _OFFSET)
    z = np.clip(_xy(z), *limits) @ [1, 1j]
    starts = np.cumsum([0, *(len(piece) - 1 for piece in pieces)])
    closed = np.append(z, z[0])
    return [closed[a : b + 1] for a, b in pairwise(starts)]
