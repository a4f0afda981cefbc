"""What reads or drives a state wraps around in a periodic cell."""

import numpy as np
import pytest

import femag as fm
from femag import MU0

pytestmark = pytest.mark.parallel
NM = 1e-9
MS, A = 8e5, 1e-11


@pytest.fixture(params=["mesh", "grid"])
def box(request):
    """Make a box whose sides are in nanometres."""

    def make(size, cells, periodic="", **options):
        build = fm.Grid if request.param == "grid" else fm.shapes.box
        return build(np.array(size) * NM, cells=cells, periodic=periodic, **options)

    return make


def spiral(period):
    """Return a cycloid along x, whose period is in nanometres."""
    k = 2 * np.pi / (period * NM)
    return lambda x: np.array([np.sin(k * x[0] + 1), 0 * x[0], np.cos(k * x[0] + 1)])


def apart(a, b, mesh):
    """Return the distance between the nearest images of two points, in nanometres."""
    return np.linalg.norm(mesh.summary.lattice.nearest(np.subtract(a, b))) / NM


# Points.


@pytest.mark.long
def test_points_are_taken_modulo_the_lattice_and_a_cell_tiles_a_larger_mesh(box):
    system = fm.System(box((40, 4, 2), (40, 2, 1), "xy"), MS, 1, m=spiral(40))
    line = np.linspace((-100.3 * NM, 9 * NM, 0), (100 * NM, -30 * NM, 0), 301)
    assert system.m.at(line) == pytest.approx(spiral(40)(line.T).T, abs=3.2e-3)  # (kh)² / 8
    with pytest.raises(fm.InputError, match="outside"):
        system.m.at((0, 0, 3 * NM))
    large = box((120, 8, 2), (30, 2, 1))
    for m in system.m.on(large), fm.System(large, MS, m=system.m).m:
        assert m.integral() == pytest.approx([0, 0, 0], abs=1e-28)
        x, values = m.gather()
        assert values == pytest.approx(spiral(40)(x.T).T, abs=3.2e-3)
    system.add(fm.Exchange(A))
    recorded = fm.evolve(system, 1e-13, record={"line": line}).records["line"]
    assert recorded[-1] == pytest.approx(system.m.at(line))


def test_a_magnet_that_touches_one_face_is_found_from_the_other(box):
    mesh = box((8, 2, 2), (4, 1, 1), "x")
    system = fm.System(mesh, lambda x: MS * (x[0] < 0), m=(0, 1, 0))
    assert system.m.at([(4 * NM, 0, 0), (3.99 * NM, 0, 0), (-12 * NM, 0, 0)])[
        :, 1
    ] == pytest.approx(1)
    with pytest.raises(fm.InputError, match="outside"):
        system.m.at((10 * NM, 0, 0))


# Textures.


@pytest.mark.parametrize("periodic", ["xy", "xyz"])
def test_a_skyrmion_is_found_whole_wherever_it_lies(box, periodic):
    mesh = box((60, 48, 2), (30, 24, 1), periodic)
    system = fm.System(mesh, MS, m=(0, 0, 1))
    assert np.isnan(fm.skyrmion_position(system)).all()
    for centre in np.array([(3.3, 1, 0), (29.5, 0.4, 0), (-30, 24, 0), (93, -21.7, 0)]) * NM:
        system.m = fm.states.skyrmion(9 * NM, centre)
        assert fm.skyrmion_number(system) == pytest.approx(-1, abs=1e-9)
        for find in fm.skyrmion_position, fm.core_position:
            assert apart(found := find(system), centre, mesh) < 0.03
            assert (np.abs(found) <= np.array([30.001, 24.001, 0.03]) * NM).all()


def test_near_means_the_nearest_image(box):
    mesh = box((80, 30, 2), (40, 15, 1), "xy")
    one, other = (fm.states.skyrmion(7 * NM, (x * NM, 0, 0)).repeated(mesh) for x in (-38, 10))
    system = fm.System(mesh, MS, m=lambda x: np.where(one(x)[2] < other(x)[2], one(x), other(x)))
    for near, expected in (None, 10), ((30 * NM, 0, 0), -38), ((170 * NM, 0, 0), 10):
        assert fm.skyrmion_position(system, near=near)[0] / NM == pytest.approx(expected, abs=0.05)
    system.m = spiral(80)  # Its stripes have no end.
    assert np.isnan([fm.skyrmion_position(system), fm.core_position(system)]).all()


@pytest.mark.parametrize("place", [-60.0, 59.3, 52.0])
@pytest.mark.parametrize("periodic", ["x", "xy"])
def test_a_wall_is_found_on_the_seam(box, place, periodic):
    def two_walls(x):
        s = (x[0] / NM - place + 30) % 120 - 30
        angle = 2 * np.arctan(np.exp(s / 4)) + 2 * np.arctan(np.exp((s - 55) / 4))
        return 0 * s, np.sin(angle), np.cos(angle)

    system = fm.System(mesh := box((120, 4, 2), (60, 2, 1), periodic), MS, m=two_walls)
    for near, x in ((45 * NM, 0, 0), place), ((-170 * NM, 0, 0), place), (None, place + 55):
        for axis in None, (-1, 0, 0):
            found = fm.wall_position(system, axis=axis, near=near)
            assert apart(found, (x * NM, 0, 0), mesh) < 0.03
            assert abs(found[0]) <= 60.001 * NM
    with pytest.raises(fm.InputError, match="axis of a wire"):
        fm.wall_position(system, axis=(1, 1, 0))


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("periodic", ["xy", "xyz"])
def test_the_hopf_index_is_whole_on_the_seam_and_undefined_for_a_tube(box, periodic):
    mesh = box((42, 42, 42), (16, 16, 16), periodic)
    system = fm.System(mesh, MS, m=(0, 0, 1))
    for charge, centre in (1, (21, 17, 0)), (-1, (-19, 3, 20 * ("z" in periodic))):
        system.m = fm.states.hopfion(10 * NM, np.array(centre) * NM, charge=charge)
        assert fm.hopf_index(system) == pytest.approx(charge, abs=1e-6)
    system.m = fm.states.skyrmion(8 * NM, axis=(1, 0, 0))
    with pytest.warns(fm.FemagWarning, match="not defined"):
        assert np.isnan(fm.hopf_index(system))


@pytest.mark.long
def test_a_smooth_random_state_has_the_periods_and_its_length(box):
    state = fm.states.random(3, 5 * NM).repeated(box((100, 70, 2), (2, 2, 1), "xy"))
    x = np.random.default_rng(0).uniform(0, 200 * NM, (3, 4000))
    assert state(x + np.array([[100 * NM], [-70 * NM], [0]])) == pytest.approx(state(x), abs=1e-9)
    beside = state(x + np.array([[5 * NM], [0], [0]]))
    assert (state(x) * beside).sum(axis=0).mean() == pytest.approx(1 / np.e, abs=0.06)


# Terms and drivers.


def skyrmion_film(box, x):
    mesh = box((48, 48, 2), (24, 24, 1), "xy")
    state = fm.states.skyrmion(8 * NM, (x * NM, 0, 0))
    system = fm.System(mesh, 5.8e5, 0.3, m=state)
    system.add(
        fm.Exchange(1.5e-11), fm.UniaxialAnisotropy(6e5, (0, 0, 1)), fm.InterfaceDMI(-3.2e-3)
    )
    return system


@pytest.mark.long
def test_a_skyrmion_crosses_the_seam_without_a_change_of_speed(box):
    fm.minimize(system := skyrmion_film(box, 14))
    system.add(fm.ZhangLi((-2e12, 0, 0), 1, 0.3))
    drift = 2e12 * 9.274e-24 / (1.602e-19 * 5.8e5 * 1.09)
    table = fm.evolve(
        system,
        24 * NM / drift,
        every=4 * NM / drift,
        columns={"x": lambda s: fm.skyrmion_position(s)[0]},
    )
    assert table["x"][-1] < 0
    steps = (np.diff(table["x"]) / NM % 48)[1:]
    assert steps == pytest.approx(steps.mean(), rel=3e-3)
    assert steps.mean() == pytest.approx(4, rel=0.05)


@pytest.mark.long
def test_a_cell_shifted_by_half_a_period_moves_alike(box):
    results = []
    for x in 0, 24:
        system = skyrmion_film(box, x)
        system.fixed = lambda p, x=x: np.abs(np.abs(p[0] / NM) - (24 - x)) < 1.1
        system.add(fm.SpinOrbitTorque(1e12, (0, 1, 0), 0.3, 2 * NM))
        system.add(fm.Slonczewski(3e11, (1, 0, 0), 0.5, thickness=2 * NM))
        fm.evolve(system, 1e-11)
        points = np.random.default_rng(0).uniform(-1, 1, (50, 3)) * (24, 24, 1) + (x, 0, 0)
        results.append((system.energy(), system.m.at(points * NM)))
    assert results[0][0] == pytest.approx(results[1][0], rel=1e-5, abs=0)
    assert results[0][1] == pytest.approx(results[1][1], abs=1e-4)


@pytest.mark.long
def test_a_helimagnet_has_the_period_4_pi_A_over_D_and_no_canted_edge(box):
    D, energies, lengths = 2e-3, [], np.array([60, 63, 66])
    for length in lengths:
        k = 2 * np.pi / (length * NM)
        mesh = box((length, 2, 2), (60, 1, 1), "xyz")
        system = fm.System(mesh, MS, m=lambda x, k=k: (0.2, np.cos(k * x[0]), np.sin(k * x[0])))
        system.add(fm.Exchange(A), fm.BulkDMI(D))
        fm.minimize(system)
        energies.append(system.energy() / mesh.volume())
    a, b, _ = np.polyfit(1 / lengths, energies, 2)
    assert -2 * a / b * NM == pytest.approx(4 * np.pi * A / D, rel=3e-3)
    assert energies[1] == pytest.approx(-(D**2) / (4 * A), rel=5e-3)
    film = fm.System(box((8, 8, 1), (4, 4, 1), "xy"), MS, m=(0, 0, 1))
    film.add(dmi := fm.InterfaceDMI(D))
    assert np.abs(film.field(dmi).gather()[1]).max() < 1e-3


def test_joined_faces_have_no_surface_anisotropy(box):
    system = fm.System(box((6, 4, 2), (3, 2, 2), "xy"), MS, m=(1, 0, 0))
    system.add(fm.SurfaceAnisotropy(1e-3, "boundary"))
    in_plane, system.m = system.energy(), (0, 0, 1)
    assert in_plane - system.energy() == pytest.approx(1e-3 * 48 * NM**2, rel=1e-9, abs=0)


@pytest.mark.long
def test_noise_gives_each_unknown_kT_on_the_seam_too(box):
    mesh, B, T = box((60, 30, 10), (2, 1, 1), "xyz"), 2.0, 300
    system = fm.System(mesh, MS, 1, m=(0, 0, 1))
    system.add(fm.Zeeman(B=(0, 0, B)), fm.Thermal(T, seed=1))
    points = system.m.gather()[0]
    assert len(points) == 2
    m = fm.evolve(system, 4e-9, every=5e-12, dt=5e-13, record={"m": points}).records["m"]
    energies = MS * B * mesh.volume() / 2 * (1 - m[5:, :, 2]).mean(axis=0)
    assert energies / (1.380649e-23 * T) == pytest.approx(1, rel=0.15)


@pytest.mark.long
def test_an_endless_magnet_has_the_barrier_and_the_switching_field_of_a_macrospin(box):
    mesh, K = box((4, 4, 2), (2, 2, 1), "xy"), 1e5
    system = fm.System(mesh, MS, m=(0, 0, 1))
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(K, (0, 0, 1)))
    path = fm.energy_path(system, [(0, 0, 1), (1, 0, 0.1), (0, 0, -1)], images=7)
    assert path.barrier == pytest.approx(K * mesh.volume(), rel=1e-3, abs=0)
    fields = np.outer([0.49, 0.51], [-1, 0, -1]) * np.sqrt(2) * K / (MU0 * MS)
    assert list(fm.hysteresis(system, H=fields)["mz"] > 0) == [True, False]


# Pictures.


@pytest.mark.long
@pytest.mark.on_two
def test_a_plot_repeats_the_cell_without_a_gap_and_its_plane_wraps(box):
    m = fm.System(box((40, 20, 2), (20, 2, 1), "xy"), MS, m=spiral(40)).m

    def image(**options):
        return m.z.plot(**options).axes[0].images[0]

    drawn = image(repeat=(3, 2))
    assert drawn.get_extent() == pytest.approx([-20, 100, -10, 30])
    expected = np.cos(2 * np.pi * (-20 + 120 * (np.arange(800) + 0.5) / 800) / 40 + 1)
    assert np.abs(drawn.get_array().filled(9) - expected).max() < 0.16
    assert np.allclose(image(x=127 * NM).get_array(), image(x=7 * NM).get_array())
    assert image(y=0, repeat=2).get_extent() == pytest.approx([-20, 60, -1, 1])
    with pytest.raises(fm.InputError, match="not periodic along z"):
        m.plot(y=0, repeat=(2, 2))


# Stray fields.


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("width", [2, 30])
def test_the_field_of_stripes_is_their_fourier_series(box, width):
    """Up domains of 10 nm lie between gaps of 30 nm, with an edge on the seam."""
    mesh = box((40, width, 4), (20, max(width // 4, 1), 1), "xy")
    system = fm.System(mesh, lambda x: MS * (x[0] > 10 * NM), m=(0, 0, 1))
    k = 2 * np.pi / (40 * NM) * np.arange(1, 400)[:, None]

    def exact(x, derivative=0):
        size = 2 * MS * np.sin(5 * NM * k) / (40 * NM * k) * (1 - np.exp(-4 * NM * k))
        waves = size * np.exp(k * (1j * (x[:, 0] - 15 * NM) - (x[:, 2] - 2 * NM)))
        series = ((-k) ** derivative * waves).sum(axis=0)
        return np.column_stack([series.imag, 0 * series.real, series.real])

    points = np.random.default_rng(0).uniform((-99, -99, 3), (99, 99, 30), (20, 3)) * NM
    assert fm.stray_field(system, points) == pytest.approx(exact(points), abs=1e-6 * MS)
    for derivative, height in (0, 40), (1, 3), (2, 10):
        image = fm.mfm(system, height * NM, pixel=2 * NM, derivative=derivative)
        assert image.mesh.bounds[:, :2] == pytest.approx(mesh.bounds[:, :2], abs=1e-15)
        x, values = image.gather()
        expected = exact(x, derivative)[:, 2]
        assert values == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("periodic", ["y", "xy", "xyz"])
def test_the_field_of_a_lattice_of_cubes_is_its_dipole_sum(box, periodic):
    m, a = np.array([0.48, 0.6, 0.64]), 40 * NM
    system = fm.System(box((2, 2, 2), (1, 1, 1), periodic, period=a), MS, m=m)
    point, moment = np.array([13, -17, 9]) * NM, MS * 8 * NM**3 * m

    def block(n):
        steps = np.meshgrid(*(np.arange(-n, n + 1) * 1.0 if k in periodic else 0 for k in "xyz"))
        r = point - a * np.reshape(steps, (3, -1)).T
        length = np.linalg.norm(r, axis=1, keepdims=True)
        return (
            (3 * r * (r @ moment)[:, None] / length**5 - moment / length**3).sum(axis=0) / 4 / np.pi
        )

    if periodic == "xy":  # The rest of a plane falls as one over the block's side.
        expected = (401 * block(200) - 201 * block(100)) / 200
    else:  # A cubic sample has the mean field -M/3, and the endless lattice has none.
        expected = (
            block(300) if periodic == "y" else (4 * block(40) - block(20)) / 3 + moment / (3 * a**3)
        )
    found = fm.stray_field(system, point + 5 * a * np.array([0, 1, 0]))
    assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    if periodic == "xyz":
        with pytest.raises(fm.InputError, match="no top"):
            fm.mfm(system, 5 * NM)


@pytest.mark.long
@pytest.mark.on_two
def test_an_endless_uniform_film_has_no_stray_field(box):
    system = fm.System(box((20, 10, 4), (4, 2, 1), "xy"), MS, m=(1, 0, 0))
    for system.m in (1, 0, 0), (1, 2, 3):
        assert np.abs(fm.stray_field(system, [(NM, 0, 3 * NM), (0, 0, -1e-6)])).max() < 1e-6 * MS


# Spin diffusion.

C0, D0, LAMBDA = 1e6, 1e-3, 4 * NM
SPIN = 9.2740100783e-24 / 1.602176634e-19


def conducting(mesh, m=(0, 0, 1), **drive):
    system = fm.System(mesh, MS, 0.1, m=m)
    parameters = {
        key: drive.pop(key)
        for key in ("beta", "beta_prime", "theta", "lambda_J", "C0")
        if key in drive
    }
    metal = fm.Conductor(**{"C0": C0} | parameters, D0=D0, lambda_sf=LAMBDA)
    system.add(transport := fm.SpinDiffusion({1: metal}, collinear=False, **drive))
    return system, transport


@pytest.mark.parametrize("across", [1, 2])
def test_an_endless_stack_has_the_resistance_of_the_one_dimensional_model(box, across):
    """A ferromagnet lies on a metal with the same C0, D0 and spin flip; both are 6 λ thick."""
    beta, mesh = 0.6, box((3, 2, 48), (across, across, 192), "xy")
    upper = {key: lambda x: beta * (x[2] > 0) for key in ("beta", "beta_prime")}
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", current_density=1e11)]
    _system, transport = conducting(mesh, contacts=contacts, **upper)
    interface = beta**2 * LAMBDA / (2 * C0 * (1 + np.sqrt(1 - beta**2)))
    assert transport.voltage("zmax") / 1e11 - 48 * NM / (2 * C0) == pytest.approx(
        interface, rel=5e-3, abs=0
    )
    assert transport.current("zmin") == pytest.approx(-6e11 * NM**2)


DRIVES = {
    "j": {"j": (1e11, 0, 0)},
    "u": {"u": lambda x: -1e11 / (2 * C0) * x[0]},
    "voltage": {
        "contacts": [
            fm.Contact("xmax", voltage=1),
            fm.Contact("xmin", voltage=1 + 1e11 * 2 * NM / (2 * C0)),
        ]
    },
    "current": {
        "contacts": [fm.Contact("xmin", current=1e11 * 24 * NM**2), fm.Contact("xmax", voltage=1)]
    },
}


@pytest.mark.parametrize("drive", DRIVES)
def test_a_current_along_an_endless_film_gives_the_spin_hall_accumulation(box, drive):
    theta, d = 0.02, 8 * NM
    system, transport = conducting(box((2, 3, 8), (1, 1, 32), "xy"), theta=theta, **DRIVES[drive])
    z = np.array([-3.125, 0.125, 2.875]) * NM
    s = transport.accumulation.at(np.outer(z, (0, 0, 1)))
    # Js_yz = -2 D0 ∂z S_y - θ je_x vanishes at both surfaces.
    expected = (
        -SPIN * theta * 1e11 * LAMBDA / (2 * D0) * np.sinh(z / LAMBDA) / np.cosh(d / 2 / LAMBDA)
    )
    assert s == pytest.approx(np.outer(expected, (0, 1, 0)), abs=3e-3 * np.abs(expected).max())
    current = transport.current("xmin")
    assert current == pytest.approx(1e11 * 24 * NM**2, rel=1e-3)
    assert transport.current("xmax") == pytest.approx(-current)
    if "contacts" in DRIVES[drive]:
        row = fm.evolve(system, 1e-14)
        gain = 1 + theta**2 * 2 * LAMBDA / d * np.tanh(d / 2 / LAMBDA)
        ohmic = 2 * NM / (2 * C0 * 24 * NM**2)
        assert ohmic / row["R_xmin"][-1] - 1 == pytest.approx(gain - 1, rel=0.02)
        assert row["V_xmax"][-1] == pytest.approx(1, abs=1e-12)


def test_a_current_along_an_endless_wire_finds_its_own_way(box):
    """Two halves in series, of which one lies across the seam."""
    contacts = [fm.Contact("ymin", voltage=0), fm.Contact("ymax", current=lambda t: 1e-6)]
    mesh = box((2, 16, 2), (1, 8, 1), "y")
    _system, transport = conducting(
        mesh, contacts=contacts, C0=lambda x: np.where(abs(x[1]) < 4 * NM, C0, 3 * C0)
    )
    drop = 1e-6 * 8 * NM / (4 * NM**2) / (2 * C0) * (1 + 1 / 3)
    assert transport.voltage("ymax") == pytest.approx(drop)
    assert transport.potential.average() == pytest.approx(drop / 2)
    assert transport.current_density.gather()[1][:, 1] == pytest.approx(-1e-6 / (4 * NM**2))


@pytest.mark.long
@pytest.mark.on_two
def test_a_texture_on_the_seam_accumulates_spin_as_it_does_inside(box):
    mesh, results = box((32, 24, 2), (16, 12, 1), "xy"), []
    magnet = {"beta": 0.8, "beta_prime": 0.6, "lambda_J": 3 * NM}
    contacts = [fm.Contact("xmin", voltage=0), fm.Contact("xmax", current=1e-5)]
    points = np.random.default_rng(0).uniform(-1, 1, (30, 3)) * (16, 12, 1) * NM
    for x, dynamic in (0, False), (16 * NM, False), (16 * NM, True):
        state = fm.states.skyrmion(6 * NM, (x, 0, 0))
        system, transport = conducting(mesh, state, contacts=contacts, dynamic=dynamic, **magnet)
        if dynamic:
            system.gamma, system.fixed = 2.2e5, lambda x: x[0] < 1
            table = fm.evolve(system, 2e-13, every=2e-14)
            assert table["I_xmax"] == pytest.approx(1e-5)
        results.append(
            np.append(
                transport.accumulation.at(np.add(points, (x, 0, 0))),
                1e3 * transport.voltage("xmax"),
            )
        )
    assert results[1] == pytest.approx(results[0], abs=1e-5 * np.abs(results[0]).max())
    assert results[2] == pytest.approx(results[0], abs=1e-2 * np.abs(results[0]).max())


@pytest.mark.parametrize(
    ("contacts", "message"),
    [
        ([("xmin", 0), ("zmax", 1)], "only as a pair"),
        ([("xmin", 0), ("ymax", 1)], "only as a pair"),
        ([("xmin", 0), ("xmax", lambda x: x[1])], "number or a function of t"),
        ([("xmin", None, 1), ("xmax", None, -1)], "voltage=0"),
        ([(("xmin", "zmin"), 0), ("zmax", 1)], "Joined periodic faces"),
    ],
)
def test_contacts_that_an_endless_conductor_cannot_have_are_refused(box, contacts, message):
    with pytest.raises(fm.InputError, match=message):
        conducting(box((4, 4, 2), (2, 2, 1), "xy"), contacts=[fm.Contact(*c) for c in contacts])


def test_a_predicate_holds_a_node_at_either_of_the_joined_faces(box):
    mesh = box((8, 2, 2), (4, 1, 1), "x")
    held = [fm.System(mesh, MS, fixed=lambda x, s=s: s * x[0] > 1.9 * NM) for s in (1, -1)]
    upper, lower = (mesh.comm.allreduce(system.magnet.fixed.sum()) for system in held)
    assert upper == lower
