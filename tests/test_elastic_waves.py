"""Elastic waves, alone and coupled to spin waves."""

import numpy as np
import pytest
from crystals import STACKS
from helpers import NM, twisted
from mpi4py import MPI
from nickel import B1, B2, C11, C12, C44, GYRO, MS, RHO, box, nickel, on_both, plain
from test_ranks_agree import assert_ranks_agree

import femag as fm

pytestmark = [pytest.mark.parallel, on_both]
SHEAR, LONGITUDINAL = np.sqrt(C44 / RHO), np.sqrt(C11 / RHO)
#: The wave number at which sound crosses the precession in 0.2 T, and the gap there in Hz.
K, GAP = 9.6718e6, 632.7e6


def bulk(kind, side=10, **options):
    return box(kind, (side,) * 3, (1, 1, 1), periodic="xyz", **options)


def column(kind, length, count, periodic="xyz", **options):
    side = length / count / NM
    return box(kind, (side, side, length / NM), (1, 1, count), periodic=periodic, **options)


def crossing(mesh, m=(0, 0, 1), alpha=0.0, **options):
    system, body = nickel(mesh, m, alpha, rho=RHO, **options)
    system.add(fm.Zeeman(B=(0, 0, 0.2)))
    return system, body


def test_bulk_waves_have_their_speeds_along_an_edge_and_a_diagonal(kind):
    system = plain(bulk(kind), fm.Elasticity(C11, C12, C44, RHO))
    k = 1e7 * np.array([(0, 0, 0), (1, 0, 0), (np.sqrt(0.5), np.sqrt(0.5), 0)])
    speeds = 2 * np.pi * fm.eigenmodes(system, 3, k=k).frequencies / 1e7
    moduli = [[0, 0, 0], [C44, C44, C11], [(C11 - C12) / 2, C44, (C11 + C12) / 2 + C44]]
    assert speeds == pytest.approx(np.sqrt(np.array(moduli) / RHO), rel=0.002)


def test_a_rayleigh_wave_runs_along_the_surface(kind):
    cells = 100 if kind == "grid" else 28
    mesh = box(kind, (2000 / cells,) * 2 + (2000,), (1, 1, cells), periodic="xy")
    body = fm.Elasticity(240e9, 80e9, 80e9, 8000, clamped="zmin")
    modes = fm.eigenmodes(plain(mesh, body), 1, k=(2 * np.pi / 1e-6, 0, 0))
    assert modes.frequencies[0] * 1e-6 == pytest.approx(2907.4, rel=0.005)
    top, deep = np.abs(modes.displacements[0].at([(0, 0, 990 * NM), (0, 0, -500 * NM)])[:, 2])
    assert top > 10 * deep
    assert modes.magnetic_shares[0] == pytest.approx(0, abs=1e-12)


def test_a_cantilever_and_a_free_bar_ring_at_their_tones(kind):
    mesh = box(kind, (400, 20, 10), (20 if kind == "mesh" else 40, 1, 1))
    body = fm.Elasticity.isotropic(2e11, 0, 8000)
    system = plain(mesh, body)
    unit = np.sqrt(2e11 / 8000 / 12) * 10 * NM / (400 * NM) ** 2 / (2 * np.pi)
    assert fm.eigenmodes(system, 1).frequencies[0] == pytest.approx(4.7300**2 * unit, rel=0.01)
    body.clamped = "xmin"
    lowest = fm.eigenmodes(system, 2).frequencies
    assert lowest == pytest.approx(1.8751**2 * unit * np.array([1, 2]), rel=0.01)


@pytest.mark.parametrize("near", [None, 5.6e9])
def test_a_magnon_and_a_phonon_repel_each_other(kind, near):
    system, _ = crossing(bulk(kind))
    modes = fm.eigenmodes(system, 3, k=(0, 0, K), near=near)
    assert modes.frequencies == pytest.approx([5.2840e9, 5.5960e9, 5.9170e9], rel=0.002)
    assert np.ptp(modes.frequencies) == pytest.approx(GAP, rel=0.003)
    # Only the sound that turns with the precession mixes with it.
    assert modes.magnetic_shares == pytest.approx([0.5, 0, 0.5], abs=0.03)


def test_the_response_has_both_lines_with_the_mean_of_the_dampings(kind):
    system, _ = crossing(bulk(kind, 2), alpha=0.002, damping=5e7)
    modes = fm.eigenmodes(system, 3, k=(0, 0, K))
    widths = 2 * 0.002 * 5.6e9, 5e7 / (2 * np.pi)
    assert modes.linewidths == pytest.approx(
        [np.mean(widths), widths[1], np.mean(widths)], rel=0.05
    )
    f = np.linspace(5e9, 6.2e9, 241)
    found = fm.susceptibility(system, (1, -1j, 0), f, k=(0, 0, K))
    # For a circular drive, the sound takes part of the field that m feels.
    w = 2 * np.pi * f
    relaxed = B2**2 * K**2 / (MS * (C44 * K**2 + 5e7j * w * RHO - RHO * w**2))
    exact = fm.MU0 * MS / (0.2 - relaxed - (1 - 0.002j) * w / GYRO)
    assert found.chi == pytest.approx(exact, abs=0.01 * np.abs(exact).max())
    peaks = [f[part][found["absorption"][part].argmax()] for part in (f < 5.6e9, f > 5.6e9)]
    assert peaks == pytest.approx(modes.frequencies[::2], abs=5e6)
    assert len(found.displacements) == len(f)


@pytest.mark.long
def test_the_energy_swings_between_them_at_the_gap_and_is_kept(kind):
    def tilted(x):
        return 0.01 * np.cos(K * x[2]), 0.01 * np.sin(K * x[2]), 1

    system, _ = crossing(column(kind, 2 * np.pi / K, 48), tilted)
    columns = {"wave": lambda s: np.abs(s.m.x + 1j * s.m.y).average()}
    table = fm.evolve(system, 2.2e-9, 1e-11, columns=columns)
    late = table["t"] > 1e-9
    best = table["wave"][late].argmax()
    near = slice(best - 25, best + 26)
    parabola = np.polyfit(table["t"][late][near] * 1e9, table["wave"][late][near], 2)
    assert -2 * parabola[0] / parabola[1] * 1e9 == pytest.approx(GAP, rel=0.01)
    assert table["wave"].min() < 0.001
    assert np.ptp(table["E"]) < 1e-4 * table["E_kinetic"].max()


def pulse(t):
    return 1e7 * np.exp(-(((t - 1e-10) / 3e-11) ** 2))


@pytest.mark.long
@pytest.mark.parametrize(("axis", "speed"), [(2, LONGITUDINAL), (0, SHEAR)])
def test_a_pulse_runs_at_the_speed_of_sound_and_leaves_by_an_absorbing_face(kind, axis, speed):
    push = {"zmin": lambda t: pulse(t) * np.eye(3)[axis]}
    body = fm.Elasticity(C11, C12, C44, RHO, traction=push, absorbing="zmax")
    system = plain(column(kind, 1e-6, 80 if kind == "grid" else 40, "xy"), body)
    columns = {"u": lambda _: body.displacement.at((0, 0, 100 * NM))[axis]}
    table = fm.evolve(system, 5.5e-10, 5e-12, columns=columns)
    whole = 1e7 * 3e-11 * np.sqrt(np.pi) / (RHO * speed)
    assert table["u"][-1] == pytest.approx(whole, rel=0.01)
    arrival = np.interp(whole / 2, np.maximum.accumulate(table["u"]), table["t"])
    assert 600 * NM / (arrival - 1e-10) == pytest.approx(speed, rel=0.01)
    assert table["E_kinetic"][-1] < 1e-3 * table["E_kinetic"].max()


def test_a_layer_leaks_its_modes_into_an_absorbing_substrate(kind):
    layers = {"substrate": 20 * NM, "film": 100 * NM}
    mesh = STACKS[kind](layers, (4 * NM, 4 * NM), h=4 * NM, dz=2 * NM, periodic="xy")
    soft = {"substrate": 1 / 9, "film": 1}
    E, rho = ({key: share * value for key, share in soft.items()} for value in (2e11, 8000))
    system = plain(mesh, fm.Elasticity.isotropic(E, 0, rho, absorbing="zmin"))
    tone = 5000 / (200 * NM)
    found = fm.eigenmodes(system, 1, near=tone).complex_frequencies[0]
    assert found == pytest.approx(tone * (1 - 1j * np.log(0.8) / (2 * np.pi)), rel=0.002)


def test_friction_takes_a_waves_energy_at_its_rate(kind):
    start = {"velocity": lambda x: (np.cos(K * x[2]), 0, 0)}
    body = fm.Elasticity(C11, C12, C44, RHO, damping=2e9, **start)
    period = 2 * np.pi / (K * SHEAR)
    table = fm.evolve(plain(column(kind, 2 * np.pi / K, 16), body), 2 * period)
    energy = table["E_kinetic"] + table["E_elastic"]
    assert energy[-1] / energy[0] == pytest.approx(np.exp(-2e9 * 2 * period), rel=0.01)


@pytest.mark.filterwarnings("ignore:the slowest sound")
def test_a_body_starts_at_rest_and_is_at_rest_after_a_minimum_or_a_new_m(kind):
    system, body = nickel(box(kind), rho=RHO, clamped="zmin")
    system.add(fm.Exchange(1e-11), field := fm.Zeeman(B=(0.5, 0, 0)))
    rest = fm.minimize(system, tol=1e-4).energy
    assert fm.evolve(system, 2e-12)["E_kinetic"][-1] < 1e-12 * system.energy("elastic")
    field.B = (0, 5, 0)
    runs = []
    for _ in range(2):
        system.m, system.t = (1, 0, 0), 0
        runs.append(fm.evolve(system, 2e-12)["E_kinetic"])
    assert runs[0][0] == 0 < runs[0][1] == pytest.approx(runs[1][1], rel=1e-4, abs=0)
    field.B = (0.5, 0, 0)
    assert fm.minimize(system, tol=1e-4).energy == pytest.approx(rest, rel=1e-9, abs=0)
    assert system.energy("kinetic") == 0
    body.displacement = lambda x: (0, 0, 1e-3 * (x[2] + 2 * NM))
    assert fm.evolve(system, 2.1e-12)["E_elastic"][0] > 50 * abs(system.energy("magnetoelastic"))


def dot(kind, comm=None):
    layers = {"substrate": 8 * NM, "film": 4 * NM}
    mesh = STACKS[kind](layers, (16 * NM, 8 * NM), h=4 * NM, periodic="x", comm=comm)
    system = fm.System(mesh, {"film": MS}, 0.1, m=twisted)
    body = fm.Elasticity(C11, C12, C44, RHO, absorbing="zmin")
    system.add(fm.Magnetoelastic(5 * B1, 5 * B2, body), fm.Exchange(1e-11), fm.Demag())
    return system


@pytest.mark.long
def test_a_resume_keeps_the_waves(kind, folder):
    whole = fm.evolve(dot(kind), 2e-12, 1e-12)
    fm.evolve(dot(kind), 1e-12, 1e-12, output=folder)
    resumed = fm.evolve(dot(kind), 2e-12, 1e-12, output=folder, resume=True)
    assert resumed["E_kinetic"] == pytest.approx(whole["E_kinetic"], rel=1e-3, abs=0)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the slowest sound")
def test_ranks_agree_on_waves_and_on_their_modes(kind):
    assert_ranks_agree(lambda comm: fm.evolve(dot(kind, comm), 1e-12, 5e-13), 1e-3)

    def modes(comm):
        system = dot(kind, comm)
        system.m = (1, 0, 0)
        system.add(fm.Zeeman(B=(0.3, 0, 0)))
        fm.minimize(system)
        found = fm.eigenmodes(system, 4, k=(3e7, 0, 0))
        response = fm.susceptibility(system, (0, 1, 0), found.frequencies)
        return np.array([found.frequencies, found.linewidths, response["power"]])

    assert modes(None) == pytest.approx(modes(MPI.COMM_SELF), rel=1e-3, abs=0)


@pytest.mark.long
def test_a_small_magnet_has_the_modes_and_the_lines_of_its_body_at_rest(kind):
    found = []
    for rho in None, RHO:
        system, _ = nickel(box(kind, (8, 6, 4), (4, 3, 2)), rho=rho, clamped="zmin")
        system.terms[0].B1, system.terms[0].B2 = 20 * B1, 20 * B2
        system.add(fm.Exchange(1e-11), fm.Demag(), fm.Zeeman(B=(0.1, 0, 0)))
        fm.minimize(system)
        modes = fm.eigenmodes(system, 1)
        found.append(
            [*modes.complex_frequencies, *modes.absorption((0, 1, 1), [3e9])["absorption"]]
        )
    assert found[1] == pytest.approx(found[0], rel=0.01)


def test_damping_closes_the_anticrossing(kind):
    system, _ = crossing(bulk(kind), alpha=0.1)
    lower, _, upper = fm.eigenmodes(system, 3, k=(0, 0, K)).frequencies
    assert upper - lower == pytest.approx(np.sqrt(GAP**2 - (0.1 * 5.6e9) ** 2), rel=0.1)


@pytest.mark.parametrize(
    "run",
    [
        lambda system: fm.eigenmodes(system, 1, near=5.6e9),
        lambda system: fm.susceptibility(system, (1, 0, 0), 5.6e9),
    ],
)
def test_cells_too_large_for_the_sound_get_a_warning(kind, run):
    system, _ = crossing(column(kind, 1000 * NM, 4, "xy"), alpha=0.01)
    with pytest.warns(fm.FemagWarning, match="cells in a wavelength"):
        run(system)


def test_they_get_it_in_time_too(kind):
    system, _ = crossing(column(kind, 1000 * NM, 4, "xy"), (0.1, 0, 1))
    with pytest.warns(fm.FemagWarning, match="cells in a wavelength"):
        fm.evolve(system, 3e-9, 1e-11)


def test_a_mode_too_slow_for_rounding_is_not_skipped(kind):
    system, _ = crossing(column(kind, 20 * NM, 5, "xy"))
    with pytest.raises(fm.InputError, match="rounding"):
        fm.eigenmodes(system, 3, k=(3e4, 0, 0))


def test_a_resumed_loop_keeps_its_body_at_rest(kind, folder):
    def loop(**options):
        system, _ = nickel(box(kind, cells=(1, 1, 1)), rho=RHO, clamped="zmin")
        system.add(fm.Exchange(1e-11), fm.UniaxialAnisotropy(2e4, (1, 0.5, 0)))
        return fm.hysteresis(system, B=np.outer(np.linspace(0.1, -0.1, 5), (1, 0, 0)), **options)

    loop(output=folder, stop=lambda system: system.m.average()[1] > 0.25)
    resumed = loop(output=folder, resume=True)
    assert resumed["E_elastic"] == pytest.approx(loop()["E_elastic"], rel=1e-3, abs=0)
