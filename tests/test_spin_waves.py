"""Bloch modes, modes near a frequency, linear response and dispersions, against closed forms."""

from itertools import permutations, product

import numpy as np
import pytest
import ufl
from helpers import GAMMA, MS, MU0, NM, WORLD, A

import femag as fm

pytestmark = pytest.mark.parallel
both = pytest.mark.parametrize("kind", ["mesh", "grid"])
HZ, STIFFNESS, H = GAMMA / (2 * np.pi), 2 * A / (MU0 * MS), 1e5


def box(kind, size, cells, periodic=""):
    make = fm.Grid if kind == "grid" else fm.shapes.box
    return make(np.multiply(size, NM), cells=cells, periodic=periodic)


def layers(kind, tags, periodic, period=None):
    """Cubes of 1 nm along z, in the regions `tags`, and one cube across."""
    tags = np.array(tags)
    if kind == "grid":
        regions = {
            f"r{tag}": lambda x, tag=tag: tags[(x[2] / NM + len(tags) / 2).astype(int)] == tag
            for tag in sorted(set(tags))
        }
        size = (NM, NM, len(tags) * NM)
        return fm.Grid(size, h=NM, regions=regions, periodic=periodic, period=period)
    points = np.array(list(product(range(len(tags) + 1), (0, 1), (0, 1))))[:, ::-1]
    cube = np.array([np.cumsum([0, *steps]) for steps in permutations((1, 2, 4))])
    cells = (cube + 4 * np.arange(len(tags))[:, None, None]).reshape(-1, 4)
    return fm.Mesh.from_arrays(points, cells, NM, tags.repeat(6), periodic=periodic, period=period)


def biased(mesh, m, *terms, alpha=0.01, Ms=MS, **options):
    system = fm.System(mesh, Ms, alpha, GAMMA, m, **options)
    system.add(fm.Zeeman(H=np.multiply(H, m)), *terms)
    return system


def along_x(values):
    return [(k, 0, 0) for k in values]


# Bloch modes.


@pytest.mark.long
@both
@pytest.mark.parametrize("m", [(1, 0, 0), (0, 1, 0)], ids=["backward", "surface"])
def test_a_thin_film_follows_kalinikos_and_slavin(kind, m):
    d, k = 4 * NM, np.array([-1e8, 1e6, 1e7, 3e7, 1e8])
    system = biased(box(kind, (2, 2, 4), (1, 1, 4), "xy"), m, fm.Exchange(A), fm.Demag())
    bands = fm.eigenmodes(system, 1, k=along_x(k))
    P, own = 1 - (1 - np.exp(-abs(k) * d)) / (abs(k) * d), H + STIFFNESS * k**2
    in_plane, normal = own + MS * P * m[1], own + MS * (1 - P)
    assert bands.frequencies[:, 0] == pytest.approx(HZ * np.sqrt(in_plane * normal), rel=0.01)
    assert bands.linewidths[:, 0] == pytest.approx(HZ * 0.01 * (in_plane + normal), rel=0.01)


@pytest.mark.long
@both
@pytest.mark.parametrize("kd", [0.3, 1.5, -1.5])
def test_a_thick_film_has_damon_and_eshbachs_wave_on_the_side_of_k_cross_m(kind, kd):
    d = 200 * NM
    system = biased(box(kind, (10, 10, 200), (1, 1, 20), "xy"), (0, 1, 0), fm.Demag())
    modes = fm.eigenmodes(system, 1, near=1e11, k=(kd / d, 0, 0))  # It lies above all others.
    expected = HZ * np.sqrt(H * (H + MS) + MS**2 / 4 * (1 - np.exp(-2 * abs(kd))))
    assert modes.frequencies[0] == pytest.approx(expected, rel=0.01)
    top, bottom = np.linalg.norm(modes.modes[0].at([(0, 0, 0.4 * d), (0, 0, -0.4 * d)]), axis=1)
    assert np.log(top / bottom) * np.sign(kd) > 0.5 * abs(kd)


@pytest.mark.long
@pytest.mark.on_two
@both
def test_interface_dmi_raises_the_wave_along_m_cross_n(kind, folder):
    """M = (-a sin kx, 1, a cos kx) travels along +x, and has the energy density D k a²."""
    D, k = 1e-3, np.array([2e7, 1e8])
    terms = fm.Exchange(A), fm.InterfaceDMI(D), fm.Demag()
    system = biased(box(kind, (1, 1, 1), (1, 1, 1), "xy"), (0, 1, 0), *terms)
    bands = fm.eigenmodes(system, 1, k=along_x([*k, *-k]))
    forth, back = bands.frequencies.reshape(2, 2)
    assert forth - back == pytest.approx(HZ * 4 * D * k / (MU0 * MS), rel=0.01)
    assert len(bands.plot(folder / "bands.png").axes[0].lines) == 1


class Bent(fm.EnergyTerm):
    """Not quadratic in m, and about m = z the same as exchange along x."""

    A = fm.Parameter("J/m")

    def density(self, m, A):
        return A * m[2] ** 2 * ufl.dot(m.dx(0), m.dx(0))


@both
def test_a_users_term_acts_on_bloch_waves_of_one_cell(kind):
    system = biased(box(kind, (1, 1, 1), (1, 1, 1), "xyz"), (0, 0, 1), Bent(A))
    found = fm.eigenmodes(system, 1, k=[(2e8, 0, 0), (0, 2e8, 0)]).frequencies[:, 0]
    assert found == pytest.approx(HZ * (H + STIFFNESS * np.array([4e16, 0])), rel=0.005)


@pytest.mark.long
@pytest.mark.on_two
@both
def test_a_cell_of_three_periods_has_the_modes_of_three_wave_vectors(kind):
    """The large cell is solved in real numbers, and with no phases; the small one by iteration."""

    def crystal(periods):
        a = 24 * NM
        mesh = box(kind, (24 * periods, 33, 3), (8 * periods, 11, 1), "x")
        Ms = lambda x: MS * (1 + 0.2 * np.cos(2 * np.pi * x[0] / a))  # noqa: E731
        system = biased(mesh, (1, 0, 0), fm.Exchange(A), fm.InterfaceDMI(5e-4), fm.Demag(), Ms=Ms)
        system.add(fm.Zeeman(H=(0, 2e5, 0), name="across"))
        fm.minimize(system)
        return system

    bands = fm.eigenmodes(crystal(1), 4, k=along_x(np.array([-1, 0, 1]) * 2 * np.pi / (72 * NM)))
    expected = fm.eigenmodes(crystal(3), 5).frequencies
    assert np.sort(bands.frequencies.ravel())[:5] == pytest.approx(expected, rel=2e-3)
    assert abs(bands.frequencies[0, 0] / bands.frequencies[2, 0] - 1) > 0.02


@both
@pytest.mark.parametrize("cells", [1, 100], ids=["dense", "iterated"])
def test_an_instability_at_some_k_is_said(kind, cells):
    """The wave's field H + 2 (A k² + D k) / µ0 Ms is negative for k near -D / 2A."""
    mesh, D = box(kind, (1, 1, cells), (1, 1, cells), "xyz"), 3e-3
    system = biased(mesh, (0, 1, 0), fm.Exchange(A), fm.InterfaceDMI(D))
    with pytest.warns(fm.FemagWarning, match=r"unstable: waves of k = \(-1e\+08"):
        bands = fm.eigenmodes(system, 1, k=along_x([1e7, -1e8]))
    assert bands.unstable.tolist() == np.isnan(bands.frequencies[:, 0]).tolist() == [False, True]
    for call in (
        lambda: bands[1],
        lambda: fm.eigenmodes(system, 1, k=(1e8, 0, 0)),
        lambda: fm.susceptibility(system, (1, 0, 0), 1e10, k=(1e8, 0, 0)),
    ):
        with pytest.raises(fm.InputError, match="unstable"):
            call()


class MeanField(fm.NonlocalTerm):
    def field(self, m, Ms, integrate):
        return 3e4 * integrate(Ms * m)[:, None] / integrate(Ms)

    def energy(self, m, Ms, integrate):
        return -MU0 / 2 * integrate(Ms * (m * self.field(m, Ms, integrate)).sum(0))


@pytest.mark.long
@pytest.mark.on_two
def test_wave_vectors_that_cannot_work_are_refused():
    system = biased(box("grid", (2, 2, 4), (1, 1, 2), "x"), (1, 0, 0), fm.Exchange(A))
    for k, message in [((0, 1e7, 0), "along y"), (1e7, "such as"), ([1e7, 2e7], "such as")]:
        with pytest.raises(fm.InputError, match=message):
            fm.eigenmodes(system, 1, k=k)
    with pytest.warns(fm.FemagWarning, match="too coarse for such a wave"):
        modes = fm.eigenmodes(system, 1, k=(5e8, 0, 0))
    with pytest.raises(fm.InputError, match="uniform drive"):
        modes.absorption((0, 1, 0))
    system.add(MeanField())
    with pytest.raises(fm.InputError, match="term mean_field"):
        fm.eigenmodes(system, 1, k=(1e7, 0, 0))
    standing = H + 3e4 + STIFFNESS * 2 / (2 * NM) ** 2  # Without k, it counts.
    assert fm.eigenmodes(system, 1, near=1e12).frequencies == pytest.approx(HZ * standing)
    with pytest.raises(fm.InputError, match="needs a periodic system"):
        fm.eigenmodes(biased(box("grid", (2, 2, 4), (1, 1, 2)), (1, 0, 0)), 1, k=(1e7, 0, 0))


# Couplings across the faces of the cell.


@both
@pytest.mark.parametrize("way", ["seam", "rkky seam", "spacer", "gap"])
def test_a_periodic_multilayer_is_a_chain_of_coupled_layers(kind, way):
    """Each layer is one spin with two neighbours, whose lowest wave has J (2 - 2 cos ka)."""
    J, J2, tags = 1e-4, 2e-5 * (way == "spacer"), {"spacer": [1, 3, 2, 3], "gap": [1, 3, 2]}
    a = (2 if way in tags else 1) * NM
    mesh = layers(kind, tags.get(way, [1, 2]), "xyz", (NM, NM, 2 * a))
    coupling = fm.InterfaceExchange(J) if way == "seam" else fm.RKKY(J, (1, 2), J2)
    options = {"Ms": {(1, 2): MS}, "separate": way not in tags}
    system = biased(mesh, (1, 0, 0), fm.Exchange(100 * A), coupling, **options)
    assert system.energy(coupling) == pytest.approx(-2 * (J + J2) * NM**2, abs=1e-30)
    k = np.array([1e8, 4e8])
    found = fm.eigenmodes(system, 2, k=[(0, 0, q) for q in k]).frequencies
    strength = 2 * (J + 2 * J2) / (MU0 * MS * NM)
    # A mesh resolves each layer, and this stiff one has no phase across its own thickness.
    expected = H + strength * (1 + np.outer(np.cos(k * a), [-1, 1]))
    assert found == pytest.approx(HZ * expected, rel=1e-3)


@both
def test_a_coupling_reaches_through_the_faces_that_run_across_it(kind):
    """In two layers that are periodic in their plane, it shifts the optical branch at every k."""
    J, k = 2e-4, 2e8
    terms = fm.Exchange(A), fm.RKKY(J, (1, 2))
    system = biased(layers(kind, [1, 3, 2], "xy"), (1, 0, 0), *terms, Ms={(1, 2): MS})
    expected = H + STIFFNESS * k**2 + np.array([0, 2 * J / (MU0 * MS * NM)])
    found = fm.eigenmodes(system, 2, k=(0.6 * k, -0.8 * k, 0)).frequencies
    assert found == pytest.approx(HZ * expected, rel=0.005)


# Modes near a frequency.


@pytest.mark.long
@pytest.mark.on_two
@pytest.mark.parametrize("k", [None, (3e7, 0, 0)])
def test_no_mode_near_a_frequency_is_missed(k):
    """On a square ring of cells, the waves come in fours and eights of one frequency."""
    n, h = 18, 2 * NM
    system = biased(box("grid", (2, 2 * n, 2 * n), (1, n, n), "xyz"), (0, 0, 1), fm.Exchange(A))
    squares = (2 / h * np.sin(np.pi * np.arange(n) / n)) ** 2
    along = 0 if k is None else (2 / h * np.sin(k[0] * h / 2)) ** 2
    f = HZ * (H + STIFFNESS * (np.add.outer(squares, squares).ravel() + along))
    target = f[2 * n + 3]  # It lies on a mode.
    expected = np.sort(f[np.argsort(np.abs(f - target))[:12]])
    assert fm.eigenmodes(system, 12, near=target, k=k).frequencies == pytest.approx(expected)


@pytest.mark.long
@both
def test_modes_near_a_frequency_are_those_in_the_list_of_the_lowest(kind):
    mesh = box(kind, (100, 70, 5), (20, 14, 1) if kind == "grid" else (14, 10, 1))
    system = biased(mesh, (1, 0, 0), fm.Exchange(A), fm.Demag(), fixed=lambda x: x[0] > 45 * NM)
    fm.minimize(system)
    lowest = fm.eigenmodes(system, 14)
    found = fm.eigenmodes(system, 3, near=(target := lowest.frequencies[9:11] @ [0.6, 0.4]))
    chosen = np.sort(np.argsort(np.abs(lowest.frequencies - target))[:3])
    assert found.frequencies == pytest.approx(lowest.frequencies[chosen], rel=1e-4)
    assert found.linewidths == pytest.approx(lowest.linewidths[chosen], rel=2e-3)


# The linear response.


def polder(f, first, second, alpha):
    """The tensor for the stiffness fields along two axes, which with m are right-handed."""
    w = f / HZ
    return MS * np.linalg.inv(
        [[first + 1j * alpha * w, -1j * w], [1j * w, second + 1j * alpha * w]]
    )


@pytest.mark.long
@pytest.mark.on_two
@both
@pytest.mark.parametrize("cells", [1, 10], ids=["dense", "iterated"])
def test_a_film_has_polders_tensor(kind, cells, folder):
    mesh = box(kind, (2 * cells, 2 * cells, 2), (cells, cells, 1), "xy")
    alpha = 0.001 if kind == "grid" else 0.003  # The mesh has the resonance to one part in 10⁴.
    system = biased(mesh, (1, 0, 0), fm.Exchange(A), fm.Demag(), alpha=alpha)
    f = np.append(np.linspace(0, 2e10, 80), HZ * np.sqrt(H * (H + MS)))
    tensors = np.array([polder(each, H, H + MS, alpha) for each in f])
    for h in np.array([(50, 0), (30, -40j)]):
        response = fm.susceptibility(system, (0, *h), f)
        chi = (tensors @ h) @ h.conj() / 2500
        assert response.chi == pytest.approx(chi, rel=0.01)
        power = -MU0 * np.pi * f * chi.imag * 2500 * 8 * cells**2 * NM**3
        assert response["power"] == pytest.approx(power, rel=0.01, abs=1e-30)
        motion = response.profile(f[-1]).average()[1:]
        assert motion == pytest.approx(tensors[-1] @ h / MS, rel=0.01)
    response.plot(path=folder / "power.png")


def test_only_a_field_that_turns_with_the_precession_is_absorbed():
    system = biased(box("grid", (2, 2, 2), (2, 1, 1)), (0, 0, 1))
    # (cos ωt, sin ωt) turns anticlockwise about m.
    along, against = (fm.susceptibility(system, (1, s, 0), HZ * H)["absorption"] for s in (-1j, 1j))
    assert along == pytest.approx(MS / (0.01 * H))
    assert 0 < against < 1e-4 * along


@pytest.mark.long
@pytest.mark.on_two
@both
def test_the_response_is_that_of_a_weakly_driven_evolve(kind):
    f, h = 2e10, 100.0
    terms = fm.Exchange(A), fm.InterfaceDMI(5e-4), fm.Demag()
    alpha = lambda x: 0.2 + 0.2 * (x[0] > 20 * NM)  # noqa: E731
    system = biased(box(kind, (120, 16, 4), (30, 4, 1)), (1, 0, 0), *terms, alpha=alpha)
    fm.minimize(system)

    def antenna(x):
        return h * np.exp(-((x[0] / (10 * NM)) ** 2)) * np.array([[0], [1], [0.5j]])

    response = fm.susceptibility(system, antenna, f)
    points = np.linspace((-50 * NM, 3 * NM, 0), (50 * NM, 3 * NM, 0), 11)
    system.add(fm.Zeeman(H=lambda x, t: (antenna(x) * np.exp(2j * np.pi * f * t)).real, name="rf"))
    table = fm.evolve(system, until=10 / f, every=0.125 / f, record={"line": points})
    motion = np.exp(-2j * np.pi * f * table["t"][-8:]) @ table.records["line"][-8:].swapaxes(0, 1)
    expected = response.profiles[0].at(points)
    assert np.abs(motion / 4 - expected).max() < 0.01 * np.abs(expected).max()


@pytest.mark.long
@both
def test_a_drive_with_a_wave_vector_resonates_with_that_wave(kind):
    D, k, alpha = 1e-3, 5e7, 0.01
    system = biased(box(kind, (4, 1, 1), (4, 1, 1), "xy"), (0, 1, 0), fm.Exchange(A))
    system.add(fm.InterfaceDMI(D))
    own = H + STIFFNESS * k**2 + 2 * D * k / (MU0 * MS)
    f = HZ * own * np.array([0.5, 1, 2])
    response = fm.susceptibility(system, (-1j, 0, 1), f, k=(k, 0, 0))
    assert np.abs(response.chi) == pytest.approx(MS / np.abs(own - f / HZ * (1 - 1j * alpha)), 0.01)


@pytest.mark.long
@pytest.mark.on_two
def test_a_drive_may_be_given_in_every_way():
    system = biased(layers("grid", [1, 2, 2], ""), (0, 0, 1), fm.Exchange(A))
    f, lower = [3e9, 5e10], lambda x: x[2] < -NM / 2
    field = system.m.z * np.array([20, 0, 0])
    chi = fm.susceptibility(system, {1: (20, 40j, 0)}, f).chi
    drive = lambda x: (20 * lower(x), 40j * lower(x), 0)  # noqa: E731
    assert fm.susceptibility(system, drive, f).chi == pytest.approx(chi)
    power = fm.susceptibility(system, (20, 0, 0), f)["power"]
    for drive in (1j * field.with_unit("A/m"), fm.Zeeman(B=(20 * MU0, 0, 0))):
        assert fm.susceptibility(system, drive, f)["power"] == pytest.approx(power, abs=1e-40)
    for drive, message in [
        (lambda t: (t, 0, 0), "must not depend on t"),
        ((0, 0, 0), "zero everywhere"),
        (fm.Exchange(A), "must be a field"),
        ("x", "drive must be"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            fm.susceptibility(system, drive, f)
    system.add(fm.Thermal(300))
    with pytest.raises(fm.InputError, match="torque without an energy"):
        fm.susceptibility(system, (1, 0, 0), f)


# Dispersions from a recorded line.


def recorded(waves, points=128, rows=256):
    """A table with the waves (amplitude, f, k) on a line that points along -y."""
    t, s = np.arange(rows) * 1e-11, np.arange(points) * 5 * NM
    phases = [(a, 2 * np.pi * f * t[:, None] - k * s) for a, f, k in waves]
    table = fm.Table({"t": t})
    mx = sum(a * np.cos(phase) for a, phase in phases)
    table.records["line"] = np.stack([mx, 0 * mx, 1 + 0 * mx], axis=2)
    table.record_points["line"] = np.outer(s, (0, -1, 0))
    return table


@pytest.mark.long
@pytest.mark.on_two
def test_a_wave_along_the_line_has_a_positive_k_and_is_found_between_the_bins(folder):
    table = recorded([(0.01, 7.13e9, 1.03e8), (0.02, 21.7e9, 1.03e8), (0.01, 12.3e9, -1.03e8)])
    waves = fm.dispersion(table, "line")
    assert waves.peaks([1.03e8, -1.03e8]) == pytest.approx([21.7e9, 12.3e9], rel=1e-4)
    assert waves.peaks(1.03e8, 3) == pytest.approx([7.13e9, 21.7e9, np.nan], rel=1e-4, nan_ok=True)
    assert waves.direction == pytest.approx([0, -1, 0])
    waves.plot(folder / "waves.png", f_max=3e10)
    assert WORLD.rank or (folder / "waves.png").exists()
    k = 2 * np.pi * 9 / (640 * NM)
    ring = fm.dispersion(recorded([(0.01, 20 / 2.56e-9, k)], 129), "line", period=640 * NM)
    assert ring.amplitude[20, np.abs(ring.k - k).argmin()] == pytest.approx(0.01)
    with pytest.raises(fm.InputError, match="only multiples"):
        ring.peaks(1.03e8)
    table.record_points["line"][5, 0] = NM
    with pytest.raises(fm.InputError, match="straight line"):
        fm.dispersion(table, "line")


@pytest.mark.long
def test_a_branch_is_found_between_the_standing_waves_of_a_finite_line():
    k = 2 * np.pi * np.arange(-30, 31) / (640 * NM)
    branch = lambda k: 5e9 + 4e-7 * k**2  # noqa: E731
    waves = fm.dispersion(recorded([(0.01, branch(q), q) for q in k], rows=2000), "line")
    wanted = np.linspace(1e8, 2.5e8, 7)
    assert waves.peaks(wanted, 1)[:, 0] == pytest.approx(branch(wanted), rel=0.003)


def test_a_branch_is_found_where_a_standing_wave_is_missing():
    spacing, branch = 2 * np.pi / (640 * NM), lambda k: 5e9 + 100 * k
    k = spacing * (10 + np.array([-0.88, 0.77, 1.62]))
    waves = fm.dispersion(recorded([(0.01, branch(q), q) for q in k], rows=2000), "line")
    assert waves.peaks(10 * spacing, 1) == pytest.approx(branch(10 * spacing), rel=0.003)


@pytest.mark.long
@both
def test_a_pulse_on_a_ring_shows_which_waves_dmi_raises(kind):
    D, length = 1e-3, 192 * NM
    terms = fm.Exchange(A), fm.InterfaceDMI(D)
    system = biased(box(kind, (192, 4, 4), (48, 1, 1), "xyz"), (0, 1, 0), *terms)
    system.m = lambda x: (0.01 * np.exp(-((x[0] / (8 * NM)) ** 2)), 1, 0)
    line = np.linspace((-length / 2, 0, 0), (length / 2, 0, 0), 49)
    table = fm.evolve(system, until=1e-9, every=5e-12, record={"line": line})
    k = np.array([-3, -2, 2, 3]) * 2 * np.pi / length
    found = fm.dispersion(table, "line", period=length).peaks(k)
    grid_k = 2 / (4 * NM) * np.sin(k * 2 * NM), np.sin(k * 4 * NM) / (4 * NM)
    expected = HZ * (H + STIFFNESS * grid_k[0] ** 2 + 2 * D * grid_k[1] / (MU0 * MS))
    assert found == pytest.approx(expected, rel=0.005)


@pytest.mark.long
@pytest.mark.on_two
@both
def test_a_soft_mode_has_no_false_gap_in_a_large_cell(kind):
    d, k = 4 * NM, np.array([1e5, 3e5])
    system = fm.System(box(kind, (200, 2, 4), (100, 1, 1), "xy"), MS, m=(1, 0, 0))
    system.add(fm.Exchange(A), fm.Demag())
    normal = STIFFNESS * k**2 + MS * (1 - np.exp(-k * d)) / (k * d)
    found = fm.eigenmodes(system, 1, k=along_x(k)).frequencies[:, 0]
    assert found == pytest.approx(HZ * np.sqrt(STIFFNESS * k**2 * normal), rel=0.02)


def test_side_lobes_and_silence_are_no_branches():
    t, line = np.arange(200) * 5e-12, np.outer(np.arange(20) * NM, (1, 0, 0))
    k = 2 * np.pi / (20 * NM)
    table = fm.Table({"t": t}, {"t": "s"})
    wave = 0.01 * np.cos(2 * np.pi * 25.16e9 * t[:, None] - k * line[:, 0])
    table.records, table.record_points = {"x": wave[..., None] * [0, 1, 0]}, {"x": line}
    found = fm.dispersion(table, "x", period=20 * NM, window=False).peaks([k, 3 * k], 2)
    assert found[0, 0] == pytest.approx(25.16e9, rel=1e-3)
    assert np.isnan(found.ravel()[1:]).all()
