"""Positions of textures, the Hopf index, MFM images, and the states that go with them."""

from functools import cache

import numpy as np
import pytest
from helpers import MS, NM, WORLD, order
from mpi4py import MPI

import femag as fm
from femag.fd import stray_field as cuboids
from femag.fem import stray_field as tetrahedra

KINDS = pytest.mark.parametrize("kind", ["mesh", "grid"])
H, Z = 3 * NM, np.array([0, 0, 1])
FINDERS = fm.core_position, fm.skyrmion_position, fm.wall_position


def box(kind, size, cells, **options):
    return (fm.Grid if kind == "grid" else fm.shapes.box)(np.multiply(size, NM), cells, **options)


@cache
def disc(kind):
    """Two layers. The mesh is irregular in the plane."""
    stack = fm.Grid.stack if kind == "grid" else fm.shapes.stack
    return stack({"low": H, "high": H}, radius=45 * NM, h=H)


def noisy(state, size):
    return lambda x: state(x) + size * fm.states.random(3)(x)


def assert_at(found, expected, cells):
    np.testing.assert_allclose(found, expected, rtol=0, atol=cells * H)


# Positions.


@pytest.mark.long
@pytest.mark.parallel
@KINDS
def test_textures_are_followed_between_the_nodes(kind):
    system, states = fm.System(disc(kind), MS), fm.states
    for step, sign in zip(np.linspace(0, 1, 6), [1, -1] * 3, strict=True):
        centre = step * np.array([14.3, -9.1, 0]) * NM  # The first lies on a line of symmetry.
        system.m = vortex = states.vortex(centre, polarity=sign)
        assert_at(fm.core_position(system), centre, 0.01)
        system.m = lambda x, vortex=vortex: vortex(x) * [[1], [-1], [1]]
        assert_at(fm.core_position(system.m, "high"), centre + H / 2 * Z, 0.01)
        system.m = states.skyrmion(10 * NM, centre, polarity=sign, helicity=step)
        assert_at(fm.skyrmion_position(system), centre, 0.03)
        system.m = states.wall(4 * NM, centre[0], before=(0, 0, sign))
        assert_at(fm.wall_position(system), centre * [1, 0, 0], 0.03)


@KINDS
def test_a_texture_that_is_not_there_has_no_position(kind):
    system, states = fm.System(disc(kind), MS), fm.states
    bloch = states.wall(4 * NM, before=(0, 1, 0), middle=(0, 0, 1))
    for state, absent in (
        (lambda x: 0 * x + [[0], [0], [1]], FINDERS),
        (lambda x: 0 * x + [[1], [1], [0]], FINDERS),
        (lambda x: x * [[1], [1], [0]] + [[0], [0], [90 * NM]], FINDERS),  # A flower winds too.
        (states.random(1), FINDERS),
        (states.wall(4 * NM, 20 * NM), FINDERS[:2]),
        (bloch, FINDERS[:2]),
        (states.vortex(), FINDERS[1:2]),
        (states.vortex((60 * NM, 0, 0)), FINDERS[:2]),
        (states.skyrmion(10 * NM), FINDERS[2:]),
    ):
        for size in (0, 0.2):
            system.m = noisy(state, size)
            assert np.isnan([find(system) for find in absent]).all()


@KINDS
@pytest.mark.filterwarnings("ignore:Ms is a mask")
def test_edges_holes_and_noise_do_not_move_a_skyrmion(kind):
    centre = np.array([4.1, -3.2, 0]) * NM

    def state(x):
        """The rim tilts by up to 50°, and one corner is reversed."""
        r = np.hypot(x[0], x[1])
        tilt = 1.2 * np.exp((r - 45 * NM) / (4 * NM)) * x * [[1], [1], [0]] / (r + 1e-20)
        m = fm.states.skyrmion(10 * NM, centre)(x) + tilt
        return np.where(x[0] < -33 * NM, -m, m)

    system = fm.System(disc(kind), lambda x: MS * (np.hypot(x[0], x[1] - 20 * NM) > 7 * NM))
    for size, error in ((0, 0.03), (0.25, 0.1)):
        system.m = noisy(state, size)
        assert_at(fm.skyrmion_position(system), centre, error)


@KINDS
@pytest.mark.parametrize("tilt", [0, 0.6])
def test_a_wall_is_found_beside_a_notch_in_a_wire_along_any_axis(kind, tilt):
    def state(x):
        """The exact wall between domains that a transverse field tilts, to sin θ = `tilt`."""
        s, c = (x[1] - 21.7 * NM) / (6 * NM), np.sqrt(1 - tilt**2)
        return np.stack([tilt * np.cosh(s) + 1, -c * np.sinh(s), 0 * s]) / (np.cosh(s) + tilt)

    wire = box(kind, (18, 180, 3), (6, 60, 1))
    system = fm.System(wire, lambda x: MS * ((x[0] < 0) | (abs(x[1] - 30 * NM) > 6 * NM)))
    for size, error in ((0, 0.03), (0.1, 0.1)):
        system.m = noisy(state, size)
        assert_at(fm.wall_position(system)[1], 21.7 * NM, error)
    assert np.isnan(fm.wall_position(system, axis="z")).all()


@KINDS
def test_a_bowed_and_tilted_wall_is_at_its_mean_place(kind):
    system = fm.System(box(kind, (300, 60, 3), (100, 20, 1)), MS)
    wall = fm.states.wall(4 * NM, 11.3 * NM)
    system.m = lambda x: wall(x - (x[1] ** 2 - 300 * NM**2) / (40 * NM) - 0.2 * x[1])
    assert_at(fm.wall_position(system), (11.3 * NM, 0, 0), 0.05)


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@KINDS
def test_of_several_textures_the_nearest_counts(kind):
    system, states = fm.System(disc(kind), MS, separate=True), fm.states
    a, b = np.array([[-24.4, 1, 0], [13.3, 2, 0]]) * NM

    def both(first, second):
        return lambda x: np.where(x[0] < (a + b)[0] / 2, first(x), second(x))

    for find, state in zip(
        FINDERS,
        (
            both(states.vortex(a), lambda x: states.vortex(b)(x) * [[1], [-1], [1]]),
            both(states.skyrmion(8 * NM, a), states.skyrmion(8 * NM, b)),
            both(states.wall(H, a[0]), states.wall(H, b[0], before=(0, 0, -1))),
        ),
        strict=True,
    ):
        system.m = state
        assert_at(find(system)[::2], b[::2], 0.05)
        assert_at(find(system, near=(-30 * NM, 0, 0))[::2], a[::2], 0.05)


def test_a_film_may_face_any_way_and_a_window_adds_its_travel(monkeypatch):
    centre = np.array([0, 2.2, -1.3]) * NM
    system = fm.System(box("grid", (3, 60, 60), (1, 20, 20)), MS)
    system.m = fm.states.skyrmion(9 * NM, centre, axis=(1, 0, 0))
    monkeypatch.setattr(fm.System, "shift", property(lambda _: 1e-6 * Z), raising=False)
    assert_at(fm.skyrmion_position(system.m, normal=(1, 0, 0)), centre, 0.03)
    assert_at(fm.skyrmion_position(system, normal=(-1, 0, 0)), centre + system.shift, 0.03)
    with pytest.raises(fm.InputError, match="takes a System or a vector Field"):
        fm.core_position(system.mesh)
    with pytest.raises(fm.InputError, match="unknown axis"):
        fm.wall_position(system, axis="long")


# The Hopf index, and the states.


def whitehead(state, n=40, side=44 * NM):
    """The integral as it is defined, with derivatives and the vector potential by FFT."""
    line = (np.arange(n) + 0.5) * side / n - side / 2
    m = state(np.reshape(np.meshgrid(line, line, line, indexing="ij"), (3, -1))).reshape(3, n, n, n)
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(n)] * 3, indexing="ij"))
    axes = 1, 2, 3
    slopes = [np.fft.ifftn(1j * part * np.fft.fftn(m, axes=axes), axes=axes).real for part in k]
    F = np.array([(m * np.cross(slopes[i - 2], slopes[i - 1], axis=0)).sum(0) for i in range(3)])
    A = 1j * np.cross(k, np.fft.fftn(F, axes=axes), axis=0) / np.maximum((k * k).sum(0), 1e-9)
    return (F * np.fft.ifftn(A, axes=axes).real).sum() / (4 * np.pi) ** 2


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@KINDS
def test_the_hopf_index_is_whiteheads_integral(kind):
    system = fm.System(box(kind, (44, 44, 44), (14, 15, 16)), MS, m=(0, 1, 1))
    assert fm.hopf_index(system) == 0
    for charge, axis in ((1, (0, 0, 1)), (-2, (1, 2, 3))):
        system.m = state = fm.states.hopfion(10 * NM, (NM, 0, 0), axis, charge)
        assert whitehead(state) == pytest.approx(charge, rel=0.01)
        assert fm.hopf_index(system) == pytest.approx(charge, abs=1e-8)
        system.m = lambda x, state=state: -state(x)
        assert fm.hopf_index(system.m) == pytest.approx(charge, abs=1e-8)
        system.m = lambda x, state=state: state(x * [[-1], [1], [1]])
        assert fm.hopf_index(system) == pytest.approx(-charge, abs=1e-8)


@KINDS
def test_an_undefined_hopf_index_is_said_to_be_so(kind):
    system = fm.System(box(kind, (44, 44, 44), (8, 8, 8)), MS, m=fm.states.skyrmion(10 * NM))
    with pytest.warns(fm.FemagWarning, match="boundary is not uniform"):
        assert fm.hopf_index(system) == pytest.approx(0, abs=0.02)
    system.m = fm.states.hopfion(9 * NM, charge=4)
    with pytest.warns(fm.FemagWarning, match="Bloch points"):
        fm.hopf_index(system)


def test_a_hopfion_has_its_ring_and_its_end():
    state = fm.states.hopfion(10 * NM, helicity=np.pi / 2, outer=25 * NM, height=12 * NM)
    x = np.array([[0, 0, 0], [25, 0, 0], [1, 0, 6], [0, 10, 0], [12, 0, 0], [1, 0, 3]]).T * NM
    m = state(x).T
    assert m[:4] == pytest.approx(np.array([[0, 0, 1]] * 3 + [[0, 0, -1]]), abs=1e-14)
    assert m[4, 0] == pytest.approx(0, abs=1e-14)
    assert m[4, 1] > 0.5
    assert m[5, 2] < 0.999
    with pytest.raises(fm.InputError, match="whole number"):
        fm.states.hopfion(10 * NM, charge=0.5)


@pytest.mark.parametrize("length", [None, 10 * NM])
def test_random_states_are_isotropic_and_have_their_correlation(length):
    x = np.random.default_rng(0).integers(-200, 200, (3, 6000)) * 2.5 * NM
    m = (state := fm.states.random(7, length))(x)
    assert np.linalg.norm(m, axis=0) == pytest.approx(1)
    assert m.mean(axis=1) == pytest.approx(0, abs=0.03)
    assert m @ m.T / 6000 == pytest.approx(np.eye(3) / 3, abs=0.02)
    assert (m**4).mean() == pytest.approx(1 / 5, abs=0.01)
    assert (m * fm.states.random(8, length)(x)).sum(axis=0).mean() == pytest.approx(0, abs=0.03)
    for distance, smooth in ((0.2 * NM, 1), (10 * NM, 1 / np.e), (40 * NM, 0)):
        moved = state(x + distance * np.tile(np.eye(3), 2000))
        assert (m * moved).sum(axis=0).mean() == pytest.approx(smooth if length else 0, abs=0.05)


@pytest.mark.long
@pytest.mark.parallel
@KINDS
def test_random_states_are_the_same_on_any_ranks(kind):
    for length in (None, 3 * NM):
        alone, shared = (
            fm.System(box(kind, (9, 8, 7), (4, 3, 2), comm=comm), MS, m=fm.states.random(1, length))
            for comm in (MPI.COMM_SELF, WORLD)
        )
        assert np.array_equal(alone.m.gather()[1], shared.m.gather()[1])


@pytest.mark.parametrize(
    ("term", "best"), [(fm.InterfaceDMI, (np.pi, 0)), (fm.BulkDMI, (np.pi / 2, -np.pi / 2))]
)
def test_the_helicity_that_suits_a_dmi_is_as_documented(term, best):
    """`best` is for a polarity of -1, with D > 0 and with D < 0."""
    angles = [0, np.pi / 2, np.pi, -np.pi / 2]
    for sign, polarity in ((1, -1), (-1, -1), (1, 1), (-1, 1)):
        system, energies = fm.System(box("grid", (40, 40, 1), (16, 16, 1)), MS), []
        system.add(term(sign * 1e-3))
        for angle in angles:
            system.m = fm.states.skyrmion(8 * NM, polarity=polarity, helicity=angle)
            energies.append(system.energy())
        assert angles[np.argmin(energies)] == best[sign * polarity > 0]


# MFM, and the fast sum.


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parallel
@KINDS
def test_a_far_dot_is_a_dipole_in_an_mfm_image(kind):
    system, z = fm.System(box(kind, (8, 6, 2), (1, 1, 1)), MS, m=(1, -2, 3)), 201 * NM
    tip, moment, step = np.array([2, 1, 2]) / 3, system.moment(), 1e-3 * z

    def dipole(x):
        r = np.linalg.norm(x, axis=1, keepdims=True)
        return (3 * x * (x @ moment)[:, None] / r**2 - moment) / (4 * np.pi * r**3) @ tip

    for k, weights in enumerate(([0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1])):
        image = fm.mfm(system, 200 * NM, tip=tip, derivative=k, pixel=25 * NM)
        x, values = image.gather()
        exact = weights @ np.array([dipole(x + i * step * Z) for i in (-1, 0, 1)]) / step**k
        assert x[:, 2] == pytest.approx(z, abs=1e-6 * NM)
        assert np.abs(values - exact).max() < 3e-3 * np.abs(exact).max()
        assert image.unit == ["A/m", "A/m^2", "A/m^3"][k]
    system.m = (0, 0, 1)
    attraction = 6 * system.moment()[2] / (np.pi * z**5)
    assert fm.mfm(system, 200 * NM).at((0, 0, z)) == pytest.approx(attraction, rel=5e-3)


@KINDS
def test_an_mfm_image_is_right_far_below_the_cell_size(kind):
    system = fm.System(box(kind, (40, 20, 10), (4, 2, 1)), MS, m=(0, 0, 1))
    extent = np.array([15, 23, -2, 12]) * NM
    x, values = fm.mfm(system, 0.1 * NM, extent=extent, pixel=0.125 * NM).gather()
    exact = 0
    for i, j, k in np.ndindex(2, 2, 2):
        # Each corner of a charged rectangle gives Hz = arctan(uv / wr) / 4π. This is its ∂²/∂w².
        u, v, w = (x - np.array([40 * i - 20, 20 * j - 10, 10 * k - 5]) * NM).T
        r, a, b = np.sqrt(u * u + v * v + w * w), u * u + w * w, v * v + w * w
        bend = u * v * w / r * ((1 / a + 1 / b) / r**2 + 2 / a**2 + 2 / b**2)
        exact = exact - (-1) ** (i + j + k) * MS / (4 * np.pi) * bend
    assert len(x) == 64 * 112
    assert np.abs(values - exact).max() < 1e-5 * np.abs(exact).max()


@KINDS
def test_the_mfm_image_of_a_spiral_converges_to_its_closed_form(kind):
    """It has charges in the volume and on the faces, which add up above the film."""
    k, z, errors, counts = 2 * np.pi / (40 * NM), 5 * NM, [], (80, 160)
    for n in counts:
        system = fm.System(box(kind, (400, 300, 2), (n, 1, 1)), MS)
        system.m = lambda x: (-np.sin(k * x[0]), 0 * x[0], np.cos(k * x[0]))
        extent = np.array([-20, 20, -1, 1]) * NM
        x, values = fm.mfm(system, z, extent=extent, pixel=2 * NM).gather()
        exact = MS * k**2 * np.exp(-k * z) * -np.expm1(-2 * NM * k) * np.cos(k * x[:, 0])
        errors.append(np.abs(values - exact).max() / exact.max())
    assert errors[-1] < 0.02
    assert order(1 / np.array(counts), errors) > 1.8


@pytest.mark.long
@pytest.mark.parallel
@KINDS
def test_the_fast_sum_is_the_plain_sum_for_noise_close_by(kind, monkeypatch):
    mesh = box(kind, (90, 60, 4), (30, 20, 2) if kind == "grid" else (12, 8, 1))
    system = fm.System(mesh, lambda x: MS * (1 + (x[0] > 0)) * (np.hypot(x[0], x[1]) > 9 * NM))
    system.m = fm.states.random(2)
    x = np.random.default_rng(0).uniform(-60, 60, (1500, 3)) * NM
    x[:, 2] = np.sign(x[:, 2]) * (2.01 * NM + x[:, 2] ** 2 / (400 * NM))
    x[0] = 0
    plain = fm.stray_field(system, x[:200])
    for module in (cuboids, tetrahedra):
        monkeypatch.setattr(module, "_MANY_POINTS", 1000)
        monkeypatch.setattr(module, "_MANY_PAIRS", 0)
    error = np.abs(fm.stray_field(system, x)[:200] - plain).max() / np.abs(plain).max()
    assert 0 < error < (1e-6 if kind == "grid" else 1e-4)  # Far tetrahedra are dipoles in `plain`.


@pytest.mark.parametrize("height", [0.3 * NM, 25 * NM])
def test_an_mfm_image_keeps_its_tolerance_where_charges_cancel(height):
    system = fm.System(box("grid", (90, 60, 4), (30, 20, 2)), MS, m=fm.states.random(2))
    x, values = fm.mfm(system, height, pixel=2 * NM, tol=1e-3).gather()
    step, picked = height / 25, slice(None, None, len(x) // 150)
    plain = [fm.stray_field(system, x[picked] + i * step * Z)[:, 2] for i in range(-2, 3)]
    exact = np.array([-1, 16, -30, 16, -1]) @ plain / (12 * step**2)
    assert np.abs(values[picked] - exact).max() < 1e-3 * np.abs(values).max()


@pytest.mark.parallel
def test_the_charges_of_a_jump_are_in_an_mfm_image():
    images = []
    for stack in (fm.shapes.stack, fm.Grid.stack):
        mesh = stack({"a": 2 * NM, "b": 4 * NM}, size=(8 * NM, 6 * NM), h=2 * NM)
        system = fm.System(mesh, {"a": MS, "b": MS / 2}, separate=True)
        system.m = {"a": (1, 0, 1), "b": (0, 1, -2)}
        images.append(fm.mfm(system, NM, pixel=NM).gather()[1])
    assert np.abs(images[0] - images[1]).max() < 1e-4 * np.abs(images[1]).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"height": 0}, "must be positive"),
        ({"height": 20}, "give metres"),
        ({"pixel": 2}, "give metres"),
        ({"extent": (0, 50, 0, 50)}, "give metres"),
        ({"extent": (-NM, -NM, NM, NM)}, "xmin, xmax, ymin, ymax"),
        ({"derivative": 3}, "0, 1 or 2"),
    ],
)
def test_mfm_refuses_what_it_cannot_mean(options, message):
    system = fm.System(box("grid", (8, 6, 2), (1, 1, 1)), MS, m=(0, 0, 1))
    with pytest.raises(fm.InputError, match=message):
        fm.mfm(system, **{"height": NM} | options)
