"""The default time stepping at low damping and tiny amplitudes, against closed forms."""

import numpy as np
import pytest
from helpers import GAMMA, MS, MU0, NM, A, cube, rod

import femag as fm
from femag.demos import random_systems
from femag.integrators import multirate
from femag.operators import uniform_states

pytestmark = [pytest.mark.parallel, pytest.mark.long]


def bar(alpha, tilt=0.0, **demag):
    """A relaxed YIG bar, whose field is then turned back by `tilt`. Also its least energy."""
    mesh = fm.shapes.box((120 * NM, 60 * NM, 30 * NM), cells=(8, 4, 2))
    system = fm.System(mesh, 1.4e5, alpha, GAMMA, (1, 0, 0))
    system.add(fm.Exchange(3.7e-12), fm.Demag(**demag), bias := fm.Zeeman(B=(0.1, 0, 0)))
    least = fm.minimize(system, tol=1e-4 if tilt else None).energy
    if tilt:
        bias.B = (0.1, 0.1 * tilt, 0)
        fm.minimize(system, tol=1e-4)
        bias.B = (0.1, 0, 0)
    return system, least


@pytest.mark.parametrize("options", [{}, {"dt": 2e-12, "tol": 5e-5}])
def test_a_magnet_at_rest_stays_at_rest_and_does_not_crawl(options):
    system, _ = bar(2e-4)
    before = system.m.gather()[1]
    fm.timings(reset=True)
    energy = fm.evolve(system, 4e-9, every=4e-10, **options)["E"]
    assert np.abs(system.m.gather()[1] - before).max() < 2e-5
    assert np.diff(energy).max() < 1e-14 * abs(energy[0])
    assert fm.timings()["demag field"][0] < 4 * 4e-9 / 2e-12  # Four in each stable step.


def test_a_stiff_mesh_at_rest_does_not_follow_the_minimisers_leftovers():
    mesh = fm.shapes.stack({"a": 0.2 * NM, "b": 3 * NM}, size=(20 * NM, 12 * NM), h=4 * NM)
    system = fm.System(mesh, MS, 1e-4, GAMMA, (1, 0.3, 0))
    system.add(fm.Exchange(A), fm.Demag(), fm.Zeeman(B=(0.1, 0, 0)))
    fm.minimize(system)
    before = system.m.gather()[1]
    fm.timings(reset=True)
    fm.evolve(system, 1e-10)
    assert np.abs(system.m.gather()[1] - before).max() < 1e-5
    assert sum(fm.timings().get(k, [0])[0] for k in ("explicit step", "tangent solve")) < 2500


@pytest.mark.parametrize(
    "demag", [{}, {"method": "fredkin-koehler", "petsc_options": {"pc_type": "jacobi"}}]
)
def test_a_ring_down_needs_under_half_the_demag_fields_of_the_plain_method(demag):
    system, _ = bar(1e-3, 1e-5, **demag)
    start, ends, counts = system.m, [], []
    for options in ({}, {"dt": 2e-12}):
        system.m, system.t = start, 0
        fm.timings(reset=True)
        fm.evolve(system, 5e-10 if demag else 4e-9, **options)
        ends.append(system.m.gather()[1])
        counts.append(fm.timings()["demag field"][0])
    assert np.abs(ends[0] - ends[1]).max() < 0.01 * 1e-5
    assert counts[0] < counts[1] / 2


@pytest.mark.parametrize("method", ["rk4", "tangent-plane"])
def test_a_large_system_moves_as_a_small_one(monkeypatch, method):
    def end():
        system, _ = bar(0.01)
        system.add(fm.Zeeman(B=(0, 0.05, 0)))
        table = fm.evolve(system, 1e-10, every=1.3e-11, method=method)
        return np.append(system.m.gather()[1], table["E"] / table["E"][0])

    small = end()
    monkeypatch.setattr(multirate, "_LARGE", 0)
    monkeypatch.setattr(uniform_states, "_LARGE", 0)
    large = end()
    assert 0 < np.abs(large - small).max() < 1e-5


@pytest.mark.parametrize("is_large", [False, True])
def test_without_damping_the_energy_keeps(monkeypatch, is_large):
    if is_large:  # Such a system keeps past fields and the local part of demag in 32 bits.
        monkeypatch.setattr(multirate, "_LARGE", 0)
        monkeypatch.setattr(uniform_states, "_LARGE", 0)
    system, least = bar(0, 1e-3)
    energy = fm.evolve(system, 2e-8)["E"] - least  # About a hundred periods.
    assert energy[1] / energy[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "term", [fm.CubicAnisotropy(4.8e4), fm.UniaxialAnisotropy(lambda t: 4.8e4 * (t > 0), (0, 0, 1))]
)
def test_an_anisotropy_adds_no_false_damping(term):
    system = fm.System(cube(3 * NM), 1.7e6, 0.002, GAMMA, (1e-4, 0, 1))
    system.add(fm.Exchange(2e-11), term)
    table = fm.evolve(system, 2e-9, every=5e-11)
    rate = -np.polyfit(table["t"], np.log(np.hypot(table["mx"], table["my"])), 1)[0]
    assert rate / (GAMMA * 2 * 4.8e4 / (MU0 * 1.7e6)) == pytest.approx(0.002, rel=0.01)


@pytest.mark.parametrize("method", [None, "dopri5", "tangent-plane"])
def test_a_weak_drive_builds_up_its_resonant_amplitude(method):
    H, alpha, h = 1e5, 0.02, 2e-3
    system = fm.System(cube(20 * NM), MS, alpha, GAMMA, (0, 0, 1))
    system.add(fm.Zeeman(H=lambda t: (h * np.cos(GAMMA * H * t), h * np.sin(GAMMA * H * t), H)))
    fm.evolve(system, 3e-9, method=method)
    exact = (
        h
        / (alpha * H)
        * abs(1 - np.exp((1j * alpha - 1) * alpha * GAMMA * H * 3e-9 / (1 + alpha**2)))
    )
    assert np.hypot(*system.m.average()[:2]) == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize(("method", "until"), [(None, 1e-9), ("tangent-plane", 1e-10)])
def test_a_faint_spin_wave_keeps_its_phase_and_amplitude(method, until):
    h, k, alpha, H = 2 * NM, np.pi / (40 * NM), 1e-3, 1.12e6
    system = fm.System(
        rod(40 * NM, 20, h), MS, alpha, GAMMA, lambda x: (1e-5 * np.sin(k * x[0]), 0, 1)
    )
    system.add(fm.Exchange(A), fm.Zeeman(H=(0, 0, H)))
    fm.evolve(system, until, method=method)
    omega = GAMMA * (H + 2 * A / (MU0 * MS) * (2 - 2 * np.cos(k * h)) / h**2)  # 45 GHz
    x, m = system.m.gather()
    shape = np.sin(k * x[:, 0])
    found = shape @ (m[:, 0] + 1j * m[:, 1]) / (shape @ shape) / 1e-5
    assert found == pytest.approx(np.exp((1j - alpha) * omega * until), abs=0.01)


@pytest.mark.parametrize("tilt", [1e-3, 1e-6])
def test_a_spin_valve_has_the_threshold_of_its_static_torque(tilt):
    layers = {"lead": 2 * NM, "fixed": 3 * NM, "spacer": 2 * NM, "free": 2 * NM}
    mesh = fm.shapes.stack(layers, size=(2 * NM, 2 * NM), h=2 * NM, dz=NM)
    magnet = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=10 * NM, lambda_J=NM, beta=0.6)
    metal = fm.Conductor(C0=5e6, D0=5e-3, lambda_sf=50 * NM)
    system = fm.System(mesh, {("fixed", "free"): MS}, {"fixed": 1, "free": 0.01}, GAMMA)
    system.m = {"fixed": (0, 0, 1), "free": (1e-3, 0, 1)}
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy({"fixed": 1e7, "free": 1e5}, (0, 0, 1)))
    conductors = {("fixed", "free"): magnet, ("lead", "spacer"): metal}
    system.add(torque := fm.SpinDiffusion(conductors, j=(0, 0, 1e10), leads="zmin"))
    # The damping-like field per tilt and per current, which the damping α H_K balances.
    along, across, _ = system.field(torque).average("free") / 1e-3
    damping = 0.01 * 2e5 / (MU0 * MS)
    torque.j = (0, 0, 0.8e10 * damping / (across + 0.01 * along))
    system.m = {"fixed": (0, 0, 1), "free": (tilt, 0, 1)}
    columns = {"tilt": lambda s: np.hypot(*s.m.average("free")[:2])}
    table = fm.evolve(system, 5e-10, every=2e-11, columns=columns)
    rate = -np.polyfit(table["t"], np.log(table["tilt"]), 1)[0]
    assert 1 - rate / (GAMMA * damping) == pytest.approx(0.8, rel=0.01)


@pytest.mark.on_two
def test_the_first_order_scheme_owns_up_to_its_damping():
    system = fm.System(cube(), MS, 1e-4, GAMMA, (1, 0, 1))
    system.add(fm.Zeeman(H=(0, 0, 1e5)))
    with pytest.warns(fm.FemagWarning, match="false damping"):
        fm.evolve(system, 1e-13, theta=1)


@pytest.mark.parametrize("kind", ["mesh", "grid"])
@pytest.mark.parametrize("seed", [3, 6, 17])
def test_random_systems_follow_their_small_fixed_steps(seed, kind):
    error, about = random_systems.compare(seed, periods=15, grid=kind == "grid")
    assert error < 0.02, about
