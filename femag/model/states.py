"""Initial states, as functions of x to assign to `system.m`. Lengths are in metres.

On a periodic mesh, a vortex, a skyrmion or a hopfion lies about the nearest image of its centre,
and a smooth random state has the mesh's periods. `state.repeated(mesh)` is that function of x.
"""

from collections.abc import Callable, Sequence

import numpy as np

from femag.codegen.jit import kernel
from femag.codegen.splitmix import GOLDEN, stir
from femag.core import checks
from femag.core.errors import InputError
from femag.core.types import Array
from femag.mesh.base import BaseMesh, require_mesh
from femag.mesh.lattice import Lattice
from femag.textures.zeros import plane

__all__ = ["hopfion", "random", "skyrmion", "vortex", "wall"]

type State = Callable[[Array], Array]

#: Places that agree to this many metres get the same random vector, whatever their rounding.
_GRAIN = 2.0**-62
#: The number of plane waves in a smooth random state.
_WAVES = 256
#: The spread of their wave vectors' components, times the length at which m's correlation is 1/e.
#: That is 1 - (1 - t)² ₂F₁(2, 2; 3; t) at a distance d, where t = exp(-spread² d²).
_SPREAD = 0.857


def _sign(name: str, value: int) -> int:
    if checks.number(name, value) not in (1, -1):
        raise InputError(f"{name} must be 1 or -1, not {value}")
    return value


def _sech(z: Array) -> Array:
    decay = np.exp(-np.minimum(np.abs(z), 300))
    return 2 * decay / (1 + decay**2)


def _repeatable(state: State, on_lattice: Callable[[Lattice], State]) -> State:
    """Give a state the function `repeated`, which returns its form for a mesh."""

    def repeated(mesh: BaseMesh) -> State:
        require_mesh(mesh)
        return on_lattice(mesh.summary.lattice) if mesh.summary.lattice else state

    vars(state)["repeated"] = repeated
    return state


def _centred(state: State, origin: Array) -> State:
    """Return a state that is repeated by taking the nearest image of its (3, 1) centre."""

    def on_lattice(lattice: Lattice) -> State:
        return lambda x: state(origin + lattice.nearest((x - origin).T).T)

    return _repeatable(state, on_lattice)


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

    return _centred(state, origin)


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

    A DMI holds it only at the right `helicity`. With the axis along the interface's normal:

    | Term | `polarity=-1` | `polarity=1` |
    |---|---|---|
    | `InterfaceDMI`, D < 0 | 0 | π |
    | `InterfaceDMI`, D > 0 | π | 0 |
    | `BulkDMI`, D > 0 | π/2 | -π/2 |
    | `BulkDMI`, D < 0 | -π/2 | π/2 |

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


def _hopf_map(up: Array, down: Array) -> Array:
    """Return the direction of the spin whose spinor has these two complex components."""
    across = 2 * np.conj(up) * down
    a = np.abs(up) ** 2
    b = np.abs(down) ** 2
    return np.stack([across.real, across.imag, a - b]) / (a + b)


def hopfion(
    radius: float,
    center: Sequence[float] = (0, 0, 0),
    axis: Sequence[float] = (0, 0, 1),
    charge: int = 1,
    *,
    helicity: float = 0.0,
    outer: float | None = None,
    height: float | None = None,
) -> State:
    """Return a hopfion: a twisted ring of skyrmion tube. Outside it, m is exactly the axis.

    - `radius` (m): that of the ring on which m is opposite to the axis.
    - `center` (m): its middle.
    - `axis`: the axis of the ring.
    - `charge`: its `hopf_index`. m turns |charge| times along the ring, and the two signs are
      mirror images.
    - `helicity` (rad): the angle of m from outwards, just outside the ring in its plane.
    - `outer` (m): the radius at which it ends; by default twice `radius`.
    - `height` (m): its whole length along the axis; by default twice `outer`.
    """
    ring, angle = checks.positive("radius", radius), checks.number("helicity", helicity)
    origin, e = checks.array("center", center, (3,))[:, None], checks.direction("axis", axis)
    if not checks.number("charge", charge) or charge != int(charge):
        raise InputError(f"charge must be a whole number other than 0, not {charge}")
    end = 2 * ring if outer is None else checks.positive("outer", outer)
    if end <= ring:
        raise InputError(f"outer = {outer} must be larger than radius = {radius}")
    squeeze = 1.0 if height is None else 2 * end / checks.positive("height", height)
    frame = np.column_stack([plane(e), e])

    def state(x: Array) -> Array:
        # The ball is wrapped round the 3-sphere, with its whole surface at one point.
        u, v, w = frame.T @ (x - origin) * [[1], [1], [squeeze]]
        square = u * u + v * v + w * w
        fading = ring * (np.maximum(end**2 - square, 0) / (end**2 - ring**2)) ** 2
        up = (square - fading**2 - 2j * np.sign(charge) * fading * w) / (square + fading**2)
        down = 2 * fading * (u + 1j * v) / (square + fading**2)
        return frame @ _hopf_map(up, np.exp(1j * angle) * down ** abs(int(charge)))

    return _centred(state, origin)


def random(seed: int, length: float | None = None) -> State:
    """Return random directions, of which all are equally likely.

    They depend only on the seed and the place, and so not on the number of ranks.

    - `seed`: a whole number from 0 on.
    - `length` (m): with it m is smooth, and the mean of m(x)·m(y) falls to 1/e at this distance.
      Without it each node is independent.
    """
    generator = np.random.default_rng(checks.count("seed", seed, 0))
    if length is None:
        key = generator.integers(2**64, dtype=np.uint64)
        return lambda x: _white_noise(key, x)
    # A Gaussian spinor has four real parts, so unlike a vector it vanishes nowhere in space.
    k = generator.normal(0, _SPREAD / checks.positive("length", length), (_WAVES, 3))
    amplitudes = np.linalg.qr(generator.normal(size=(_WAVES, 2, 2)) @ [1, 1j])[0]

    def of_waves(k: Array) -> State:
        return lambda x: _hopf_map(*_waves(k, amplitudes, np.ascontiguousarray(x, float)))

    def on_lattice(lattice: Lattice) -> State:
        """Round the wave vectors to the reciprocal lattice."""
        fitted = k.copy()
        step = 2 * np.pi / lattice.periods[lattice.axes]
        fitted[:, lattice.axes] = np.rint(k[:, lattice.axes] / step) * step
        return of_waves(fitted)

    return _repeatable(of_waves(k), on_lattice)


def _white_noise(key: np.uint64, x: Array) -> Array:
    """Return unit vectors from a hash of the coordinates."""
    bits = np.full(x.shape[1], key)
    for coordinate in (np.rint(x / _GRAIN) + 0.0).view(np.uint64):  # Adding 0 turns -0 into 0.
        bits = stir(stir(bits ^ coordinate) + GOLDEN)
    z = 2 * (bits / 2.0**64) - 1
    turn = 2 * np.pi * (stir(bits + GOLDEN) / 2.0**64)
    return np.stack([np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z])


@kernel
def _waves(k: Array, amplitudes: Array, x: Array) -> Array:
    """Return the (2, n) sums of plane waves."""
    spinor = np.zeros((2, x.shape[1]), np.complex128)
    for i in range(x.shape[1]):
        for j in range(len(k)):
            phase = k[j, 0] * x[0, i] + k[j, 1] * x[1, i] + k[j, 2] * x[2, i]
            wave = complex(np.cos(phase), np.sin(phase))
            spinor[0, i] += amplitudes[j, 0] * wave
            spinor[1, i] += amplitudes[j, 1] * wave
    return spinor
