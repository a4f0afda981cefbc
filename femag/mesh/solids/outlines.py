"""From a contour through pixels to lines and smooth curves that meet at corners.

Lengths are in pixels, and points are complex numbers x + iy.
"""

from itertools import pairwise

import numpy as np

from femag.core.types import Array
from femag.mesh.solids.bodies import Loop
from femag.mesh.solids.primitives import crosses_itself, sides_of

#: A contour turns by at least this angle at a corner.
_CORNER = np.radians(38)
#: The points of a straight edge in a two-tone picture stray this far from it.
_STRAIGHT = 0.62


def outline(contour: Array, pixels: Array) -> Loop:
    """Return the loop that a closed contour stands for, in a picture with so many `pixels`."""
    z = contour @ [1, 1j]
    z = z[np.abs(z - np.roll(z, 1)) > 1e-6]
    halves = 2 * contour
    two_tone = np.abs(halves - halves.round()).max() < 1e-6
    if two_tone:
        z = np.round(2 * z) / 2
        if (exact := _pixel_corners(z)) is not None:
            return sides_of(_xy(exact))
    # The contour cuts an eighth of a pixel off each corner, and there are four more convex ones.
    area = _area(z) + 0.5 * np.sign(_area(z)) * two_tone
    for corners in (_corners(z), {}):
        pieces = _pieces(z, corners, two_tone)
        _match_area(pieces, area)
        loop = [np.clip(_xy(piece), 0, pixels) for piece in pieces]
        points = np.vstack([piece[:-1] for piece in loop])
        if np.abs(np.diff(points, axis=0)).sum(axis=1).min(initial=1) > 1e-3 and (
            len(points) > 2 and not crosses_itself(points)
        ):
            return loop
    return sides_of(_xy(z))


def _xy(z: Array) -> Array:
    return np.column_stack([z.real, z.imag])


def _area(z: Array) -> float:
    return float((z.conj() * np.roll(z, -1)).imag.sum() / 2)


def _pixel_corners(z: Array) -> Array | None:
    """Return the corners of the pixels' own outline, unless it has the steps of a staircase."""
    a, b = z, np.roll(z, -1)
    turns = ((b - a).real != 0) & ((b - a).imag != 0)
    corners = np.where(a.real % 1 == 0, a.real + 1j * b.imag, b.real + 1j * a.imag)[turns]
    sides = np.abs(corners - np.roll(corners, 1))
    senses = np.sign(((np.roll(corners, -1) - corners) / (corners - np.roll(corners, 1))).imag)
    step = (sides < 2) & (senses != np.roll(senses, 1))
    return None if step.any() else corners


def _line(z: Array) -> tuple[complex, complex, float]:
    """Fit a line. Return a point of it, its direction, and how far the points stray."""
    middle = z.mean()
    direction = np.exp(0.5j * np.angle(((z - middle) ** 2).sum()))
    direction *= 1 if ((z[-1] - z[0]) / direction).real >= 0 else -1
    return middle, direction, np.ptp(((z - middle) / direction).imag) / 2


def _meeting(a: tuple[complex, ...], b: tuple[complex, ...], near: complex) -> complex:
    """Return where two lines meet, unless that is far from a point."""
    if abs(sine := (a[1] / b[1]).imag) < 0.1:
        return near
    point = a[0] + a[1] * ((b[0] - a[0]) / b[1]).imag / sine
    return point if abs(point - near) < 1.5 / abs(sine) else near


def _off_circle(z: Array) -> float:
    """Return the root-mean-square distance of points from the circle that fits them best."""
    z = z - z.mean()
    rows = np.column_stack([2 * z.real, 2 * z.imag, np.ones(len(z))])
    x, y, _ = np.linalg.lstsq(rows, np.abs(z) ** 2)[0]
    return float(np.abs(z - x - 1j * y).std())


def _corners(z: Array) -> dict[int, complex]:
    """Return the corners, by the points nearest to them.

    At a corner the contour turns sharply, and two lines fit it clearly better than an arc.
    """
    count = len(z)
    found: dict[int, complex] = {}
    for reach, least in ((8, _CORNER), (5, 1.5 * _CORNER), (3, 1.7 * _CORNER)):
        if count < 4 * reach + 12:
            continue
        turn = np.abs(np.angle((np.roll(z, -reach) - z) / (z - np.roll(z, reach) + 1e-12)))
        for k in sorted(np.flatnonzero(turn > least), key=lambda k: -turn[k]):
            if any(min((k - j) % count, (j - k) % count) <= max(reach, 4) for j in found):
                continue
            near = z.take(range(k - reach - 1, k + reach + 2), mode="wrap")
            sides = near[:reach], near[-reach:]
            before, after = lines = [_line(side) for side in sides]
            off = [((side - a) / b).imag for side, (a, b, _) in zip(sides, lines, strict=True)]
            peak = turn[k] >= turn.take(range(k - 2, k + 3), mode="wrap").max()
            factor = 1.6 if reach == 8 else 2.5
            if (
                peak
                and max(before[2], after[2]) < _STRAIGHT
                and (_off_circle(near) > factor * np.std(off) + 0.1)
            ):
                found[int(k)] = _meeting(before, after, z[k])
    return dict(sorted(found.items()))


def _pieces(z: Array, corners: dict[int, complex], two_tone: bool) -> list[Array]:
    """Return the line or the smooth curve from each corner to the next."""
    if not corners:
        return [_smooth(np.append(z, z[0]), two_tone, closed=True)]
    places, points = list(corners), list(corners.values())
    runs = [
        z.take(range(a + 2, b - 1), mode="wrap") for a, b in pairwise([*places, places[0] + len(z)])
    ]
    lines = [_line(run) for run in runs]
    straight = [line[2] < (_STRAIGHT if two_tone else 0.25) for line in lines]
    for k in range(len(runs)):  # A whole straight side tells best where its ends are.
        a, b = lines[k - 1], lines[k]
        if straight[k - 1] and straight[k]:
            points[k] = _meeting(a, b, points[k])
        elif straight[k - 1] or straight[k]:
            middle, direction, _ = b if straight[k] else a
            points[k] = middle + direction * ((points[k] - middle) / direction).real
    return [
        np.array([a, b]) if line else _smooth(np.hstack([a, run, b]), two_tone, closed=False)
        for (a, b), run, line in zip(pairwise([*points, points[0]]), runs, straight, strict=True)
    ]


def _smooth(z: Array, two_tone: bool, closed: bool) -> Array:
    """Return evenly spaced points on a smoothed curve. An open one keeps its ends."""
    from scipy.ndimage import gaussian_filter1d

    along = np.append(0, np.cumsum(np.abs(np.diff(z))))
    count = max(96 if closed else 16, int(2 * along[-1]))
    even = np.interp(np.linspace(0, along[-1], count + 1), along, z)
    trend = np.linspace(even[0], even[-1], count + 1)
    rest = (even - trend)[:-1] if closed else np.append(even - trend, (trend - even)[-2:0:-1])
    # The wider the filter, the smoother the curve, until it leaves the pixels of the contour.
    for width in (8, 5, 3, 2, 1.4, 1) if two_tone else (1.4, 1):
        sigma = min(width, along[-1] / 16) * count / along[-1]
        once = gaussian_filter1d(rest, sigma, mode="wrap")
        smooth = 2 * once - gaussian_filter1d(once, sigma, mode="wrap")  # This does not shrink.
        tangent = np.roll(smooth, -1) - np.roll(smooth, 1) + 2 * (trend[1] - trend[0])
        if np.abs(((smooth - rest) * np.exp(-1j * np.angle(tangent))).imag).max() < _STRAIGHT:
            break
    curve = trend + np.append(smooth, smooth[0])[: count + 1]
    kept = min(count, max(96, int(along[-1] / min(width, 4))))
    return curve[np.linspace(0, count, kept + 1).round().astype(int)]


def _match_area(pieces: list[Array], area: float) -> None:
    """Shift the curves of a loop along their normals, in place, until it has the given area."""
    curves = [piece for piece in pieces if len(piece) > 2]
    length = sum(np.abs(np.diff(curve)).sum() for curve in curves)
    for _ in range(2 * bool(curves)):
        missing = area - _area(np.concatenate([piece[:-1] for piece in pieces]))
        for curve in curves:
            closed = curve[0] == curve[-1]
            tangents = np.roll(curve[:-1], -1) - np.roll(curve[:-1], 1)
            tangents[-1] = curve[-1] - curve[-3]
            shifts = -1j * np.exp(1j * np.angle(tangents)) * np.clip(missing / length, -0.25, 0.25)
            shifts[0] *= closed and len(pieces) == 1
            curve += np.append(shifts, shifts[0])
