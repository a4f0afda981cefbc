"""Initial states, as functions of x to assign to `system.m`. Lengths are in metres."""

from collections.abc import Callable, Sequence

import numpy as np

from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array

__all__ = ["skyrmion", "vortex", "wall"]

type State = Callable[[Array], Array]


def _sign(name: str, value: int) -> int:
    if checks.number(name, value) not in (1, -1):
        raise InputError(f"{name} must be 1 or -1, not {value}")
    return value


def _sech(z: Array) -> Array:
    decay = np.exp(-np.minimum(np.abs(z), 300))
    return 2 * decay / (1 + decay**2)


def _cylindrical(
    center: Sequence[float],
    axis: Sequence[float],
    parts: Callable[[Array], tuple[Array, Array, Array]],
) -> State:
    """Return the state whose radial, azimuthal and axial parts are functions of the radius."""
    origin, e = checks.array("center", center, (3,))[:, None], checks.direction("axis", axis)

    def state(x: Array) -> Array:
        outward = x - origin - np.outer(e, e @ (x - origin))
        r = np.linalg.norm(outward, axis=0)
        outward /= np.maximum(r, 1e-30)
        radial, azimuthal, axial = parts(r)
        return radial * outward + azimuthal * np.cross(e, outward, axis=0) + np.outer(e, axial)

    return state


def vortex(
    center: Sequence[float] = (0, 0, 0),
    axis: Sequence[float] = (0, 0, 1),
    circulation: int = 1,
    polarity: int = 1,
    core: float = 10e-9,
) -> State:
    """Return a vortex.

    - `center` (m): a point on its axis.
    - `axis`: that axis.
    - `circulation`: 1 for anticlockwise about the axis, or -1.
    - `polarity`: 1 for a core along the axis, or -1.
    - `core` (m): the radius of the core.
    """
    turn, up, size = (
        _sign("circulation", circulation),
        _sign("polarity", polarity),
        checks.positive("core", core),
    )
    return _cylindrical(
        center, axis, lambda r: (0 * r, turn * np.tanh(2 * r / size), up * _sech(2 * r / size))
    )


def skyrmion(
    radius: float,
    center: Sequence[float] = (0, 0, 0),
    axis: Sequence[float] = (0, 0, 1),
    polarity: int = -1,
    helicity: float = 0.0,
    width: float | None = None,
) -> State:
    """Return a skyrmion.

    - `radius` (m): where m lies in the plane.
    - `center` (m): a point on its axis.
    - `axis`: that axis.
    - `polarity`: 1 for a core along the axis, or -1.
    - `helicity` (rad): the angle of m from outwards; 0 or π is Néel, and ±π/2 is Bloch.
    - `width` (m): that of its wall; by default a third of the radius.
    """
    size, up, angle = (
        checks.positive("radius", radius),
        _sign("polarity", polarity),
        checks.number("helicity", helicity),
    )
    delta = size / 3 if width is None else checks.positive("width", width)

    def parts(r: Array) -> tuple[Array, Array, Array]:
        # tan(θ/2) = sinh(r/δ) / sinh(radius/δ), in a form that cannot overflow.
        ratio = np.maximum(np.expm1(-2 * r / delta) / np.expm1(-2 * size / delta), 1e-300)
        z = (r - size) / delta + np.log(ratio)
        return np.cos(angle) * _sech(z), np.sin(angle) * _sech(z), -up * np.tanh(z)

    return _cylindrical(center, axis, parts)


def wall(
    width: float,
    position: float = 0.0,
    normal: Sequence[float] = (1, 0, 0),
    before: Sequence[float] = (0, 0, 1),
    middle: Sequence[float] = (0, 1, 0),
) -> State:
    """Return a 180° wall, with the profile tanh(distance / width).

    - `width` (m): the wall parameter.
    - `position` (m): its place along the normal.
    - `normal`: the direction across it.
    - `before`: m on the side from which the normal points; on the other it is opposite.
    - `middle`: m at its centre.
    """
    delta, place = checks.positive("width", width), checks.number("position", position)
    n, a, b = (
        checks.direction(*pair)
        for pair in (("normal", normal), ("before", before), ("middle", middle))
    )
    if abs(a @ b) > 1e-6:
        raise InputError(f"middle = {middle} must be perpendicular to before = {before}")
    return lambda x: (
        np.outer(-a, np.tanh((n @ x - place) / delta)) + np.outer(b, _sech((n @ x - place) / delta))
    )
